"""The totals of a policy that acts on its belief, by following the reachable beliefs that matter most first.

A function may answer differently at every step, so nothing is assumed of the beliefs that were not followed but that
its actions there are allowed. Axis letters are those of `Tables`.
"""

from itertools import pairwise

import numpy as np

from jaxprune.arrays import Floats, Ints
from jaxprune.bellman.forward import successors
from jaxprune.errors import InputError
from jaxprune.model.sparse import SparseMatrix
from jaxprune.policy.evaluation.tables import Tables
from jaxprune.policy.running.forms import ask, forbidden_in
from jaxprune.policy.running.limits import RememberedLimits
from jaxprune.policy.running.plan import Plan
from jaxprune.policy.vectors import start_pairs

_LEVEL_BELIEFS = 25  # what the calls for one step cost, however few beliefs it has
_BELIEF_CELLS = 100  # that cost as much as one more belief
_ASKED_AT_ONCE = 16  # between two looks at the limits
_SAME = 2.0**40  # beliefs whose entries agree to one part in this differ only by rounding
_WIDEST = 1e9  # stands for an infinite gap, in tolerances


class BeliefTree:
    """Its leaves are beliefs times their discounted probability. `work` counts the beliefs that were followed."""

    def __init__(
        self, plan: Plan, tables: Tables, steps: int | None, tolerances: Floats, limits: RememberedLimits
    ) -> None:
        self._plan, self._tables, self._steps, self._tolerances, self._limits = plan, tables, steps, tolerances, limits
        starts = len(plan.models[0].starts)
        self._leaves = {0: start_pairs(plan.models[0], np.arange(starts), starts)}  # by step
        self._totals, self.work = np.zeros(tables.count), 0.0

    def bounds(self) -> Floats:
        """[2, R]"""
        ahead = [self._tables.enclose(step, leaves) for step, leaves in self._leaves.items()]
        return sum(ahead, np.array([self._totals, self._totals]))  # type: ignore[no-any-return]

    def grow(self, most: float) -> bool:
        """Follow the leaves with the widest gaps, as far as those stay wide and `work` below `most`. Whether any."""
        widest = max((self._gaps(step).max() for step in self._leaves), default=0.0)
        if self._steps is None and (widest < 1e-9 or (np.abs(self._tables.remaining(0)).max(0).min(1) == np.inf).any()):
            return False  # nothing is left that matters, or a total has no bound in any state
        # Towards a horizon even the leaves without a gap are followed in the end, which checks their actions.
        threshold, step = widest / 8 if widest > 1e-9 else -1.0, min(self._leaves, default=0)
        last, before = max(self._leaves, default=-1), self.work
        while (step <= last or step in self._leaves) and self.work < most and not self._limits.is_over:
            if step in self._leaves and (wide := (gaps := self._gaps(step)) > threshold).any():
                self._follow(step, np.argsort(-gaps, kind="stable")[: int(min(wide.sum(), most - self.work + 1))])
            step += 1
        return self.work > before

    def _gaps(self, step: int) -> Floats:
        """[n] in tolerances."""
        least, most = self._tables.remaining(step)
        with np.errstate(invalid="ignore"):
            widths = np.nan_to_num((most - least) / self._tolerances[:, None], posinf=_WIDEST)
        return self._leaves[step].dot(widths.max(0))

    def _follow(self, step: int, rows: Ints) -> None:
        model, leaves = self._plan.model_at(step), self._leaves.pop(step)
        actions = self._decide(step, _rows(leaves, rows))
        mass = _rows(leaves, rows := rows[: len(actions)])
        if len(rest := np.setdiff1d(np.arange(len(leaves)), rows, assume_unique=True)):
            self._leaves[step] = _rows(leaves, rest)
        self._totals += self._tables.at(step)[:, actions[mass.rows], mass.columns] @ mass.values
        after = successors(model, actions, mass)[2]
        self.work += _LEVEL_BELIEFS + len(rows) + len(after.values) / _BELIEF_CELLS
        after = SparseMatrix.from_cells(after.shape, after.rows, after.columns, model.discount * after.values)
        if not len(after.values):
            return
        if step + 1 != self._steps:
            self._leaves[step + 1] = _merged([after, *filter(None, [self._leaves.get(step + 1)])])
        elif self._plan.terminal is not None:
            self._totals[0] += self._plan.terminal.best_sparse(after)[1].sum()

    def _decide(self, step: int, mass: SparseMatrix) -> Ints:
        """The actions at the first rows of mass [n, S]: at all of them, unless a limit comes."""
        plan, model = self._plan, self._plan.model_at(step)
        beliefs = SparseMatrix(mass.shape, mass.rows, mass.columns, mass.values / mass.row_sums()[mass.rows])
        if plan.rule is None:
            actions = plan.at(step).actions[plan.at(step).best_sparse(beliefs)[0]]
            if not (allowed := model.allowed[actions[mass.rows], mass.columns]).all():
                taken = forbidden_in(model, actions[mass.rows[~allowed][0]], mass.columns[~allowed][0])
                raise InputError(f"at step {step} the best vector takes {taken}")
            return actions
        parts = []
        for first in range(0, len(beliefs), _ASKED_AT_ONCE):
            rows = np.arange(first, min(first + _ASKED_AT_ONCE, len(beliefs)))
            parts.append(ask(plan.rule, model, beliefs.dense_rows(rows), step))
            if self._limits.is_over:
                break
        return np.concatenate(parts)


def _rows(matrix: SparseMatrix, rows: Ints) -> SparseMatrix:
    owners, cells = matrix.cells_in(rows)
    return SparseMatrix((len(rows), matrix.shape[1]), owners, matrix.columns[cells], matrix.values[cells])


def _merged(parts: list[SparseMatrix]) -> SparseMatrix:
    """The rows of all that are not empty. Those with the same belief are added up."""
    numbers: dict[bytes, int] = {}
    rows = []
    for mass in parts:
        fractions, exponents = np.frexp(mass.values / mass.row_sums()[mass.rows])
        cells = np.column_stack([mass.columns, np.ldexp(np.rint(fractions * _SAME), exponents)])
        text, ends = cells.tobytes(), (cells.strides[0] * mass.starts).tolist()
        own = [numbers.setdefault(text[a:b], len(numbers)) if a < b else 0 for a, b in pairwise(ends)]
        rows.append(np.array(own, np.int64)[mass.rows])
    columns, values = (np.concatenate([getattr(mass, name) for mass in parts]) for name in ("columns", "values"))
    return SparseMatrix.from_cells((len(numbers), parts[0].shape[1]), np.concatenate(rows), columns, values)
