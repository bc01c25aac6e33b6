"""One dominance test that runs on HiGHS, and the separation oracles that grow its master LP.

An LP takes far longer than its oracles, so they run beside it on the host.
Axis letters: K kept vectors, W columns, S' states and U' vectors of a master LP.
"""

from dataclasses import dataclass, field

import numpy as np

from jaxprune.arrays import Floats
from jaxprune.kernels.prune.state import FREE


@dataclass(eq=False)
class Subproblem:
    """With the states and the kept vectors that its master LP holds so far."""

    place: tuple[int, int]  # its set and its lane
    label: int
    candidate: Floats  # [W]
    rivals: Floats  # [W, K] the kept set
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

    def matrix(self) -> Floats:
        """The differences w - u [U', S']."""
        return self.candidate[self.states] - self.rivals[np.array(self.states), np.array(self.rows, np.int64)[:, None]]

    def take(self, answer: Floats) -> None:
        """Read an LP's belief and mixture. Its objective is not trusted, but recomputed."""
        self.lps += 1
        belief, mixture = np.split(np.maximum(answer, 0.0), [len(self.states)])
        if not (0 < belief.sum() < np.inf and 0 < mixture.sum() < np.inf):
            self.verdict = "failed"
            return
        self.belief, self.mixture = belief / belief.sum(), mixture / mixture.sum()
        self.margin = float((self.matrix() @ self.belief).min())

    def best_rival(self) -> tuple[int, float]:
        """Eqs. 10 and 12: the best vector outside the master at the belief, and the candidate's margin over it."""
        used = self.belief.nonzero()[0]
        states, weights = np.take(self.states, used), self.belief[used]
        row, value = self._best_outside(weights @ self.rivals[states])
        return row, float(weights @ self.candidate[states]) - value

    def add_best_at_last_state(self) -> None:
        """Eq. 21."""
        row, value = self._best_outside(self.rivals[self.states[-1]].copy())
        self.rows += [row] if value > -np.inf else []

    def worst_state(self) -> tuple[int, float]:
        """Eqs. 15 and 16: the state where the candidate most exceeds the mixture, and by how much."""
        used = self.mixture.nonzero()[0]
        excess = self.candidate[1:] - self.rivals[1:, np.take(self.rows, used)] @ self.mixture[used]
        return 1 + int(excess.argmax()), float(excess.max())

    def _best_outside(self, values: Floats) -> tuple[int, float]:
        values[self.rows + [self.excluded] * (self.excluded != FREE)] = -np.inf
        return int(values.argmax()), float(values.max())
