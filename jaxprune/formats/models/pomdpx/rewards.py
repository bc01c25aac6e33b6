"""The rewards of a POMDPX file: sums of `<Func>` terms."""

from typing import NamedTuple

import numpy as np

from jaxprune.arrays import Floats, Ints, Mask
from jaxprune.errors import InputError
from jaxprune.formats.markup import Element
from jaxprune.formats.models.forbidden import RewardNotation
from jaxprune.formats.models.pomdpx.entries import read_rules
from jaxprune.formats.models.pomdpx.variables import ACTION, AFTER, BEFORE, OBSERVATION, Variable, Variables, varying
from jaxprune.formats.models.rules import Rules
from jaxprune.formats.models.tables import Outcomes


class Term(NamedTuple):
    rules: Rules
    parents: list[Variable]  # those that vary
    roles: set[str]  # of all the parents

    def at(self, action: Ints | int, before: Ints, after: Ints | int, observation: Ints | int) -> Floats:
        cells = {ACTION: action, BEFORE: before, AFTER: after, OBSERVATION: observation}
        values = self.rules.at(*(parent.value_at(cells[parent.role]) for parent in self.parents))
        return np.broadcast_to(values, np.broadcast_shapes(*map(np.shape, cells.values())))


class Rewards:
    """The terms of one section, whose parents may have the given roles."""

    def __init__(self, section: Element, variables: Variables, roles: list[str], spelling: RewardNotation) -> None:
        self._variables, self._terms = variables, []
        for element in section.only("Func").children:
            parents = variables.named_in(element.only("Var", "Parent", "Parameter").one("Parent"), roles)
            rules = read_rules(element.one("Parameter"), parents, spelling)
            self._terms.append(Term(rules, varying(parents), {parent.role for parent in parents}))

    def forbidden(self) -> Mask | None:
        """Where [A, S] staying in place has an infinite reward; None when there is no such reward at all."""
        terms = [term for term in self._terms if term.rules.has_infinity()]
        actions, states = np.arange(self._variables.num_actions)[:, None], np.arange(self._variables.num_states)
        return np.any([np.isinf(term.at(actions, states, states, 0)) for term in terms], axis=0) if terms else None

    def expected(self, outcomes: Outcomes) -> Floats:
        """[A, S]"""
        grid = self._variables.grid([ACTION, BEFORE])
        total, barred = np.zeros(grid.size), np.zeros(grid.size, bool)
        for term in self._terms:
            if AFTER in term.roles or OBSERVATION in term.roles:
                means = outcomes.mean(term.at, AFTER in term.roles, OBSERVATION in term.roles).ravel()
            else:
                means = grid.flatten(term.rules.dense().ravel()[grid.index(term.parents)])
            barred |= np.isinf(means)
            with np.errstate(over="ignore", invalid="ignore"):
                total += means
        if not (np.isfinite(total) | barred).all():
            raise InputError("the rewards are too large: their sum overflows")
        total[barred] = -np.inf
        return total.reshape(self._variables.num_actions, -1)

    def of_states(self) -> Floats:
        """[S], for terms that depend on nothing but the state, under either of its names."""
        states = np.arange(self._variables.num_states)
        with np.errstate(over="ignore"):
            total = sum((term.at(0, states, states, 0) for term in self._terms), np.zeros(len(states)))
        if not np.isfinite(total).all():
            raise InputError("the terminal rewards must be finite")
        return total
