"""Sends each task to what prunes it best, and similar tasks through the engine together.

Each is imported on first use, since a small job's time goes mostly to imports.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from jaxprune.pruning.penalties.scale import competing_scale
from jaxprune.pruning.shortcuts.few_states import Reduced, reduced
from jaxprune.pruning.shortcuts.two_states import can_sort, prune_by_sorting
from jaxprune.pruning.tasks import Pruned, Task
from jaxprune.runtime.context import Context
from jaxprune.runtime.store import padded_width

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
        from jaxprune.pruning.penalties.prune import prune_penalised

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
        from jaxprune.pruning.engine.dispatch import on_engine

        own = [simpler.task for _, simpler in members]
        for number, pruned in on_engine(own, epsilon * scale, context, certificates):
            yield members[number][0], members[number][1].restore(pruned)


def _only_sum(task: Task, certificates: bool) -> Pruned:
    states = task.first.shape[1]
    pruned = Pruned(np.zeros((1, 2), np.int64), np.full((1, states), 1 / states), 0.0)
    if not certificates:
        return pruned
    from scipy.sparse import csr_array

    return replace(pruned, certificates=csr_array(np.ones((1, 1))))
