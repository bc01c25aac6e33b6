"""A policy graph in which a node may draw its action, and its successor, at random.

Axis letters: N nodes, A actions, Z observations, C choices (a node with one of its actions), L targets of one link.
"""

from dataclasses import dataclass

import numpy as np

from jaxprune.arrays import Floats, Ints
from jaxprune.model.sparse import SparseMatrix
from jaxprune.policy.vectors import Policy


@dataclass(frozen=True, eq=False)
class Graph:
    choices: SparseMatrix  # [N, A] the probability of each action; its cells are the choices
    targets: Ints  # [C, Z, L] the nodes that may follow a choice and an observation
    chances: Floats  # [C, Z, L] their probabilities; 0 pads a link with fewer targets

    @classmethod
    def of(cls, policy: Policy) -> "Graph":
        """The graph of a policy. One without successors, such as a last stage, has no links."""
        size, num_actions = len(policy.actions), int(policy.actions.max()) + 1
        targets = np.zeros((size, 0, 1), np.int64) if policy.successors is None else policy.successors[:, :, None]
        choices = SparseMatrix((size, num_actions), np.arange(size), policy.actions.copy(), np.ones(size))
        return cls(choices, targets, np.broadcast_to(1.0, targets.shape))

    @property
    def size(self) -> int:
        return self.choices.shape[0]

    def follow(self, choices: Ints, observations: Ints) -> tuple[Ints, Ints, Floats]:
        """The ways on from choices [n] and observations [n]: whose [e] each is, its target [e] and its chance [e]."""
        chances = self.chances[choices, observations]
        owners, places = np.nonzero(chances)
        return owners, self.targets[choices[owners], observations[owners], places], chances[owners, places]
