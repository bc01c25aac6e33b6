"""The kernels on NumPy, for work too small to repay a compilation."""

import numpy as np

from jaxprune.arrays import Floats, Ints
from jaxprune.kernels import oracles, simplex
from jaxprune.kernels.simplex import EMPTY, Lanes
from jaxprune.pruning.batch import Batch, Tests


class HostEngine:
    """Runs kernels on a batch's own arrays. Axis letters: L tests, M slots, W columns."""

    def __init__(self, batch: Batch) -> None:
        self.batch = batch

    def start(self, lanes: Lanes) -> Lanes:
        """Begin each lane at the kept vector nearest to its candidate."""
        candidates = self.batch.vectors(lanes.sets, lanes.pairs)
        rival = self.batch.kept.nearest(lanes.sets, candidates, lanes.excluded[:, None])
        return simplex.first_basis(np, lanes, rival, candidates - self.batch.kept.rows[lanes.sets, rival])

    def advance(self, lanes: Lanes, most_slots: int) -> Lanes:
        """Pivot until enough lanes have stopped that it pays to take them out."""
        candidates = self.batch.vectors(lanes.sets, lanes.pairs)
        idle_allowed = max(len(candidates) // 5, 4000 // (self.batch.width + 50))
        for _ in range(12):
            slots = lanes.rows.shape[1]
            if slots < most_slots and (lanes.rows != EMPTY).all(1).any():
                lanes = resized(lanes, slots + 1)
            with np.errstate(all="ignore"):  # a lane that breaks down is caught by its status or by the check
                lanes = simplex.pivot(
                    np,
                    lanes,
                    candidates,
                    self.batch.kept.rows,
                    lambda states, weights, at=lanes: self.best_rivals(at.sets, states, weights, at.excluded[:, None]),
                    lambda rows, weights, at=lanes: self.batch.kept.mix(at.sets, rows, weights),
                )
            idle = np.count_nonzero(lanes.status)
            if idle == len(candidates) or idle > idle_allowed:
                break
        return lanes

    def best_rivals(self, sets: Ints, states: Ints, weights: Floats, excluded: Ints) -> Ints:
        """Eq. 10: the best kept row [L] at `weights` on `states` [L, M], other than `excluded` [L, n]."""
        return self.batch.kept.best(sets, dense_beliefs(states, weights, self.batch.width), excluded)[0]

    def worst_states(self, tests: Tests, rows: Ints, weights: Floats) -> tuple[Ints, Floats]:
        """Eqs. 15 and 16: where each candidate most exceeds its mixture of `rows` [L, M], and by how much."""
        mixed = self.batch.kept.mix(tests.sets, rows, weights[:, None])[:, 0]
        return oracles.worst_states(np, self.batch.vectors(tests.sets, tests.pairs), mixed)

    def dominators(self, tests: Tests, limits: Floats) -> Ints:
        """A kept row [L] that each candidate exceeds nowhere by more than `limits` [L], or EMPTY."""
        kept = self.batch.kept.rows[:, : self.batch.kept.counts.max()]
        lowered = self.batch.vectors(tests.sets, tests.pairs) - limits[:, None]
        search = oracles.begin_pointwise(np, kept, tests.sets, tests.excluded, self.batch.kept.counts)
        while search.possible.any():
            search = oracles.narrow_pointwise(np, search, kept, tests.sets, lowered)
        return search.found


def dense_beliefs(states: Ints, weights: Floats, width: int) -> Floats:
    """Beliefs [L, W] from `weights` on `states` [L, M]."""
    cells = np.arange(0, len(states) * width, width)[:, None] + np.maximum(states, 0)
    return np.bincount(cells.ravel(), weights.ravel(), len(states) * width).reshape(-1, width)


def resized(lanes: Lanes, slots: int) -> Lanes:
    """The same lanes with more slots, or without empty ones at the end."""
    count, shared = len(lanes.sets), min(slots, lanes.rows.shape[1])
    states, rows = np.full((2, count, slots), EMPTY)
    inverse = np.zeros((count, slots + 1, slots + 1))
    states[:, :shared], rows[:, :shared] = lanes.states[:, :shared], lanes.rows[:, :shared]
    inverse[:, : shared + 1, : shared + 1] = lanes.inverse[:, : shared + 1, : shared + 1]
    return lanes._replace(states=states, rows=rows, inverse=inverse)
