"""One dominance test in the candidate's own units. Axis letters: U rivals, F states where the candidate is finite."""

from typing import NamedTuple

import numpy as np

from jaxprune.arrays import Floats, Ints
from jaxprune.runtime.context import Context

_DEEP = 1e7  # units: a rival this far below the candidate can take no weight worth having
_FIRST_RIVALS = 40
_MORE_RIVALS = 12


class Cover(NamedTuple):
    """A checked mixture (Eq. 20)."""

    rows: Ints  # [n]
    weights: Floats  # [n] positive, summing to 1
    gap: float  # the most units by which the candidate exceeds it


class Coverer:
    """Looks for covers with HiGHS. Leaving rivals out can only keep a vector, so the LP needs no huge entry."""

    def __init__(self, context: Context) -> None:
        from jaxprune.pruning.master import Master

        self._context, self._master = context, Master()

    def test(self, vector: Floats, units: Floats, rivals: Floats, allowed: float) -> Cover | Floats:
        """A mixture of `rivals` [U, S] within `allowed` units of `vector` [S], or a belief [S] where it may win."""
        self._context.advance()
        face, belief = np.flatnonzero(np.isfinite(vector)), np.zeros(len(vector))
        with np.errstate(over="ignore"):
            gaps = (vector[face] - rivals[:, face]) / units[face]
        worst = gaps.max(1, initial=-np.inf)
        near = np.argsort(worst, kind="stable")[: np.count_nonzero(worst <= _DEEP * (1 + allowed))]
        if len(near) and worst[near[0]] <= allowed:
            self._context.tally.count_settled("filter", 1)
            return Cover(near[:1], np.ones(1), float(worst[near[0]]))
        found: Cover | Floats = np.ones(len(face))
        if len(near):
            with self._context.tally.timing("HiGHS"):
                (found,) = self._context.on_threads(lambda matrix: self._solve(matrix, allowed), [gaps[near]])
        self._context.tally.count_settled("HiGHS", 1)
        if isinstance(found, Cover):
            return found._replace(rows=near[found.rows])
        belief[face] = found * (units[face].min() / units[face])
        return belief / belief.sum()

    def _solve(self, gaps: Floats, allowed: float) -> Cover | Floats:
        """Algorithm 3 on `gaps` [U, F], nearest first. A belief comes back in units, with weight on every state."""
        rows, careful = np.arange(min(len(gaps), _FIRST_RIVALS)), False
        belief, margin = np.full(gaps.shape[1], 1 / gaps.shape[1]), 0.0
        self._master.reset()
        while True:
            if careful:
                answer = self._master.solve_carefully(gaps[rows] - 0.75 * allowed, lambda: self._context.closing)
            else:
                answer = self._master.solve(gaps[rows], lambda: self._context.closing)
            if answer and all(np.isfinite(side).all() and side.max() > 0 for side in answer):
                belief, weights = (np.maximum(side, 0.0) / np.maximum(side, 0.0).sum() for side in answer)
                if (gap := float((weights @ gaps[rows]).max())) <= allowed:
                    return Cover(rows[weights > 0], weights[weights > 0], gap)
                margins = gaps @ belief
                margin, beaten = float(margins.min()), np.argsort(margins)[:_MORE_RIVALS]
                if margin > allowed / 2 and (margin > allowed or margin >= margins[rows].min()):
                    break
                if len(beaten := np.setdiff1d(beaten[margins[beaten] <= allowed], rows)):
                    rows = np.concatenate([rows, beaten])
                    continue
            if careful:
                break
            careful = True
        # A little weight everywhere defeats the deep rivals too, and spends a quarter of the margin at most.
        spread = max(margin - allowed / 2, 0.0) / (4 * max(1.0, -float(gaps.mean(1).min())))
        return belief + spread / len(belief)
