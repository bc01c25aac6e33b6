"""The kernels on NumPy, for work too small to repay importing JAX. Axis letters: L tests, M slots, W columns."""

import numpy as np

from jaxprune.arrays import Floats, Ints
from jaxprune.kernels import oracles, simplex
from jaxprune.kernels.simplex import CRAMPED, EMPTY, RUNNING, Lanes
from jaxprune.pruning.batch import Batch, Tests
from jaxprune.pruning.engine import MOST_SLOTS, dense_beliefs, joined, resized
from jaxprune.pruning.stack import slices

_MOST_STEPS = 12
_CALL_CELLS = 4000  # one step's fixed cost, in columns of a lane


class HostEngine:
    """An `Engine` that works on the batch's own arrays, at whatever shape they have."""

    def __init__(self, batch: Batch) -> None:
        self.batch = batch
        self._few_lanes = max(4, _CALL_CELLS // (batch.width + 50))  # these cost no more than the step itself

    def regroup(self, groups: list[Lanes]) -> list[Lanes]:
        return [joined(groups, max(1, *(group.rows.shape[1] + (group.status == CRAMPED).any() for group in groups)))]

    def can_wait(self, groups: list[Lanes]) -> bool:
        # Newcomers would get as many slots as these have.
        return len(groups[0].sets) < 2 * self._few_lanes and groups[0].rows.shape[1] <= 8

    def advance(self, lanes: Lanes) -> Lanes:
        candidates = self.batch.vectors(lanes.sets, lanes.pairs)
        kept = _Kept(self.batch, lanes, candidates)
        if (fresh := (lanes.rows == EMPTY).all(1)).any():
            rival = self.batch.kept.nearest(lanes.sets, kept.points, lanes.excluded)
            excess = candidates - self.batch.kept.rows[lanes.sets, rival]
            state = excess.argmax(1)
            lanes = simplex.first_basis(np, lanes, fresh, rival, state, excess[np.arange(len(state)), state])
        for _ in range(_MOST_STEPS):
            idle = np.count_nonzero(lanes.status != RUNNING)
            if idle == len(candidates) or idle > max(len(candidates) // 4, self._few_lanes):
                break
            if lanes.rows.shape[1] < MOST_SLOTS and (lanes.rows != EMPTY).all(1).any():
                lanes = resized(lanes, lanes.rows.shape[1] + 1)
            with np.errstate(all="ignore"):  # a lane that breaks down is caught by its status or by the check
                lanes = simplex.pivot(np, lanes, candidates, kept)
        return lanes

    def best_rivals(self, tests: Tests, states: Ints, weights: Floats, excluded: Ints) -> Ints:
        return self.batch.kept.best(tests.sets, dense_beliefs(states, weights, self.batch.width), excluded)[0]

    def worst_states(self, tests: Tests, rows: Ints, weights: Floats) -> tuple[Ints, Floats]:
        mixed = self.batch.kept.mix(tests.sets, rows, weights[:, None])[:, 0]
        return oracles.worst_states(np, self.batch.vectors(tests.sets, tests.pairs), mixed)

    def dominators(self, tests: Tests, limits: Floats) -> Ints:
        counts, found = self.batch.kept.counts, np.empty(tests.size, np.int64)
        kept = self.batch.kept.rows[:, : counts.max()]
        for part in slices(0, tests.size, (1 << 20) // kept.shape[1]):
            sets, pairs, excluded = tests.select(part)
            lowered = self.batch.vectors(sets, pairs) - limits[part, None]
            search = oracles.begin_pointwise(np, kept, sets, excluded, counts[sets])
            while search.possible.any():
                search = oracles.narrow_pointwise(np, search, kept, sets, lowered)
            found[part] = search.found
        return found


class _Kept:
    """`simplex.KeptSet` on the host."""

    def __init__(self, batch: Batch, lanes: Lanes, candidates: Floats) -> None:
        self.stack, self.sets, self.excluded = batch.kept, lanes.sets, lanes.excluded
        self.points = batch.kept.points(candidates)
        self.width = batch.width
        self._first_rows = lanes.sets[:, None] * batch.kept.rows.shape[1]

    def entries(self, rows: Ints, states: Ints) -> Floats:
        return self.stack.rows.take((self._first_rows + rows) * self.width + states)

    def best_rival(self, states: Ints, weights: Floats, bars: Floats) -> Ints:
        return self.stack.steepest(
            self.sets, dense_beliefs(states, weights, self.width), bars, self.points, self.excluded
        )

    def mix(self, rows: Ints, first: Floats, second: Floats) -> tuple[Floats, Floats]:
        mixed = self.stack.mix(self.sets, rows, np.concatenate([first, second], axis=1).reshape(len(rows), 2, -1))
        return mixed[:, 0], mixed[:, 1]

    def most_urgent(
        self, slack: Floats, rate: Floats, more_slack: Floats, more_rate: Floats, leeway: Floats
    ) -> tuple[Ints, Floats]:
        slack += more_slack + leeway
        np.maximum(slack, leeway, out=slack)
        urgency = np.divide(rate + more_rate, slack, out=slack)
        state = urgency.argmax(1)
        return state, urgency[np.arange(len(state)), state]
