"""Products of conditional probabilities, multiplied out over their non-zero cells only.

A factor is looked up once for each combination of its own parents, not for each flat state. One that leaves nothing to
chance, as most do in a large model, only shifts the flat index of the outcome.
"""

import math
from graphlib import CycleError, TopologicalSorter
from typing import Any

import numpy as np

from jaxprune.arrays import Floats, Ints, Mask
from jaxprune.formats import sizes
from jaxprune.formats.markup import Element
from jaxprune.formats.models.pomdpx.entries import read_rules
from jaxprune.formats.models.pomdpx.variables import Grid, Variable, Variables
from jaxprune.model.names import listing, quote
from jaxprune.model.probabilities import bad_sum, rescaled, wrong_sums
from jaxprune.model.sparse import SparseMatrix


class Factor:
    """One `<CondProb>`: the distribution of a variable given its parents."""

    def __init__(self, element: Element, variables: Variables, role: str, given: list[str]) -> None:
        self.element = element.only("Var", "Parent", "Parameter")
        decided = variables.named_in(element.one("Var"), [role])
        if len(decided) != 1:
            raise element.one("Var").error(f"<Var> must name one variable, but names {len(decided)}")
        self.variable = decided[0]
        self.parents = variables.named_in(element.one("Parent"), [*given, role])


class Distributions:
    """A factor's table, with a row for each condition: a flat index over the values of its parents."""

    def __init__(self, factor: Factor, normalize: bool) -> None:
        self.factor, variable = factor, factor.variable
        rules = read_rules(factor.element.one("Parameter"), [*factor.parents, variable])
        flat, chances = rules.nonzero(f"probabilities of {quote(variable.name)}", sizes.TABLE_CELLS)
        (rows, columns), count = np.divmod(flat, variable.values.count), math.prod(rules.shape) // variable.values.count
        self._every = count <= 2 * len(flat) + 1000
        if not self._every:  # only the conditions that have cells get a row, and one empty row serves the others
            self._conditions, rows = np.unique(rows, return_inverse=True)
            count = len(self._conditions) + 1
        matrix = SparseMatrix((count, variable.values.count), rows, columns, chances)
        self._sums, self.counts = matrix.row_sums(), np.diff(matrix.starts)
        self._bad = wrong_sums(self._sums, normalize)
        self.matrix = rescaled([matrix], "transitions")[0] if normalize else matrix
        self.is_certain = bool((self.counts == 1).all() and (self.matrix.values == 1).all())

    def rows_of(self, conditions: Any) -> Any:
        if self._every:
            return conditions
        rows = np.searchsorted(self._conditions, conditions)
        return np.where(np.append(self._conditions, -1)[rows] == conditions, rows, len(self._conditions))

    def check(self, conditions: Ints, rows: Ints, excused: Any) -> None:
        """Refuse a row that is no distribution, unless it is empty and `excused()` [E] says that it may be."""
        if self._bad.any() and (bad := self._bad[rows] & ~((self.counts[rows] == 0) & excused())).any():
            parents, at = self.factor.parents, bad.argmax()
            values = (conditions[at] // Grid.stride(parent, parents) % parent.values.count for parent in parents)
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

    def multiply(self, table: Distributions) -> None:
        parents, stride = table.factor.parents, table.factor.variable.stride
        conditions = self._grid.index(parents)
        inner = [parent for parent in parents if parent.role == table.factor.variable.role]
        if table.is_certain and not inner:
            self._shift = self._shift + table.matrix.columns[conditions] * stride
            return
        places, outcomes, weights = self.cells()
        conditions, self._shift = self._at_cells(conditions), np.int64(0)
        for parent in inner:
            conditions = conditions + parent.value_at(outcomes) * Grid.stride(parent, parents)
        rows = table.rows_of(conditions)
        table.check(conditions, rows, lambda: self._excused is not None and self._excused.ravel()[places])
        sizes.check_size(
            int(table.counts[rows].sum()), sizes.TABLE_CELLS, "non-zero probabilities in the flat model", 64
        )
        owners, cells = table.matrix.cells_in(rows)
        self._cells = (
            places[owners],
            outcomes[owners] + table.matrix.columns[cells] * stride,
            weights[owners] * table.matrix.values[cells],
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
        product.multiply(Distributions(factor, normalize))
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
