"""The float64 checks that every verdict passes, whatever proposed it.

A stage (a filter, the screen, HiGHS) hands a ledger mixtures and beliefs. The ledger believes neither: it recomputes
Eq. 20 or Eq. 19 over all columns and all kept vectors. Axis letters: G sets, W columns, L tests, M mixture slots.
"""

from typing import NamedTuple

import numpy as np

from jaxprune.arrays import Floats, Ints, Mask
from jaxprune.pruning.batch import Batch, Tests
from jaxprune.pruning.engine import Engine


class Proof(NamedTuple):
    """Checked mixtures."""

    tests: Tests
    rows: Ints  # [L, M] places in the kept set
    weights: Floats  # [L, M] non-negative, summing to 1
    gaps: Floats  # [L] the most by which the candidate exceeds its mixture

    def select(self, which: Mask) -> "Proof":
        return Proof(self.tests.select(which), self.rows[which], self.weights[which], self.gaps[which])


class Ledger:
    """Records verdicts against a fixed kept set. Subclasses decide what a witness leads to."""

    def __init__(self, batch: Batch, epsilons: Floats, floors: Floats, keep_proofs: bool) -> None:
        self.batch = batch
        self.epsilons, self.floors = epsilons, floors  # [G], in frame units
        self.gaps = np.zeros(len(floors))  # [G] the largest gap of an accepted mixture
        self.changes = 0  # how often witnesses have changed the kept set or the thresholds
        self.proofs: list[Proof] | None = [] if keep_proofs else None

    # The two checks overlap by half a floor, so a candidate right at the threshold passes one of them.
    def wins_above(self, sets: Ints) -> Floats:
        return self.epsilons[sets] + 0.5 * self.floors[sets]

    def covers_up_to(self, sets: Ints) -> Floats:
        return self.epsilons[sets] + self.floors[sets]

    def targets(self, sets: Ints) -> Floats:
        """The two thresholds [L, 2] for a stage to aim at: inside those of the checks, to allow for its rounding."""
        return self.epsilons[sets, None] + np.array([0.7, 0.8]) * self.floors[sets, None]

    def check_mixtures(self, tests: Tests, rows: Ints, weights: Floats, engine: Engine) -> Mask:
        """Eq. 20. Settles the tests whose mixture of kept `rows` [L, M] covers them, and says which."""
        real = (rows >= 0) & (rows < self.batch.kept.counts[tests.sets, None]) & (rows != tests.excluded[:, None])
        rows, (weights, usable) = np.where(real, rows, 0), _normalised(np.where(real, weights, 0.0))
        _, gaps = engine.worst_states(tests, rows, weights)
        return self._accept(Proof(tests, rows, weights, gaps), usable)

    def check_shared_mixtures(self, tests: Tests, used: Ints, weights: Floats) -> Mask:
        """The same for long mixtures [L, n] of the same `used` rows [n], in a batch of one set."""
        rows = np.broadcast_to(used, weights.shape)
        weights, usable = _normalised(np.where(rows != tests.excluded[:, None], weights.astype(float), 0.0))
        excess = self.batch.vectors(tests.sets, tests.pairs) - weights @ self.batch.kept.rows[0, used]
        return self._accept(Proof(tests, rows, weights, excess.max(1)), usable)

    def _accept(self, proof: Proof, usable: Mask) -> Mask:
        tests, gaps = proof.tests, proof.gaps
        covered = usable & (gaps <= self.covers_up_to(tests.sets))
        np.maximum.at(self.gaps, tests.sets[covered], gaps[covered])
        if self.proofs is not None and covered.any():
            self.proofs.append(proof.select(covered))
        return covered

    def check_beliefs(self, tests: Tests, beliefs: Floats) -> tuple[Mask, Mask]:
        """Eq. 19 at beliefs [L, W]. Says which are true witnesses, and which tests are thereby settled."""
        beliefs, usable = _normalised(beliefs)
        _, rival_values = self.batch.kept.best(tests.sets, beliefs, tests.excluded[:, None])
        margins = np.einsum("lw,lw->l", beliefs, self.batch.vectors(tests.sets, tests.pairs)) - rival_values
        wins = usable & (margins > self.wins_above(tests.sets))
        settled = np.zeros(tests.size, bool)
        if wins.any():
            self.changes += 1
            settled[wins] = self.record_witnesses(tests.select(wins), beliefs[wins], rival_values[wins], margins[wins])
        return wins, settled

    def record_witnesses(self, tests: Tests, beliefs: Floats, rival_values: Floats, margins: Floats) -> Mask:
        """Acts on checked witnesses. A test that is not settled must have been given a harder task."""
        raise NotImplementedError

    def record_undecided(self, tests: Tests) -> None:
        """Takes the safe side for tests that no stage could settle."""
        raise NotImplementedError


def _normalised(weights: Floats) -> tuple[Floats, Mask]:
    """Rows [L, n] made into probability distributions, and which of them had any usable weight."""
    weights = np.where((weights > 0) & (weights < 1e100), weights, 0.0)
    totals = weights.sum(1)
    usable = totals > 1e-100
    return weights / np.where(usable, totals, 1.0)[:, None], usable
