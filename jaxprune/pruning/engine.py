"""What the stages ask of the kernels, wherever those run. Axis letters: L tests, M slots, W columns."""

from typing import Protocol

import numpy as np

from jaxprune.arrays import Floats, Ints
from jaxprune.kernels.regret import Game, Outcome
from jaxprune.kernels.simplex import EMPTY, Lanes
from jaxprune.pruning.batch import Tests

MOST_SLOTS = 64  # a larger basis is HiGHS's job


class Engine(Protocol):
    """Runs the kernels for one batch. Tests and lanes come sorted by set."""

    def regroup(self, groups: list[Lanes]) -> list[Lanes]:
        """The same lanes, grouped and sized as `advance` likes them. A cramped lane gets more slots."""

    def can_wait(self, groups: list[Lanes]) -> bool:
        """Whether these lanes are so few that they had better run along with the next cohort."""

    def advance(self, lanes: Lanes) -> Lanes:
        """Start the lanes that have no basis yet, and pivot a few times."""

    def pursue(self, lanes: Lanes) -> Lanes:
        """Like `advance`, on a short list of correlated rivals. For a batch of one set."""

    def play(self, tests: Tests, game: Game, rows: Ints, steps: int) -> Outcome:
        """Regret matching against some kept `rows`. For a batch of one set."""

    def best_rivals(self, tests: Tests, states: Ints, weights: Floats, excluded: Ints) -> Ints:
        """Eq. 10: the best kept row [L] at `weights` on `states` [L, M], other than `excluded` [L, n]."""

    def worst_states(self, tests: Tests, rows: Ints, weights: Floats) -> tuple[Ints, Floats]:
        """Eqs. 15 and 16, in float64: where each candidate most exceeds its mixture of `rows` [L, M], and how far."""

    def dominators(self, tests: Tests, limits: Floats) -> Ints:
        """A kept row [L] that each candidate exceeds nowhere by more than `limits` [L], or EMPTY."""


def dense_beliefs(states: Ints, weights: Floats, width: int) -> Floats:
    """Beliefs [L, W] from `weights` on `states` [L, M]."""
    cells = np.arange(0, len(states) * width, width)[:, None] + np.minimum(np.maximum(states, 0), width - 1)
    return np.asarray(np.bincount(cells.ravel(), weights.ravel(), len(states) * width), float).reshape(-1, width)


def fresh_lanes(tests: Tests, limits: Floats) -> Lanes:
    (status, pivots), slots = np.zeros((2, tests.size), np.int64), np.zeros((tests.size, 0), np.int64)
    return Lanes(*tests, limits, status, pivots, slots, slots, np.zeros((tests.size, 1, 1)))


def widened(array: np.ndarray, fill: float, columns: int) -> np.ndarray:
    """`array` [n, m] with `fill` added up to that many columns."""
    if array.shape[1] == columns:
        return array
    wide = np.full((len(array), columns), fill, array.dtype)
    wide[:, : array.shape[1]] = array
    return wide


def select(lanes: Lanes, which: np.ndarray | slice) -> Lanes:
    return Lanes(*(field[which] for field in lanes))


def resized(lanes: Lanes, slots: int) -> Lanes:
    """The same lanes with at least as many slots."""
    count, old = lanes.rows.shape
    if old == slots:
        return lanes
    states, rows = np.full((2, count, slots), EMPTY)
    inverse = np.zeros((count, slots + 1, slots + 1))
    states[:, :old], rows[:, :old], inverse[:, : old + 1, : old + 1] = lanes.states, lanes.rows, lanes.inverse
    return lanes._replace(states=states, rows=rows, inverse=inverse)


def joined(groups: list[Lanes], slots: int) -> Lanes:
    """One group, sorted by set."""
    if len(groups) == 1:
        return resized(groups[0], slots)
    lanes = Lanes(*map(np.concatenate, zip(*(resized(group, slots) for group in groups), strict=True)))
    return select(lanes, np.argsort(lanes.sets, kind="stable")) if lanes.sets.any() else lanes
