"""What every step of bounded policy iteration needs of the model: values, and the best plans at beliefs.

A plan is an action with a successor for each observation. Axis letters: N nodes, S states, A actions,
Z observations, C choices, L beliefs.
"""

from typing import NamedTuple

import numpy as np

from jaxprune.arrays import Floats, Ints
from jaxprune.bellman.beliefs.backup import belief_backup
from jaxprune.bellman.chain import equations_everywhere
from jaxprune.bellman.dynamics import Dynamics
from jaxprune.bellman.equations import Equations
from jaxprune.bellman.graph import Graph
from jaxprune.model.pomdp import with_signed_rewards
from jaxprune.model.scale import RELATIVE_TOLERANCE, SUM_ROUNDING, penalised, reward_scale
from jaxprune.policy.vectors import start_beliefs
from jaxprune.pruning.penalties.values import values_at
from jaxprune.runtime.context import Context

_PENALTY = 1e3  # times the value of the largest reward for ever: the most that a guess charges for a forbidden action
_OFFSET = 100  # times the range of the rewards
_DENSE_PAIRS = 300  # up to here a dense inverse is quicker than iterating from a good guess


class Plans(NamedTuple):
    """The best plan of each action at each belief."""

    values: Floats  # [L, A]
    successors: Ints  # [L, A, Z]

    def best(self) -> tuple[Ints, Ints, Floats]:
        """The actions [L], successors [L, Z] and values [L] of the best of them."""
        rows, actions = np.arange(len(self.values)), self.values.argmax(1)
        return actions, self.successors[rows, actions], self.values[rows, actions]


class Problem:
    """Guesses use `clipped_rewards`, with mild penalties and no large offset. Checks use the model's own."""

    def __init__(self, dynamics: Dynamics, context: Context) -> None:
        self.dynamics, self.context, model = dynamics, context, dynamics.model
        self.model, largest, competing = model, reward_scale(model), model.signed_rewards[~penalised(model)]
        # A large constant in all rewards changes no decision, so it must not set the precision.
        offset = float(competing.max()) if 0 < _OFFSET * np.ptp(competing) < largest else 0.0
        self.reward_scale = float(np.ptp(competing)) if offset else largest
        self.value_scale = self.reward_scale / (1 - dynamics.contraction)
        self.tolerance = RELATIVE_TOLERANCE * self.value_scale  # a smaller gain is no reason to change anything
        self.rounding = SUM_ROUNDING * largest / (1 - dynamics.contraction)
        self.clipped_rewards = np.maximum(model.signed_rewards - offset, -_PENALTY * self.value_scale)
        self.is_clipped = bool((self.clipped_rewards != model.signed_rewards).any())
        self.starts = start_beliefs(model).toarray()  # [X, S]
        self.start_chances = np.array([start.probability for start in model.starts])
        self._clipped = (
            Dynamics(with_signed_rewards(model, self.clipped_rewards), context.limits) if self.is_clipped else dynamics
        )

    def at_start(self, vectors: Floats) -> tuple[Ints, float]:
        """The best node [X] for each start, and their value together."""
        values = values_at(self.starts, vectors)
        return values.argmax(1), float(self.start_chances @ values.max(1))

    def equations(self, graph: Graph, polls: bool = True) -> Equations:
        """Of all the nodes in all states. `polls=False` lets no limit stop them."""
        model, context, actions = self.model, self.context, graph.choices.columns.tolist()
        if polls:
            cells = sum(16 * len(model.likelihoods[a].values) + len(model.transitions[a].values) for a in actions)
            context.limits.reserve(10 * cells + 400 * graph.size * model.num_states)
        with context.tally.timing("evaluation"):
            poll = context.advance if polls else lambda: None
            return equations_everywhere(model, graph, poll, dense_pairs=_DENSE_PAIRS)

    def values(self, equations: Equations, rewards: Floats, guess: Floats, precision: float = 0.0) -> Floats:
        """[N, S] for rewards [N, S], to a relative `precision`."""
        enough = precision and precision * float(np.linalg.norm(rewards))
        with self.context.tally.timing("evaluation"):
            return equations.values(rewards.ravel(), guess.ravel(), enough).reshape(rewards.shape)

    def checked_values(self, node: Graph, vectors: Floats) -> Floats:
        """The values [S] of one node in the model itself, if its targets are worth `vectors` [N, S]."""
        chances = node.chances[..., None]
        following = (chances * np.where(chances > 0, vectors[node.targets], 0.0)).sum(2)  # [C, Z, S]
        links = np.arange(following[..., 0].size).reshape(following.shape[:2])
        return node.choices.values @ self.dynamics.follow(node.choices.columns, links, np.concatenate(following))

    def best_plans(self, vectors: Floats, beliefs: Floats) -> Plans:
        """At beliefs [L, S] of any weight, with successors among the finite vectors [N, S]."""
        with self.context.tally.timing("pricing"):
            futures, successors = belief_backup(self._clipped.model, self.context).look_ahead(vectors, beliefs)
        return Plans(futures + beliefs @ self.clipped_rewards.T, successors)

    def backups(self, vectors: Floats, beliefs: Floats) -> tuple[Graph, Floats]:
        """The distinct best plans at beliefs [L, S] as nodes, and their clipped values [n, S]."""
        plans = np.unique(np.column_stack(self.best_plans(vectors, beliefs).best()[:2]), axis=0)
        actions, successors = plans[:, 0], plans[:, 1:]
        return Graph.of(actions, successors, self.model.num_actions), self._clipped.follow(actions, successors, vectors)
