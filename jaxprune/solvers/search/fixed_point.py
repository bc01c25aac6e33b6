"""Fixed points of monotone contractions, approached from a chosen side with a proof."""

from collections.abc import Callable

import numpy as np

from jaxprune.arrays import Floats
from jaxprune.kernels.search.moves import DOOMED

ABOVE, BELOW = 1, -1
_BURST = 12  # sweeps: a multiple of the commonest periods
_OWN_ROUNDING = 16 * float(np.finfo(np.float64).eps)

Sweeps = Callable[[Floats, int], tuple[Floats, Floats]]  # values and a count, to the values before and after the last


def fixed_point(
    sweeps: Sweeps, values: Floats, side: int, contraction: float, enough: float, most: float, longest: float = np.inf
) -> Floats:
    """Values on that `side` of their own next sweep, and so of the fixed point.

    It ends within `enough` of the fixed point, or after about `most` sweeps, made at most `longest` at a time.
    """
    best, done = np.full(values.shape, side * np.inf), 0
    burst = int(max(2, min(_BURST, most, longest)) // 2 * 2)
    while True:
        before, after = sweeps(values, burst)
        done, error = done + burst, _error(before, after, contraction)
        best = _nearer(best, before, after, side, contraction)
        if error > enough and done < most:
            # Once the chain has mixed, each burst changes the values by a fixed share of what the last one did.
            share = contraction**burst
            change = np.where(np.minimum(after, values) > DOOMED, after - values, 0.0)
            leap = sweeps(after + change * (share / (1 - share)), 2)
            if (leap_error := _error(*leap, contraction)) < error / 2:
                after, error, best = leap[1], leap_error, _nearer(best, *leap, side, contraction)
            else:
                after = after + _common_change(before, after) * contraction / (1 - contraction)
                burst *= 2 if 2 * burst <= min(longest, most - done, done) else 1
        if error <= enough or done >= most:
            return best
        values = after


def overshoot(before: Floats, after: Floats, side: int, rounding: float = _OWN_ROUNDING) -> float:
    """The most that a sweep moves a value towards that `side`, beyond the rounding of that value itself."""
    return float((side * (after - before) - rounding * np.abs(before)).max(initial=0.0))


def shortfall(claimed: Floats, earned: Floats, size: float) -> float:
    """What a step of a policy can lose, if its vectors `claimed` back up to `earned`, and it is worth that `size`.

    An error in proportion to an entry counts by the entry's weight, so a penalty's rounding is not charged to all.
    """
    wider = (overshoot(claimed, earned, BELOW, share) + share * size for share in (1e-13, 1e-12, 1e-11))
    return min(overshoot(claimed, earned, BELOW), *wider)


def _common_change(before: Floats, after: Floats) -> float:
    """The part of a sweep's change that all values share, which later sweeps repeat (MacQueen, 1966)."""
    changes = (after - before)[np.minimum(before, after) > DOOMED]
    return float(np.clip(0.0, changes.min(), changes.max())) if len(changes) else 0.0


def _error(before: Floats, after: Floats, contraction: float) -> float:
    return float((np.abs(after - before) - _OWN_ROUNDING * np.abs(before)).max(initial=0.0)) / (1 - contraction)


def _nearer(best: Floats, before: Floats, after: Floats, side: int, contraction: float) -> Floats:
    """However poor `before` is, the fixed point is no further out than its worst change, repeated for ever."""
    proven = after + side * min(overshoot(before, after, side) * contraction / (1 - contraction), 1e300)
    return np.minimum(best, proven) if side == ABOVE else np.maximum(best, proven)
