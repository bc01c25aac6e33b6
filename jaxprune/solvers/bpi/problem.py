"""What every step of bounded policy iteration needs of the model: one step back, one step on, and the best plans.

A plan is an action with a successor for each observation. Axis letters: N nodes, S states, A actions,
Z observations, C choices, L beliefs.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jaxprune.arrays import Floats, Ints, spread
from jaxprune.bellman.chain import equations_everywhere
from jaxprune.bellman.dynamics import Dynamics
from jaxprune.bellman.equations import Equations
from jaxprune.bellman.graph import Graph
from jaxprune.kernels.bpi.pricing import SparseMoves, Tables, best_successors
from jaxprune.model.scale import penalised, reward_scale
from jaxprune.model.sparse import SparseMatrix
from jaxprune.policy.vectors import start_beliefs
from jaxprune.pruning.penalties.values import values_at
from jaxprune.runtime.backend import Backend, capacity
from jaxprune.runtime.context import Context

_PENALTY = 1e3  # times the value of the largest reward for ever: the most that a guess charges for a forbidden action
_OFFSET = 100  # times the range of the rewards
_ROUNDING = 1e-12  # of a value
_DENSE_SHARE = 0.02  # of the cells of the transitions, above which dense products are quicker
_DENSE_PAIRS = 300  # up to here a dense inverse is quicker than iterating from a good guess
_BELIEFS = 64  # that are priced together
_REMEMBERED_CELLS = 1 << 20
_PRICING_CELLS = 1 << 22
_SECONDS_PER_PRODUCT = 3e-10  # on NumPy
CALLS_AHEAD = 200  # a run repeats each kind of work at least so often


class Plans(NamedTuple):
    """The best plan of each action at each belief."""

    values: Floats  # [L, A]
    successors: Ints  # [L, A, Z]

    def best(self) -> tuple[Ints, Ints, Floats]:
        """The actions [L], successors [L, Z] and values [L] of the best of them."""
        rows, actions = np.arange(len(self.values)), self.values.argmax(1)
        return actions, self.successors[rows, actions], self.values[rows, actions]


class Problem:
    """Guesses use `soft_gains`, with mild penalties and no large offset. Checks use the model's own."""

    def __init__(self, dynamics: Dynamics, context: Context) -> None:
        self.dynamics, self.context, model = dynamics, context, dynamics.model
        self.model, largest, competing = model, reward_scale(model), model.gains[~penalised(model)]
        # A large constant in all rewards changes no decision, so it must not set the precision.
        offset = float(competing.max()) if 0 < _OFFSET * np.ptp(competing) < largest else 0.0
        self.reward_scale = float(np.ptp(competing)) if offset else largest
        self.value_scale = self.reward_scale / (1 - dynamics.contraction)
        self.rounding = _ROUNDING * largest / (1 - dynamics.contraction)
        self.soft_gains = np.maximum(model.gains - offset, -_PENALTY * self.value_scale)
        self.is_softened = bool((self.soft_gains != model.gains).any())
        self.starts = start_beliefs(model).toarray()  # [X, S]
        self.start_chances = np.array([start.probability for start in model.starts])
        cells = sum(len(moves.values) for moves in model.transitions)
        self.is_dense = cells >= _DENSE_SHARE * model.num_actions * model.num_states**2
        self._placed: dict[tuple[str, bool], Any] = {}
        self._arrivals: dict[tuple[int, bytes, bytes, bytes], SparseMatrix] = {}  # a step changes few nodes
        self._remembered = 0

    @cached_property
    def dense_moves(self) -> Floats:
        """[A, S, S']"""
        self.context.limits.reserve(16 * self.model.num_actions * self.model.num_states**2)
        return np.array([moves.toarray() for moves in self.model.transitions])

    def placed(self, name: str, backend: Backend) -> Any:
        """The attribute of that name, as `backend` holds it."""
        if (name, backend.compiled) not in self._placed:
            self._placed[name, backend.compiled] = backend.put(getattr(self, name))
        return self._placed[name, backend.compiled]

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

    def arrivals(self, action: int, targets: Ints, chances: Floats) -> SparseMatrix:
        """The probability [N, S'] of each next node in each next state, for one choice's links [Z, L]."""
        observations, places = np.nonzero(chances)
        targets, chances = targets[observations, places], chances[observations, places]
        key = action, observations.tobytes(), targets.tobytes(), chances.tobytes()
        if (found := self._arrivals.pop(key, None)) is None:
            seen = self.model.likelihoods[action].transposed
            links, cells = seen.cells_in(observations)
            shape, weights = (int(targets.max()) + 1, seen.shape[1]), chances[links] * seen.values[cells]
            found = SparseMatrix.from_cells(shape, targets[links], seen.columns[cells], weights)
            self._remembered += len(found.values) + 4 * len(targets)
        self._arrivals[key] = found  # now the most recently used
        while self._remembered > _REMEMBERED_CELLS:
            oldest = next(iter(self._arrivals))
            self._remembered -= len(self._arrivals.pop(oldest).values) + len(oldest[1]) // 2
        return found

    def step_back(self, graph: Graph, vectors: Floats, gains: Floats) -> Floats:
        """The values [n, S] of the nodes of `graph`, if its targets are worth `vectors` [N, S], which may hold -inf."""
        model, choices, values = self.model, graph.choices, np.zeros((graph.size, self.model.num_states))
        for action in np.flatnonzero(np.bincount(choices.columns)).tolist():
            own = np.flatnonzero(choices.columns == action)
            following = np.zeros((len(own), model.num_states))
            for row, choice in zip(following, own, strict=True):
                cells = self.arrivals(action, graph.targets[choice], graph.chances[choice])
                row += np.bincount(cells.columns, cells.values * vectors[cells.rows, cells.columns], len(row))
            barred, moves = np.isneginf(following), model.transitions[action]
            future = model.discount * moves.expect(np.where(barred, 0.0, following))
            if model.discount and barred.any():
                future[moves.expect(barred.astype(float)) > 0] = -np.inf
            values[choices.rows[own]] += choices.values[own, None] * (gains[action] + future)
        return values

    def best_plans(self, vectors: Floats, beliefs: Floats) -> Plans:
        """At beliefs [L, S] of any weight, with successors among the finite vectors [N, S]."""
        model, context, (_, observations, width) = self.model, self.context, self.tables.states.shape
        products = model.num_actions * observations * (width + 8) * (len(vectors) + 8) * len(beliefs)
        context.announce(CALLS_AHEAD * _SECONDS_PER_PRODUCT * products, _SECONDS_PER_PRODUCT * products)
        backend = context.backend
        nodes = capacity(len(vectors), 64) if backend.compiled else len(vectors)
        block = 1 << int(np.log2(np.clip(_PRICING_CELLS // (observations * (width + nodes)), 1, _BELIEFS)))
        context.limits.reserve(24 * observations * width * (nodes + block) + 8 * len(beliefs) * self._kinds.size)
        # A copy of the first node pads them, and loses every tie.
        columns = backend.put(np.ascontiguousarray(vectors[np.arange(nodes) * (np.arange(nodes) < len(vectors))].T))
        values = beliefs @ self.soft_gains.T
        successors = np.zeros((len(beliefs), model.num_actions, model.num_observations + 1), np.int64)
        with context.tally.timing("pricing"):
            for first in range(0, len(beliefs), block):
                context.advance()
                part = beliefs[first : first + block]
                padded = np.zeros((model.num_states, block if backend.compiled else len(part)))
                padded[:, : len(part)] = part.T
                future, best = backend.get(
                    backend.run(best_successors, self.placed("tables", backend), columns, padded)
                )
                values[first : first + block] += future.T[: len(part)]
                places = slice(first, first + block), np.arange(model.num_actions)[:, None], self._kinds
                successors[places] = np.where(best < len(vectors), best, 0).transpose(2, 0, 1)[: len(part)]
        return Plans(values, successors[:, :, :-1])

    def backups(self, vectors: Floats, beliefs: Floats) -> tuple[Graph, Floats]:
        """The distinct best plans at beliefs [L, S] as nodes, and their soft values [n, S]."""
        actions, successors, _ = self.best_plans(vectors, beliefs).best()
        distinct = list(
            {
                (action, links.tobytes()): at
                for at, (action, links) in enumerate(zip(actions, successors, strict=True))
            }.values()
        )
        actions, successors = actions[distinct], successors[distinct]
        plans = Graph.of(actions, successors, self.model.num_actions)
        if self.is_softened:
            return plans, self.step_back(plans, vectors, self.soft_gains)
        return plans, self.dynamics.follow(actions, successors, vectors)

    @cached_property
    def _kinds(self) -> Ints:
        """[A, Y] the observations that each action can produce, padded with Z."""
        return _padded(self.model.possible_observations, self.model.num_observations)

    @cached_property
    def tables(self) -> Tables:
        model = self.model
        by_observation = [likelihoods.transposed for likelihoods in model.likelihoods]
        shape = (*self._kinds.shape, max(1, *(int(np.diff(seen.starts).max()) for seen in by_observation)))
        self.context.limits.reserve(24 * int(np.prod(shape)))
        states, weights = np.zeros(shape, np.int32), np.zeros(shape)
        for action, (seen, possible) in enumerate(zip(by_observation, model.possible_observations, strict=True)):
            cells, places = seen.cells_in(possible)[1], spread(np.diff(seen.starts)[possible])
            states[action][places], weights[action][places] = seen.columns[cells], model.discount * seen.values[cells]
        if self.is_dense:
            return Tables(self.dense_moves, states, weights)
        parts = (_padded([getattr(moves, part) for moves in model.transitions], 0) for part in SparseMoves._fields)
        return Tables(SparseMoves(*parts), states, weights)


def _padded(rows: Any, filler: int) -> np.ndarray:
    width = max(1, *map(len, rows))
    return np.array([np.pad(row, (0, width - len(row)), constant_values=filler) for row in rows])
