"""Point-based backups at given beliefs over all the states, and beliefs to make them at."""

from collections import deque

import numpy as np

from jaxprune.arrays import Floats
from jaxprune.kernels.search.moves import DOOMED, FORBIDDEN
from jaxprune.model.dynamics import Dynamics
from jaxprune.model.pomdp import POMDP
from jaxprune.policy.vectors import Policy
from jaxprune.pruning.context import Context
from jaxprune.solvers.search.batches.launcher import Launcher
from jaxprune.solvers.search.batches.layout import Layout
from jaxprune.solvers.search.lower.vectors import Lower

_SAME_DIGITS = 9


class GridBackups:
    """For any discount."""

    def __init__(self, dynamics: Dynamics, context: Context) -> None:
        layout = Layout(dynamics.model, [np.arange(dynamics.model.num_states)], context.limits)
        self._lower = Lower(Launcher(layout, context), dynamics)
        self._lower.precision = np.float64

    def backup(self, vectors: Floats, beliefs: Floats) -> Policy:
        """The best backup of `vectors` [K, S] at each of `beliefs` [B, S]. Its successors number `vectors`."""
        lower, layout = self._lower, self._lower.layout
        lower.start_over(np.maximum(vectors, FORBIDDEN))
        every = np.ones((len(beliefs), layout.num_actions), bool)
        actions, links, _ = lower.look_ahead(beliefs, np.zeros(len(beliefs), np.int64), every)
        backed = lower.follow(actions, links)
        successors = np.zeros((len(beliefs), layout.model.num_observations), np.int64)
        rows, slots, observations = layout.possible(actions)
        successors[rows, observations] = links[rows, slots]
        return Policy(np.where(backed < DOOMED, -np.inf, backed), actions, successors)


def reached_beliefs(model: POMDP, count: int, context: Context, *, seeds: Floats | None = None) -> Floats:
    """At most `count` different beliefs [n, S], breadth first from `seeds` [k, S] or else the start belief."""
    found = {seed.round(_SAME_DIGITS).tobytes(): seed for seed in ([model.start] if seeds is None else seeds[:count])}
    waiting = deque(found.values())
    while waiting and len(found) < count:
        belief = waiting.popleft()
        for action in np.flatnonzero(model.allowed[:, belief > 0].all(1)):
            moved, likelihoods = model.transitions[action].advance(belief[None])[0], model.likelihoods[action]
            for observation in np.flatnonzero(likelihoods.advance(moved[None])[0]):
                context.advance()
                joint = moved * likelihoods.column(observation)
                after = joint / joint.sum()
                if len(found) < count and found.setdefault(after.round(_SAME_DIGITS).tobytes(), after) is after:
                    context.limits.reserve(3 * after.nbytes)
                    waiting.append(after)
    return np.array(list(found.values()))
