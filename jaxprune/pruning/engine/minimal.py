"""The last pass of an exact prune: remove kept vectors that later arrivals have made unnecessary."""

from typing import NamedTuple

import numpy as np

from jaxprune.arrays import Floats, Mask
from jaxprune.kernels.prune.state import RECHECK
from jaxprune.kernels.prune.tolerances import NEEDLESS
from jaxprune.pruning.engine import stages
from jaxprune.pruning.engine.batch import Batch, Labels, Proofs, joined

_BUDGET = 2.0  # floors that all removals from one set may lose together


class Removals(NamedTuple):
    removed: Mask  # [G, K]
    losses: Floats  # [G] the value that this may lose
    proofs: list[Proofs]  # in the order of removal; their labels are kept rows

    @classmethod
    def none(cls, batch: Batch) -> "Removals":
        return cls(np.zeros((batch.shape.sets, batch.kept.max()), bool), np.zeros(batch.shape.sets), [])


def minimise(batch: Batch) -> Removals:
    """Vectors go in waves. A proof may cite a vector of a later wave, never of its own, so the waves' gaps add up."""
    removed, losses, waves = Removals.none(batch)
    batch.mode, batch.proofs, batch.prune = RECHECK, [], batch.prune._replace(floor=NEEDLESS * batch.scales.floor)
    doubtful = joined([batch.nothing(), *batch.sweep("witnesses", None)])
    while any(map(len, doubtful)):
        stages.settle(batch, doubtful)
        wave, doubtful = _independent(batch, removed, _BUDGET * batch.scales.floor - losses)
        gaps, batch.proofs = np.zeros(len(losses)), []
        for proofs in wave:
            np.maximum.at(gaps, proofs.sets, proofs.gaps)
        batch.discard(joined([batch.nothing(), *(_by_set(proofs, batch) for proofs in wave)]))
        losses += gaps
        waves += wave
    return Removals(removed, losses, waves)


def _independent(batch: Batch, removed: Mask, budgets: Floats) -> tuple[list[Proofs], Labels]:
    """Marks as `removed` the vectors of proofs that do not lean on each other. Returns those, and the tests to redo."""
    cited, gone = np.zeros_like(removed), removed.copy()
    wave, redo = [], [batch.nothing()]
    for proofs in batch.proofs or ():
        # A discarded row is below all others, so without its stray weight a mixture only rises.
        weights = proofs.weights * ~gone[proofs.sets[:, None], proofs.rows]
        proofs = proofs._replace(weights=weights / weights.sum(1, keepdims=True))
        affordable = proofs.gaps <= budgets[proofs.sets]
        batch.context.tally.settle("undecided", int((~affordable).sum()))
        chosen = np.zeros(len(affordable), bool)
        for at in np.flatnonzero(affordable):
            which, place, support = proofs.sets[at], proofs.labels[at], proofs.rows[at, proofs.weights[at] > 0]
            if not cited[which, place] and not removed[which, support].any():
                chosen[at] = removed[which, place] = cited[which, support] = True
        wave.append(proofs.select(chosen))
        redo.append(_by_set(proofs.select(affordable & ~chosen), batch))
    return wave, joined(redo)


def _by_set(proofs: Proofs, batch: Batch) -> Labels:
    return [proofs.labels[proofs.sets == which] for which in range(batch.shape.sets)]
