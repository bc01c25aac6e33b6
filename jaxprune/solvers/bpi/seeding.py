"""A controller cut from the policy of the search, which looks further ahead than any escape."""

import numpy as np

from jaxprune.bellman.graph import Graph
from jaxprune.policy.occupancy import endless_occupancy
from jaxprune.policy.vectors import Policy
from jaxprune.solvers.bpi.candidate import Candidate
from jaxprune.solvers.bpi.problem import Problem

_MOST_NODES = 256
_MOST_PAIRS = 2e5
_KEPT_SHARE = 0.75  # of the nodes, at each step of the way down


def seeded(problem: Problem, policy: Policy, most: int, rng: np.random.Generator) -> Candidate:
    """The most visited nodes of a closed `policy`, merged step by step until there are at most `most`."""
    model, occupancy = problem.model, endless_occupancy(problem.model, policy)
    shares = occupancy.visits.row_sums()
    count = min(int(np.count_nonzero(shares)), max(most, min(_MOST_NODES, int(_MOST_PAIRS / model.num_states))))
    nodes = np.argsort(-shares, kind="stable")[:count]
    problem.context.limits.reserve(64 * count * model.num_states)
    vectors = policy.rows(nodes)
    vectors = np.maximum(vectors - vectors.max(), problem.clipped_rewards.min() - 2 * problem.value_scale)
    actions, visits = policy.actions[nodes], occupancy.visits.dense_rows(nodes) / (1 - model.discount)
    assert policy.successors is not None
    numbers = np.full(len(shares), -1)
    numbers[nodes] = np.arange(count)
    successors = numbers[policy.successors[nodes]]
    substitutes = problem.best_plans(vectors, visits).successors[np.arange(count), actions]
    graph = Graph.of(actions, np.where(successors < 0, substitutes, successors), model.num_actions)
    candidate = Candidate(problem, graph, np.zeros(vectors.shape), visits).replanned(3, rng)
    while candidate.graph.size > most:
        candidate = candidate.shrunk(max(most, int(_KEPT_SHARE * candidate.graph.size))).replanned(2, rng)
    return candidate
