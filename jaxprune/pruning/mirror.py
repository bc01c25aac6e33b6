"""A batch's factors and kept vectors, copied to the devices once and then kept up to date.

Every shape is rounded up to a bucket, so a solve compiles a bounded number of times.
Axis letters: G sets, K kept rows, W columns.
"""

from typing import Any

import numpy as np

from jaxprune.arrays import Ints
from jaxprune.kernels import tables as kernels
from jaxprune.pruning.batch import Batch
from jaxprune.pruning.engine import widened
from jaxprune.pruning.launcher import Launcher, bucket
from jaxprune.pruning.stack import PADDING, slices

_CPU_TILE, _GPU_TILE = 256, 4096
_AMPLE_CELLS = 1 << 22  # room for kept vectors that is set aside at once, to save compilations
_WRITTEN_ROWS = 128
_LIGHT_WIDTH = 32  # up to here float32 would gain little, and near-ties are common


class Mirror:
    def __init__(self, batch: Batch, launcher: Launcher) -> None:
        self.batch, self.launcher = batch, launcher
        # Related sets keep more or fewer of the same states. Room for all saves compiling for each.
        states = 1 + max(len(frame.multiple) for frame in batch.frames)
        self.width = launcher.padded_width(states if states < 2 * batch.width else batch.width)
        self.sets = bucket(len(batch.sizes), 1, 4)
        self.free_bytes = launcher.free_bytes()
        launcher.agree(batch.first.rows[:, :, 0], batch.second.rows[:, :, 0])
        self.starts, self.factors = self._copy_factors()
        self._tables: kernels.Tables | None = None
        self._written = 0  # how much of the kept set's log the tables hold

    @property
    def capacity(self) -> int:
        """The kept rows of each set that the tables have room for."""
        ample = min(4096, bucket(_AMPLE_CELLS // self.width, 16, 4)) if self.sets == 1 else 64
        return bucket(int(self.batch.kept.counts.max()), ample, 2 if self.sets == 1 else 4)

    def tables(self) -> kernels.Tables:
        """The kept set on the devices, after sending the rows that it lacks."""
        kept, capacity = self.batch.kept, self.capacity
        dtype = np.float64 if self.launcher.precise or self.width <= _LIGHT_WIDTH else np.float32
        tables, self._tables = self._tables, None  # writing consumes them
        if tables is None or tables.rows.shape[1] != capacity or tables.by_state.dtype != dtype:
            tables, self._written = self._empty_tables(capacity, dtype), 0
        if self._written < len(kept.written):
            sets, places = map(np.concatenate, zip(*kept.written[self._written :], strict=True))
            self.launcher.agree(self.batch.kept_pairs[sets, places])
            for part in slices(0, len(sets), _WRITTEN_ROWS):
                at = np.minimum(np.arange(part.start, part.start + _WRITTEN_ROWS), part.stop - 1)
                cells = sets[at], places[at]
                rows = widened(kept.rows[cells], 0.0, self.width)
                tables = self.launcher.update(kernels.write_rows, tables, *cells, rows, kept.sketches[cells])
        self._tables, self._written = tables, len(kept.written)
        return tables

    def _empty_tables(self, capacity: int, dtype: type) -> kernels.Tables:
        kept, tile = self.batch.kept, min(capacity, _CPU_TILE if self.launcher.platform == "cpu" else _GPU_TILE)
        self._reserve(16 * self.sets * capacity * self.width)
        layout = (self.sets, capacity, tile), PADDING, dtype
        return self.launcher.create(kernels.empty_tables, layout, widened(kept.basis.T, 0.0, self.width).T, kept.far)

    def _copy_factors(self) -> tuple[Ints, Any]:
        """Where each set's first and second factor begin [G, 2] in one table, and that table."""
        batch = self.batch
        counts = np.stack([batch.first.counts, batch.second.counts], axis=1)
        starts = (np.cumsum(counts) - counts.ravel()).reshape(-1, 2)
        rows = bucket(int(counts.sum()), bucket(_AMPLE_CELLS // 8 // self.width, 16))
        batch.context.limits.reserve(8 * rows * self.width)
        self._reserve(8 * rows * self.width)
        table = np.zeros((rows, self.width))
        for side, factor in enumerate((batch.first, batch.second)):
            for which, (start, count) in enumerate(zip(starts[:, side], counts[:, side], strict=True)):
                table[start : start + count, : batch.width] = factor.rows[which, :count]
        return starts, self.launcher.replicate(table)

    def _reserve(self, size: int) -> None:
        if self.free_bytes is None:
            self.batch.context.limits.reserve(size * len(self.launcher.devices))
        elif size > self.free_bytes:
            raise MemoryError(f"{size >> 20} MB of vectors do not fit in the device's free {self.free_bytes >> 20} MB")
