"""Sends each task to what prunes it best, and similar tasks through the engine together."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from jaxprune.devices.store import padded_width
from jaxprune.pruning.context import Context
from jaxprune.pruning.engine import costs, shapes
from jaxprune.pruning.engine.batch import OutgrownError
from jaxprune.pruning.engine.covering import cover
from jaxprune.pruning.engine.crew import cover_together
from jaxprune.pruning.penalties.prune import prune_penalised
from jaxprune.pruning.penalties.scale import competing_scale
from jaxprune.pruning.shortcuts.few_states import Reduced, reduced
from jaxprune.pruning.shortcuts.two_states import can_sort, prune_by_sorting
from jaxprune.pruning.tasks import Pruned, Task

_MOST_HALVINGS = 3

Numbered = Iterator[tuple[int, Pruned]]


def prune_tasks(tasks: Sequence[Task], epsilon: float, context: Context, certificates: bool = False) -> list[Pruned]:
    """An epsilon-covering of each task."""
    results = dict(as_pruned(tasks, epsilon, context, certificates))
    return [results[which] for which in range(len(tasks))]


def as_pruned(tasks: Sequence[Task], epsilon: float, context: Context, certificates: bool = False) -> Numbered:
    """Each task's number and covering, as it is finished."""
    scales = [0.0 if task.stays else competing_scale(context, task.first, task.second) for task in tasks]
    plain, wide = ([which for which, scale in enumerate(scales) if bool(scale) == kind] for kind in (False, True))
    for number, pruned in _without_penalties([tasks[which] for which in plain], epsilon, context, certificates):
        yield plain[number], pruned
    if wide:
        members, sizes = [tasks[which] for which in wide], [scales[which] for which in wide]
        results = prune_penalised(members, sizes, epsilon, context, certificates, _without_penalties)
        yield from zip(wide, results, strict=True)


def _without_penalties(tasks: Sequence[Task], epsilon: float, context: Context, certificates: bool) -> Numbered:
    context.tally.observe([task.size for task in tasks], "set_size")
    waiting: dict[tuple[int, float], list[tuple[int, Reduced]]] = {}
    for which, task in enumerate(tasks):
        simpler = reduced(task, context)
        if task.size == 1:
            yield which, _only_sum(task, certificates)
        elif can_sort(task.first, context):
            yield which, simpler.restore(prune_by_sorting(simpler.task, epsilon * simpler.scale, context, certificates))
        else:
            waiting.setdefault((padded_width(task.first.shape[1]), simpler.scale), []).append((which, simpler))
    for (_, scale), members in waiting.items():
        for number, pruned in _on_engine(
            [simpler.task for _, simpler in members], epsilon * scale, context, certificates
        ):
            yield members[number][0], members[number][1].restore(pruned)


def _on_engine(tasks: Sequence[Task], epsilon: float, context: Context, certificates: bool) -> Numbered:
    """Work begins on NumPy if it looks small, and what is left moves to compiled kernels once it proves large."""
    left = dict(enumerate(tasks))
    while left:
        numbers, members = list(left), list(left.values())
        seconds = sum(map(costs.least_host_seconds, members)) if context.method == "auto" else 0.0
        store = context.store(members[0].first.shape[1], context.backend(seconds))
        groups = list(shapes.groups(members, store.backend, store.width))
        run = cover_together if store.backend.compiled else _cover_on_host
        try:
            for group, results in run(
                [[members[at] for at in group] for group in groups], epsilon, context, certificates
            ):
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


def _only_sum(task: Task, certificates: bool) -> Pruned:
    states = task.first.shape[1]
    pruned = Pruned(np.zeros((1, 2), np.int64), np.full((1, states), 1 / states), 0.0)
    if not certificates:
        return pruned
    from scipy.sparse import csr_array

    return replace(pruned, certificates=csr_array(np.ones((1, 1))))
