"""The state of dominance tests that run on HiGHS, and the separation oracles that grow them.

Axis letters: L tests, M terms, K kept vectors, W columns, S' states and U' vectors of a master LP.
"""

from dataclasses import dataclass, field

import numpy as np

from jaxprune.arrays import Floats, Ints
from jaxprune.kernels.prune import oracles
from jaxprune.kernels.prune.state import FREE
from jaxprune.pruning.engine.batch import Batch
from jaxprune.runtime.backend import capacity


@dataclass(eq=False)
class Subproblem:
    """One test, with the states and the kept vectors that its master LP holds so far."""

    place: tuple[int, int]  # its set and its lane
    label: int
    candidate: Floats  # [W]
    rivals: Floats  # [K, W] the kept set
    excluded: int
    wins_above: float
    covers_up_to: float
    states: list[int] = field(default_factory=list)
    rows: list[int] = field(default_factory=list)
    belief: Floats = field(default_factory=lambda: np.zeros(0))  # [S']
    mixture: Floats = field(default_factory=lambda: np.zeros(0))  # [U']
    margin: float = np.inf  # d, recomputed from the belief
    lps: int = 0
    verdict: str = ""  # "witness", "covered" or "failed" once it has ended

    def can_add(self, row: int) -> bool:
        """An oracle that has no vector left to offer names one of the master's, or padding."""
        return row not in self.rows and row != self.excluded and row < len(self.rivals)

    def matrix(self) -> Floats:
        """The differences w - u [U', S']."""
        rivals = self.rivals[self.rows]
        return self.candidate[self.states] - rivals[:, self.states]

    def take(self, answer: Floats) -> None:
        """Read an LP's belief and mixture. Its objective is not trusted, but recomputed."""
        self.lps += 1
        belief, mixture = np.split(np.maximum(answer, 0.0), [len(self.states)])
        if not (0 < belief.sum() < np.inf and 0 < mixture.sum() < np.inf):
            self.verdict = "failed"
            return
        self.belief, self.mixture = belief / belief.sum(), mixture / mixture.sum()
        self.margin = float((self.matrix() @ self.belief).min())

    def margin_over(self, row: int) -> float:
        """Eq. 12."""
        return float(self.belief @ (self.candidate[self.states] - self.rivals[row, self.states]))


class Oracles:
    """Puts the questions of a batch's tests [G, Q] to the kernels in one launch."""

    def __init__(self, batch: Batch, lanes: int) -> None:
        self._batch, self._grid = batch, (batch.shape.sets, lanes)

    def best_rivals(self, tests: list[Subproblem]) -> list[tuple[Subproblem, int]]:
        """Eq. 10."""
        return self._best_outside_master(tests, *self.beliefs_of(tests)) if tests else []

    def add_best_at_last_state(self, tests: list[Subproblem]) -> None:
        """Eq. 21."""
        if tests:
            corners = self._terms(tests, [(test.states[-1:], np.ones(1)) for test in tests])
            for test, row in self._best_outside_master(tests, *corners):
                test.rows += [row] if test.can_add(row) else []

    def worst_states(self, tests: list[Subproblem]) -> list[tuple[Subproblem, int, float]]:
        """Eqs. 15 and 16."""
        if not tests:
            return []
        widths = self._batch.scales.width
        states, excess = self._batch.get(
            self._batch.launch(oracles.worst_states, self.labels_of(tests), *self.mixtures_of(tests), widths)
        )
        return [(test, int(states[test.place]), float(excess[test.place])) for test in tests]

    def labels_of(self, tests: list[Subproblem]) -> Ints:
        labels = np.full(self._grid, FREE)
        for test in tests:
            labels[test.place] = test.label
        return labels

    def beliefs_of(self, tests: list[Subproblem]) -> tuple[Ints, Floats]:
        return self._terms(tests, [(test.states, test.belief) for test in tests])

    def mixtures_of(self, tests: list[Subproblem]) -> tuple[Ints, Floats]:
        return self._terms(tests, [(test.rows, test.mixture) for test in tests])

    def _best_outside_master(
        self, tests: list[Subproblem], states: Ints, weights: Floats
    ) -> list[tuple[Subproblem, int]]:
        batch, barred = self._batch, np.zeros((*self._grid, self._batch.shape.kept), bool)
        for test in tests:
            barred[test.place][[test.excluded, *test.rows]] = True  # FREE is the spare last row
        rows = batch.get(batch.launch(oracles.best_rivals, states, weights, barred))
        return [(test, int(rows[test.place])) for test in tests]

    def _terms(self, tests: list[Subproblem], sums: list[tuple[list[int], Floats]]) -> tuple[Ints, Floats]:
        """The members [G, Q, M] that have weight, and their weights [G, Q, M]."""
        used = [weights.nonzero()[0] for _, weights in sums]
        most = max(map(len, used), default=1)
        most = capacity(most, 64, 4) if self._batch.backend.compiled else max(1, most)
        members, shares = np.zeros((*self._grid, most), np.int64), np.zeros((*self._grid, most))
        for test, (own, weights), places in zip(tests, sums, used, strict=True):
            members[test.place][: len(places)], shares[test.place][: len(places)] = (
                np.take(own, places),
                weights[places],
            )
        return members, shares
