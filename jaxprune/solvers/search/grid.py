"""Point-based backups at given beliefs over all the states."""

import numpy as np

from jaxprune.arrays import Floats
from jaxprune.bellman.dynamics import Dynamics
from jaxprune.kernels.search.moves import DOOMED, FORBIDDEN
from jaxprune.policy.vectors import Policy
from jaxprune.runtime.context import Context
from jaxprune.solvers.search.batches.launcher import Launcher
from jaxprune.solvers.search.batches.layout import Layout
from jaxprune.solvers.search.lower.vectors import Lower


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
