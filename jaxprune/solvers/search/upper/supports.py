"""The informed bound for each set of states that a belief can be on.

An action that one state forbids is barred for as long as that state has any weight, however little. The corners
know nothing of that, so they promise what no belief near them can earn. Axis letters: P places, each a state of a set.
"""

from collections.abc import Callable

import numpy as np

from jaxprune.arrays import Floats, Ints
from jaxprune.bellman.beliefs.layout import groups
from jaxprune.kernels.search.moves import FORBIDDEN
from jaxprune.model.faces import distinct
from jaxprune.model.pomdp import POMDP
from jaxprune.solvers.search.fixed_point import ABOVE, fixed_point

_MOST_SUPPORTS, _MOST_CELLS = 200, 1 << 18  # the others get the usual bound
_WORK = 2e7


def bounds_by_support(
    model: POMDP, informed: Floats, least: float, contraction: float, enough: float, poll: Callable[[], None]
) -> dict[bytes, Floats]:
    """By the bytes of each support [n] near the start: action values [A, n], from the usual `informed` [A, S] ones."""
    supports, places, size = list[Ints](), dict[bytes, int](), model.num_states  # the states come first

    def place_of(support: Ints, states: Ints) -> Ints:
        nonlocal size
        if support.tobytes() not in places and len(supports) < _MOST_SUPPORTS:
            places[support.tobytes()], size = size, size + len(support)
            supports.append(support)
        return places[support.tobytes()] + np.searchsorted(support, states) if support.tobytes() in places else states

    for start in model.starts:
        place_of(start.states, start.states)
    parts, cells = [], 0
    for support in supports:  # which grows meanwhile
        own_places = place_of(support, support)
        for action in np.flatnonzero(model.allowed[:, support].all(1)).tolist():
            poll()
            moves, seen = model.transitions[action], model.likelihoods[action]
            sources, steps = moves.cells_in(support)
            if (
                cells := cells + int(np.diff(seen.starts)[moves.columns[steps]].sum())
            ) * model.num_actions > _MOST_CELLS:
                break
            owners, signs = seen.cells_in(moves.columns[steps])
            targets, observations = moves.columns[steps][owners], seen.columns[signs]
            for own in groups(observations):
                targets[own] = place_of(distinct(targets[own]), targets[own])
            keys = (own_places[sources[owners]] * model.num_actions + action) * model.num_observations + observations
            parts.append((keys, targets, model.discount * moves.values[steps][owners] * seen.values[signs]))
    states = np.concatenate([np.arange(model.num_states), *supports])
    barred = [np.repeat(~model.allowed[:, own].all(1, keepdims=True), len(own), 1) for own in supports]
    usual = np.where(np.hstack([~model.allowed, *barred]), FORBIDDEN, informed[:, states])
    if parts:
        keys, targets, chances = map(np.concatenate, zip(*parts, strict=True))
        order = np.argsort(keys, kind="stable")
        firsts = np.flatnonzero(np.diff(keys[order], prepend=-1))
        pairs, targets, chances = keys[order[firsts]] // model.num_observations, targets[order], chances[order]
        is_swept, rewards = (
            np.bincount(pairs, minlength=usual.size).reshape(size, -1).T > 0,
            model.finite_rewards[:, states],
        )

        def sweeps(values: Floats, count: int) -> tuple[Floats, Floats]:
            for _ in range(count):
                poll()
                best = np.add.reduceat(values.take(targets, axis=1) * chances, firsts, axis=1).max(0)
                ahead = np.maximum(rewards + np.bincount(pairs, best, usual.size).reshape(size, -1).T, least)
                before, values = values, np.where(is_swept, ahead, usual)
            return before, values

        most = _WORK / (len(keys) * model.num_actions + 10_000)
        usual = np.minimum(usual, fixed_point(sweeps, usual, ABOVE, contraction, enough, most))
    return {own.tobytes(): usual[:, place_of(own, own)] for own in supports}
