"""A model from the text of a `.POMDP` file."""

import numpy as np

from jaxprune.formats.models.pomdp.preamble import Preamble
from jaxprune.formats.models.pomdp.statements import Table
from jaxprune.formats.models.pomdp.tokens import Tokens
from jaxprune.formats.models.tables import expected_rewards, split_transitions
from jaxprune.model.pomdp import POMDP
from jaxprune.model.probabilities import RowError


def parse_pomdp(text: str, normalize: bool, discount: float | None) -> tuple[POMDP, list[str]]:
    """The model, and what had to be assumed. `discount` overrides the file's."""
    tokens = Tokens(text)
    statements = tokens.statements()
    preamble = Preamble(tokens, statements)
    actions, states, observations = preamble.actions, preamble.states, preamble.observations
    start = np.full(states.count, 1 / states.count) if preamble.start is None else preamble.start
    moves = Table("T", tokens, statements["T"], [actions, states, states], start)
    sights = Table("O", tokens, statements["O"], [actions, states, observations], start)
    rewards = Table("R", tokens, statements["R"], [actions, states, states, observations], start).rules

    assumptions = []
    discount = preamble.discount if discount is None else discount
    if discount is None:
        assumptions.append("there is no 'discount:' statement, so the discount is 1")
    if not len(statements["R"].heads):
        assumptions.append("there is no 'R:' statement, so every reward is 0")
    try:
        model = POMDP(
            split_transitions(*moves.rules.nonzero("transition probabilities"), actions.count, states.count),
            sights.rules.dense(),
            np.zeros((actions.count, states.count)),
            1.0 if discount is None else discount,
            start,
            preamble.cost,
            state_names=states.names,
            action_names=actions.names,
            observation_names=observations.names,
            normalize=normalize,
        )
    except RowError as error:
        table = {"transitions": moves, "observations": sights}.get(error.table)
        position = table.position(error.row) if table else preamble.start_position
        raise error if position is None else tokens.error(position, error) from None
    # Rewards are averaged over probabilities that have been checked and, if asked, rescaled.
    model.rewards = expected_rewards(model, rewards.at, rewards.depends_on(2), rewards.depends_on(3))
    return model, assumptions
