"""Sets that stay on a device between prunes. Axis letters: n rows, S states.

All share one table, so that a kernel is compiled for the table and not for each set.
"""

import threading
import weakref
from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any

import numpy as np

from jaxprune.arrays import Floats, Ints
from jaxprune.kernels import store as kernels
from jaxprune.runtime.backend import Backend, Kernel, capacity
from jaxprune.runtime.limits import Limits
from jaxprune.signals import uninterrupted

# A compiled table starts large, since each size costs compilations. On a CPU it takes memory only where it is written.
_CPU_CELLS, _GPU_CELLS, _LEAST_CELLS = 1 << 27, 1 << 24, 1 << 20
_TRANSFER_CELLS = 1 << 17
_BLOCK_CELLS = 1 << 16


class Rows:
    """A set [n, S] in a store. Its room is free again once nothing refers to it."""

    def __init__(self, store: "Store", start: int, count: int, states: int, whole: "Rows | None" = None) -> None:
        self.store, self.start, self.shape, self._whole = store, start, (count, states), whole

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Floats:
        return self.store.read(self.start + np.arange(len(self)))[:, : self.shape[1]]

    @property
    def nbytes(self) -> int:
        return 8 * self.shape[0] * self.shape[1]

    @property
    def extent(self) -> tuple[int, int]:
        return self.start, len(self)

    def split(self, counts: Sequence[int], states: Sequence[int]) -> "list[Rows]":
        """Consecutive parts, which together keep the room of the whole."""
        starts = (self.start + np.cumsum(counts) - counts).tolist()
        return [Rows(self.store, *part, self) for part in zip(starts, counts, states, strict=True)]


class Store:
    """Holds rows of up to `width` states. Threads may share it."""

    def __init__(self, backend: Backend, width: int, limits: Limits) -> None:
        self.backend, self.width, self._limits = backend, width, limits
        self.block = (
            max(8, min(256, capacity(_BLOCK_CELLS // width, 1))) if backend.compiled else 1 + _BLOCK_CELLS // width
        )
        self._transfer = max(8, min(4096, capacity(_TRANSFER_CELLS // width, 1)))
        self._table, self._used = np.zeros((kernels.ZERO_ROW + 1, width)), 0
        self._taken: dict[int, tuple[int, weakref.ref[Rows]]] = {}  # by first row: the end, and the owner
        self._lock = threading.RLock()

    def zero(self, states: int) -> Rows:
        return Rows(self, kernels.ZERO_ROW, 1, states)

    def allocate(self, count: int, states: int) -> Rows:
        """The first gap that is large enough."""
        with self._lock:
            self._taken = {start: taken for start, taken in sorted(self._taken.items()) if taken[1]() is not None}
            start = kernels.ZERO_ROW + 1
            for first, (end, _) in self._taken.items():
                if first - start >= count:
                    break
                start = end
            if start + count > self._used:
                self._grow(start + count)
            rows = Rows(self, start, count, states)
            if count:
                self._taken[start] = start + count, weakref.ref(rows)
            return rows

    def hold(self, sets: Sequence[Floats | Rows]) -> list[Rows]:
        """The same sets in this store. Those that are elsewhere travel together."""
        away = [np.asarray(rows) for rows in sets if not (isinstance(rows, Rows) and rows.store is self)]
        if not away:
            return list(sets)  # type: ignore[arg-type]
        whole = self.allocate(sum(map(len, away)), self.width)
        parts = whole.split([len(rows) for rows in away], [rows.shape[1] for rows in away])
        self._write(whole.start, away)
        arrived = iter(parts)
        return [rows if isinstance(rows, Rows) and rows.store is self else next(arrived) for rows in sets]

    def read(self, rows: Ints) -> Floats:
        """Copies [n, width] of the table's `rows` [n]."""
        with self._lock:
            return self.backend.take(self._table, rows)

    def run(self, kernel: Kernel, *arrays: Any, state: Any = None, **static: Any) -> Any:
        """A kernel that reads the table. It comes first, or after a `state` that is used up."""
        with self._lock:
            if state is None:
                return self.backend.run(kernel, self._table, *arrays, **static)
            return self.backend.run(kernel, state, self._table, *arrays, donate=True, **static)

    def update(self, kernel: Kernel, *arrays: Any, **static: Any) -> None:
        """A kernel that takes the table, and returns it changed."""
        with self._lock, uninterrupted() if self.backend.compiled else nullcontext():  # the old table is used up
            self._table = self.backend.run(kernel, self._table, *arrays, donate=True, **static)

    def _write(self, start: int, sets: list[Floats]) -> None:
        """Send the sets in blocks of one size, each padded with zeros."""
        size = self._transfer if self.backend.compiled else sum(map(len, sets))
        block, filled = np.zeros((size, self.width)), 0
        for rows in sets:
            while len(rows):
                part, rows = rows[: size - filled], rows[size - filled :]
                block[filled : filled + len(part), : part.shape[1]] = part
                filled += len(part)
                if filled == size:
                    self.update(kernels.write, start, filled, block)
                    start, block, filled = start + size, np.zeros((size, self.width)), 0
        if filled:
            self.update(kernels.write, start, filled, block)

    def _grow(self, needed: int) -> None:
        backend, is_lazy = self.backend, self.backend.compiled and self.backend.platform == "cpu"
        if is_lazy:
            backend.reserve(8 * (needed - self._used) * self.width, self._limits)
        if needed > len(self._table) or isinstance(self._table, np.ndarray) == backend.compiled:
            rows = max(64, needed, 2 * len(self._table))
            if backend.compiled:
                rows = capacity(needed, capacity((_CPU_CELLS if is_lazy else _GPU_CELLS) // 2 // self.width + 1, 1), 4)
            backend.reserve(8 * (len(self._table) if is_lazy else rows) * self.width, self._limits)
            try:
                larger = self._blank(rows)
            except MemoryError:  # under a limit on address space, room that is never written counts too
                larger = self._blank(min(rows, capacity(needed, 1 + _LEAST_CELLS // self.width, 4)))
            with uninterrupted() if backend.compiled else nullcontext():
                self._table = backend.run(kernels.copied, larger, self._table, 0, donate=True)
        self._used = needed

    def _blank(self, rows: int) -> Any:
        return self.backend.blank(lambda make: make((rows, self.width), np.float64))


def fetched(sets: Sequence[Any]) -> list[Floats]:
    """The sets on the host. Those in one store travel together."""
    results = list(sets)
    for store in dict.fromkeys(rows.store for rows in sets if isinstance(rows, Rows)):
        own = {at: rows for at, rows in enumerate(sets) if isinstance(rows, Rows) and rows.store is store}
        table = store.read(np.concatenate([rows.start + np.arange(len(rows)) for rows in own.values()]))
        for (at, rows), end in zip(own.items(), np.cumsum(list(map(len, own.values()))), strict=True):
            results[at] = table[end - len(rows) : end, : rows.shape[1]]
    return results


def padded_width(states: int) -> int:
    """The columns that hold that many states and one more, in a few steps to an octave."""
    width = capacity(states + 1, 16)
    step = max(32, width // 16)
    return width if width <= 32 else -(-(states + 1) // step) * step
