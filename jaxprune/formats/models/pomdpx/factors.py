"""Products of conditional probabilities, multiplied out over their non-zero cells only.

A factor is looked up once for each combination of its own parents, not for each flat state. One that leaves nothing to
chance, as most do in a large model, only shifts the flat index of the outcome.
"""

from graphlib import CycleError, TopologicalSorter
from typing import Any

import numpy as np

from jaxprune.arrays import Floats, Ints, Mask, spread
from jaxprune.formats import sizes
from jaxprune.formats.markup import Element
from jaxprune.formats.models.pomdpx.entries import read_rules
from jaxprune.formats.models.pomdpx.variables import Grid, Variable, Variables
from jaxprune.model.names import listing, quote
from jaxprune.model.probabilities import bad_sum, wrong_sums


class Factor:
    """One `<CondProb>`: the distribution of a variable given its parents."""

    def __init__(self, element: Element, variables: Variables, role: str, given: list[str]) -> None:
        self.element = element.only("Var", "Parent", "Parameter")
        decided = variables.named_in(element.one("Var"), [role])
        if len(decided) != 1:
            raise element.one("Var").error(f"<Var> must name one variable, but names {len(decided)}")
        self.variable = decided[0]
        self.parents = variables.named_in(element.one("Parent"), [*given, role])


class Table:
    """A factor's non-zero cells. A condition is a flat index over the values of its parents."""

    def __init__(self, factor: Factor, normalize: bool) -> None:
        self.factor, self._normalize = factor, normalize
        variable, what = factor.variable, f"probabilities of {quote(factor.variable.name)}"
        rules = read_rules(factor.element.one("Parameter"), [*factor.parents, variable])
        sizes.check_size(rules.filled(), sizes.TABLE_CELLS, f"non-zero {what}")
        flat, self.chances = rules.nonzero(what)
        sizes.reserve(48 * len(flat), f"{len(flat):,} non-zero {what}")
        conditions = flat // variable.values.count
        self.shifts = (flat - conditions * variable.values.count) * variable.stride  # of the flat outcome
        self._every = np.prod(rules.shape[:-1], dtype=float) <= 2 * len(flat) + 1000
        if self._every:
            rows, count = conditions, int(np.prod(rules.shape[:-1]))
        else:  # only the conditions that have cells get a row, and one empty row serves the others
            self._conditions, rows = np.unique(conditions, return_inverse=True)
            count = len(self._conditions) + 1
        self.counts = np.bincount(rows, minlength=count)
        self.firsts = np.cumsum(self.counts) - self.counts
        self._sums = np.bincount(rows, self.chances, count).astype(np.float64, copy=False)
        self._bad = wrong_sums(self._sums, normalize)
        if normalize:
            self.chances = self.chances / self._sums[rows]
        self.is_certain = len(flat) == count and bool((self.counts == 1).all() and (self.chances == 1).all())

    def rows_of(self, conditions: Any) -> Any:
        if self._every:
            return conditions
        rows = np.searchsorted(self._conditions, conditions)
        return np.where(np.append(self._conditions, -1)[rows] == conditions, rows, len(self._conditions))

    def check(self, conditions: Ints, rows: Ints, excused: Any) -> None:
        """Refuse a row that is no distribution, unless it is empty and `excused()` [E] says that it may be."""
        if self._bad.any() and (bad := self._bad[rows] & ~((self.counts[rows] == 0) & excused())).any():
            parents, at = self.factor.parents, bad.argmax()
            values = np.unravel_index(conditions[at], [parent.values.count for parent in parents]) if parents else ()
            given = ", ".join(f"{p.name} = {quote(p.value_name(v))}" for p, v in zip(parents, values, strict=True))
            row = f"the probabilities of {quote(self.factor.variable.name)}{f' given {given}' if given else ''}"
            raise self.factor.element.error(bad_sum(row, self._sums[rows[at]]))


class _Product:
    """The cells [E] so far: a flat index into the grid, the flat outcome, and its probability."""

    def __init__(self, grid: Grid, excused: Mask | None) -> None:
        self._grid, self._excused = grid, excused
        self._shift: Any = np.int64(0)  # on the grid: what the certain factors add to the outcome
        self._cells: tuple[Ints, Ints, Floats] | None = None  # None while each place on the grid has one outcome

    def cells(self) -> tuple[Ints, Ints, Floats]:
        size = self._grid.size
        places, outcomes, weights = self._cells or (np.arange(size), np.zeros(size, np.int64), np.ones(size))
        return places, outcomes + self._at_cells(self._shift) if np.any(self._shift) else outcomes, weights

    def multiply(self, table: Table) -> None:
        parents = table.factor.parents
        conditions = self._grid.index(parents)
        inner = [parent for parent in parents if parent.role == table.factor.variable.role]
        if table.is_certain and not inner:
            self._shift = self._shift + table.shifts[conditions]
            return
        places, outcomes, weights = self.cells()
        conditions, self._shift = self._at_cells(conditions), np.int64(0)
        for parent in inner:
            conditions = conditions + parent.value_at(outcomes) * Grid.stride(parent, parents)
        rows = table.rows_of(conditions)
        table.check(conditions, rows, lambda: self._excused is not None and self._excused.ravel()[places])
        counts = table.counts[rows]
        sizes.check_size(total := int(counts.sum()), sizes.TABLE_CELLS, "non-zero probabilities in the flat model")
        sizes.reserve(64 * total, f"{total:,} non-zero probabilities")
        sources, picked = spread(counts)
        picked += table.firsts[rows][sources]
        self._cells = (
            places[sources],
            outcomes[sources] + table.shifts[picked],
            weights[sources] * table.chances[picked],
        )

    def _at_cells(self, on_grid: Any) -> Ints:
        flat = self._grid.flatten(on_grid)
        return flat[self._cells[0]] if self._cells else flat


def multiply(
    section: Element, variables: Variables, role: str, given: list[str], normalize: bool, excused: Mask | None = None
) -> tuple[Ints, Ints, Floats]:
    """Every way [E] to complete the `given` roles with a `role`: their flat index, ascending, its own, and the chance.

    Where `excused` [A, S] is set, a factor may give no outcome at all.
    """
    product = _Product(variables.grid(given), excused)
    for factor in _parents_first(section, variables, role, given):
        product.multiply(Table(factor, normalize))
    return product.cells()


def _parents_first(section: Element, variables: Variables, role: str, given: list[str]) -> list[Factor]:
    factors: dict[Variable, Factor] = {}
    for element in section.only("CondProb").children:
        factor = Factor(element, variables, role, given)
        if factors.setdefault(factor.variable, factor) is not factor:
            raise element.error(f"{quote(factor.variable.name)} has a second <CondProb> in <{section.tag}>")
    if missing := [variable.name for variable in variables.having(role) if variable not in factors]:
        raise section.error(f"<{section.tag}> has no <CondProb> for {listing(missing)}")
    sorter = TopologicalSorter({variable: factor.parents for variable, factor in factors.items()})
    try:
        return [factors[variable] for variable in sorter.static_order() if variable in factors]
    except CycleError as error:
        cycle = " -> ".join(variable.name for variable in error.args[1])
        raise section.error(f"variables depend on each other in a cycle: {cycle}") from None
