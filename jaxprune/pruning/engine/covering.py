"""Algorithm 1 for one batch: admit at the hints, sweep the candidates, and make an exact result minimal."""

from collections.abc import Sequence

import numpy as np

from jaxprune.arrays import Floats
from jaxprune.pruning.engine import costs, stages
from jaxprune.pruning.engine.batch import Batch, OnShape, Proofs
from jaxprune.pruning.engine.certificates import certificate_matrices
from jaxprune.pruning.engine.minimal import Removals, minimise
from jaxprune.pruning.engine.sharing import Seat, Sharing
from jaxprune.pruning.tasks import Held, Pruned, Task
from jaxprune.runtime.backend import Backend
from jaxprune.runtime.context import Context


def open_batch(
    tasks: Sequence[Task], epsilon: float, context: Context, backend: Backend, on_shape: OnShape | None = None
) -> Batch:
    is_high_dimensional = len(tasks) == 1 and context.method == "auto" and costs.is_high_dimensional(tasks[0])
    with context.tally.timing("preparation"):
        store = context.store(tasks[0].first.shape[1], backend)
        return Batch(tasks, epsilon, context, store, is_high_dimensional, on_shape)


def cover(
    tasks: Sequence[Task],
    epsilon: float,
    context: Context,
    certificates: bool,
    seat: Seat | None = None,
    on_shape: OnShape | None = None,
) -> list[Pruned] | None:
    """An epsilon-covering of each task. Of several workers on it, only the first returns that."""
    batch = open_batch(tasks, epsilon, context, context.backend, on_shape)
    sharing = Sharing(batch, seat) if seat else None
    drops: list[Proofs] | None = [] if certificates else None
    batch.proofs = drops
    batch.try_hints()
    if sharing:
        sharing.catch_up()
    undecided = stages.settle(batch)
    if any(map(len, undecided)):
        numbers = batch.get(batch.prune.kept.numbers)
        batch.keep([np.setdiff1d(own, numbers[which, : batch.kept[which]]) for which, own in enumerate(undecided)])
    gaps = sharing.catch_up() if sharing else np.array(batch.get(batch.prune.gap))
    if seat and sharing:
        sharing.leave()
        if seat.worker:
            batch.close()
            return None
    removals = minimise(batch) if epsilon == 0 and batch.kept.max() > 1 else Removals.none(batch)
    with context.tally.timing("preparation"):
        results = _results(batch, gaps, drops, removals)
    batch.close()
    return results


def _results(batch: Batch, gaps: Floats, drops: list[Proofs] | None, removals: Removals) -> list[Pruned]:
    numbers, tasks = np.array(batch.get(batch.prune.kept.numbers)[:, : batch.kept.max()]), batch.tasks
    places = [np.flatnonzero(~removed[:count]) for removed, count in zip(removals.removed, batch.kept, strict=True)]
    if not tasks[0].stays:
        places = [own[np.argsort(line[own])] for own, line in zip(places, numbers, strict=True)]
    matrices = (
        [None] * len(tasks) if drops is None else certificate_matrices(batch, numbers, drops, removals.proofs, places)
    )
    vectors, stored = batch.results(places)
    witnesses: Sequence[Held] = stored
    if not tasks[0].stays:
        ends = np.cumsum([len(rows) for rows in stored]).tolist()
        fetched = batch.store.read(stored[0].start + np.arange(ends[-1]))
        witnesses = [fetched[end - len(rows) : end, : rows.shape[1]] for rows, end in zip(stored, ends, strict=True)]
    losses, results = batch.loss(gaps + removals.losses).tolist(), []
    for which, task in enumerate(tasks):
        pairs = np.empty((len(places[which]), 2), np.int64)
        np.divmod(numbers[which, places[which]], len(task.second), out=(pairs[:, 0], pairs[:, 1]))
        loss = losses[which] if len(pairs) < task.size else 0.0
        results.append(Pruned(pairs, witnesses[which], loss, matrices[which], vectors[which] if task.stays else None))
    return results
