"""Rows of probabilities: their sums, their checks, and the messages that say which row is wrong."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxprune.arrays import Floats, Mask, frozen
from jaxprune.errors import InputError
from jaxprune.model.names import quote
from jaxprune.model.sparse import SparseMatrix

# How far probabilities may sum from 1. The last term admits 0.33333 three times, whatever the rounding.
SUM_TOLERANCE = 1e-5 + 1e-12
_MOST_DENSE_CELLS = 100_000_000
_BLOCK = 1 << 20


class RowError(InputError):
    """A bad row of probabilities. A reader uses `table` and `row` to find the line that set it."""

    def __init__(self, message: str, table: str = "", row: tuple[int, ...] = ()) -> None:
        super().__init__(message)
        self.table, self.row = table, row


def bad_sum(probabilities: str, total: float) -> str:
    """The message for a row whose sum is not 1."""
    if total == 0:
        return f"{probabilities} sum to 0, not 1: they are missing or all zero"
    advice = "; correct them, or rescale every row with --normalize (normalize=True in Python)"
    return f"{probabilities} sum to {total:.10g}, not 1{advice if np.isfinite(total) else ''}"


def wrong_sums(sums: Floats, normalize: bool) -> Mask:
    return (sums == 0) | np.isinf(sums) if normalize else np.abs(sums - 1) > SUM_TOLERANCE


def dense_row_sums(matrix: SparseMatrix) -> Floats:
    """Row sums that are rounded like those of the dense matrix.

    The last bits of the observations' sums reach the rewards, and so the digest in a version 1 checkpoint.
    """
    sums, width = matrix.row_sums(), matrix.shape[1]
    rows = np.flatnonzero((np.diff(matrix.starts) > 2) & (width >= 8))  # others add up alike in any order
    if len(rows) * width <= _MOST_DENSE_CELLS:
        for first in range(0, len(rows), step := 1 + _BLOCK // width):
            with np.errstate(over="ignore"):
                sums[rows[first : first + step]] = matrix.dense_rows(rows[first : first + step]).sum(axis=1)
    return sums


def rescaled(matrices: Sequence[SparseMatrix], table: str) -> list[SparseMatrix]:
    """Each row divided by its sum, where that can be done."""
    done = {}
    for matrix in dict.fromkeys(matrices):
        sums = dense_row_sums(matrix) if table == "observations" else matrix.row_sums()
        sums[wrong_sums(sums, normalize=True) | (sums < 0)] = 1
        done[matrix] = SparseMatrix(matrix.shape, matrix.rows, matrix.columns, matrix.values / sums[matrix.rows])
    return [done[matrix] for matrix in matrices]


class Checker(NamedTuple):
    """Refuses rows that are no distributions, in the model's own words."""

    action_names: Sequence[str]
    state_names: Sequence[str]
    observation_names: Sequence[str]

    def signs(self, table: str, matrices: Sequence[SparseMatrix]) -> None:
        for matrix in dict.fromkeys(matrices):
            if matrix.values.min(initial=0) < 0:
                cell = matrix.values.argmin()
                row = (matrices.index(matrix), int(matrix.rows[cell]))
                raise self._negative(table, row, matrix.columns[cell], matrix.values[cell])

    def sums(self, table: str, matrices: Sequence[SparseMatrix], unused: Callable[[int], Mask]) -> None:
        """The rows [S] that are `unused` for an action may be empty."""
        sound = set()
        for action, matrix in enumerate(matrices):
            if matrix in sound:
                continue
            sums = matrix.row_sums()
            if not (bad := wrong_sums(sums, normalize=False)).any():
                sound.add(matrix)
            elif (bad := bad & ~((sums == 0) & unused(action))).any():
                row = (action, int(bad.argmax()))
                raise RowError(bad_sum(self._describe(table, row), float(sums[row[1]])), table, row)

    def start(self, start: Floats, normalize: bool) -> Floats:
        """A read-only copy [S]."""
        if start.min() < 0:
            raise self._negative("start", (), start.argmin(), start.min())
        with np.errstate(over="ignore"):
            total = start.sum(keepdims=True)
        if wrong_sums(total, normalize):
            raise RowError(bad_sum(self._describe("start", ()), float(total[0])), "start")
        return frozen(start / total if normalize else start.copy())

    def _negative(self, table: str, row: tuple[int, ...], column: Any, value: float) -> RowError:
        outcome = quote((self.observation_names if table == "observations" else self.state_names)[column])
        message = f"{self._describe(table, row)} must not be negative, but give {value:.10g} to {outcome}"
        return RowError(message, table, row)

    def _describe(self, table: str, row: tuple[int, ...]) -> str:
        if table == "start":
            return "the start probabilities"
        action, state = quote(self.action_names[row[0]]), quote(self.state_names[row[1]])
        if table == "transitions":
            return f"the transition probabilities for action {action} from state {state}"
        return f"the observation probabilities for action {action} in next state {state}"
