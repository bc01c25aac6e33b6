"""Finite-state controllers: closing a backup into one, and its exact value."""

import numpy as np

from jaxprune.arrays import Floats, Ints
from jaxprune.pomdp.model import POMDP
from jaxprune.pomdp.policy import Policy, best_vectors, check_links

_DENSE_UNKNOWNS = 1200  # up to here a dense solve is quicker than importing SciPy
_ROUNDING = 16 * np.finfo(float).eps


def close_controller(model: POMDP, policy: Policy, previous_vectors: Floats, witnesses: Floats | None = None) -> Policy:
    """Redirect successors that number previous_vectors [L, S] to the policy's own nodes."""
    links = check_links(policy, len(previous_vectors))
    centre = policy.vectors.mean(0)
    new, old = policy.vectors - centre, previous_vectors - centre
    nearest, _ = best_vectors(np.c_[new, -0.5 * (new**2).sum(1)], np.c_[old, np.ones(len(old))])
    return Policy(policy.vectors, policy.actions, nearest[links])


def start_node(model: POMDP, policy: Policy) -> int:
    """The best vector at the start belief."""
    return int((policy.vectors @ model.start).argmax())


def start_value(model: POMDP, policy: Policy) -> float:
    """The exact value, in reward sign, of running a closed controller from its start node."""
    successors = check_links(policy, len(policy.vectors))
    nodes = reachable_nodes(model, policy)
    # Links that are never taken may leave the reachable part; any node will do for them.
    renumbered = np.zeros(len(successors), np.int64)
    renumbered[nodes] = np.arange(len(nodes))
    part = Policy(policy.vectors[nodes], policy.actions[nodes], renumbered[successors[nodes]])
    return float(controller_values(model, part)[0] @ model.start)


def reachable_nodes(model: POMDP, policy: Policy) -> Ints:
    """The nodes that can be visited, the start node first."""
    successors = check_links(policy, len(policy.vectors))
    nodes = [start_node(model, policy)]
    seen = set(nodes)
    for node in nodes:
        fresh = set(successors[node].tolist()) - seen
        seen |= fresh
        nodes.extend(sorted(fresh))
    return np.array(nodes)


def controller_values(model: POMDP, policy: Policy) -> Floats:
    """The exact value [K, S], in reward sign, of running a closed controller from each node and state."""
    successors = check_links(policy, len(policy.vectors))
    count, states = policy.vectors.shape
    gains = model.gains[policy.actions]
    system = np.zeros((count, states, count, states))
    for action in np.unique(policy.actions):
        nodes, moves = np.flatnonzero(policy.actions == action), model.transitions[action].toarray()
        for observation, likelihood in enumerate(model.observations[action].T):
            system[nodes, :, successors[nodes, observation], :] += moves * likelihood
    matrix = np.eye(gains.size) - model.discount * system.reshape(gains.size, gains.size)
    return np.linalg.solve(matrix, gains.ravel()).reshape(gains.shape)
