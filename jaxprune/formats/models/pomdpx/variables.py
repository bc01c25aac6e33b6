"""The variables of a POMDPX file, and their places in the flat states, actions and observations."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxprune.arrays import Ints
from jaxprune.formats import sizes
from jaxprune.formats.markup import Element
from jaxprune.formats.models.axes import Axis
from jaxprune.formats.numbers import parse_index, parse_number
from jaxprune.model.names import first_repeat, quote, unknown

# Each variable is one digit of one of these flat indices.
ACTION, BEFORE, AFTER, OBSERVATION = "action", "previous state", "current state", "observation"


@dataclass(frozen=True, eq=False)
class Variable:
    name: str
    values: Axis
    role: str
    stride: int

    def value_at(self, flat: Ints | int) -> Ints | int:
        """Its value in flat indices of its role."""
        return flat // self.stride % self.values.count

    def value_name(self, value: Any) -> str:
        return (self.values.names or [])[value]


def varying(variables: Sequence[Variable]) -> list[Variable]:
    """Tables have no axis for a variable with one value, since there can be more of those than NumPy has axes."""
    return [variable for variable in variables if variable.values.count > 1]


class Grid:
    """Every combination of some variables, with an axis for each, so that what depends on few of them stays small."""

    def __init__(self, variables: list[Variable]) -> None:
        variables = varying(variables)
        self.shape = tuple(variable.values.count for variable in variables)
        self.size = math.prod(self.shape)
        self._values = dict(zip(variables, np.ix_(*map(np.arange, self.shape)), strict=True))

    @staticmethod
    def stride(variable: Variable, among: list[Variable]) -> int:
        return math.prod(other.values.count for other in among[among.index(variable) + 1 :])

    def index(self, variables: list[Variable]) -> Any:
        """The flat index over `variables`, as an array that broadcasts to the grid. Those not on it count as 0."""
        known = [variable for variable in reversed(self._values) if variable in variables]
        return sum((self._values[variable] * self.stride(variable, variables) for variable in known), np.int64(0))

    def flatten(self, on_grid: Any) -> Any:
        """[size]"""
        return np.broadcast_to(on_grid, self.shape).ravel()


class Variables:
    """Fully observed state variables come first and then hidden ones, as declared, with the last varying fastest.

    The flat observation is the new value of the fully observed variables, followed by the observation variables.
    """

    def __init__(self, section: Element) -> None:
        section.only("StateVar", "ObsVar", "ActionVar", "RewardVar", "TerminalStateRewardVar")
        self.has_terminal_rewards = bool(section.all("TerminalStateRewardVar"))
        declared, sensors, actions = section.all("StateVar"), section.all("ObsVar"), section.all("ActionVar")
        if not declared or not actions:
            raise section.error("<Variable> needs at least one <StateVar> and one <ActionVar>")
        sizes.check_size(len(declared) + len(sensors) + len(actions), sizes.VARIABLES, "variables")
        observed = [element for element in declared if _is_observed(element)]
        self.assumptions = [
            f"line {element.line}: fullyObs={quote(written)} is read as true, but SARSOP takes only 'true' for that, "
            "so it would hide the variable and find another value"
            for element in observed
            if (written := element.attribute("fullyObs")) != "true"
        ][:1]
        states = observed + [element for element in declared if element not in observed]
        self.num_observed, self.num_sensed = _combinations(observed), _combinations(sensors)
        self.num_states, self.num_actions = _combinations(states), _combinations(actions)
        self.num_hidden = self.num_states // self.num_observed
        sizes.check_model_size(self.num_states, self.num_actions, self.num_observed * self.num_sensed)

        self._by_name: dict[str, Variable] = {}
        self._declare(states, "vnamePrev", BEFORE, "s")
        state_values = self._declare(states, "vnameCurr", AFTER, "s")
        sensor_values = self._declare(sensors, "vname", OBSERVATION, "o")
        self.state_names = flat_names(state_values)
        self.observed_names = flat_names(state_values[: len(observed)])
        self.action_names = flat_names(self._declare(actions, "vname", ACTION, "a"))
        self.observation_names = flat_names(state_values[: len(observed)] + sensor_values or [["nothing"]])

    def having(self, role: str) -> list[Variable]:
        return [variable for variable in self._by_name.values() if variable.role == role]

    def grid(self, roles: Sequence[str]) -> Grid:
        return Grid([variable for role in roles for variable in self.having(role)])

    def named_in(self, element: Element, roles: Sequence[str]) -> list[Variable]:
        """The variables that `element` lists, each of which must have one of the roles."""
        names = element.words()
        if len(names) == 1 and names[0].lower() == "null" and names[0] not in self._by_name:
            return []
        for name in names:
            if name not in self._by_name:
                raise element.error(unknown(name, list(self._by_name), "variable"))
            if (role := self._by_name[name].role) not in roles:
                allowed = " or the ".join(roles)
                raise element.error(
                    f"{quote(name)} is part of the {role}, but this <{element.tag}> takes the {allowed}"
                )
        if (repeat := first_repeat(names)) is not None:
            raise element.error(f"{quote(names[repeat])} is listed twice")
        return [self._by_name[name] for name in names]

    def _declare(self, elements: list[Element], attribute: str, role: str, prefix: str) -> list[list[str]]:
        """Add a variable for each element, and return the names of each one's values."""
        stride, value_names = _combinations(elements), []
        for element in elements:
            name, values = element.attribute(attribute), _value_names(element, prefix)
            if name in self._by_name:
                raise element.error(f"the variable {quote(name)} is declared twice")
            stride //= len(values)
            self._by_name[name] = Variable(
                name, Axis(f"{name} value", len(values), values, _hint(element)), role, stride
            )
            value_names.append(values)
        return value_names


def _is_observed(element: Element) -> bool:
    for name in element.attributes:
        if name not in ("vnameprev", "vnamecurr", "fullyobs"):
            raise element.error(unknown(name, ("vnamePrev", "vnameCurr", "fullyObs"), "attribute"))
    value = element.attribute("fullyObs", "false").lower()
    if value not in ("true", "false", "1", "0"):
        raise element.error(f"fullyObs must be true or false, but is {quote(value)}")
    return value in ("true", "1")


def _combinations(elements: list[Element]) -> int:
    return math.prod(map(_count, elements))


def _count(element: Element) -> int:
    values = element.one("ValueEnum", "NumValues")
    words = values.words()
    count = len(words) if values.is_a("ValueEnum") else parse_index(" ".join(words))
    if count is None and words and math.isnan(parse_number(words[0])):
        raise values.error(f"<{values.tag}> takes a count, but is {quote(' '.join(words))}; names go in <ValueEnum>")
    if not count:
        raise values.error(f"<{values.tag}> must give one value or more, but is {quote(' '.join(words))}")
    return count


def _value_names(element: Element, prefix: str) -> list[str]:
    values = element.optional("ValueEnum")
    if values is None:
        return [f"{prefix}{index}" for index in range(_count(element))]
    names = values.words()
    if (repeat := first_repeat(names)) is not None:
        raise values.error(f"the value {quote(names[repeat])} is declared twice")
    if "*" in names or "-" in names:
        raise values.error("'*' and '-' stand for all values, so they cannot name one")
    return names


def _hint(element: Element) -> str:
    """The likeliest reason why a value of this variable is unknown."""
    values = element.one("ValueEnum", "NumValues")
    if values.is_a("NumValues"):
        return f", because <NumValues> on line {values.line} numbers the values; to name them, use <ValueEnum>"
    if parse_index(" ".join(values.words())) is not None:
        return f", because <ValueEnum> on line {values.line} lists names; to give a count, use <NumValues>"
    return ""


def flat_names(values: list[list[str]]) -> list[str]:
    count = math.prod(map(len, values))
    characters = sum(count // len(names) * sum(map(len, names)) for names in values)
    sizes.check_size(characters, sizes.MODEL_BYTES, "characters in the names of the flat model")
    sizes.reserve(characters + count * (150 + len(values)), f"{count:,} names")
    names = list(map("-".join, itertools.product(*values)))
    # Values hold no spaces, so those always keep names apart.
    return names if first_repeat(names) is None else list(map(" ".join, itertools.product(*values)))
