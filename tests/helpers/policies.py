"""Solutions and controllers built without the solver, and their values by a plain linear solve."""

from dataclasses import replace
from itertools import product

import numpy as np

import jaxprune
from jaxprune import Iteration, Policy, Solution, Stats
from jaxprune.bellman.graph import Graph
from jaxprune.model.sparse import SparseMatrix
from jaxprune.policy.faces import FacePolicy
from jaxprune.policy.stochastic import Improvement


def as_solution(model, stages, horizon=None, **changes):
    steps = len(stages) if horizon else 3
    fields = {
        "epsilon": 0.0,
        "tolerance": None if horizon else 1e-4,
        "error_bound": 3.21e-5,
        "iterations": steps,
        "status": "horizon" if horizon else "converged",
        "stats": Stats(tests=7, seconds_by={"linear programs": 0.25, "projection": 0.125}),
        "history": tuple(Iteration(number + 1, 2 + number, 0.1**number, 0.0, 0.125) for number in range(steps)),
        "seconds": 0.5,
    }
    return Solution(model, tuple(stages), horizon, **(fields | changes))


def enumerate_backup(model, vectors):
    """Every action with every choice of successors: an exact backup with no pruning."""
    links = np.array(list(product(range(len(vectors)), repeat=model.num_observations)))
    rows = [
        gains + model.discount * np.einsum("st,tz,kzt->ks", moves.toarray(), likelihoods, vectors[links])
        for gains, moves, likelihoods in zip(model.signed_rewards, model.transitions, model.observations, strict=True)
    ]
    actions = np.arange(model.num_actions).repeat(len(links))
    return Policy(np.concatenate(rows), actions, np.tile(links, (model.num_actions, 1)))


def enumerated_solution(model, horizon, terminal=None):
    stages = [enumerate_backup(model, np.zeros((1, model.num_states)) if terminal is None else terminal)]
    while len(stages) < horizon:
        stages.append(enumerate_backup(model, stages[-1].vectors))
    return as_solution(model, stages, horizon, terminal_values=terminal)


def linear_solve(model, actions, successors):
    """The values [K, S] in reward sign of a closed controller."""
    states = model.num_states
    system = np.eye(len(actions) * states)
    for node, action in enumerate(actions):
        for observation, target in enumerate(successors[node]):
            block = model.transitions[action].toarray() @ np.diag(model.observations[action, :, observation])
            system[node * states : (node + 1) * states, target * states : (target + 1) * states] -= (
                model.discount * block
            )
    return np.linalg.solve(system, model.signed_rewards[actions].ravel()).reshape(-1, states)


def random_controller(model, nodes, seed=0):
    """Random actions and links, with their exact values as the vectors."""
    rng = np.random.default_rng(seed)
    actions = rng.integers(model.num_actions, size=nodes)
    successors = rng.integers(nodes, size=(nodes, model.num_observations))
    return Policy(linear_solve(model, actions, successors), actions, successors)


def renamed(model, states=None, actions=None, observations=None):
    return jaxprune.POMDP(
        model.transitions,
        model.observations,
        model.rewards,
        model.discount,
        model.start,
        model.cost,
        state_names=states,
        action_names=actions,
        observation_names=observations,
    )


def ring(states, discount=0.95):
    """Walk round a sparse ring or stay. Only state 0 pays, and it alone shows "home"; "never" cannot be seen."""
    from scipy.sparse import csr_array, eye_array

    index = np.arange(states)
    observations, rewards = np.zeros((2, states, 3)), np.zeros((2, states))
    observations[:, 0, 0] = observations[:, 1:, 1] = 1
    rewards[:, 0] = 3, 1
    return jaxprune.POMDP(
        [csr_array((np.ones(states), (index, (index + 1) % states))), eye_array(states, format="csr")],
        observations,
        rewards,
        discount,
        start=index == states - 2,
        action_names=["walk", "stay"],
        observation_names=["home", "away", "never"],
    )


def stochastic_values(model, actions, links):
    """The values [N, S] in reward sign of action probabilities [N, A] and successor probabilities [N, A, Z, N]."""
    moves = np.asarray(model.transitions)
    step = np.einsum("na,nazm,atz,ast->nsmt", actions, links, model.observations, moves, optimize=True)
    size = len(actions) * model.num_states
    system = np.eye(size) - model.discount * step.reshape(size, size)
    return np.linalg.solve(system, (actions @ model.signed_rewards).ravel()).reshape(len(actions), -1)


def stochastic_controller(model, nodes, seed=0):
    """Each node mixes some of the actions, and each link two successors."""
    rng, shape = np.random.default_rng(seed), (nodes, model.num_actions)
    actions = rng.random(shape) * (rng.random(shape) < 0.4) + np.eye(shape[1])[rng.integers(shape[1], size=nodes)]
    choices = SparseMatrix.from_dense(actions / actions.sum(1, keepdims=True))
    links = len(choices.values), model.num_observations
    targets = (rng.integers(nodes, size=(*links, 1)) + np.arange(2)) % nodes
    graph = Graph(choices, targets, rng.dirichlet([1, 1], links))
    history = (Improvement(0.1, 1, -3.0), Improvement(0.2, nodes, 1.0))
    blank = jaxprune.Controller(model, graph, np.zeros((nodes, model.num_states)), "converged", Stats(), history, 0.5)
    return replace(blank, vectors=stochastic_values(model, blank.action_probabilities, blank.successor_probabilities))


def face_policy():
    """Short vectors on overlapping faces of five states, with a huge floor and entries of -inf."""
    faces = [np.array([0, 1, 2]), np.array([2, 3, 4])]
    blocks = [np.array([[1.0, 2, 3], [5, -np.inf, 0]]), np.array([[4.0, 1, -1], [0, 2, 0.5]])]
    return FacePolicy(5, faces, blocks, np.array([0, 1, 2, 1]), None, np.array([-1e9, -np.inf, -1e9, -1e9, -9]))
