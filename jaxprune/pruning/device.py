"""The kernels on JAX devices.

Candidates are summed on the device from their factors, so only row numbers, weights and small bases travel.
Axis letters: L tests, M slots.
"""

from typing import Any

import numpy as np

from jaxprune.arrays import Floats, Ints, Mask
from jaxprune.kernels import compiled
from jaxprune.kernels.regret import Game, Outcome
from jaxprune.kernels.simplex import CRAMPED, EMPTY, Lanes
from jaxprune.kernels.tables import chosen_rows, cross_sums
from jaxprune.pruning.batch import Batch, Tests
from jaxprune.pruning.engine import MOST_SLOTS, joined, select, widened
from jaxprune.pruning.launcher import FEWEST_LANES, Kernel, bucket
from jaxprune.pruning.mirror import Mirror
from jaxprune.pruning.stack import PADDING

_FEWEST_SLOTS = 8
_CPU_LANES, _MOST_LANES = 128, 16384


class DeviceEngine:
    """An `Engine` with copies of one batch on the work's devices."""

    def __init__(self, batch: Batch) -> None:
        self.batch, self.launcher = batch, batch.context.runtime.launcher
        self.mirror = Mirror(batch, self.launcher)

    @property
    def lanes(self) -> int:
        """In one launch, on all devices together."""
        return self._lanes_each() * self.launcher.count

    def note_failures(self, failures: int, tests: int) -> None:
        """Many failures mean near-ties that float32 cannot see."""
        self.launcher.precise |= failures > max(16, tests // 20)

    def regroup(self, groups: list[Lanes]) -> list[Lanes]:
        by_slots: dict[int, list[Lanes]] = {}
        for lanes in groups:
            cramped, slots = lanes.status == CRAMPED, lanes.rows.shape[1]
            if cramped.any():
                by_slots.setdefault(2 * slots, []).append(select(lanes, cramped))
            if not cramped.all():
                by_slots.setdefault(max(slots, _FEWEST_SLOTS), []).append(
                    select(lanes, ~cramped) if cramped.any() else lanes
                )
        regrouped: list[Lanes] = []
        for slots, parts in sorted(by_slots.items(), reverse=True):
            lanes = joined(parts, slots)
            # What would not fill a launch rides in the spare lanes of a group with more slots.
            if regrouped and len(lanes.sets) <= -len(regrouped[-1].sets) % self.lanes:
                larger = regrouped.pop()
                lanes = joined([larger, lanes], larger.rows.shape[1])
            regrouped.append(lanes)
        return regrouped

    def can_wait(self, groups: list[Lanes]) -> bool:
        return all(len(lanes.sets) < self.lanes for lanes in groups)

    def advance(self, lanes: Lanes) -> Lanes:
        return self._run(compiled.advance, lanes, [lanes], new_tests=(lanes.rows == EMPTY).all(1))

    def pursue(self, lanes: Lanes) -> Lanes:
        rows = np.arange(self.batch.kept.counts[0])
        return self._run(compiled.pursue, lanes, [lanes], new_tests=(lanes.rows == EMPTY).all(1), rows=rows)

    def play(self, tests: Tests, game: Game, rows: Ints, steps: int) -> Outcome:
        width, count = self.batch.width, len(rows)
        padded = game._replace(
            state_regrets=widened(game.state_regrets, 0.0, self.mirror.width),
            row_regrets=widened(game.row_regrets, 0.0, _dense_count(count)),
        )
        arrays = [padded, np.full(tests.size, steps)]
        game, status, beliefs, mixtures = self._run(compiled.play, tests, arrays, game.played == 0, rows)
        game = game._replace(state_regrets=game.state_regrets[:, :width], row_regrets=game.row_regrets[:, :count])
        return Outcome(game, status, beliefs[:, :width], mixtures[:, :count])

    def best_rivals(self, tests: Tests, states: Ints, weights: Floats, excluded: Ints) -> Ints:
        arrays = [_bucketed(states, 0, 64), _bucketed(weights, 0.0, 64), _bucketed(excluded, EMPTY, 64)]
        return self._run(compiled.best_rivals, tests, [tests.sets, *arrays])

    def worst_states(self, tests: Tests, rows: Ints, weights: Floats) -> tuple[Ints, Floats]:
        arrays = [_bucketed(rows, 0, 2 * _FEWEST_SLOTS), _bucketed(weights, 0.0, 2 * _FEWEST_SLOTS)]
        return self._run(compiled.worst_states, tests, [tests.sets, *arrays])

    def dominators(self, tests: Tests, limits: Floats) -> Ints:
        arrays = [tests.sets, tests.excluded, self.batch.kept.counts[tests.sets], limits]
        return self._run(compiled.dominators, tests, arrays, new_tests=np.ones(tests.size, bool))

    def _run(
        self,
        kernel: Kernel,
        tests: Tests | Lanes,
        arrays: list[Any],
        new_tests: Mask | None = None,
        rows: Ints | None = None,
    ) -> Any:
        """`kernel(tables, candidates, *arrays)`. With `rows`, a float32 copy of those comes with the tables."""
        launcher, tables = self.launcher, self.mirror.tables()
        resident: Any = tables
        if rows is not None:
            padded = widened(rows[None], EMPTY, _dense_count(len(rows)))[0]
            resident = tables, launcher.create(chosen_rows, PADDING, tables, padded)

        def launch(places: Ints, *parts: Any) -> Any:
            return launcher.launch(kernel, resident, launcher.launch(cross_sums, self.mirror.factors, places), *parts)

        places = self.mirror.starts[tests.sets] + tests.pairs
        return launcher.map(launch, self._lanes_each(), [places, *arrays], new_tests)

    def _lanes_each(self) -> int:
        """On a GPU, as many as fit in a quarter of its free memory."""
        if self.mirror.free_bytes is None:
            return _CPU_LANES
        lane_bytes = 8 * (3 * self.mirror.capacity + 8 * self.mirror.width + 4 * MOST_SLOTS**2)
        return min(_MOST_LANES, bucket(self.mirror.free_bytes // (8 * lane_bytes), FEWEST_LANES))


def _dense_count(rows: int) -> int:
    """`rows` rounded up to one of two steps to an octave."""
    count = bucket(rows, 128)
    return count * 3 // 4 if count * 3 // 4 >= rows > 512 else count


def _bucketed(array: np.ndarray, fill: float, least: int) -> np.ndarray:
    return widened(array, fill, bucket(array.shape[1], least))
