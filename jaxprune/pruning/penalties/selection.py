"""Algorithm 1 on rows whose penalties differ, each measured in its own units. Axis letters: N rows, S states."""

from collections.abc import Iterable
from functools import cached_property

import numpy as np

from jaxprune.arrays import Floats, Ints
from jaxprune.pruning.penalties.cover import Cover, Coverer
from jaxprune.pruning.penalties.values import FLOOR, ROUNDING, Gauge, values_at
from jaxprune.runtime.context import Context

_BLOCK_CELLS = 1 << 20


class Selection:
    """After `run`, each row is in `witnesses` or in `covers`. A cover cites rows that were kept at the time."""

    def __init__(self, rows: Floats, units: Floats, gauge: Gauge, epsilon: float, context: Context) -> None:
        self._rows, self._units, self._context = rows, units, context
        self._costs, self._allowed = gauge.cost(units), gauge.allowance(units, epsilon)
        self._finite_units = np.where(np.isfinite(units), units, 0.0)
        self._open = np.ones(len(rows), bool)
        self.witnesses: dict[int, Floats] = {}
        self.covers: dict[int, Cover] = {}
        self.loss = 0.0

    def run(self, guesses: Iterable[Floats], minimal: bool) -> None:
        """`guesses` are beliefs [n, S] that may be witnesses."""
        step = max(1, _BLOCK_CELLS // len(self._rows))
        for beliefs in guesses:
            for start in range(0, len(beliefs), step):
                self._admit_best(beliefs[start : start + step])
        if not self.witnesses:  # every row is -inf everywhere
            self._keep(0, np.full(self._rows.shape[1], 1 / self._rows.shape[1]))
        for row in range(len(self._rows)):
            while self._open[row]:
                self._keep_or_drop(row)
        if minimal:
            self._remove_needless()

    @property
    def kept(self) -> Ints:
        return np.fromiter(self.witnesses, np.int64)

    @cached_property
    def _coverer(self) -> Coverer:
        return Coverer(self._context)

    def _keep_or_drop(self, row: int) -> None:
        found = self._test(row, self.kept)
        if isinstance(found, Cover):
            self._drop(np.array([row]), found, np.array([found.gap]))
            self._drop_under(found)
        elif not self._admit_best(found[None], share=0.25):
            self._context.tally.count_settled("undecided", 1)
            self._keep(row, found)

    def _test(self, row: int, rivals: Ints) -> Cover | Floats:
        found = self._coverer.test(self._rows[row], self._units[row], self._rows[rivals], float(self._allowed[row]))
        return found._replace(rows=rivals[found.rows]) if isinstance(found, Cover) else found

    def _admit_best(self, beliefs: Floats, share: float = 1.0) -> bool:
        """Keep the best row at each belief, if it beats the kept ones by that `share` of its allowance (Eq. 19)."""
        self._context.advance()
        before, values = len(self.witnesses), values_at(beliefs, self._rows)
        bars = values[:, self.kept].max(1, initial=-np.inf)
        best = np.where(self._open, values, -np.inf).argmax(1)
        needed = share * self._allowed[best] * np.einsum("bs,bs->b", beliefs, self._finite_units[best])
        offers = values[np.arange(len(beliefs)), best] - needed
        for at in np.flatnonzero(offers > bars).tolist():
            if self._open[best[at]] and offers[at] > bars[at]:
                self._keep(int(best[at]), beliefs[at])
                bars = np.maximum(bars, values[:, best[at]])
        return len(self.witnesses) > before

    def _keep(self, row: int, witness: Floats) -> None:
        self.witnesses[row], self._open[row] = witness, False
        self._drop_under(Cover(np.array([row]), np.ones(1), 0.0))

    def _drop_under(self, cover: Cover) -> None:
        """One mixture often covers many rows."""
        rows = np.flatnonzero(self._open)
        finite = np.isfinite(self._units[rows])
        gaps = np.zeros(finite.shape)
        with np.errstate(over="ignore", invalid="ignore"):
            for rival, weight in zip(self._rows[cover.rows], cover.weights, strict=True):
                gaps += weight * ((self._rows[rows] - rival) / self._units[rows])
        worst = np.where(finite, gaps, -np.inf).max(1)
        covered = worst <= self._allowed[rows]
        self._context.tally.count_settled("filter", int(covered.sum()))
        self._drop(rows[covered], cover, worst[covered])

    def _drop(self, rows: Ints, cover: Cover, gaps: Floats) -> None:
        self._open[rows] = False
        self.covers.update(dict.fromkeys(rows.tolist(), cover))
        self.loss = max(self.loss, float((np.maximum(gaps + ROUNDING, 0.0) * self._costs[rows]).max(initial=0.0)))

    def _remove_needless(self) -> None:
        """A row may have been kept at a tie. Each removal is a prune of its own, so their losses add up."""
        for row, witness in list(self.witnesses.items()):
            kept = self.kept
            values, rivals = values_at(witness[None], self._rows[kept])[0], kept != row
            bar = values[rivals].max(initial=-np.inf) + 0.25 * FLOOR * witness @ self._finite_units[row]
            if not rivals.any() or values[~rivals][0] > bar:
                continue
            if isinstance(found := self._test(row, kept[rivals]), Cover):
                del self.witnesses[row]
                self.covers[row] = found
                self.loss += max(found.gap + ROUNDING, 0.0) * float(self._costs[row])
            elif kept[values_at(found[None], self._rows[kept]).argmax()] == row:
                self.witnesses[row] = found
