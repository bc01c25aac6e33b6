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
