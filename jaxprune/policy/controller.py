"""Finite-state controllers: closing a backup into one, and its exact value."""

from collections.abc import Callable, Iterator

import numpy as np

from jaxprune.arrays import Floats, Ints, Mask
from jaxprune.bellman.chain import Chain
from jaxprune.bellman.dynamics import Dynamics
from jaxprune.bellman.graph import Graph
from jaxprune.model.pomdp import POMDP
from jaxprune.model.scale import reward_scale
from jaxprune.policy.vectors import Policy, best_at_start, best_vectors, check_links, start_pairs
from jaxprune.runtime.limits import Limits

# All this also runs after Ctrl-C, so its work is capped. The caps are counts, not seconds, to keep it deterministic.
MOST_CELLS, MOST_PRODUCTS = 5e6, 4e8  # of a chain that is evaluated
_MATCHING_CELLS = 2e8
_STEERING_PRODUCTS = 2e9
_STEERING_ROUNDS = 100
_STEERING_CALLS = 5000  # one for each action and observation in a round
_BLOCK_CELLS = 1 << 17
_SLACK = 1e-6  # of the largest reward: a difference per step that is not worth moving a link for
_BARRED = -1e300  # stands in for -inf, so that differences and products stay numbers


def close_controller(model: POMDP, policy: Policy, previous_vectors: Floats) -> Policy:
    """Redirect successors that number previous_vectors [L, S] to the policy's own nodes.

    A link goes to the node that falls least short of its old target. If that shortfall is at most d on every link,
    each node's true value is within discount * d / (1 - discount) below its vector. Where no node covers the old
    target, the link goes to the best node for the beliefs that really use it.
    """
    targets, links = np.unique(check_links(policy, len(previous_vectors)), return_inverse=True)
    links = links.reshape(len(policy.vectors), -1)
    finite = Policy(np.maximum(policy.vectors, _BARRED), policy.actions)
    covers, shortfalls = _least_shortfall(np.maximum(previous_vectors[targets], _BARRED), finite.vectors)
    slack = _SLACK * reward_scale(model)
    successors = _steer(model, finite, covers[links], shortfalls[links] > slack, slack)
    return Policy(policy.vectors, policy.actions, successors)


def _least_shortfall(old: Floats, new: Floats) -> tuple[Ints, Floats]:
    """For each of old [L, S], the row [L] of new [K, S] with the least max(old - new), and that shortfall [L].

    States are generated as they are needed: the shortfall on a few states bounds the true one from below, and the row
    with the least bound is checked in full, which names the next state.
    """
    covers, shortfalls = np.zeros(len(old), np.int64), np.full(len(old), np.inf)
    by_state, first_states = np.ascontiguousarray(new.T), (old - new.max(0)).argmax(1)
    step, rounds = max(1, _BLOCK_CELLS // len(new)), max(1, int(_MATCHING_CELLS / (len(old) * len(new))))
    for start in range(0, len(old), step):
        rows = np.arange(start, min(start + step, len(old)))
        states, bounds = first_states[rows], np.full((len(rows), len(new)), -np.inf)
        for _ in range(rounds):
            np.maximum(bounds, old[rows, states, None] - by_state[states], out=bounds)
            guesses = bounds.argmin(1)
            gaps = old[rows] - new[guesses]
            found = gaps.max(1)
            better = found < shortfalls[rows]
            covers[rows[better]], shortfalls[rows[better]] = guesses[better], found[better]
            unsettled = bounds[np.arange(len(rows)), guesses] < shortfalls[rows]
            if not unsettled.any():
                break
            rows, states, bounds = rows[unsettled], gaps.argmax(1)[unsettled], bounds[unsettled]
    return covers, shortfalls


def _steer(model: POMDP, policy: Policy, successors: Ints, loose: Mask, slack: float) -> Ints:
    """Push probability from the start through the graph, and aim each loose link [K, Z] at what has passed along it."""
    if not loose.any():
        return successors
    vectors, cells = policy.vectors, max(len(likelihoods.values) for likelihoods in model.likelihoods)
    # A node's step costs `cells` products against every vector, and about as much as 200 more in gathering.
    width = max(1, int(_STEERING_PRODUCTS / (_STEERING_ROUNDS * cells * (len(vectors) + 200))))
    passed, waiting = np.zeros((2, *vectors.shape))
    first = start_pairs(model, best_at_start(model, policy)[0], len(vectors))
    waiting[first.rows, first.columns] = first.values
    weights, calls = waiting.sum(1), 0
    for _ in range(_STEERING_ROUNDS):
        nodes = np.argsort(-weights, kind="stable")[: min(width, np.count_nonzero(weights))]
        mass, waiting[nodes], weights[nodes] = waiting[nodes], 0.0, 0.0
        passed[nodes] += mass
        for sources, observation, states, beliefs in _branches(model, policy, nodes, passed[nodes]):
            movable = loose[sources, observation] & beliefs.any(1)
            if movable.any():
                sources, beliefs = sources[movable], beliefs[movable]
                best, values = best_vectors(vectors[:, states], beliefs)
                current = (vectors[successors[sources, observation, None], states] * beliefs).sum(1)
                better = values - current > slack * beliefs.sum(1)
                successors[sources[better], observation] = best[better]
        for sources, observation, states, moved in _branches(model, policy, nodes, model.discount * mass):
            np.add.at(waiting, (successors[sources, observation, None], states), moved)
            np.add.at(weights, successors[sources, observation], moved.sum(1))
            calls += 1
        if calls > _STEERING_CALLS:
            break
    return successors


def _branches(model: POMDP, policy: Policy, nodes: Ints, mass: Floats) -> Iterator[tuple[Ints, int, Ints, Floats]]:
    """For each action and observation: the nodes [m], the observation, its states [J] and their next mass [m, J]."""
    for action in np.flatnonzero(np.bincount(policy.actions[nodes])).tolist():
        rows = np.flatnonzero(policy.actions[nodes] == action)
        moved, seen = model.transitions[action].advance(mass[rows]), model.likelihoods[action].transposed
        for observation in np.flatnonzero(np.bincount(seen.rows, moved.any(0)[seen.columns])).tolist():
            cells = slice(*seen.starts[observation : observation + 2])
            yield nodes[rows], observation, seen.columns[cells], moved[:, seen.columns[cells]] * seen.values[cells]


def start_chain(
    model: POMDP, graph: Graph, nodes: Ints, most: float, poll: Callable[[], None] = lambda: None
) -> tuple[Chain, Floats]:
    """The chain from the node [X] of each of `model.starts`, and the probability [P] of starting in each pair."""
    start = start_pairs(model, nodes, graph.size)
    chain = Chain(model, graph, start.rows * model.num_states + start.columns, most, poll)
    return chain, np.bincount(chain.first, start.values, len(chain.pairs)).astype(float)


def start_value_range(model: POMDP, policy: Policy) -> tuple[float, float]:
    """Bounds, in reward sign, on the value of running a closed controller from the start.

    They are equal unless the controller is too large to evaluate within a fixed amount of work.
    """
    check_links(policy, len(policy.actions))
    chain, start = start_chain(model, policy.graph, best_at_start(model, policy)[0], MOST_CELLS)
    (least, most), rewards = value_range(model), np.tile(chain.rewards(model.signed_rewards), (2, 1))
    rewards[:, chain.unexplored] = [least], [most]
    lower, upper = chain.equations(work=MOST_PRODUCTS).bounds(rewards[: 2 if len(chain.unexplored) else 1])
    low, high = (float(start[chain.first] @ side[chain.first]) for side in (lower[0], upper[-1]))
    return max(low, least), min(high, most)


def value_range(model: POMDP) -> tuple[float, float]:
    """Bounds, in reward sign, on what any policy earns for ever. It may take a forbidden action."""
    if model.discount < 1 and (dynamics := Dynamics(model, Limits())).contraction < 1:
        least, most = dynamics.value_range()
    else:
        least, most = (
            -np.inf if model.signed_rewards.min() < 0 else 0.0,
            np.inf if model.signed_rewards.max() > 0 else 0.0,
        )
    return least if model.allowed.all() else -np.inf, most
