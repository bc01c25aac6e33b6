"""Algorithm 1 for many sets at once: test a cohort, drop what is proven covered, keep the best at each witness."""

from collections.abc import Iterator, Sequence

import numpy as np

from jaxprune.pruning.admission import Covering
from jaxprune.pruning.batch import Batch, Tests
from jaxprune.pruning.certificates import certificate_matrices
from jaxprune.pruning.context import Context
from jaxprune.pruning.frame import Frame
from jaxprune.pruning.minimal import Removals, minimise
from jaxprune.pruning.penalties.prune import prune_penalised
from jaxprune.pruning.penalties.scale import competing_scale
from jaxprune.pruning.stages import Ladder
from jaxprune.pruning.tasks import Pruned, Task

_ALONE_CELLS = 1 << 16  # a task this large fills its launches by itself
_PADDING_CELLS = 1 << 15  # padding that is cheaper than a batch of its own


def prune_tasks(tasks: Sequence[Task], epsilon: float, context: Context, certificates: bool = False) -> list[Pruned]:
    """An epsilon-covering of each task."""
    results = dict(as_pruned(tasks, epsilon, context, certificates))
    return [results[which] for which in range(len(tasks))]


def as_pruned(
    tasks: Sequence[Task], epsilon: float, context: Context, certificates: bool = False
) -> Iterator[tuple[int, Pruned]]:
    """Each task's number and covering, as it is finished. Similar tasks share a batch, and so their kernel launches."""
    scales = [competing_scale(context, task.first, task.second) for task in tasks]
    plain, wide = ([which for which, scale in enumerate(scales) if bool(scale) == kind] for kind in (False, True))
    for number, pruned in _on_engine([tasks[which] for which in plain], epsilon, context, certificates):
        yield plain[number], pruned
    if wide:
        members, sizes = [tasks[which] for which in wide], [scales[which] for which in wide]
        yield from zip(wide, prune_penalised(members, sizes, epsilon, context, certificates, _on_engine), strict=True)


def _on_engine(
    tasks: Sequence[Task], epsilon: float, context: Context, certificates: bool
) -> Iterator[tuple[int, Pruned]]:
    with context.tally.timing("preparation"):
        context.limits.reserve(3 * max((task.first.nbytes + task.second.nbytes for task in tasks), default=0))
        # The published methods keep every column, so that their statistics compare with the paper's.
        frames = [Frame.fit(task.first, task.second, context.method == "auto", epsilon * task.rough) for task in tasks]
    context.tally.observe([task.size for task in tasks], "set_size")
    for group in _similar(tasks, frames):
        members = [tasks[which] for which in group]
        with context.tally.timing("preparation"):
            batch = Batch(members, [frames[which] for which in group], context)
            results = _prune_batch(batch, members, epsilon, certificates)
            del batch  # its memory is free before the caller builds on the results
        yield from zip(group, results, strict=True)


def _prune_batch(batch: Batch, tasks: list[Task], epsilon: float, certificates: bool) -> list[Pruned]:
    epsilons = np.array([frame.scaled_epsilon(epsilon) for frame in batch.frames])
    covering, ladder = Covering(batch, epsilons, batch.floors, certificates), Ladder(batch, int(batch.sizes.sum()))
    with batch.context.tally.timing("bootstrapping"):
        covering.admit_corners()
        if batch.context.method == "auto":
            covering.admit_hints(tasks)
    for tests in batch.cohorts(ladder.cohort_size, best_first=ladder.diffuse):
        ladder.settle(tests, covering, last=False)
    ladder.settle(Tests.none(), covering)

    removals = minimise(batch, ladder) if epsilon == 0 else Removals.none(batch)
    return _results(batch, covering, removals)


def _results(batch: Batch, covering: Covering, removals: Removals) -> list[Pruned]:
    places = []  # for each set, where its remaining vectors are, in the order of their pairs
    for pairs, removed, count in zip(batch.kept_pairs, removals.removed, batch.kept.counts, strict=True):
        remaining = np.flatnonzero(~removed[:count])
        places.append(remaining[np.lexsort(pairs[remaining].T[::-1])])
    matrices = [None] * len(places)
    if covering.proofs is not None:
        matrices = certificate_matrices(batch, covering.proofs, removals.proofs, places)
    results = []
    for which, (frame, kept) in enumerate(zip(batch.frames, places, strict=True)):
        dropped_any = len(kept) < batch.sizes[which]
        loss = frame.loss(covering.gaps[which] + removals.losses[which]) if dropped_any else 0.0
        witnesses = frame.to_states(batch.witnesses[which, kept])
        results.append(Pruned(batch.kept_pairs[which, kept], witnesses, loss, matrices[which]))
    return results


def _similar(tasks: Sequence[Task], frames: Sequence[Frame]) -> Iterator[list[int]]:
    """Groups of task numbers that can be padded to one shape without much waste."""
    shapes = [(len(task.first) + len(task.second), frame.width) for task, frame in zip(tasks, frames, strict=True)]
    group: list[int] = []
    rows = width = cells = 0
    for which in sorted(range(len(tasks)), key=lambda which: -shapes[which][0] * shapes[which][1] ** 2):
        own_rows, own_width = shapes[which]
        padded = (len(group) + 1) * max(rows, own_rows) * max(width, own_width)
        if tasks[which].size * own_width > _ALONE_CELLS:
            yield [which]
            continue
        if group and (padded > 2 * (cells + own_rows * own_width) + _PADDING_CELLS or padded > 1 << 22):
            yield group
            group, rows, width, cells = [], 0, 0, 0
        group.append(which)
        rows, width, cells = max(rows, own_rows), max(width, own_width), cells + own_rows * own_width
    if group:
        yield group
