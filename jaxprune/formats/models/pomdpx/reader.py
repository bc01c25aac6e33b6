"""A model from a POMDPX file. Its states are numbered flat, and the fully observed variables become `visible`."""

from collections.abc import Iterable

import numpy as np

from jaxprune.arrays import Floats, Mask, frozen
from jaxprune.formats import sizes
from jaxprune.formats.markup import Element, parse_xml
from jaxprune.formats.models.forbidden import RewardNotation
from jaxprune.formats.models.pomdpx.factors import multiply
from jaxprune.formats.models.pomdpx.rewards import Rewards
from jaxprune.formats.models.pomdpx.streaming import without_runs
from jaxprune.formats.models.pomdpx.variables import ACTION, AFTER, BEFORE, OBSERVATION, Variables
from jaxprune.formats.models.tables import Outcomes, split_actions
from jaxprune.formats.numbers import parse_discount
from jaxprune.model.pomdp import POMDP
from jaxprune.model.sparse import SparseMatrix

_SECTIONS = ("Discount", "Variable", "InitialStateBelief", "StateTransitionFunction", "ObsFunction", "RewardFunction")
_TERMINAL = "TerminalStateRewardFunction"


def parse_pomdpx(blocks: Iterable[bytes], normalize: bool, has_discount: bool) -> tuple[POMDP, list[str]]:
    """The model, and what had to be assumed. The caller may have a discount of its own."""
    data, runs = without_runs(blocks)
    sizes.reserve(len(data) * (3 if data.isascii() else 8), f"its {len(data) >> 20:,} MB of text")
    root = parse_xml(data, "pomdpx", "a POMDPX model", runs).only("Description", *_SECTIONS, _TERMINAL)
    variables = Variables(root.one("Variable"))
    element = root.optional("Discount")
    assumptions = ["there is no <Discount>, so the discount is 1"] * (element is None and not has_discount)
    discount = 1.0 if element is None else parse_discount(element.words(), element.error)
    assumptions += variables.assumptions
    start = _start(root, variables, normalize)
    spelling = RewardNotation.of("\n".join(root.comments), cost=False)
    rewards = Rewards(root.one("RewardFunction"), variables, [ACTION, BEFORE, AFTER, OBSERVATION], spelling)
    forbidden = rewards.forbidden()
    transitions = _transitions(root, variables, normalize, forbidden)
    likelihoods = _likelihoods(root, variables, normalize, forbidden)
    model = POMDP(
        transitions,
        likelihoods,
        rewards.expected(Outcomes(transitions, likelihoods)),
        discount,
        start,
        state_names=variables.state_names,
        action_names=variables.action_names,
        observation_names=variables.observation_names,
        visible=np.arange(variables.num_states) // variables.num_hidden,
    )
    if model.visible is not None:
        model.visible_names = tuple(variables.observed_names)
    if variables.has_terminal_rewards or root.optional(_TERMINAL) is not None:
        model.terminal_rewards = frozen(Rewards(root.one(_TERMINAL), variables, [BEFORE, AFTER], spelling).of_states())
        assumptions.append(
            f"the <{_TERMINAL}> is paid only after the last step of a solve with a horizon; "
            "without one it is never paid, as in SARSOP"
        )
    return model, assumptions


def _start(root: Element, variables: Variables, normalize: bool) -> Floats:
    if variables.num_hidden == 1 and root.optional("InitialStateBelief") is None:
        return np.full(variables.num_states, 1 / variables.num_states)
    _, states, chances = multiply(root.one("InitialStateBelief"), variables, BEFORE, [], normalize)
    return np.bincount(states, chances, variables.num_states).astype(np.float64)


def _transitions(root: Element, variables: Variables, normalize: bool, forbidden: Mask | None) -> list[SparseMatrix]:
    cells = multiply(root.one("StateTransitionFunction"), variables, AFTER, [ACTION, BEFORE], normalize, forbidden)
    return split_actions(*cells, variables.num_actions, (variables.num_states,) * 2)


def _likelihoods(root: Element, variables: Variables, normalize: bool, forbidden: Mask | None) -> list[SparseMatrix]:
    section = root.one("ObsFunction") if variables.having(OBSERVATION) else Element("ObsFunction", {}, root.line)
    # The model checks that the rows which are left empty can really never be needed.
    excused = None if forbidden is None else np.broadcast_to(forbidden.any(axis=1, keepdims=True), forbidden.shape)
    places, sensed, chances = multiply(section, variables, OBSERVATION, [ACTION, AFTER], normalize, excused)
    if variables.num_observed > 1:
        revealed = np.arange(variables.num_states) // variables.num_hidden * variables.num_sensed
        sensed += np.tile(revealed, variables.num_actions)[places]
    return split_actions(
        places, sensed, chances, variables.num_actions, (len(variables.state_names), len(variables.observation_names))
    )
