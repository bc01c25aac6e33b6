"""The kernels on JAX devices.

The factors and the kept vectors stay on the device, and candidates are summed there. Only row numbers, weights and
the small basis matrices travel. Every shape is rounded up to a bucket, so a solve compiles a bounded number of times.
Axis letters: L tests, M slots, G sets, K kept rows, W columns.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxprune.arrays import Floats, Ints
from jaxprune.kernels import compiled
from jaxprune.kernels.launcher import is_out_of_memory
from jaxprune.kernels.regret import Game, Outcome
from jaxprune.kernels.simplex import CRAMPED, EMPTY, Lanes
from jaxprune.pruning.batch import Batch, Tests
from jaxprune.pruning.engine import MOST_SLOTS, joined, select, widened
from jaxprune.pruning.stack import PADDING, slices

_FEWEST_SLOTS = 8
_CPU_LANES, _MOST_LANES, _FEWEST_LANES = 128, 16384, 8
_CPU_TILE, _GPU_TILE = 256, 4096
_TABLE_CELLS = 1 << 22  # room for kept vectors that is set aside at once, to save compilations
_WRITTEN_ROWS = 128
_LIGHT_WIDTH = 32  # up to here float32 would gain little, and near-ties are common


class DeviceEngine:
    """An `Engine` with copies of one batch on the work's devices."""

    def __init__(self, batch: Batch) -> None:
        self.batch, self.launcher = batch, batch.work.runtime.launcher
        # Related sets keep more or fewer of the same states. Room for all saves compiling for each.
        states = 1 + max(len(frame.multiple) for frame in batch.frames)
        self.width = self.launcher.padded_width(states if states < 2 * batch.width else batch.width)
        self.sets = _bucket(len(batch.sizes), 1, 4)
        self._starts, self._factors = self._copy_factors()
        self._tables: compiled.Tables | None = None
        self._written = 0  # how much of the kept set's log the tables hold
        self._free_bytes = self.launcher.free_bytes()

    @property
    def lanes(self) -> int:
        """In one launch, on all devices together."""
        count = _CPU_LANES
        if self._free_bytes is not None:
            lane_bytes = 8 * (3 * self._capacity() + 8 * self.width + 4 * MOST_SLOTS**2)
            count = min(_MOST_LANES, _bucket(self._free_bytes // (4 * lane_bytes), _FEWEST_LANES, 2))
        return max(_FEWEST_LANES, count >> self.launcher.halvings) * len(self.launcher.devices)

    def note_failures(self, failures: int, tests: int) -> None:
        """Many failures mean near-ties that float32 cannot see."""
        self.launcher.precise |= failures > max(16, tests // 20)

    def regroup(self, groups: list[Lanes]) -> list[Lanes]:
        by_slots: dict[int, list[Lanes]] = {}
        for lanes in groups:
            cramped, slots = lanes.status == CRAMPED, lanes.rows.shape[1]
            parts = (
                [(slots, select(lanes, ~cramped)), (slots + 1, select(lanes, cramped))]
                if cramped.any()
                else [(slots, lanes)]
            )
            for needed, part in parts:
                if len(part.sets):
                    by_slots.setdefault(_bucket(needed, _FEWEST_SLOTS, 2), []).append(part)
        regrouped: list[Lanes] = []
        for slots, parts in sorted(by_slots.items(), reverse=True):
            lanes = joined(parts, slots)
            # What would not fill a launch rides in the spare lanes of a group with more slots.
            if regrouped and len(lanes.sets) <= -len(regrouped[-1].sets) % self.lanes:
                lanes = joined([regrouped[-1], lanes], regrouped.pop().rows.shape[1])
            regrouped.append(lanes)
        return regrouped

    def can_wait(self, groups: list[Lanes]) -> bool:
        return all(len(lanes.sets) < self.lanes for lanes in groups)

    def advance(self, lanes: Lanes) -> Lanes:
        return self._run(compiled.advance, lanes.sets, lanes.pairs, lanes, counted=(lanes.rows == EMPTY).all(1))

    def pursue(self, lanes: Lanes) -> Lanes:
        return self._run(compiled.pursue, lanes.sets, lanes.pairs, lanes, dense=np.arange(self.batch.kept.counts[0]))

    def play(self, tests: Tests, game: Game, rows: Ints, steps: int) -> Outcome:
        width, count = game.state_regrets.shape[1], game.row_regrets.shape[1]
        padded = game._replace(
            state_regrets=widened(game.state_regrets, 0.0, self.width),
            row_regrets=widened(game.row_regrets, 0.0, _dense_count(count)),
        )
        arrays = padded, np.full(tests.size, steps)
        game, status, beliefs, mixtures = self._run(
            compiled.play, *tests[:2], *arrays, counted=game.played == 0, dense=rows
        )
        game = game._replace(state_regrets=game.state_regrets[:, :width], row_regrets=game.row_regrets[:, :count])
        return Outcome(game, status, beliefs[:, :width], mixtures[:, :count])

    def best_rivals(self, tests: Tests, states: Ints, weights: Floats, excluded: Ints) -> Ints:
        arrays = _widened(states, 0, 64), _widened(weights, 0.0, 64), _widened(excluded, EMPTY, 64)
        return self._run(compiled.best_rivals, tests.sets, tests.pairs, tests.sets, *arrays)

    def worst_states(self, tests: Tests, rows: Ints, weights: Floats) -> tuple[Ints, Floats]:
        arrays = _widened(rows, 0, _FEWEST_SLOTS), _widened(weights, 0.0, _FEWEST_SLOTS)
        return self._run(compiled.worst_states, tests.sets, tests.pairs, tests.sets, *arrays)

    def dominators(self, tests: Tests, limits: Floats) -> Ints:
        arrays = tests.sets, tests.excluded, self.batch.kept.counts[tests.sets], limits
        return self._run(compiled.dominators, tests.sets, tests.pairs, *arrays, counted=np.ones(tests.size, bool))

    def _run(
        self,
        kernel: Callable[..., Any],
        sets: Ints,
        pairs: Ints,
        *arrays: Any,
        counted: Any = None,
        dense: Ints | None = None,
    ) -> Any:
        """`kernel(tables, candidates, *arrays)` for any number of tests. Fewer go at once if memory runs out."""
        while True:
            try:
                return self._launch_all(kernel, self._starts[sets] + pairs, arrays, counted, dense)
            except Exception as error:
                if not is_out_of_memory(error):
                    raise
                if self.lanes == _FEWEST_LANES * len(self.launcher.devices):
                    raise MemoryError("the kept vectors do not fit in the device's memory") from error
                self.launcher.halvings += 1
                self._tables = None

    def _launch_all(
        self, kernel: Callable[..., Any], places: Ints, arrays: Any, counted: Any, dense: Ints | None
    ) -> Any:
        tables, launcher, devices = self._current_tables(), self.launcher, len(self.launcher.devices)
        lanes = self.lanes
        if dense is not None:
            rows = widened(dense[None], EMPTY, _dense_count(len(dense)))[0]
            tables = tables, launcher.create(compiled.chosen_rows, PADDING, tables, rows)
        results, orders = [], []
        for part in slices(0, len(places), lanes):
            # Tests are dealt to the devices in turn, and spare lanes repeat the last.
            dealt = np.arange(lanes).reshape(-1, devices).T.ravel()
            whole = devices == 1 and part.stop - part.start == lanes
            at = part if whole else np.minimum(part.start + dealt, part.stop - 1)
            candidates = launcher.launch(compiled.cross_sums, self._factors, places[at])
            results.append(
                launcher.launch(kernel, tables, candidates, *jax.tree.map(lambda array, at=at: array[at], arrays))
            )
            orders.append(slice(None) if whole else np.argsort(dealt)[: part.stop - part.start])
        fetched = launcher.fetch(results)
        if counted is not None:
            launcher.tally.share_out(np.bincount(np.flatnonzero(counted) % devices, minlength=devices))
        return jax.tree.map(lambda *parts: np.concatenate([p[o] for p, o in zip(parts, orders, strict=True)]), *fetched)

    def _copy_factors(self) -> tuple[Ints, Any]:
        """All factors in one table, and where each set's first and second begin [G, 2]."""
        batch = self.batch
        counts = np.stack([batch.first.counts, batch.second.counts], axis=1)
        starts = (np.cumsum(counts) - counts.ravel()).reshape(-1, 2)
        rows = _bucket(int(counts.sum()), max(16, _bucket(_TABLE_CELLS // 8 // self.width, 1, 2)), 2)
        batch.work.limits.reserve(2 * 8 * rows * self.width)
        table = np.zeros((rows, self.width))
        for side, factor in enumerate((batch.first, batch.second)):
            for which, (start, count) in enumerate(zip(starts[:, side], counts[:, side], strict=True)):
                table[start : start + count, : batch.width] = factor.rows[which, :count]
        return starts, self.launcher.replicate(table)

    def _capacity(self) -> int:
        ample = min(4096, _bucket(_TABLE_CELLS // (self.sets * self.width), 16, 4))
        return _bucket(int(self.batch.kept.counts.max()), ample if self.sets == 1 else 64, 4 if ample > 256 else 2)

    def _current_tables(self) -> compiled.Tables:
        """The kept set on the device, after sending the rows that it lacks."""
        kept, capacity = self.batch.kept, self._capacity()
        dtype = np.float64 if self.launcher.precise or self.width <= _LIGHT_WIDTH else np.float32
        tables, self._tables = self._tables, None  # writing consumes them
        if tables is None or tables.rows.shape[1] != capacity or tables.by_state.dtype != dtype:
            tables, self._written = self._empty_tables(capacity, dtype), 0
        if self._written < len(kept.written):
            sets, places = map(np.concatenate, zip(*kept.written[self._written :], strict=True))
            for part in slices(0, len(sets), _WRITTEN_ROWS):
                at = np.minimum(np.arange(part.start, part.start + _WRITTEN_ROWS), part.stop - 1)
                rows = _widened(kept.rows[sets[at], places[at]], 0.0, self.width)
                sketches = kept.sketches[sets[at], places[at]]
                tables = self.launcher.update(compiled.write_rows, tables, sets[at], places[at], rows, sketches)
        self._tables, self._written = tables, len(kept.written)
        return tables

    def _empty_tables(self, capacity: int, dtype: type) -> compiled.Tables:
        kept, tile = self.batch.kept, min(capacity, _CPU_TILE if self.launcher.platform == "cpu" else _GPU_TILE)
        self.batch.work.limits.reserve(16 * self.sets * capacity * self.width if self._free_bytes is None else 0)
        basis = np.zeros((self.width, kept.basis.shape[1]))
        basis[: self.batch.width] = kept.basis
        shape = self.sets, capacity, tile
        return self.launcher.create(compiled.empty_tables, (shape, PADDING, dtype), basis, kept.far)


def _bucket(size: int, least: int, factor: int) -> int:
    while least < size:
        least *= factor
    return least


def _dense_count(rows: int) -> int:
    """`rows` rounded up to one of two steps to an octave."""
    count = _bucket(rows, 128, 2)
    return count * 3 // 4 if count * 3 // 4 >= rows > 512 else count


def _widened(array: np.ndarray, fill: float, least: int) -> np.ndarray:
    """`array` [n, m] with its columns padded to a bucket."""
    return widened(array, fill, _bucket(array.shape[1], least, 2))
