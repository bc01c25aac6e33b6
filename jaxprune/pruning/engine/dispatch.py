"""Takes tasks of one width through the engine, in groups, on NumPy or on compiled kernels."""

from collections.abc import Iterator, Sequence

from jaxprune.pruning.engine import costs, shapes
from jaxprune.pruning.engine.batch import OutgrownError
from jaxprune.pruning.engine.covering import cover
from jaxprune.pruning.engine.crew import cover_together
from jaxprune.pruning.tasks import Pruned, Task
from jaxprune.runtime.context import Context

_MOST_HALVINGS = 3


def on_engine(
    tasks: Sequence[Task], epsilon: float, context: Context, certificates: bool
) -> Iterator[tuple[int, Pruned]]:
    """Work begins on NumPy if it looks small, and what is left moves to compiled kernels once it proves large."""
    left = dict(enumerate(tasks))
    while left:
        numbers, members = list(left), list(left.values())
        seconds = sum(map(costs.least_host_seconds, members)) if context.method == "auto" else 0.0
        context.announce(seconds)
        store = context.store(members[0].first.shape[1], context.backend)
        groups = list(shapes.groups(members, store.backend, store.width))
        run = cover_together if store.backend.compiled else _cover_on_host
        try:
            batches = [[members[at] for at in group] for group in groups]
            for group, results in run(batches, epsilon, context, certificates):
                for at, pruned in zip(groups[group], results, strict=True):
                    del left[numbers[at]]
                    yield numbers[at], pruned
        except OutgrownError:
            pass
        except MemoryError:  # fewer lanes may fit. Processes could not agree on that
            if not store.backend.compiled or context.runtime.team or context.runtime.halvings == _MOST_HALVINGS:
                raise
            context.runtime.halvings += 1
            context.reusable.clear()


def _cover_on_host(
    groups: list[list[Task]], epsilon: float, context: Context, certificates: bool
) -> Iterator[tuple[int, list[Pruned]]]:
    for number, tasks in enumerate(groups):
        if context.runtime.has_started:
            return
        yield number, cover(tasks, epsilon, context, certificates) or []
