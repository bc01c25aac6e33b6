"""A stochastic finite-state controller, as bounded policy iteration returns it.

Axis letters: N nodes, S states, A actions, Z observations.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxprune.arrays import Floats
from jaxprune.bellman.graph import Graph
from jaxprune.model.pomdp import POMDP
from jaxprune.policy.occupancy import typical_beliefs
from jaxprune.policy.vectors import Policy, best_at_start
from jaxprune.runtime.stats import Stats


class Improvement(NamedTuple):
    """The controller after one step that changed it."""

    seconds: float  # since the run began
    nodes: int
    value: float  # at the start belief; for a cost model, a cost


@dataclass(frozen=True, eq=False, repr=False)
class Controller:
    """A policy that needs no belief: in each node draw an action, observe, and draw the next node."""

    model: POMDP
    graph: Graph
    vectors: Floats  # [N, S] the exact value of each node, in reward sign
    status: str  # `converged` when no step gains any more, or else the limit that stopped the run
    stats: Stats
    history: tuple[Improvement, ...]
    seconds: float

    @property
    def start(self) -> int:
        """The node to begin in. If the start has a fully observed part, that of the likeliest one."""
        return self.starts[0]

    @cached_property
    def starts(self) -> tuple[int, ...]:
        """The node to begin in for each of `model.starts`."""
        return tuple(best_at_start(self.model, self.likeliest)[0].tolist())

    @cached_property
    def value(self) -> float:
        """The exact value at the start belief. For a cost model it is a cost."""
        return self.model.sign * best_at_start(self.model, self.likeliest)[1] + 0.0

    @cached_property
    def action_probabilities(self) -> Floats:
        """[N, A] of each action, given the node."""
        return self.graph.choices.toarray()

    @cached_property
    def successor_probabilities(self) -> Floats:
        """[N, A, Z, N] of each next node, given node, action and observation. An action never taken stays put."""
        graph, nodes = self.graph, np.arange(self.graph.size)
        table = np.zeros((graph.size, self.model.num_actions, self.model.num_observations, graph.size))
        table[nodes, :, :, nodes] = 1.0
        table[graph.choices.rows, graph.choices.columns] = 0.0
        choices, observations, _ = cells = np.nonzero(graph.chances)
        places = graph.choices.rows[choices], graph.choices.columns[choices], observations, graph.targets[cells]
        np.add.at(table, places, graph.chances[cells])
        return table

    @cached_property
    def node_beliefs(self) -> Floats:
        """[N, S] the average belief in each node, by discounted visits. It is zero for a node that is never reached."""
        return typical_beliefs(self.model, self.likeliest, self.graph)

    @cached_property
    def likeliest(self) -> Policy:
        """The vectors, each with the likeliest action of its node."""
        return Policy(self.vectors, self.action_probabilities.argmax(1))

    def __repr__(self) -> str:
        kind = "cost" if self.model.cost else "value"
        return f"Controller(status={self.status!r}, {kind}={self.value:.6g}, nodes={self.graph.size})"
