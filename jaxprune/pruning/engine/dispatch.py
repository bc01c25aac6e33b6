"""Takes tasks of one width through the engine, in groups, on NumPy or on compiled kernels."""

from collections.abc import Iterator, Sequence

from jaxprune.pruning.engine import costs, shapes
from jaxprune.pruning.engine.covering import cover
from jaxprune.pruning.engine.workers import Finished, cover_together, parts_for
from jaxprune.pruning.tasks import Pruned, Task
from jaxprune.runtime.context import Context
from jaxprune.runtime.store import padded_width


def on_engine(
    tasks: Sequence[Task], epsilon: float, context: Context, certificates: bool
) -> Iterator[tuple[int, Pruned]]:
    """Work begins on NumPy if it looks small, and what is left moves to compiled kernels once it proves large."""
    left, width = dict(enumerate(tasks)), padded_width(tasks[0].first.shape[1])
    while left:
        numbers, members = list(left), list(left.values())
        context.announce(sum(map(costs.least_host_seconds, members)) if context.method == "auto" else 0.0)
        backend = context.backend
        parts = parts_for(members, context) if backend.compiled else 1
        groups = list(shapes.groups(members, shapes.form_for(context, backend), width, backend.room, parts))
        run = cover_together if backend.compiled else _cover_on_host
        try:
            for group, results in run(
                [[members[at] for at in group] for group in groups], epsilon, context, certificates
            ):
                for at, pruned in zip(groups[group], results, strict=True):
                    del left[numbers[at]]
                    yield numbers[at], pruned
        except MemoryError:
            if not context.shrink(backend):
                raise


def _cover_on_host(groups: list[list[Task]], epsilon: float, context: Context, certificates: bool) -> Finished:
    for number, tasks in enumerate(groups):
        if context.runtime.has_started or (results := cover(tasks, epsilon, context, certificates)) is None:
            return
        yield number, results
