"""The arrays of a model, from the sparse tables that its file gives."""

from collections.abc import Callable

import numpy as np

from jaxprune.arrays import Floats, Ints, spread
from jaxprune.errors import InputError
from jaxprune.formats import sizes
from jaxprune.model.pomdp import POMDP
from jaxprune.model.sparse import SparseMatrix

_BLOCK = 1 << 19  # terms of the expected reward that are held at once

# R(a, s, s', z) for one action and index arrays that broadcast.
Reward = Callable[[int, Ints, Ints | int, Ints | int], Floats]


def split_transitions(flat: Ints, values: Floats, actions: int, states: int) -> list[SparseMatrix]:
    """One matrix per action, from ascending flat indices [E] into [A, S, S'] and their values [E]."""
    bounds = np.searchsorted(flat, np.arange(actions + 1) * states**2)
    parts = [slice(bounds[action], bounds[action + 1]) for action in range(actions)]
    return [
        SparseMatrix((states, states), flat[part] // states % states, flat[part] % states, values[part])
        for part in parts
    ]


def total_probability(model: POMDP) -> Floats:
    """The probability [A, S] of all outcomes (s', z) together: 1, unless the model's numbers were rounded."""
    seen = model.observations.sum(axis=2)
    total = np.array([moves.row_sums(row[moves.columns]) for moves, row in zip(model.transitions, seen, strict=True)])
    return np.where(np.abs(total - 1) < 1e-14, 1.0, total)


def expected_rewards(model: POMDP, reward: Reward, on_next_state: bool, on_observation: bool) -> Floats:
    """The mean [A, S] of R(a, s, s', z) under the model's probabilities. Only outcomes that can happen are visited."""
    actions, states = range(model.num_actions), np.arange(model.num_states)
    with np.errstate(over="ignore", invalid="ignore"):
        if on_observation:
            terms = sum(_outcomes(model, action).sum() for action in actions)
            sizes.check_size(int(terms), sizes.REWARD_TERMS, "outcomes with a reward that depends on the observation")
            means = np.array([_mean_over_outcomes(model, reward, action) for action in actions])
        elif on_next_state:
            means = np.array([_mean_over_moves(model, reward, action) for action in actions])
        else:
            means = np.array([reward(action, states, 0, 0) for action in actions]) * total_probability(model)
    if not np.isfinite(means).all():
        raise InputError("the rewards are too large: their expected value overflows")
    means.flags.writeable = False
    return means


def _outcomes(model: POMDP, action: int) -> Ints:
    """How many observations [E] can follow each cell of the action's transitions."""
    return np.count_nonzero(model.observations[action], axis=1)[model.transitions[action].columns]


def _mean_over_moves(model: POMDP, reward: Reward, action: int) -> Floats:
    moves = model.transitions[action]
    seen = model.observations[action].sum(axis=1)
    return moves.row_sums(seen[moves.columns] * reward(action, moves.rows, moves.columns, 0))


def _mean_over_outcomes(model: POMDP, reward: Reward, action: int) -> Floats:
    moves, likelihoods = model.transitions[action], model.observations[action]
    arrivals, observed = np.nonzero(likelihoods)
    firsts = np.searchsorted(arrivals, np.arange(model.num_states))
    counts = _outcomes(model, action)
    means = np.empty(len(counts))  # [E] over the observations after each cell
    step = max(1, _BLOCK // int(counts.max()))
    for first in range(0, len(counts), step):
        block = slice(first, first + step)
        cells, nth = spread(counts[block])
        before, after = moves.rows[block][cells], moves.columns[block][cells]
        seen = observed[firsts[after] + nth]
        means[block] = np.bincount(cells, likelihoods[after, seen] * reward(action, before, after, seen))
    return moves.row_sums(means)
