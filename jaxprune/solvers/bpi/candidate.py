"""A controller that is being tried, with approximate values, and the moves that reshape it for the start belief.

The visits of a node are the belief that it really serves, so they say which plan it should have, which new node would
be used, and which node would be missed least. Axis letters: N nodes, S states, Z observations, M flows.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxprune.arrays import Floats, Ints
from jaxprune.bellman import forward
from jaxprune.bellman.graph import Graph
from jaxprune.model.sparse import SparseMatrix
from jaxprune.solvers.bpi.editing import joined, replaced, restricted, selected
from jaxprune.solvers.bpi.problem import Problem

_PRECISION = 1e-6
_NOISE = 1e-7  # of all visits: fewer than this are error
_SPREAD = 1e-6  # of a node's visits, spread over all states, so that unused links also lead somewhere sensible
_TRIALS = 4
_PLANNED_FLOWS = 192


class Flows(NamedTuple):
    """The mass that passes along each link in use, and then that of each start."""

    choices: Ints  # [M - X]
    observations: Ints  # [M - X]
    mass: SparseMatrix  # [M, S]
    values: Floats  # [M, N] of each node there
    shares: Floats  # [M, N] how much of it goes to each node now


class Candidate:
    """`values` [N, S] and `visits` [N, S] are first guesses. The run begins in the best node of `values`."""

    def __init__(self, problem: Problem, graph: Graph, values: Floats, visits: Floats | None = None) -> None:
        self.problem, self.graph, self._equations = problem, graph, problem.equations(graph)
        self.values = problem.values(self._equations, graph.rewards(problem.clipped_rewards), values, _PRECISION)
        self.starts, self.value = problem.at_start(self.values)
        self._guessed_visits = np.zeros(values.shape) if visits is None else visits

    @cached_property
    def visits(self) -> Floats:
        problem, start = self.problem, np.zeros(self.values.shape)
        np.add.at(start, self.starts, problem.start_chances[:, None] * problem.starts)
        with problem.context.tally.timing("evaluation"):
            enough = _PRECISION * float(np.linalg.norm(start))
            visits = self._equations.visits(start.ravel(), self._guessed_visits.ravel(), enough).reshape(start.shape)
        return np.where(visits > _NOISE * visits.max(), visits, 0.0)

    @cached_property
    def flows(self) -> Flows:
        problem, graph, choices = self.problem, self.graph, self.graph.choices
        chosen = problem.model.discount * choices.values[:, None] * self.visits[choices.rows]
        sources, observations, mass = forward.successors(
            problem.model, choices.columns, SparseMatrix.from_dense(chosen)
        )
        starts = SparseMatrix.from_dense(problem.start_chances[:, None] * problem.starts)
        mass = SparseMatrix(
            (len(mass) + len(starts), mass.shape[1]),
            np.append(mass.rows, len(mass) + starts.rows),
            np.append(mass.columns, starts.columns),
            np.append(mass.values, starts.values),
        )
        shares = np.zeros((len(mass), graph.size))
        links, targets, chances = graph.follow(sources, observations)
        np.add.at(shares, (links, targets), chances)
        shares[len(sources) + np.arange(len(starts)), self.starts] = 1.0
        return Flows(sources, observations, mass, mass @ self.values.T, shares)

    def escaped(self, most: int, rng: np.random.Generator) -> "Candidate":
        """Out of a local optimum: add nodes, let the others use them, and come back to `most`. It may be worse."""
        count = int(rng.integers(2, max(8, min(most, 4 * self.graph.size) // 7)))
        larger = self.grown(count, rng).replanned(1, rng).grown(count, rng).replanned(2, rng)
        if larger.graph.size <= most:
            return larger
        return larger.shrunk(most, rng if rng.random() < 0.5 else None).replanned(3, rng)

    def replanned(self, rounds: int, rng: np.random.Generator) -> "Candidate":
        """With the best plan for its visits in each node, as far as that raises the value at the start."""
        candidate, problem = self, self.problem
        for _ in range(rounds):
            visits = candidate.visits
            used = np.flatnonzero(visits.any(1))
            beliefs = visits[used] + _SPREAD * visits[used].mean(1, keepdims=True)
            actions, successors, values = problem.best_plans(candidate.values, beliefs).best()
            ahead = candidate._equations.ahead(candidate.values.ravel()).reshape(visits.shape)
            now = (candidate.graph.rewards(problem.clipped_rewards) + ahead)[used]
            gains = values - (beliefs * now).sum(1)
            chosen = np.flatnonzero(gains > problem.tolerance / len(used))
            for _ in range(_TRIALS if len(chosen) else 0):
                plans = Graph.of(actions[chosen], successors[chosen], problem.model.num_actions)
                trial = Candidate(problem, replaced(candidate.graph, used[chosen], plans), candidate.values, visits)
                if trial.value > candidate.value or len(chosen) == 1:
                    break
                # The gains are first-order, and changes interfere with each other.
                chosen = chosen[np.argsort(-gains[chosen] * rng.random(len(chosen)))[: -(-len(chosen) // 3)]]
            if not len(chosen) or trial.value <= candidate.value:
                break
            candidate = trial
        return candidate

    def grown(self, count: int, rng: np.random.Generator) -> "Candidate":
        """With up to `count` more nodes: backups that gain most at the flows."""
        problem, flows = self.problem, self.flows
        weights = flows.mass.row_sums() * rng.exponential(size=len(flows.mass))
        beliefs = flows.mass.dense_rows(np.argsort(-weights)[:_PLANNED_FLOWS])
        plans, vectors = problem.backups(self.values, beliefs + _SPREAD * beliefs.mean(1, keepdims=True))
        chosen = most_useful(flows.mass @ vectors.T, flows.values.max(1), count, problem.tolerance)
        if not len(chosen):
            return self
        graph, values = joined(self.graph, selected(plans, chosen)), np.concatenate([self.values, vectors[chosen]])
        return Candidate(problem, graph, values, np.pad(self.visits, [(0, len(chosen)), (0, 0)]))

    def shrunk(self, size: int, rng: np.random.Generator | None = None) -> "Candidate":
        """With at most `size` nodes. Those go whose users lose least by turning to others. `rng` blurs that ranking."""
        if self.graph.size <= size:
            return self
        flows, graph = self.flows, self.graph
        blur = np.ones(graph.size) if rng is None else rng.lognormal(size=graph.size)
        kept, substitutes = least_missed(flows.values, flows.shares, size, blur)
        # An unused link goes to the node that is most like its old target.
        distances = np.array([np.maximum(vector - self.values[kept], 0.0).sum(1) for vector in self.values])
        nearest = kept[distances.argmin(1)]
        nearest[kept] = kept
        targets, used = nearest[graph.targets], (flows.choices, flows.observations)
        targets[used] = np.where(np.isin(graph.targets[used], kept), targets[used], substitutes[: len(used[0]), None])
        return Candidate(self.problem, restricted(graph, kept, targets), self.values[kept], self.visits[kept])


def most_useful(offered: Floats, served: Floats, count: int, least: float) -> Ints:
    """Greedily, up to `count` columns of offered [M, n] that add over `least` to what the M flows are `served`."""
    chosen = []
    for _ in range(count):
        gains = np.maximum(offered - served[:, None], 0.0).sum(0)
        if gains.max(initial=0.0) <= least:
            break
        chosen.append(gains.argmax())
        served = np.maximum(served, offered[:, chosen[-1]])
    return np.array(chosen, np.int64)


def least_missed(values: Floats, shares: Floats, size: int, blur: Floats) -> tuple[Ints, Ints]:
    """Drop nodes one by one. Returns the `size` that stay, and the best of them [M] for each flow."""
    values, shares = values.copy(), shares.copy()
    flows, is_kept = np.arange(len(values)), np.ones(values.shape[1], bool)
    for _ in range(len(is_kept) - size):
        best = values.argmax(1)
        top, values[flows, best] = values[flows, best], -np.inf
        second = values.argmax(1)
        lead, values[flows, best] = top - values[flows, second], top
        # What goes to a node that is not the best loses nothing, since it could turn to the best one.
        losses = (
            blur * np.bincount(best, lead * shares[flows, best], len(is_kept)) + _NOISE**2 * shares.sum(0) * lead.max()
        )
        node = np.where(is_kept, losses, np.inf).argmin()
        shares[flows, np.where(best == node, second, best)] += shares[:, node]
        is_kept[node], values[:, node], shares[:, node] = False, -np.inf, 0.0
    return np.flatnonzero(is_kept), values.argmax(1)
