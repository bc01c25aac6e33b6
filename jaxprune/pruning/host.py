"""The kernels on NumPy, for work too small to repay importing JAX. Axis letters: L tests, M slots, W columns."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from jaxprune.arrays import Floats, Ints, Mask
from jaxprune.kernels import oracles, pursuit, regret, simplex
from jaxprune.kernels.regret import Game, Outcome
from jaxprune.kernels.simplex import CRAMPED, EMPTY, RUNNING, Lanes
from jaxprune.pruning.batch import Batch, Tests
from jaxprune.pruning.engine import MOST_SLOTS, dense_beliefs, joined, resized, select
from jaxprune.pruning.stack import PADDING, slices

_MOST_STEPS = 12
_WIDE = 100  # from here it pays to skip the slots that no lane uses
_CALL_CELLS = 4000  # one step's fixed cost, in columns of a lane


class HostEngine:
    """An `Engine` that works on the batch's own arrays, at whatever shape they have."""

    def __init__(self, batch: Batch) -> None:
        self.batch = batch
        self._single: tuple[int, np.ndarray] = -1, np.zeros(0)
        self._few_lanes = max(4, _CALL_CELLS // (batch.width + 50))  # these cost no more than the step itself

    def regroup(self, groups: list[Lanes]) -> list[Lanes]:
        return [joined(groups, max(1, *(group.rows.shape[1] + (group.status == CRAMPED).any() for group in groups)))]

    def can_wait(self, groups: list[Lanes]) -> bool:
        # Newcomers would get as many slots as these have.
        return len(groups[0].sets) < 2 * self._few_lanes and groups[0].rows.shape[1] <= 8

    def advance(self, lanes: Lanes) -> Lanes:
        candidates = self.batch.vectors(lanes.sets, lanes.pairs)
        kept = _Kept(self.batch, lanes, candidates)
        if (lanes.rows == EMPTY).all(1).any():
            lanes = self._started(lanes, candidates, self.batch.kept.nearest(lanes.sets, kept.points, lanes.excluded))
        for _ in range(_MOST_STEPS):
            idle = np.count_nonzero(lanes.status != RUNNING)
            if idle == len(candidates) or idle > max(len(candidates) // 4, self._few_lanes):
                break
            if lanes.rows.shape[1] < MOST_SLOTS and (lanes.rows != EMPTY).all(1).any():
                lanes = resized(lanes, lanes.rows.shape[1] + 1)
            lanes = _pivot(lanes, candidates, kept, kept.best_rival)
        return lanes

    def pursue(self, lanes: Lanes) -> Lanes:
        candidates, rivals = self.batch.vectors(lanes.sets, lanes.pairs), self._rivals()
        kept, centre = _Kept(self.batch, lanes, candidates), rivals.mean(0)
        left = pursuit.residuals(np, lanes, candidates, kept, centre).astype(np.float32)
        scores, lane = left @ rivals.T, np.arange(len(left))
        barred, rows = np.flatnonzero(lanes.excluded != EMPTY), np.empty((len(left), pursuit.SHORTLIST), np.int64)
        scores[barred, lanes.excluded[barred]] = -np.inf
        for column in rows.T:
            column[:] = scores.argmax(1)
            scores[lane, column] = np.finfo(np.float32).min
        lanes = self._started(lanes, candidates, rows[:, 0])
        rows = pursuit.shortlist(np, lanes, rows)
        for _ in range(pursuit.STEPS):
            if not len(at := np.flatnonzero(lanes.status == RUNNING)):
                break
            running = select(lanes, at)
            vectors = candidates[at]
            kept = _Kept(self.batch, running, vectors)
            pivoted = _pivot(running, vectors, kept, pursuit.among(np, kept, rows[at]))
            for field, values in zip(lanes, pivoted, strict=True):
                field[at] = values
        return lanes

    def play(self, tests: Tests, game: Game, rows: Ints, steps: int) -> Outcome:
        candidates, rivals = (
            self.batch.vectors(tests.sets, tests.pairs).astype(np.float32),
            self._rivals().take(rows, 0),
        )
        real, outcomes = rivals[:, 0] > PADDING, []
        for part in slices(0, tests.size, max(128, (1 << 18) // len(rivals))):
            self.batch.context.advance()
            block = Game(*(field[part] for field in game))
            outcomes.append(regret.play(np, block, candidates[part], rivals, real, steps, np.matmul, _repeat))
        games, *rest = zip(*outcomes, strict=True)
        return Outcome(Game(*map(np.concatenate, zip(*games, strict=True))), *map(np.concatenate, rest))

    def _rivals(self) -> np.ndarray:
        """The only set's kept rows, in float32."""
        kept = self.batch.kept
        if self._single[0] != len(kept.written):
            self._single = len(kept.written), kept.rows[0, : kept.counts[0]].astype(np.float32)
        return self._single[1]

    def _started(self, lanes: Lanes, candidates: Floats, rival: Ints) -> Lanes:
        excess = candidates - self.batch.kept.rows[lanes.sets, rival]
        state = excess.argmax(1)
        return simplex.first_basis(np, lanes, rival, state, excess[np.arange(len(state)), state])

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


def _pivot(lanes: Lanes, candidates: Floats, kept: simplex.KeptSet, price: simplex.Pricing) -> Lanes:
    with np.errstate(all="ignore"):  # a lane that breaks down is caught by its status or by the check
        return simplex.pivot(np, lanes, candidates, kept, price)


def _repeat(times: int, step: Callable[[Any], Any], state: Any) -> Any:
    for _ in range(times):
        state = step(state)
    return state


class _Kept:
    """`simplex.KeptSet` on the host, with its pricing."""

    def __init__(self, batch: Batch, lanes: Lanes, candidates: Floats) -> None:
        self.stack, self.sets, self.excluded = batch.kept, lanes.sets, lanes.excluded
        self.candidates, self.width = candidates, batch.width
        self._first_rows = lanes.sets[:, None] * batch.kept.rows.shape[1]

    @cached_property
    def points(self) -> Floats:
        return self.stack.points(self.candidates)

    def entries(self, rows: Ints, states: Ints) -> Floats:
        return self.stack.rows.take((self._first_rows + rows) * self.width + states)

    def best_rival(self, states: Ints, weights: Floats, bars: Floats, needed: Mask) -> Ints:
        at, rivals = needed.nonzero()[0], np.zeros(len(bars), np.int64)
        beliefs = dense_beliefs(states.take(at, 0), weights.take(at, 0), self.width)
        rivals[at] = self.stack.steepest(self.sets[at], beliefs, bars[at], self.points.take(at, 0), self.excluded[at])
        return rivals

    def mix(self, rows: Ints, first: Floats, second: Floats) -> tuple[Floats, Floats]:
        weights = np.concatenate([first, second], axis=1).reshape(len(rows), 2, -1)
        if self.width > _WIDE and (used := np.flatnonzero(weights.any((0, 1)))).size:
            rows, weights = rows[:, used], weights[:, :, used]
        mixed = self.stack.mix(self.sets, rows, weights)
        return mixed[:, 0], mixed[:, 1]

    def most_urgent(
        self, slack: Floats, rate: Floats, more_slack: Floats, more_rate: Floats, leeway: Floats
    ) -> tuple[Ints, Floats]:
        slack += more_slack + leeway
        np.maximum(slack, leeway, out=slack)
        urgency = np.divide(rate + more_rate, slack, out=slack)
        state = urgency.argmax(1)
        return state, urgency[np.arange(len(state)), state]
