"""A policy graph in which a node may draw its action, and its successor, at random.

Axis letters: N nodes, A actions, Z observations, C choices (a node with one of its actions), L targets of one link.
"""

from dataclasses import dataclass

import numpy as np

from jaxprune.arrays import Floats, Ints
from jaxprune.model.sparse import SparseMatrix


@dataclass(frozen=True, eq=False)
class Graph:
    choices: SparseMatrix  # [N, A] the probability of each action; its cells are the choices
    targets: Ints  # [C, Z, L] the nodes that may follow a choice and an observation
    chances: Floats  # [C, Z, L] their probabilities; 0 pads a link with fewer targets

    @classmethod
    def of(cls, actions: Ints, successors: Ints | None, num_actions: int = 0) -> "Graph":
        """Nodes that take actions [N] and go on to successors [N, Z]. Without those, as in a last stage, no links."""
        size, num_actions = len(actions), num_actions or int(actions.max()) + 1
        targets = np.zeros((size, 0, 1), np.int64) if successors is None else successors[:, :, None]
        choices = SparseMatrix((size, num_actions), np.arange(size), actions.copy(), np.ones(size))
        return cls(choices, targets, np.broadcast_to(1.0, targets.shape))

    @property
    def size(self) -> int:
        return self.choices.shape[0]

    def expected(self, table: Floats, nodes: Ints, states: Ints) -> Floats:
        """The mean [n] of a table [A, S] over the actions of nodes [n], in states [n]."""
        owners, cells = self.choices.cells_in(nodes)
        terms = self.choices.values[cells] * table[self.choices.columns[cells], states[owners]]
        return np.bincount(owners, terms, len(nodes)).astype(float, copy=False)

    def rewards(self, table: Floats) -> Floats:
        """What each node earns in each state [N, S], by a table [A, S] that may hold -inf."""
        return np.add.reduceat(self.choices.values[:, None] * table[self.choices.columns], self.choices.starts[:-1])

    def follow(self, choices: Ints, observations: Ints) -> tuple[Ints, Ints, Floats]:
        """The ways on from choices [n] and observations [n]: whose [e] each is, its target [e] and its chance [e]."""
        chances = self.chances[choices, observations]
        owners, places = np.nonzero(chances)
        return owners, self.targets[choices[owners], observations[owners], places], chances[owners, places]
