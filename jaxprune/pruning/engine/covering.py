"""Algorithm 1 for one batch: admit at the hints, test the candidates, and make an exact result minimal."""

from collections.abc import Sequence

import numpy as np

from jaxprune.arrays import Floats
from jaxprune.kernels.prune.marks import DONE, OPEN, WON
from jaxprune.pruning.engine import stages
from jaxprune.pruning.engine.batch import Batch, Proofs
from jaxprune.pruning.engine.certificates import certificate_matrices
from jaxprune.pruning.engine.exchange import Channel, Exchange
from jaxprune.pruning.engine.minimal import Removals, minimise
from jaxprune.pruning.tasks import Held, Pruned, Task
from jaxprune.runtime.context import Context
from jaxprune.runtime.store import fetched

_RUNS_EACH = 8


def cover(
    tasks: Sequence[Task], epsilon: float, context: Context, certificates: bool, channel: Channel | None = None
) -> list[Pruned] | None:
    """An epsilon-covering of each task, or None if the batch has outgrown NumPy.

    Several workers may share one task over a `channel`, and then only the first returns the covering.
    """
    batch = Batch(tasks, epsilon, context, context.backend)
    batch.prepare(["hints", *stages.of(batch), *["witnesses"] * (epsilon == 0)])
    exchange = Exchange(batch, channel)
    drops = batch.proofs = [] if certificates else None
    for offset in range(0, batch.sizes.max(), batch.window):
        batch.open(_marks(batch, offset), offset)
        if not offset:
            batch.sweep("hints")
            exchange.catch_up()
        if any(map(len, undecided := stages.decide(batch))):
            batch.keep([np.setdiff1d(own + offset, kept) for own, kept in zip(undecided, batch.numbers(), strict=True)])
        if batch.is_outgrown:
            return None
    gaps, results = exchange.finish(), None
    if gaps is not None:
        removals = minimise(batch) if epsilon == 0 and batch.kept.max() > 1 else Removals.none(batch)
        with context.tally.timing("preparation"):
            results = _results(batch, gaps, drops, removals)
    batch.close()
    return results


def _marks(batch: Batch, offset: int) -> list[np.ndarray]:
    """For the candidates from `offset` on. Workers take them in turn, since a set's hard tests often lie together."""
    counts = np.minimum(batch.sizes - offset, batch.window)[: len(batch.tasks)]
    marks = [np.full(count, OPEN, np.uint8) for count in counts.tolist()]
    if batch.workers > 1:
        # The sums of one first row share their proofs, so they stay together if there are enough such rows.
        run = batch.seconds[0] if counts[0] >= _RUNS_EACH * batch.workers * batch.seconds[0] else 1
        marks[0].reshape(-1, run)[np.arange(counts[0] // run) % batch.workers != batch.worker] = DONE
    for own, numbers in zip(marks, batch.numbers() if offset else (), strict=False):
        own[numbers[(numbers >= offset) & (numbers < offset + len(own))] - offset] = WON
    return marks


def _results(batch: Batch, gaps: Floats, drops: list[Proofs] | None, removals: Removals) -> list[Pruned]:
    tasks, every = batch.tasks, batch.numbers()
    places = [np.flatnonzero(~removed[: len(own)]) for removed, own in zip(removals.removed, every, strict=True)]
    if not tasks[0].stays:
        places = [own[np.argsort(line[own])] for own, line in zip(places, every, strict=True)]
    numbers = [line[own] for own, line in zip(places, every, strict=True)]
    matrices = (
        [None] * len(tasks) if drops is None else certificate_matrices(batch, every, drops, removals.proofs, places)
    )
    vectors, stored = batch.results(places, numbers)
    witnesses: Sequence[Held] = stored if tasks[0].stays else fetched(stored)
    losses, results = batch.loss(gaps + removals.losses).tolist(), []
    for which, task in enumerate(tasks):
        pairs = np.empty((len(places[which]), 2), np.int64)
        np.divmod(numbers[which], len(task.second), out=(pairs[:, 0], pairs[:, 1]))
        loss = losses[which] if len(pairs) < task.size else 0.0
        results.append(Pruned(pairs, witnesses[which], loss, matrices[which], vectors[which] if task.stays else None))
    return results
