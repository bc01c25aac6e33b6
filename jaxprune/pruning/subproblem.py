"""The state of dominance tests that run on HiGHS, and the separation oracles that grow them.

Axis letters: L tests, M terms, K kept vectors, W columns, S' states and U' vectors of a master LP.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from jaxprune.arrays import Floats, Ints
from jaxprune.pruning.batch import Tests
from jaxprune.pruning.engine import Engine


@dataclass(eq=False)
class Subproblem:
    """One test, with the states and the kept vectors that its master LP holds so far."""

    number: int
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
    """Puts the questions of many tests to the engine in one call."""

    def __init__(self, tests: Tests, engine: Engine) -> None:
        self._tests, self._engine = tests, engine
        self.sets: list[int] = tests.sets.tolist()

    def best_rivals(self, tests: list[Subproblem]) -> list[tuple[Subproblem, int]]:
        """Eq. 10."""
        return self._best_outside_master(tests, *beliefs_of(tests)) if tests else []

    def add_best_at_last_state(self, tests: list[Subproblem]) -> None:
        """Eq. 21."""
        if tests:
            states = np.array([test.states[-1:] for test in tests])
            for test, row in self._best_outside_master(tests, states, np.ones(states.shape)):
                test.rows += [row] if test.can_add(row) else []

    def worst_states(self, tests: list[Subproblem]) -> list[tuple[Subproblem, int, float]]:
        """Eqs. 15 and 16."""
        if not tests:
            return []
        states, excess = self._engine.worst_states(self._among(tests), *mixtures_of(tests))
        return list(zip(tests, states.tolist(), excess.tolist(), strict=True))

    def _best_outside_master(
        self, tests: list[Subproblem], states: Ints, weights: Floats
    ) -> list[tuple[Subproblem, int]]:
        excluded = _padded([[test.excluded, *test.rows] for test in tests], -1)
        rows = self._engine.best_rivals(self._among(tests), states, weights, excluded)
        return list(zip(tests, rows.tolist(), strict=True))

    def _among(self, tests: list[Subproblem]) -> Tests:
        return self._tests.select(np.array([test.number for test in tests]))


def beliefs_of(tests: list[Subproblem]) -> tuple[Ints, Floats]:
    return _supports([test.states for test in tests], [test.belief for test in tests])


def mixtures_of(tests: list[Subproblem]) -> tuple[Ints, Floats]:
    return _supports([test.rows for test in tests], [test.mixture for test in tests])


def _supports(labels: list[list[int]], weights: list[Floats]) -> tuple[Ints, Floats]:
    """The labels [L, M] that have weight, and their weights [L, M]."""
    used = [weight.nonzero()[0] for weight in weights]
    return (
        _padded([[label[at] for at in places] for label, places in zip(labels, used, strict=True)], 0),
        _padded([weight[places] for weight, places in zip(weights, used, strict=True)], 0.0),
    )


def _padded(lines: Sequence[Sequence[float] | Floats], fill: float) -> np.ndarray:
    table = np.full((len(lines), max(1, *map(len, lines))), fill)
    for out, line in zip(table, lines, strict=True):
        out[: len(line)] = line
    return table
