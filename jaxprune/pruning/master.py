"""The master LP of a dominance test (Eq. 4 on some states and some vectors), solved by HiGHS."""

from collections.abc import Callable

import highspy
import numpy as np

from jaxprune.arrays import Floats

_INFINITY = highspy.kHighsInf
_SCALE = 1e3  # HiGHS's tolerances stop at 1e-10, which on this scale is well under the rounding floor
_OPTIONS: dict[str, bool | float | str] = {
    "output_flag": False,
    "presolve": "off",
    "threads": 1,
    "primal_feasibility_tolerance": 1e-10,
    "dual_feasibility_tolerance": 1e-10,
    "small_matrix_value": 1e-12,
}
_CELLS_PER_RUN = 50_000_000  # a large LP is solved in slices of about a second, so that it can be abandoned
_NO_INDICES, _NO_VALUES = np.zeros(0, np.int32), np.zeros(0)


class Master:
    """Maximises d subject to matrix @ belief >= d. The matrix may grow, and each solve starts from the last basis."""

    def __init__(self) -> None:
        self._highs = highspy.Highs()
        for name, value in _OPTIONS.items():
            self._highs.setOptionValue(name, value)
        self._shape = (0, 0)

    def reset(self) -> None:
        self._shape = (0, 0)

    def solve(self, matrix: Floats, abandoned: Callable[[], bool]) -> tuple[Floats, Floats] | None:
        """Algorithm 5 on the differences w - u [U', S']: the belief [S'] and the mixture [U'], or None on failure."""
        if not self._extend(_SCALE * matrix):
            return None
        slice_length = max(20, _CELLS_PER_RUN // matrix.size)
        pivots_allowed = 1000 + 50 * sum(matrix.shape)
        self._highs.setOptionValue("simplex_iteration_limit", min(slice_length, pivots_allowed))
        for _ in range(0, pivots_allowed, slice_length):
            if abandoned() or self._highs.run() == highspy.HighsStatus.kError:
                return None
            if self._highs.getModelStatus() != highspy.HighsModelStatus.kIterationLimit:
                break
        if self._highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            return None
        solution = self._highs.getSolution()
        return np.array(solution.col_value[1:]), np.array(solution.row_dual[1:])

    def solve_carefully(self, matrix: Floats, abandoned: Callable[[], bool]) -> tuple[Floats, Floats] | None:
        """The sign of d only, from a cold start. Scaling rows and columns keeps that sign and opens up near-ties."""
        row_scales = 1 / np.maximum(np.abs(matrix).max(1), 1e-16)
        column_scales = 1 / np.maximum(np.abs(matrix * row_scales[:, None]).max(0), 1e-16)
        self.reset()
        answer = self.solve(matrix * row_scales[:, None] * column_scales, abandoned)
        return answer and (answer[0] * column_scales, answer[1] * row_scales)

    def _extend(self, matrix: Floats) -> bool:
        """Column 0 is d and row 0 sums the belief; the new columns and rows of `matrix` follow the old ones."""
        highs, (rows, columns), statuses = self._highs, self._shape, []
        if not rows:
            highs.clearModel()
            statuses.append(highs.addRow(1.0, 1.0, 0, _NO_INDICES, _NO_VALUES))
            statuses.append(highs.addCol(-1.0, -_INFINITY, _INFINITY, 0, _NO_INDICES, _NO_VALUES))
        if count := matrix.shape[1] - columns:
            zeros, unbounded = np.zeros(count), np.full(count, _INFINITY)
            statuses.append(highs.addCols(count, zeros, zeros, unbounded, *_packed(1.0, matrix[:rows, columns:].T)))
        if count := len(matrix) - rows:
            statuses.append(
                highs.addRows(count, np.zeros(count), np.full(count, _INFINITY), *_packed(-1.0, matrix[rows:]))
            )
        self._shape = matrix.shape
        return highspy.HighsStatus.kError not in statuses


def _packed(head: float, lines: Floats) -> tuple[int, np.ndarray, np.ndarray, Floats]:
    """Dense `lines` [n, m], each preceded by `head`, in HiGHS's compressed form."""
    values = np.empty((len(lines), lines.shape[1] + 1))
    values[:, 0], values[:, 1:] = head, lines
    cells = np.arange(values.size, dtype=np.int32)
    return values.size, cells[:: values.shape[1]].copy(), cells % values.shape[1], values.ravel()
