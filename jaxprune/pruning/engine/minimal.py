"""The last pass of an exact prune: remove kept vectors that later arrivals have made unnecessary."""

from typing import NamedTuple

import numpy as np

from jaxprune.arrays import Floats, Mask
from jaxprune.kernels.prune.marks import DONE, OPEN
from jaxprune.kernels.prune.state import RECHECK
from jaxprune.kernels.prune.tolerances import NEEDLESS
from jaxprune.pruning.engine import stages
from jaxprune.pruning.engine.batch import Batch, Proofs

_BUDGET = 2.0  # floors that all removals from one set may lose together


class Removals(NamedTuple):
    removed: Mask  # [G, K]
    losses: Floats  # [G] the value that this may lose
    proofs: list[Proofs]  # in the order of removal; their labels are kept rows

    @classmethod
    def none(cls, batch: Batch) -> "Removals":
        return cls(np.zeros((len(batch.tasks), batch.kept.max()), bool), np.zeros(len(batch.tasks)), [])


def minimise(batch: Batch) -> Removals:
    """Vectors go in waves. A proof may cite a vector of a later wave, never of its own, so the waves' gaps add up."""
    (removed, losses, waves), floors = Removals.none(batch), np.ones(batch.shape.sets)
    floors[: len(losses)] = NEEDLESS * batch.scales.floor
    batch.mode, batch.proofs, batch.prune = RECHECK, [], batch.prune.with_sets(floor=floors)

    def reopen(doubtful: Mask) -> None:
        batch.open([np.where(own[:count], OPEN, DONE) for own, count in zip(doubtful, batch.kept, strict=False)])

    reopen(~removed)
    is_doubtful = batch.sweep("witnesses")
    while is_doubtful:
        stages.decide(batch)
        before = removed.copy()
        wave, doubtful = _independent(batch, removed, _BUDGET * batch.scales.floor - losses)
        gaps, batch.proofs = np.zeros(len(losses)), []
        for proofs in wave:
            np.maximum.at(gaps, proofs.sets, proofs.gaps)
        batch.discard(list(map(np.flatnonzero, removed & ~before)))
        losses += gaps
        waves += wave
        if is_doubtful := bool(doubtful.any()):
            reopen(doubtful)
    return Removals(removed, losses, waves)


def _independent(batch: Batch, removed: Mask, budgets: Floats) -> tuple[list[Proofs], Mask]:
    """Marks as `removed` the vectors of proofs that do not lean on each other. Returns those, and the tests to redo."""
    cited, gone = np.zeros_like(removed), removed.copy()
    wave, redo = [], np.zeros_like(removed)
    for proofs in batch.proofs or ():
        # A discarded row is below all others, so without its stray weight a mixture only rises.
        weights = proofs.weights * ~gone[proofs.sets[:, None], proofs.rows]
        proofs = proofs._replace(weights=weights / weights.sum(1, keepdims=True))
        affordable = proofs.gaps <= budgets[proofs.sets]
        batch.context.tally.settled_by["undecided"] += int((~affordable).sum())
        chosen = np.zeros(len(affordable), bool)
        for at in np.flatnonzero(affordable):
            which, place, support = proofs.sets[at], proofs.labels[at], proofs.rows[at, proofs.weights[at] > 0]
            if not cited[which, place] and not removed[which, support].any():
                chosen[at] = removed[which, place] = cited[which, support] = True
        wave.append(proofs.select(chosen))
        redo[proofs.sets, proofs.labels] = affordable & ~chosen
    return wave, redo
