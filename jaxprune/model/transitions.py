"""One action's transition matrix, held as its non-zero cells."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from jaxprune.arrays import Floats, Ints

# Up to here a dense product is quicker than importing SciPy.
_DENSE_STATES = 400


@dataclass(frozen=True, eq=False)
class Transitions:
    """P(s' | s) for one action. Cells are unique, non-zero, and sorted by row and then column."""

    size: int
    rows: Ints  # [E] state before
    columns: Ints  # [E] state after
    values: Floats  # [E]

    @classmethod
    def from_dense(cls, matrix: Floats) -> "Transitions":
        rows, columns = np.nonzero(matrix)
        return cls(len(matrix), rows, columns, matrix[rows, columns])

    @classmethod
    def from_cells(cls, size: int, rows: Ints, columns: Ints, values: Floats) -> "Transitions":
        """From cells [E] in any order. Repeated cells add up, and zeros are left out."""
        keys = rows.astype(np.int64) * size + columns
        if (keys[1:] <= keys[:-1]).any():
            order = np.argsort(keys, kind="stable")
            keys = keys[order]
            firsts = np.flatnonzero(np.diff(keys, prepend=-1))
            keys, values = keys[firsts], np.add.reduceat(values[order], firsts)
        present = values != 0
        rows, columns = np.divmod(keys[present], size)
        return cls(size, rows, columns, values[present])

    def row_sums(self, weights: Floats | float = 1.0) -> Floats:
        """The sum [S] of each row, with cells weighted by `weights` [E]."""
        return np.bincount(self.rows, self.values * weights, self.size).astype(np.float64, copy=False)

    def toarray(self) -> Floats:
        """The dense matrix [S, S']."""
        matrix = np.zeros((self.size, self.size))
        matrix[self.rows, self.columns] = self.values
        return matrix

    def tocsr(self) -> Any:
        """The matrix [S, S'] as a SciPy `csr_array`."""
        from scipy.sparse import csr_array

        return csr_array((self.values, (self.rows, self.columns)), shape=(self.size, self.size))

    @cached_property
    def _operator(self) -> Any:
        dense = self.size <= _DENSE_STATES or 4 * len(self.values) > self.size**2
        return self.toarray() if dense else self.tocsr()

    def expect(self, values: Floats) -> Floats:
        """The expectation [n, S] of next-state values [n, S']."""
        return values @ self._operator.T

    def advance(self, beliefs: Floats) -> Floats:
        """The distribution [n, S'] that follows beliefs [n, S]."""
        return beliefs @ self._operator
