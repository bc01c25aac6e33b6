"""Matrices of probabilities, held as their non-zero cells.

Importing SciPy takes as long as solving a small model. So the cells are plain arrays, and products and indexing go to
NumPy while a matrix is small or well filled, and to SciPy otherwise.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from jaxprune.arrays import Floats, Ints, Mask, frozen, spread
from jaxprune.model.names import index_of

_DENSE_CELLS = 160_000  # up to here a dense product is quicker than importing SciPy
_BLOCK = 1 << 20  # cells


@dataclass(frozen=True, eq=False)
class SparseMatrix:
    """Cells are unique, non-zero, read-only, and sorted by row and then column. Indexing gives NumPy's results."""

    shape: tuple[int, int]
    rows: Ints  # [E]
    columns: Ints  # [E]
    values: Floats  # [E]

    def __post_init__(self) -> None:
        for array in (self.rows, self.columns, self.values):
            frozen(array)

    @classmethod
    def from_dense(cls, matrix: Floats) -> "SparseMatrix":
        shape = (matrix.shape[0], matrix.shape[1])
        if matrix.all():
            return cls.from_full(shape, matrix.flatten())
        rows, columns = np.divmod(np.flatnonzero(matrix), shape[1])
        return cls(shape, rows, columns, matrix[rows, columns])

    @classmethod
    def from_full(cls, shape: tuple[int, int], values: Floats) -> "SparseMatrix":
        """From the values of all the cells, row by row, none of which is zero."""
        return cls(shape, *_every_cell(shape), values)

    @classmethod
    def from_cells(cls, shape: tuple[int, int], rows: Ints, columns: Ints, values: Floats) -> "SparseMatrix":
        """From cells [E] in any order. Repeated cells add up, and zeros are left out."""
        keys = rows.astype(np.int64, copy=False) * shape[1] + columns
        if (keys[1:] <= keys[:-1]).any():
            order = np.argsort(keys, kind="stable")
            keys = keys[order]
            firsts = np.flatnonzero(np.diff(keys, prepend=-1))
            keys, values = keys[firsts], np.add.reduceat(values[order], firsts)
        present = values != 0
        keys, values = keys[present], values[present]
        if len(keys) == shape[0] * shape[1]:
            return cls.from_full(shape, values)
        return cls(shape, rows := keys // shape[1], keys - rows * shape[1], values)

    @classmethod
    def stacked(cls, matrices: Sequence["SparseMatrix"]) -> "SparseMatrix":
        """Matrices of one shape, from top to bottom."""
        if len(matrices) == 1:
            return matrices[0]
        height, width = matrices[0].shape
        parts = [(matrix.rows + at * height, matrix.columns, matrix.values) for at, matrix in enumerate(matrices)]
        return cls((len(matrices) * height, width), *map(np.concatenate, zip(*parts, strict=True)))

    @classmethod
    def identity(cls, size: int) -> "SparseMatrix":
        diagonal = np.arange(size)
        return cls((size, size), diagonal, diagonal, np.ones(size))

    def __repr__(self) -> str:
        return f"SparseMatrix(shape={self.shape}, cells={len(self.values)})"

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, key: Any) -> Any:
        found = self.operator[key]
        return found.toarray() if hasattr(found, "toarray") else found

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Any:
        return self.toarray().astype(dtype or np.float64, copy=False)

    def __matmul__(self, other: Any) -> Any:
        return self.operator @ np.asarray(other)

    @property
    def is_full(self) -> bool:
        return len(self.values) == self.shape[0] * self.shape[1]

    @cached_property
    def starts(self) -> Ints:
        """Where each row's cells begin [rows + 1]."""
        if len(self.rows) > 16 * self.shape[0]:
            return frozen(np.searchsorted(self.rows, np.arange(self.shape[0] + 1)))
        return frozen(np.append(0, np.cumsum(np.bincount(self.rows, minlength=self.shape[0]))))

    @cached_property
    def transposed(self) -> "SparseMatrix":
        if self.is_full:
            return self.from_dense(self.operator.T)
        order = np.argsort(self.columns, kind="stable")
        return SparseMatrix(self.shape[::-1], self.columns[order], self.rows[order], self.values[order])

    @cached_property
    def operator(self) -> Any:
        """The matrix in the form that multiplies quickest: a read-only array, or a SciPy `csr_array`."""
        if self.is_full:
            return self.values.reshape(self.shape)
        dense = self.shape[0] * self.shape[1] <= max(_DENSE_CELLS, 4 * len(self.values))
        return frozen(self.toarray()) if dense else self.tocsr()

    def toarray(self) -> Floats:
        matrix = np.zeros(self.shape)
        matrix[self.rows, self.columns] = self.values
        return matrix

    def dense_rows(self, rows: Ints) -> Floats:
        """`self[rows]` [n, columns], without SciPy."""
        if self.shape[0] <= len(rows):
            return self.toarray()[rows]
        dense, (owners, cells) = np.zeros((len(rows), self.shape[1])), self.cells_in(rows)
        dense[owners, self.columns[cells]] = self.values[cells]
        return dense

    def tocsr(self) -> Any:
        """The matrix as a SciPy `csr_array` of the caller's own."""
        from scipy.sparse import csr_array

        return csr_array((self.values, self.columns, self.starts), shape=self.shape, copy=True)

    def column(self, index: int) -> Floats:
        if self.is_full:
            return self.operator[:, index]
        flipped, column = self.transposed, np.zeros(self.shape[0])
        cells = slice(*flipped.starts[index : index + 2])
        column[flipped.columns[cells]] = flipped.values[cells]
        return column

    def cells_in(self, rows: Ints) -> tuple[Ints, Ints]:
        """The cells of `rows` [n] laid end to end: for each, its row's place in `rows` and its place in the matrix."""
        firsts = self.starts[rows]
        owners, offsets = spread(self.starts[rows + 1] - firsts)
        return owners, firsts[owners] + offsets

    def with_cells(self, rows: Ints, columns: Ints, shape: tuple[int, int] | None = None) -> "SparseMatrix":
        """With a 1 added at each of these places [n], in a `shape` that may be larger."""
        cells = np.append(self.rows, rows), np.append(self.columns, columns), np.append(self.values, np.ones(len(rows)))
        return self.from_cells(shape or self.shape, *cells)

    def keeping_rows(self, keep: Mask) -> "SparseMatrix":
        """The same shape, with the other rows empty."""
        if keep.all():
            return self
        cells = keep[self.rows]
        return SparseMatrix(self.shape, self.rows[cells], self.columns[cells], self.values[cells])

    def reached(self, rows: Mask) -> Mask:
        """The columns in which any of the `rows` has a cell."""
        reached = np.full(self.shape[1], self.is_full and rows.any())
        if not self.is_full:
            reached[self.columns if rows.all() else self.columns[rows[self.rows]]] = True
        return reached

    def row_sums(self, weights: Floats | None = None) -> Floats:
        """The sum of each row, with cells weighted by `weights` [E]."""
        return self._add_up(
            lambda cells: self.values[cells] if weights is None else self.values[cells] * weights[cells]
        )

    def dot(self, vector: Floats) -> Floats:
        """The product [rows] with one `vector` [columns], for which no `operator` is built."""
        return self._add_up(lambda cells: self.values[cells] * vector[self.columns[cells]])

    def expect(self, values: Floats) -> Floats:
        """The expectation [n, rows] of `values` [n, columns]."""
        return values @ self.operator.T

    def advance(self, beliefs: Floats) -> Floats:
        """The distribution [n, columns] that follows `beliefs` [n, rows]."""
        return beliefs @ self.operator

    def _add_up(self, terms: Callable[[slice], Floats]) -> Floats:
        """Row sums of the `terms` of runs of cells. Whole rows are taken in blocks, to keep temporaries small."""
        sums, first = np.zeros(self.shape[0]), 0
        while first < len(self.rows):
            top, last = self.rows[first], self.rows[min(first + _BLOCK, len(self.rows)) - 1]
            cells = slice(first, int(np.searchsorted(self.rows, last, "right")))
            sums[top : last + 1], first = np.bincount(self.rows[cells] - top, terms(cells)), cells.stop
        return sums


class ByAction(tuple[SparseMatrix, ...]):
    """One matrix for each action, which can also be indexed like one array [A, rows, columns] or by action name."""

    action_names: Sequence[str] = ()

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self), *self[0].shape)

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str):
            key = index_of(key, self.action_names, "action")
        if not isinstance(key, tuple):
            return super().__getitem__(key)
        if isinstance(key[0], str | int | np.integer):
            return self[key[0]][key[1:] if key[1:] else ...]
        if isinstance(key[0], slice) and all(isinstance(part, slice | int | np.integer) for part in key):
            return np.array([matrix[key[1:]] for matrix in self[key[0]]])
        return np.asarray(self)[key]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Any:
        array = np.zeros(self.shape, dtype)
        for table, matrix in zip(array, self, strict=True):
            table[matrix.rows, matrix.columns] = matrix.values
        return array


class Distinct:
    """Gives back an equal matrix that it has seen before, so that actions which agree share their memory and work."""

    def __init__(self) -> None:
        self._seen: dict[tuple[Any, ...], SparseMatrix] = {}

    def __call__(self, matrix: SparseMatrix) -> SparseMatrix:
        parts, step = (matrix.values, matrix.columns, matrix.rows), 1 + len(matrix.values) // 1009
        other = self._seen.setdefault((matrix.shape, *(part[::step].tobytes() for part in parts)), matrix)
        if other is matrix or all(map(np.array_equal, parts, (other.values, other.columns, other.rows))):
            return other
        return matrix


@lru_cache(maxsize=3)
def _every_cell(shape: tuple[int, int]) -> tuple[Ints, Ints]:
    """Full matrices of one shape share their rows and columns."""
    return np.repeat(np.arange(shape[0]), shape[1]), np.tile(np.arange(shape[1]), shape[0])
