"""Products of conditional probabilities, multiplied out over their non-zero cells only."""

from graphlib import CycleError, TopologicalSorter

import numpy as np

from jaxprune.arrays import Floats, Ints, spread
from jaxprune.errors import InputError
from jaxprune.formats import sizes
from jaxprune.formats.markup import Element
from jaxprune.formats.models.pomdpx.entries import read_rules
from jaxprune.formats.models.pomdpx.variables import Cells, Variable, Variables
from jaxprune.model.names import listing, quote
from jaxprune.model.probabilities import SUM_TOLERANCE, bad_sum


class Factor:
    """One `<CondProb>`: the distribution of a variable given its parents."""

    def __init__(self, element: Element, variables: Variables, role: str, given: list[str]) -> None:
        self.element = element.only("Var", "Parent", "Parameter")
        decided = variables.named_in(element.one("Var"), [role])
        if len(decided) != 1:
            raise element.one("Var").error(f"<Var> must name one variable, but names {len(decided)}")
        self.variable = decided[0]
        self.parents = variables.named_in(element.one("Parent"), [*given, role])

    def extend(self, cells: dict[str, Ints], weights: Floats, normalize: bool) -> tuple[dict[str, Ints], Floats]:
        """Split each of the weighted cells [E] by the values that the variable can take there."""
        rules = read_rules(self.element.one("Parameter"), [*self.parents, self.variable], probabilities=True)
        flat, chances = rules.nonzero(f"probabilities of {quote(self.variable.name)}")
        conditions, outcomes = np.divmod(flat, self.variable.values.count)
        wanted = np.zeros(len(weights), np.int64)
        for parent in self.parents:
            wanted = wanted * parent.values.count + parent.value_in(cells)
        firsts = np.searchsorted(conditions, wanted)
        counts = np.searchsorted(conditions, wanted, "right") - firsts

        sums = np.bincount(np.searchsorted(conditions, conditions), chances, len(flat) + 1)[firsts] * (counts > 0)
        bad = (sums == 0) | np.isinf(sums) if normalize else np.abs(sums - 1) > SUM_TOLERANCE
        if bad.any():
            raise self._bad_row({role: index[bad.argmax()] for role, index in cells.items()}, sums[bad.argmax()])
        sizes.check_size(int(counts.sum()), sizes.TABLE_CELLS, "non-zero probabilities in the flat model")

        sources, nth = spread(counts)
        picked = firsts[sources] + nth
        cells = {role: index[sources] for role, index in cells.items()}
        cells[self.variable.role] += outcomes[picked] * self.variable.stride
        return cells, weights[sources] * (chances[picked] / sums[sources] if normalize else chances[picked])

    def _bad_row(self, cell: Cells, total: float) -> InputError:
        given = ", ".join(f"{parent.name} = {_value_name(parent, cell)}" for parent in self.parents)
        row = f"the probabilities of {quote(self.variable.name)}{f' given {given}' if given else ''}"
        return self.element.error(bad_sum(row, total))


def multiply(
    section: Element, variables: Variables, role: str, given: dict[str, Ints], normalize: bool
) -> tuple[dict[str, Ints], Floats]:
    """The flat indices [E] and probabilities [E] of every way to complete the `given` cells with a `role`."""
    count = len(next(iter(given.values()))) if given else 1
    cells, weights = {**given, role: np.zeros(count, np.int64)}, np.ones(count)
    for factor in _parents_first(section, variables, role, list(given)):
        cells, weights = factor.extend(cells, weights, normalize)
    return cells, weights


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


def _value_name(variable: Variable, cell: Cells) -> str:
    return quote((variable.values.names or [])[variable.value_in(cell)])
