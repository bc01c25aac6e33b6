"""A model from the text of a `.POMDP` file, or of its MDP form, which has no observations."""

import re

import numpy as np

from jaxprune.errors import InputError
from jaxprune.formats import sizes
from jaxprune.formats.files import at_line
from jaxprune.formats.models.axes import NO_OBSERVATIONS
from jaxprune.formats.models.forbidden import RewardNotation
from jaxprune.formats.models.pomdp.preamble import Preamble
from jaxprune.formats.models.pomdp.statements import Entries
from jaxprune.formats.models.pomdp.tokens import Tokens
from jaxprune.formats.models.tables import Outcomes, matrices_of
from jaxprune.model.pomdp import POMDP
from jaxprune.model.probabilities import RowError
from jaxprune.model.sparse import SparseMatrix

FULLY_OBSERVED = "there is no 'observations:' statement, so this is an MDP and the agent sees the state"


def parse_pomdp(text: str, normalize: bool, has_discount: bool) -> tuple[POMDP, list[str]]:
    """The model, and what had to be assumed. The caller may have a discount of its own."""
    tokens = Tokens(text)
    try:
        statements = tokens.statements()
    except InputError:
        _refuse_several_agents(text)
        raise
    preamble = Preamble(tokens, statements)
    actions, states, observations = preamble.actions, preamble.states, preamble.observations
    is_mdp = observations is NO_OBSERVATIONS
    start = np.full(states.count, 1 / states.count) if preamble.start is None else preamble.start
    tables = {"transitions": Entries("T", tokens, statements["T"], [actions, states, states], start)}
    if not is_mdp:
        tables["observations"] = Entries("O", tokens, statements["O"], [actions, states, observations], start)
    spelling = RewardNotation.of(text, preamble.cost)
    rewards = Entries("R", tokens, statements["R"], [actions, states, states, observations], start, spelling).rules

    assumptions = [FULLY_OBSERVED] if is_mdp else []
    if preamble.discount is None and not has_discount:
        assumptions.append("there is no 'discount:' statement, so the discount is 1")
    if not len(statements["R"].heads):
        assumptions.append("there is no 'R:' statement, so every reward is 0")

    transitions = matrices_of(tables["transitions"].rules, sizes.TABLE_CELLS, "transition probabilities")
    if is_mdp:
        likelihoods = [SparseMatrix.identity(states.count)] * actions.count
    else:
        likelihoods = matrices_of(tables["observations"].rules, sizes.OBSERVATION_CELLS, "observation probabilities")
    outcomes = Outcomes(transitions, likelihoods, normalize)
    try:
        model = POMDP(
            transitions,
            None if is_mdp else likelihoods,
            outcomes.mean(rewards.at, rewards.depends_on(2), rewards.depends_on(3)),
            1.0 if preamble.discount is None else preamble.discount,
            start,
            preamble.cost,
            state_names=states.names,
            action_names=actions.names,
            observation_names=observations.names,
            normalize=normalize,
        )
    except RowError as error:
        position = tables[error.table].position(error.row) if error.table in tables else preamble.start_position
        raise error if position is None else tokens.error(position, error) from None
    return model, assumptions


def _refuse_several_agents(text: str) -> None:
    if match := re.search(r"(?im)^[ \t]*agents\s*:", text):
        raise at_line(
            text.count("\n", 0, match.start()) + 1,
            "'agents:' makes this a Dec-POMDP (.dpomdp) file, a model of several agents that each see only their own "
            "observations; jaxprune solves POMDPs, which have one agent",
        ) from None
