"""Growing tables. The host holds them, so that they outlive a stop, and a device holds a copy of their wide column."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxprune.arrays import Floats, Ints
from jaxprune.errors import Stopped
from jaxprune.kernels.search.blocks import write_rows
from jaxprune.runtime.backend import Backend

_SMALL_BYTES = 16 << 20  # up to here a table grows fourfold, since each size costs compilations
_COPIES = 4  # the table itself, those on the device, and the one in a result
_BLOCK_CELLS = 1 << 15


class Full(Stopped):
    """A table cannot grow within the memory limit."""

    def __init__(self) -> None:
        super().__init__("memory_limit")


class Columns:
    """Named columns with a common capacity. An attribute is the live part of a column."""

    def __init__(self, reserve: Callable[[int], None], capacity: int, **blank: Any) -> None:
        """`blank` has one row of each column."""
        self.count, self.edition, self._reserve = 0, 0, reserve
        self.whole = {name: np.zeros((capacity, *np.shape(row)), np.asarray(row).dtype) for name, row in blank.items()}

    def __getattr__(self, name: str) -> Any:
        return self.whole[name][: self.count]

    @property
    def capacity(self) -> int:
        return len(next(iter(self.whole.values())))

    def make_room(self, more: int) -> None:
        size, row_bytes = self.capacity, sum(column[0].nbytes for column in self.whole.values())
        while size < self.count + more:
            size *= 4 if size * row_bytes <= _SMALL_BYTES else 2
        if size == self.capacity:
            return
        try:
            self._reserve(_COPIES * size * row_bytes - self.count * row_bytes)
        except Stopped as stop:
            raise Full() if stop.status == "memory_limit" else stop from None
        grown = {name: np.zeros((size, *column.shape[1:]), column.dtype) for name, column in self.whole.items()}
        for name, column in grown.items():
            column[: self.count] = self.whole[name][: self.count]
        self.whole = grown

    def append(self, count: int, **columns: Any) -> Ints:
        """Add rows, for which there must be room, and return their numbers. Columns left out are zero."""
        for name, column in self.whole.items():
            column[self.count : self.count + count] = columns.get(name, 0)
        self.count += count
        return np.arange(self.count - count, self.count)

    def keep(self, rows: Ints) -> None:
        """Keep those rows, which are in rising order."""
        for column in self.whole.values():
            column[: len(rows)] = column[rows]
        self.count, self.edition = len(rows), self.edition + 1


class DeviceCopy:
    """A column [n, W] of a table where the kernels run, in float64 and as the `guess` that ranks its rows."""

    def __init__(self, table: Columns, name: str, guess: Callable[[Floats], Any]) -> None:
        self._table, self._name, self._guess = table, name, guess
        self._arrays: Any = None
        self._origin: tuple[Any, ...] = ()
        self._count = 0

    def on(self, backend: Backend) -> tuple[Any, Any]:
        table, column = self._table, self._table.whole[self._name]
        origin = backend, len(column), table.edition, self._guess(column[:0]).dtype
        # A stop may come while the arrays are given away, so nothing refers to them meanwhile.
        arrays, self._arrays = self._arrays if origin == self._origin else None, None
        if arrays is None:
            guesses = np.zeros(column.shape, origin[-1])
            arrays, self._count = backend.put((column.copy() if backend.compiled else column, guesses)), 0
        step = min(len(column), max(8, _BLOCK_CELLS // column.shape[1]))
        for first in range(self._count, table.count, step):
            first = min(first, len(column) - step) if backend.compiled else first
            rows = column[first : first + step if backend.compiled else min(first + step, table.count)].copy()
            arrays = backend.run(write_rows, arrays, first, (rows, self._guess(rows)), donate=True)
        self._origin, self._count = origin, table.count
        self._arrays = arrays
        return arrays  # type: ignore[no-any-return]


class FaceIndex(NamedTuple):
    """Some rows of a table, face by face."""

    members: Any  # [capacity]
    starts: Ints  # [F + 1]

    @classmethod
    def of(cls, table: Columns, rows: Ints, num_faces: int) -> "FaceIndex":
        faces, members = table.faces[rows], np.zeros(table.capacity, np.int32)
        members[: len(rows)] = rows[np.argsort(faces, kind="stable")]
        return cls(members, np.append(0, np.cumsum(np.bincount(faces, minlength=num_faces))))


def first_capacity(blank: dict[str, Any], most: int = 4096) -> int:
    """A power of two of rows like `blank` that needs little memory."""
    row_bytes = sum(np.asarray(row).nbytes for row in blank.values())
    return min(most, 1 << max(6, (_SMALL_BYTES // row_bytes).bit_length() - 1))
