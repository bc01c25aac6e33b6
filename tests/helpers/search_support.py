"""Models for the search, and checks of its results that use none of its code."""

from itertools import count
from unittest.mock import patch

import numpy as np

import jaxprune
from jaxprune.bellman.dynamics import Dynamics
from jaxprune.runtime.context import Context
from jaxprune.runtime.limits import Limits
from jaxprune.solvers.search.anytime import Search


def begin(model, devices=None, limits=None, stored=None):
    context = Context(devices=devices, limits=limits)
    return Search(Dynamics(model, context.limits), context, stored)


def finish(search, tolerance):
    while search.gap > tolerance:
        assert search.rounds < 400 and (search.step(tolerance) or search.gap <= tolerance)
    return search


def stopping_at(poll):
    """Within this block, a solve's time is up at that look at its limits, and at no other."""
    polls = count()
    return patch.object(Limits, "check", lambda limits: next(polls) == poll and limits.stop("time_limit"))


def _rows(rng, shape, fill):
    weights = rng.random(shape) * (rng.random(shape) < fill)
    np.put_along_axis(weights, rng.integers(shape[-1], size=(*shape[:-1], 1)), 0.5, -1)
    return weights / weights.sum(-1, keepdims=True)


def random_model(seed, discount=0.6, states=5, penalty=None, cost=False):
    """Often sparse, so that it has several faces. With a `penalty`, a quarter of the rewards are that."""
    rng = np.random.default_rng(seed)
    fill, rewards = rng.choice([0.1, 0.3, 1.0]), rng.normal(size=(3, states)) * 3 + rng.normal()
    moves, likelihoods = _rows(rng, (3, states, states), fill), _rows(rng, (3, states, 3), fill)
    start = _rows(rng, (1, states), 0.7)[0]
    if penalty is not None:
        barred = rng.random(rewards.shape) < 0.25
        barred[0, barred.all(0)] = False
        rewards[barred] = penalty
    return jaxprune.POMDP(moves, likelihoods, -rewards if cost else rewards, discount, start, cost)


def corridor(length, discount):
    """A blind walk to a prize, down a corridor whose cells want left and right by turns. A wrong step is fatal."""
    moves, rewards, cells = np.zeros((2, length + 1, length + 1)), np.zeros((2, length + 1)), np.arange(length)
    right = (cells * cells // 3) % 2
    moves[right, cells, cells + 1] = moves[1 - right, cells, length] = moves[:, length, length] = 1
    rewards[right[-1], length - 1] = 1
    return jaxprune.POMDP(moves, np.ones((2, length + 1, 1)), rewards, discount, np.eye(length + 1)[0])


def dot(weights, values):
    """Along the last axis, where no weight ignores -inf."""
    return (weights * np.where(weights > 0, values, 0.0)).sum(-1)


def branches(model):
    """[A, Z, S, S']"""
    return model.discount * np.einsum("ast,atz->azst", np.asarray(model.transitions), model.observations)


def tree_bounds(model, depth):
    """The optimum at the start lies between these, by a belief tree with the worst and the best gain below it."""
    steps, finite = branches(model), model.signed_rewards[model.signed_rewards > -1e5]
    levels = [np.array([start.probability * start.belief(model.num_states) for start in model.starts])]
    for _ in range(depth):
        levels.append(np.einsum("ns,azst->nazt", levels[-1], steps).reshape(-1, model.num_states))
    bounds = []
    for gain in (model.signed_rewards.min(), finite.max()):
        values = dot(levels[-1], gain / (1 - model.discount))
        for beliefs in levels[-2::-1]:
            ahead = values.reshape(len(beliefs), model.num_actions, -1).sum(2)
            values = (dot(beliefs[:, None], model.signed_rewards) + ahead).max(1)
        bounds.append(values.sum())
    return bounds


def start_value(model, vectors):
    return sum(start.probability * dot(start.belief(model.num_states), vectors).max() for start in model.starts)


def assert_earned(model, policy, lower):
    """No full vector exceeds the backup of its own links, so the graph and the greedy policy both earn the vectors."""
    vectors, steps = policy.vectors, branches(model)
    for vector, action, successors in zip(vectors, policy.actions, policy.successors, strict=True):
        backed = model.signed_rewards[action] + dot(steps[action], vectors[successors][:, None]).sum(0)
        finite = np.isfinite(vector)
        assert (vector[finite] <= backed[finite] + 1e-9 * (1 + np.abs(vector[finite]))).all()
    assert start_value(model, vectors) >= lower
