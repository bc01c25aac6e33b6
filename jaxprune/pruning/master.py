"""LPs that grow, solved by HiGHS, and the master LP of a dominance test (Eq. 4 on some states and some vectors)."""

from collections.abc import Callable

import highspy
import numpy as np

from jaxprune.arrays import Floats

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


class Program:
    """Minimises costs @ x subject to lower <= matrix @ x <= upper. Each solve starts from the last basis."""

    def __init__(self) -> None:
        self._highs, self._is_whole = highspy.Highs(), True
        for name, value in _OPTIONS.items():
            self._highs.setOptionValue(name, value)

    def clear(self) -> None:
        self._highs.clearModel()
        self._is_whole = True

    def add_columns(self, costs: Floats, least: Floats, entries: Floats) -> None:
        """Variables [n] that are `least` [n] or more, with their entries [n, rows]."""
        self._check(self._highs.addCols(len(costs), costs, least, np.full(len(costs), np.inf), *_packed(entries)))

    def add_rows(self, lower: Floats, upper: Floats, entries: Floats) -> None:
        """Constraints [n], with their entries [n, columns]."""
        self._check(self._highs.addRows(len(lower), lower, upper, *_packed(entries)))

    def solve(self, abandoned: Callable[[], bool]) -> tuple[Floats, Floats] | None:
        """The variables [columns] and the duals [rows], or None on failure."""
        highs = self._highs
        slice_length = max(20, _CELLS_PER_RUN // max(1, highs.getNumNz()))
        pivots_allowed = 1000 + 50 * (highs.getNumRow() + highs.getNumCol())
        highs.setOptionValue("simplex_iteration_limit", min(slice_length, pivots_allowed))
        for _ in range(0, pivots_allowed, slice_length):
            if not self._is_whole or abandoned() or highs.run() == highspy.HighsStatus.kError:
                return None
            if highs.getModelStatus() != highspy.HighsModelStatus.kIterationLimit:
                break
        if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            return None
        solution = highs.getSolution()
        return np.array(solution.col_value), np.array(solution.row_dual)

    def _check(self, status: highspy.HighsStatus) -> None:
        self._is_whole &= status != highspy.HighsStatus.kError


class Master:
    """Maximises d subject to matrix @ belief >= d. The matrix may grow, and each solve starts from the last basis."""

    def __init__(self) -> None:
        self._program, self._shape = Program(), (0, 0)

    def reset(self) -> None:
        self._shape = (0, 0)

    def solve(self, matrix: Floats, abandoned: Callable[[], bool]) -> tuple[Floats, Floats] | None:
        """Algorithm 5 on the differences w - u [U', S']: the belief [S'] and the mixture [U'], or None on failure."""
        self._extend(_SCALE * matrix)
        answer = self._program.solve(abandoned)
        return answer and (answer[0][1:], answer[1][1:])

    def solve_carefully(self, matrix: Floats, abandoned: Callable[[], bool]) -> tuple[Floats, Floats] | None:
        """The sign of d only, from a cold start. Scaling rows and columns keeps that sign and opens up near-ties."""
        row_scales = 1 / np.maximum(np.abs(matrix).max(1), 1e-16)
        column_scales = 1 / np.maximum(np.abs(matrix * row_scales[:, None]).max(0), 1e-16)
        self.reset()
        answer = self.solve(matrix * row_scales[:, None] * column_scales, abandoned)
        return answer and (answer[0] * column_scales, answer[1] * row_scales)

    def _extend(self, matrix: Floats) -> None:
        """Column 0 is d and row 0 sums the belief; the new columns and rows of `matrix` follow the old ones."""
        program, (rows, columns) = self._program, self._shape
        if not rows:
            program.clear()
            program.add_rows(np.ones(1), np.ones(1), np.zeros((1, 0)))
            program.add_columns(np.full(1, -1.0), np.full(1, -np.inf), np.zeros((1, 0)))
        if count := matrix.shape[1] - columns:
            program.add_columns(np.zeros(count), np.zeros(count), _headed(1.0, matrix[:rows, columns:].T))
        if count := len(matrix) - rows:
            program.add_rows(np.zeros(count), np.full(count, np.inf), _headed(-1.0, matrix[rows:]))
        self._shape = matrix.shape


def _headed(head: float, lines: Floats) -> Floats:
    values = np.empty((len(lines), lines.shape[1] + 1))
    values[:, 0], values[:, 1:] = head, lines
    return values


def _packed(lines: Floats) -> tuple[int, np.ndarray, np.ndarray, Floats]:
    """`lines` [n, m] in HiGHS's compressed form. It leaves out their zeros itself."""
    cells = np.arange(lines.size, dtype=np.int32)
    starts = np.arange(len(lines), dtype=np.int32) * lines.shape[1]
    return lines.size, starts, cells % (lines.shape[1] or 1), lines.ravel()
