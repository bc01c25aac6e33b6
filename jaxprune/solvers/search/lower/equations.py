"""The values of a closed controller by its linear equations, where sweeps would need thousands of turns.

Axis letters: K nodes, W the width of a face, P pairs of a node and a state.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxprune.arrays import Floats, Ints
from jaxprune.bellman.beliefs.space import BeliefSpace
from jaxprune.bellman.chain import Chain
from jaxprune.bellman.graph import Graph
from jaxprune.kernels.search.moves import DOOMED, FORBIDDEN
from jaxprune.model.pomdp import POMDP
from jaxprune.runtime import costs
from jaxprune.runtime.context import Context

PAIR_SECONDS = 1000 * costs.CELL  # to evaluate a node in a state


def at_least(
    model: POMDP, graph: Graph, keys: Ints, guess: Floats, discount: float, enough: float, context: Context, work: float
) -> Floats:
    """What `graph` is proven to earn [P] from the pairs with the ascending `keys` [P], node * S + state."""
    context.limits.reserve(1000 * len(keys))
    chain = Chain(model, graph, keys, poll=context.advance)
    known = np.zeros(len(chain.pairs))
    known[chain.first] = guess
    return chain.equations(discount, work).bounds(chain.rewards(model.signed_rewards), known, enough)[0][chain.first]


def by_equations(
    space: BeliefSpace, solve: Callable[..., Floats], discount: float,
    choices: Ints, links: Any, guess: Floats, enough: float, seconds: float,
) -> Floats:  # fmt: skip
    """As `Lower.evaluate`. `solve` is `at_least` for the model."""
    layout, model = space.layout, space.layout.model
    faces, actions = np.divmod(choices, layout.num_actions)
    space.reserve(8 * len(faces) * model.num_observations)
    successors = np.repeat(np.arange(len(faces))[:, None], model.num_observations, axis=1)
    rows, slots, observations = layout.possible(choices)
    successors[rows, observations] = links[rows, slots]
    real, vectors = layout.real[faces], np.zeros(guess.shape)
    keys = (model.num_states * np.arange(len(faces))[:, None] + layout.states[faces])[real]
    space.spend(PAIR_SECONDS * len(keys) + 100 * costs.CALL)
    known, work = np.where(guess > DOOMED, guess, 0.0)[real], max(seconds / costs.CELL, 2e3 * len(keys))
    found = solve(Graph.of(actions, successors), keys, known, discount, enough * (1 - discount), space.context, work)
    vectors[real] = np.maximum(found, FORBIDDEN)
    return vectors
