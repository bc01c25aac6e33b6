"""Finite-state controllers: closing a backup into one, and its exact value."""

from collections.abc import Callable

import numpy as np

from jaxprune.arrays import Floats, Ints, Mask
from jaxprune.errors import InputError
from jaxprune.model.pomdp import POMDP
from jaxprune.policy.occupancy import Flow, cells, reachable, start_node
from jaxprune.policy.vectors import Policy, best_vectors, check_links

# Closing also runs after Ctrl-C, so its work is capped. The caps are counts, not seconds, to keep it deterministic.
_MATCHING_CELLS = 2e8
_STEERING_PRODUCTS = 2e9
_STEERING_ROUNDS = 100
_STEERING_CALLS = 5000  # one for each action and observation in a round
_BLOCK_CELLS = 1 << 17
_SLACK = 1e-6  # of the largest reward: a difference per step that is not worth moving a link for

_DENSE_UNKNOWNS = 800
_SWEPT_CELLS = 5e7  # up to this much work in all, plain sweeps are quicker than importing SciPy
_SWEEPS = 50  # between checks of the residual
_ROUNDING = 1e-14


def close_controller(model: POMDP, policy: Policy, previous_vectors: Floats) -> Policy:
    """Redirect successors that number previous_vectors [L, S] to the policy's own nodes.

    A link goes to the node that falls least short of its old target. If that shortfall is at most d on every link,
    each node's true value is within discount * d / (1 - discount) below its vector. Where no node covers the old
    target, the link goes to the best node for the beliefs that really use it.
    """
    targets, links = np.unique(check_links(policy, len(previous_vectors)), return_inverse=True)
    links = links.reshape(len(policy.vectors), -1)
    covers, shortfalls = _least_shortfall(previous_vectors[targets], policy.vectors)
    slack = _SLACK * np.abs(model.rewards).max()
    successors = _steer(model, policy, covers[links], shortfalls[links] > slack, slack)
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
    flow, vectors = Flow(model), policy.vectors
    # A node's step costs `cells` products against every vector, and about as much as 200 more in gathering.
    width = max(1, int(_STEERING_PRODUCTS / (_STEERING_ROUNDS * flow.cells * (len(vectors) + 200))))
    passed, waiting = np.zeros((2, *vectors.shape))
    weights, calls, start = np.zeros(len(vectors)), 0, start_node(model, policy)
    waiting[start], weights[start] = model.start, 1.0
    for _ in range(_STEERING_ROUNDS):
        nodes = np.argsort(-weights, kind="stable")[: min(width, np.count_nonzero(weights))]
        mass, waiting[nodes], weights[nodes] = waiting[nodes], 0.0, 0.0
        passed[nodes] += mass
        for sources, observation, states, beliefs in flow.forward(policy, nodes, passed[nodes]):
            movable = loose[sources, observation] & beliefs.any(1)
            if movable.any():
                sources, beliefs = sources[movable], beliefs[movable]
                best, values = best_vectors(vectors[:, states], beliefs)
                current = (vectors[cells(successors[sources, observation], states)] * beliefs).sum(1)
                better = values - current > slack * beliefs.sum(1)
                successors[sources[better], observation] = best[better]
        for sources, observation, states, moved in flow.forward(policy, nodes, model.discount * mass):
            np.add.at(waiting, cells(successors[sources, observation], states), moved)
            np.add.at(weights, successors[sources, observation], moved.sum(1))
            calls += 1
        if calls > _STEERING_CALLS:
            break
    return successors


def start_value(model: POMDP, policy: Policy) -> float:
    """The exact value, in reward sign, of running a closed controller from its start node at the start belief."""
    successors, nodes = check_links(policy, len(policy.vectors)), np.flatnonzero(reachable(model, policy).any(1))
    # Links that leave the reachable part are never taken, so any node will do for them.
    renumbered = np.zeros(len(successors), np.int64)
    renumbered[nodes] = np.arange(len(nodes))
    part = Policy(policy.vectors[nodes], policy.actions[nodes], renumbered[successors[nodes]])
    return float(controller_values(model, part)[renumbered[start_node(model, policy)]] @ model.start)


def controller_values(model: POMDP, policy: Policy) -> Floats:
    """The exact value [K, S], in reward sign, of running a closed controller from each node and state."""
    successors = check_links(policy, len(policy.vectors))
    if model.discount >= 1:
        raise InputError("a controller that runs for ever has no finite value at discount 1")
    gains = model.gains[policy.actions]
    if gains.size <= _DENSE_UNKNOWNS:
        matrix = np.eye(gains.size) - model.discount * _chain(model, policy.actions, successors)
        return np.asarray(np.linalg.solve(matrix, gains.ravel()), float).reshape(gains.shape)
    flow = Flow(model)

    def future(values: Floats) -> Floats:
        return model.discount * flow.backward(policy.actions, successors, values)

    swept_cells = len(gains) * flow.cells * -np.log(_ROUNDING) / (1 - model.discount)
    return _fixed_point(future, gains, krylov=swept_cells > _SWEPT_CELLS or model.discount > 0.99)


def _chain(model: POMDP, actions: Ints, successors: Ints) -> Floats:
    """The dense Markov chain [K * S, K * S] on pairs of a node and a state."""
    count, states = len(actions), model.num_states
    chain = np.zeros((count, states, count, states))
    for node, action in enumerate(actions):
        arrivals = np.zeros((count, states))
        np.add.at(arrivals, successors[node], model.observations[action].T)
        chain[node] = model.transitions[action].toarray()[:, None, :] * arrivals
    return chain.reshape(count * states, count * states)


def _fixed_point(future: Callable[[Floats], Floats], gains: Floats, krylov: bool) -> Floats:
    """Solve values = gains + future(values) to rounding, for a linear contraction `future`."""
    values, residual = np.zeros_like(gains), gains
    while (error := np.abs(residual).max()) > _ROUNDING * np.abs(values).max():
        if krylov:
            guess = values + error * _krylov_step(future, residual / error)
        else:
            guess = values + residual
            for _ in range(_SWEEPS):
                guess = gains + future(guess)
        left = gains + future(guess) - guess
        if np.abs(left).max() < (error / 2 if krylov else error):
            values, residual = guess, left
        elif krylov:
            krylov = False  # it can break down on long chains and cycles; sweeps always converge
        else:
            break
    return values


def _krylov_step(future: Callable[[Floats], Floats], residual: Floats) -> Floats:
    from scipy.sparse.linalg import LinearOperator, bicgstab

    def apply(flat: Floats) -> Floats:
        return flat - future(flat.reshape(residual.shape)).ravel()

    with np.errstate(all="ignore"):
        operator = LinearOperator((residual.size, residual.size), apply, dtype=float)
        step, _ = bicgstab(operator, residual.ravel(), rtol=2e-8, maxiter=200)
    return step.reshape(residual.shape) if np.isfinite(step).all() else np.zeros_like(residual)
