"""pomdp-solve's stopping rules."""

import math

import numpy as np

from jaxprune.arrays import Floats
from jaxprune.policy.vectors import best_vectors
from jaxprune.pruning.comparison import excess_over
from jaxprune.runtime.context import Context

_SAME_ENTRY = 1e-9
_FORBIDDEN = -1e300  # stands for -inf, so that two such entries differ by nothing
_BLOCK = 1 << 18  # differences that are held at once


def epoch_error(criterion: str, new: Floats, old: Floats, stop_delta: float) -> float:
    """The `err` of an `Epoch:` line, between the sorted vectors new [K, S] and old [L, S]."""
    if criterion == "bellman":
        return bellman_residual(new, old)
    if criterion == "exact":
        return 0.0 if len(new) == len(old) and _is_matched(new, old) else math.inf
    return _farthest_from_nearest(new, old, stop_delta)


def bellman_residual(new: Floats, old: Floats) -> float:
    """The largest difference, either way, between the values of `new` [K, S] and `old` [L, S]."""
    with Context() as context:
        return max(excess_over(new, old, context).bound, excess_over(old, new, context).bound)


def change_at(beliefs: Floats, new: Floats, old: Floats) -> float:
    """The largest change of value at `beliefs` [B, S], which is the `err` of the grid method."""
    after, before = (np.maximum(best_vectors(vectors, beliefs)[1], _FORBIDDEN) for vectors in (new, old))
    return float(np.abs(after - before).max())


def is_converged(error: float, stop_delta: float, discount: float) -> bool:
    """Whether err <= stop_delta (1 - g) / (2 g). With no future, the first epoch is the answer."""
    return discount == 0 or 2 * discount * error <= stop_delta * (1 - discount)


def _is_matched(new: Floats, old: Floats) -> bool:
    # Not row by row: rounding can swap two vectors that tie in their first entry.
    return max(_farthest_from_nearest(a, b, _SAME_ENTRY) for a, b in [(new, old), (old, new)]) <= _SAME_ENTRY


def _farthest_from_nearest(vectors: Floats, others: Floats, limit: float) -> float:
    """The largest max-norm distance from one of `vectors` to the nearest of `others`; infinite above `limit`."""
    vectors, others = np.maximum(vectors, _FORBIDDEN), np.maximum(others, _FORBIDDEN)
    farthest, step = 0.0, max(1, _BLOCK // others.size)
    for first in range(0, len(vectors), step):
        farthest = max(farthest, float(np.abs(vectors[first : first + step, None] - others).max(2).min(1).max()))
        if farthest > limit:
            return math.inf
    return farthest
