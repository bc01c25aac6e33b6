"""Batches of simulated runs, which find the beliefs where the lower bound is backed up."""

from typing import NamedTuple

import numpy as np

from jaxprune.arrays import Floats, Ints
from jaxprune.kernels.search.moves import DOOMED
from jaxprune.solvers.search.layout import worth
from jaxprune.solvers.search.lower import Lower

_TRUSTS = (1.0, 0.95, 0.8, 0.5, 0.0)  # how often a lane follows the lower bound's policy, and not the upper's


class Visit(NamedTuple):
    """The beliefs of one step."""

    beliefs: Floats  # [n, W]
    faces: Ints  # [n]
    worthwhile: np.ndarray  # [n, A] the actions that might beat the lower bound


def dive(
    lower: Lower, informed: Floats, beliefs: Floats, faces: Ints, depth: int, enough: float, rng: np.random.Generator
) -> list[Visit]:
    """Run from `beliefs` [n, W] for `depth` steps, or until `informed` [F, A, W] leaves less than `enough` to gain."""
    launcher, count, visits = lower.launcher, lower.layout.num_actions, []
    trusts, weights = rng.choice(_TRUSTS, len(beliefs)), np.ones(len(beliefs))
    best = lower.best_at(beliefs, faces)[0]
    for _ in range(depth):
        hopes = worth(beliefs, faces, informed)
        gaps = hopes - np.einsum("nw,nw->n", beliefs, lower.table.vectors[best])[:, None]
        going = np.flatnonzero(weights * gaps.max(1) > enough)
        if not len(going):
            break
        beliefs, faces, best, trusts, weights, hopes = (
            a[going] for a in (beliefs, faces, best, trusts, weights, hopes)
        )
        visits.append(Visit(beliefs, faces, gaps[going] > 0))
        actions = lower.table.actions[best]
        exploring = np.flatnonzero(
            (rng.random(len(going)) >= trusts) | (hopes[np.arange(len(going)), actions] < DOOMED)
        )
        actions[exploring] = _explore(informed, beliefs[exploring], faces[exploring], hopes[exploring], rng)
        beliefs, faces, best, arrivals = beliefs.copy(), faces.copy(), best.copy(), np.full(len(going), np.inf)
        for outcomes in launcher.outcomes(visits[-1].beliefs, np.arange(len(going)), faces * count + actions):
            # The first of exponential clocks to ring is a fair draw, also across batches.
            clocks = rng.exponential(size=len(outcomes.chances)) / outcomes.chances
            np.minimum.at(arrivals, outcomes.owners, clocks)
            drawn = outcomes.only(clocks == arrivals[outcomes.owners])
            beliefs[drawn.owners], faces[drawn.owners] = launcher.beliefs(drawn), drawn.faces
            best[drawn.owners] = lower.best_after(drawn)[0]
        weights = weights * lower.layout.model.discount
    return visits


def back_up_along(lower: Lower, visits: list[Visit], batch: int, least_gain: float) -> None:
    """From the last step to the first, in batches of about `batch` beliefs."""
    while visits:
        steps = [visits.pop()]
        while visits and sum(len(step.faces) for step in steps) < batch:
            steps.append(visits.pop())
        beliefs, faces, worthwhile = map(np.concatenate, zip(*steps, strict=True))
        marks = beliefs @ np.sqrt(np.arange(2.0, 2 + beliefs.shape[1])) + np.pi * faces
        order = np.argsort(marks)
        own = order[np.diff(marks[order], prepend=-1.0) != 0]
        lower.back_up(beliefs[own], faces[own], worthwhile[own], least_gain)


def _explore(informed: Floats, beliefs: Floats, faces: Ints, hopes: Floats, rng: np.random.Generator) -> Ints:
    """The action [n] that the upper bound prefers, or would in a state drawn from the belief, or any action."""
    states = (beliefs.cumsum(1) < rng.random((len(beliefs), 1)) * beliefs.sum(1, keepdims=True)).sum(1)
    known, ways = informed[faces, :, np.minimum(states, beliefs.shape[1] - 1)], rng.random((len(beliefs), 1))
    scores = np.where(ways < 0.45, hopes, np.where(ways < 0.9, known, rng.random(hopes.shape)))
    return np.where(hopes < DOOMED, -np.inf, scores).argmax(1)
