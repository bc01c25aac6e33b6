"""The last pass of an exact prune: remove kept vectors that later arrivals have made unnecessary."""

from typing import NamedTuple

import numpy as np

from jaxprune.arrays import Floats, Ints, Mask
from jaxprune.pruning.batch import Batch, Tests
from jaxprune.pruning.ledger import Ledger, Proof
from jaxprune.pruning.stages import Ladder

_NEEDLESS = 0.2  # of the floor: a vector that wins by less than this may go
_BUDGET = 2.0  # floors that all removals from one set may lose together
_COHORT_CELLS = 1 << 20


class _Doubts(Ledger):
    """Tests kept vectors against the other kept vectors."""

    def record_witnesses(self, tests: Tests, beliefs: Floats, rival_values: Floats, margins: Floats) -> Mask:
        self.batch.witnesses[tests.sets, tests.excluded] = beliefs
        return np.ones(tests.size, bool)

    def record_undecided(self, tests: Tests) -> None:
        """They stay."""


class Removals(NamedTuple):
    removed: Mask  # [G, K]
    losses: Floats  # [G] the value that this may lose
    proofs: list[Proof]  # in the order of removal

    @classmethod
    def none(cls, batch: Batch) -> "Removals":
        return cls(np.zeros(batch.witnesses.shape[:2], bool), np.zeros(len(batch.sizes)), [])


def minimise(batch: Batch, ladder: Ladder) -> Removals:
    """Vectors go in waves. A proof may cite a vector of a later wave, never of its own, so the waves' gaps add up."""
    removed, losses, proofs = Removals.none(batch)
    sets, places = batch.kept_places()
    doubtful = Tests(sets, batch.kept_pairs[sets, places], places)
    while doubtful.size:
        ledger = _Doubts(batch, np.zeros(len(losses)), _NEEDLESS * batch.floors, keep_proofs=True)
        doubtful = doubtful.select((batch.kept.counts - removed.sum(1))[doubtful.sets] > 1)
        step = max(16, _COHORT_CELLS // batch.width)
        for start in range(0, doubtful.size, step):
            batch.context.advance()
            tests = doubtful.select(slice(start, start + step))
            with batch.context.tally.timing("checks"):
                wins, _ = ledger.check_beliefs(tests, batch.witnesses[tests.sets, tests.excluded])
            ladder.settle(tests.select(~wins), ledger)
        waves, doubtful = _independent(ledger.proofs or [], removed, _BUDGET * batch.floors - losses, batch)
        gaps = np.zeros(len(losses))
        for proof in waves:
            np.maximum.at(gaps, proof.tests.sets, proof.gaps)
            batch.kept.discard(proof.tests.sets, proof.tests.excluded)
        losses += gaps
        proofs += waves
    return Removals(removed, losses, proofs)


def _independent(proofs: list[Proof], removed: Mask, budgets: Floats, batch: Batch) -> tuple[list[Proof], Tests]:
    """Marks as `removed` the vectors of proofs that do not lean on each other. Returns those, and the tests to redo."""
    cited = np.zeros_like(removed)
    wave, redo = [], [Tests.none()]
    for proof in proofs:
        affordable = proof.gaps <= budgets[proof.tests.sets]
        batch.context.tally.settle("undecided", int((~affordable).sum()))
        chosen = np.zeros(proof.tests.size, bool)
        for at in np.flatnonzero(affordable):
            which, place = proof.tests.sets[at], proof.tests.excluded[at]
            support: Ints = proof.rows[at, proof.weights[at] > 0]
            if not cited[which, place] and not removed[which, support].any():
                chosen[at] = removed[which, place] = cited[which, support] = True
        wave.append(proof.select(chosen))
        redo.append(proof.tests.select(affordable & ~chosen))
    return wave, Tests.join(redo)
