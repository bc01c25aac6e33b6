"""A flat model from a POMDPX file."""

import numpy as np

from jaxprune.arrays import Floats, Ints
from jaxprune.errors import InputError
from jaxprune.formats.markup import Element, parse_xml
from jaxprune.formats.models.pomdpx.entries import read_rules
from jaxprune.formats.models.pomdpx.factors import multiply
from jaxprune.formats.models.pomdpx.variables import ACTION, AFTER, BEFORE, OBSERVATION, Variable, Variables
from jaxprune.formats.models.rules import Rules
from jaxprune.formats.models.tables import expected_rewards, split_transitions
from jaxprune.formats.numbers import parse_number
from jaxprune.model.names import quote
from jaxprune.model.pomdp import POMDP
from jaxprune.model.sparse import SparseMatrix

_SECTIONS = ("Discount", "Variable", "InitialStateBelief", "StateTransitionFunction", "ObsFunction", "RewardFunction")


def parse_pomdpx(data: bytes, normalize: bool, discount: float | None) -> tuple[POMDP, list[str]]:
    """The model, and what had to be assumed. `discount` overrides the file's."""
    root = parse_xml(data, "pomdpx", "a POMDPX model").only("Description", *_SECTIONS)
    variables = Variables(root.one("Variable"))
    assumptions = []
    if (element := root.optional("Discount")) is not None:
        written = _discount(element)
        discount = written if discount is None else discount
    elif discount is None:
        discount = 1.0
        assumptions.append("there is no <Discount>, so the discount is 1")

    start = _start(root, variables, normalize)
    if (possible := start.reshape(variables.num_observed, -1).any(axis=1).sum()) > 1:
        assumptions.append(
            f"the fully observed variables can start with {possible} different values, and a flat model reveals them "
            "only after the first action; the value at its start belief is that of an agent who is not told"
        )
    model = POMDP(
        _transitions(root, variables, normalize),
        _observations(root, variables, normalize),
        np.zeros((variables.num_actions, variables.num_states)),
        discount,
        start,
        state_names=variables.state_names,
        action_names=variables.action_names,
        observation_names=variables.observation_names,
    )
    model.rewards = _rewards(root.one("RewardFunction"), variables, model)
    return model, assumptions


def _discount(element: Element) -> float:
    written = " ".join(element.words())
    if not 0 <= (discount := parse_number(written)) <= 1:
        raise element.error(f"the discount must be a number from 0 to 1, but is {quote(written)}")
    return discount


def _start(root: Element, variables: Variables, normalize: bool) -> Floats:
    if variables.num_observed == variables.num_states and root.optional("InitialStateBelief") is None:
        return np.full(variables.num_states, 1 / variables.num_states)
    cells, chances = multiply(root.one("InitialStateBelief"), variables, BEFORE, {}, normalize)
    return np.bincount(cells[BEFORE], chances, variables.num_states).astype(np.float64)


def _every_row(variables: Variables, state: str) -> dict[str, Ints]:
    actions, states = np.divmod(np.arange(variables.num_actions * variables.num_states), variables.num_states)
    return {ACTION: actions, state: states}


def _transitions(root: Element, variables: Variables, normalize: bool) -> list[SparseMatrix]:
    section, states = root.one("StateTransitionFunction"), variables.num_states
    cells, chances = multiply(section, variables, AFTER, _every_row(variables, BEFORE), normalize)
    flat = (cells[ACTION] * states + cells[BEFORE]) * states + cells[AFTER]
    order = np.argsort(flat, kind="stable")
    order = order[chances[order] != 0]  # a product can underflow
    return split_transitions(flat[order], chances[order], variables.num_actions, states)


def _observations(root: Element, variables: Variables, normalize: bool) -> Floats:
    section = root.one("ObsFunction") if variables.having(OBSERVATION) else Element("ObsFunction", {}, root.line)
    cells, chances = multiply(section, variables, OBSERVATION, _every_row(variables, AFTER), normalize)
    observed = cells[AFTER] // (variables.num_states // variables.num_observed)
    table = np.zeros((variables.num_actions, variables.num_states, len(variables.observation_names)))
    table[cells[ACTION], cells[AFTER], observed * variables.num_sensed + cells[OBSERVATION]] = chances
    return table


def _rewards(section: Element, variables: Variables, model: POMDP) -> Floats:
    """The sum [A, S] of the expected values of the terms."""
    total = np.zeros((model.num_actions, model.num_states))
    with np.errstate(over="ignore", invalid="ignore"):
        for element in section.only("Func").children:
            element.only("Var", "Parent", "Parameter")
            parents = variables.named_in(element.one("Parent"), [ACTION, BEFORE, AFTER, OBSERVATION])
            total += _term(read_rules(element.one("Parameter"), parents, probabilities=False), parents, model)
    if not np.isfinite(total).all():
        raise InputError("the rewards are too large: their sum overflows")
    total.flags.writeable = False
    return total


def _term(rules: Rules, parents: list[Variable], model: POMDP) -> Floats:
    def reward(action: Ints | int, before: Ints, after: Ints | int, observation: Ints | int) -> Floats:
        cells = {ACTION: action, BEFORE: before, AFTER: after, OBSERVATION: observation}
        return rules.at(*(parent.value_in(cells) for parent in parents))

    roles = {parent.role for parent in parents}
    if AFTER in roles or OBSERVATION in roles:
        return expected_rewards(model, reward, AFTER in roles, OBSERVATION in roles)
    return reward(np.arange(model.num_actions)[:, None], np.arange(model.num_states), 0, 0)
