"""A controller cut from the policy of the search, which looks further ahead than any escape."""

import numpy as np

from jaxprune.bellman.chain import dense_rows
from jaxprune.bellman.graph import Graph
from jaxprune.policy.traffic import endless_traffic
from jaxprune.policy.vectors import Policy
from jaxprune.solvers.bpi.draft import Draft
from jaxprune.solvers.bpi.problem import Problem

_MOST_NODES = 256
_MOST_PAIRS = 2e5
_KEPT_SHARE = 0.75  # of the nodes, at each step of the way down


def seeded(problem: Problem, policy: Policy, most: int, rng: np.random.Generator) -> Draft:
    """The most visited nodes of a closed `policy`, merged step by step until there are at most `most`."""
    model, traffic = problem.model, endless_traffic(problem.model, policy)
    shares = traffic.visits.row_sums()
    count = min(int(np.count_nonzero(shares)), max(most, min(_MOST_NODES, int(_MOST_PAIRS / model.num_states))))
    nodes = np.argsort(-shares, kind="stable")[:count]
    problem.context.limits.reserve(64 * count * model.num_states)
    vectors = policy.rows(nodes)
    vectors = np.maximum(vectors - vectors.max(), problem.soft_gains.min() - 2 * problem.value_scale)
    actions, visits = policy.actions[nodes], dense_rows(traffic.visits, nodes) / (1 - model.discount)
    assert policy.successors is not None
    numbers = np.full(len(shares), -1)
    numbers[nodes] = np.arange(count)
    successors = numbers[policy.successors[nodes]]
    substitutes = problem.best_plans(vectors, visits).successors[np.arange(count), actions]
    graph = Graph.of(actions, np.where(successors < 0, substitutes, successors), model.num_actions)
    draft = Draft(problem, graph, np.zeros(vectors.shape), visits).retuned(3, rng)
    while draft.graph.size > most:
        draft = draft.shrunk(max(most, int(_KEPT_SHARE * draft.graph.size))).retuned(2, rng)
    return draft
