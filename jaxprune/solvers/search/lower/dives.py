"""Batches of simulated runs, which find the beliefs where the lower bound is backed up."""

from typing import NamedTuple

import numpy as np

from jaxprune.arrays import Floats, Ints, Mask
from jaxprune.bellman.beliefs.layout import different, groups, worth
from jaxprune.kernels.search.moves import DOOMED
from jaxprune.solvers.search.lower.vectors import Lower

_TRUSTS = (1.0, 0.95, 0.8, 0.5, 0.0)  # how often a lane follows the lower bound's policy, and does not explore
_HOPEFUL, _CLAIRVOYANT = 0.25, 0.65  # the shares of those ways to explore; the rest is at random


class Visit(NamedTuple):
    """The beliefs of one step."""

    beliefs: Floats  # [n, W]
    faces: Ints  # [n]
    worthwhile: Mask  # [n, A] the actions that might beat the lower bound


def dive(
    lower: Lower, informed: Floats, beliefs: Floats, faces: Ints, depth: int, enough: float, rng: np.random.Generator
) -> list[Visit]:
    """Run from `beliefs` [n, W] for `depth` steps, or until `informed` [F, A, W] leaves less than `enough` to gain."""
    visits: list[Visit] = []
    trusts, best, weight = rng.choice(_TRUSTS, len(beliefs)), lower.best_at(beliefs, faces)[0], 1.0
    # Half of the lanes keep to one way of exploring, since a distant reward needs every step to be right.
    habits = np.where(rng.random(len(beliefs)) < 0.5, rng.random(len(beliefs)) * (_HOPEFUL + _CLAIRVOYANT), np.nan)
    trusts[-1], habits[-1] = 0.0, rng.choice([0.0, _HOPEFUL])
    for _ in range(depth):
        hopes = worth(beliefs, faces, informed)
        gaps = hopes - np.einsum("nw,nw->n", beliefs, lower.table.vectors[best])[:, None]
        going = np.flatnonzero((weight * gaps.max(1) > enough) & (hopes.max(1) > DOOMED) & lower.layout.acts[faces])
        if not len(going):
            break
        beliefs, faces, trusts, hopes = beliefs[going], faces[going], trusts[going], hopes[going]
        habits = habits[going]
        visits.append(Visit(beliefs, faces, gaps[going] > 0))
        actions = lower.table.actions[best[going]]
        strays = (rng.random(len(going)) >= trusts) | (hopes[np.arange(len(going)), actions] < DOOMED)
        actions[strays] = _explore(informed, beliefs[strays], faces[strays], hopes[strays], habits[strays], rng)
        beliefs, faces, best = _move(lower, beliefs, faces, actions, best[going], rng)
        weight *= lower.layout.model.discount
    return visits


def back_up_along(lower: Lower, visits: list[Visit], least_rise: float) -> None:
    """From the last step to the first, so that a gain travels the whole way."""
    if lower.layout.horizon and visits:  # lanes begin at different steps
        whole = Visit(*map(np.concatenate, zip(*visits, strict=True)))
        visits = [Visit._make(part[own] for part in whole) for own in groups(whole.faces // lower.layout.period)]
    for beliefs, faces, worthwhile in reversed(visits):
        own = different(beliefs, faces)
        own = own[worthwhile[own].any(1) & lower.layout.acts[faces[own]]]
        if len(own):
            lower.back_up(beliefs[own], faces[own], worthwhile[own], least_rise)


def _move(
    lower: Lower, beliefs: Floats, faces: Ints, actions: Ints, best: Ints, rng: np.random.Generator
) -> tuple[Floats, Ints, Ints]:
    """Draw an observation in each lane: the next beliefs, their faces and their best vectors."""
    space, before = lower.space, faces
    after, faces, arrivals = beliefs.copy(), faces.copy(), np.full(len(faces), np.inf)
    for successors in space.successors(beliefs, before, np.arange(len(faces)), actions):
        # The first of exponential clocks to ring is a fair draw, also across batches.
        clocks = rng.exponential(size=len(successors.chances)) / np.maximum(successors.chances, 1e-100)
        np.minimum.at(arrivals, successors.owners, clocks)
        drawn = successors.only(clocks == arrivals[successors.owners])
        after[drawn.owners], faces[drawn.owners] = space.beliefs(drawn), drawn.faces
        best[drawn.owners] = lower.best_after(drawn)[0]
    return after, faces, best


def _explore(
    informed: Floats, beliefs: Floats, faces: Ints, hopes: Floats, habits: Floats, rng: np.random.Generator
) -> Ints:
    """The action [n] that the upper bound prefers, or would in a state drawn from the belief, or any action."""
    states = (beliefs.cumsum(1) < rng.random((len(beliefs), 1)) * beliefs.sum(1, keepdims=True)).sum(1)
    known = informed[faces, :, np.minimum(states, beliefs.shape[1] - 1)]
    ways = np.where(np.isnan(habits), rng.random(len(beliefs)), habits)[:, None]
    scores = np.where(ways < _HOPEFUL, hopes, np.where(ways < _HOPEFUL + _CLAIRVOYANT, known, rng.random(hopes.shape)))
    return np.where(hopes < DOOMED, -np.inf, scores).argmax(1)
