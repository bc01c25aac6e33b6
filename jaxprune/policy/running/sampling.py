"""Random draws for many episodes at once: the model's states and observations, and a stochastic controller's steps."""

from collections.abc import Sequence

import numpy as np

from jaxprune.arrays import Floats, Ints
from jaxprune.bellman.graph import Graph
from jaxprune.model.pomdp import POMDP
from jaxprune.model.sparse import SparseMatrix


class Sampler:
    def __init__(self, seed: int) -> None:
        self._rng = np.random.default_rng(seed)
        self._edges: dict[int, tuple[SparseMatrix, Floats]] = {}  # by the identity of a matrix, which this keeps alive

    def start(self, model: POMDP, episodes: int) -> Ints:
        """The first states [n]."""
        edges = np.cumsum(model.start)
        return np.searchsorted(edges, edges[-1] * self._rng.random(episodes), side="right")

    def components(self, weights: Floats, episodes: int) -> Ints:
        """Which policy [n] of a mixture each episode runs."""
        return (
            np.zeros(episodes, np.int64) if len(weights) == 1 else self._rng.choice(len(weights), episodes, p=weights)
        )

    def step(self, model: POMDP, states: Ints, actions: Ints) -> tuple[Ints, Ints]:
        """The next states [n] and the observations [n]. Where a forbidden action has no row, the state stays."""
        states = self._columns(model.transitions, actions, states, states)
        return states, self._columns(model.likelihoods, actions, states, np.zeros_like(states))

    def choices(self, graph: Graph, nodes: Ints) -> Ints:
        """The choice [n] that each of nodes [n] makes."""
        return self._cells(graph.choices, nodes, self._rng.random(len(nodes)))

    def targets(self, graph: Graph, choices: Ints, observations: Ints) -> Ints:
        """The next nodes [n]."""
        edges = graph.chances[choices, observations].cumsum(1)
        places = (edges > edges[:, -1:] * self._rng.random((len(edges), 1))).argmax(1)
        return graph.targets[choices, observations, places]

    def _columns(self, matrices: Sequence[SparseMatrix], actions: Ints, rows: Ints, otherwise: Ints) -> Ints:
        columns, uniform = otherwise.copy(), self._rng.random(len(rows))
        for action in np.flatnonzero(np.bincount(actions)).tolist():
            matrix, own = matrices[action], np.flatnonzero(actions == action)
            own = own[matrix.starts[rows[own]] < matrix.starts[rows[own] + 1]]
            columns[own] = matrix.columns[self._cells(matrix, rows[own], uniform[own])]
        return columns

    def _cells(self, matrix: SparseMatrix, rows: Ints, uniform: Floats) -> Ints:
        if id(matrix) not in self._edges:
            self._edges[id(matrix)] = matrix, np.concatenate([[0.0], np.cumsum(matrix.values)])
        edges, first, end = self._edges[id(matrix)][1], matrix.starts[rows], matrix.starts[rows + 1]
        cells = np.searchsorted(edges, edges[first] + (edges[end] - edges[first]) * uniform, side="right") - 1
        return np.minimum(cells, end - 1)
