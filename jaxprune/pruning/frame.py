"""The coordinates in which one set is pruned.

Dominance does not change when a column is shifted, when all are scaled, or when a column that follows from the others
is left out. In a frame every candidate lies in [-1, 0], so nothing downstream needs an absolute tolerance.
Column 0 is extra: a fixed, uneven average over all states, on which a little weight breaks ties.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from jaxprune.arrays import Floats, Ints, Mask

FLOOR = 1e-11  # of the widest column's range
_OFFSET_FLOOR = 1e-13  # of the largest entry: below this, differences are rounding in the input
_NOISE = 0.02  # of the floor: how far a column that is left out may be from the one that stands for it
_ROUNDING = 4 * float(np.finfo(np.float64).eps)


@dataclass(frozen=True, eq=False)
class Frame:
    """Maps the sums of two factors [N, S] and [M, S] to W columns, and beliefs back and forth."""

    shrink: float  # a power of two that keeps differences of the input finite and normal
    span: float  # the widest column's range, after shrinking
    floor: float  # the rounding floor, in frame units
    noise: float  # what the change of coordinates itself may hide, in frame units
    ignored: float  # the widest range among the columns left out as too narrow to matter, in frame units
    columns: Ints  # [W - 1] the states that remain
    stands_for: Ints  # [S] the remaining column of which each state is a multiple
    multiple: Floats  # [S] in [0, 1]

    @classmethod
    def fit(cls, first: Floats, second: Floats, reduce: bool, narrow: float = 0.0) -> "Frame":
        """With `reduce`, scaled-down copies of other columns are left out, and those whose range is under `narrow`."""
        highs, lows = [first.max(0), second.max(0)], [first.min(0), second.min(0)]
        peak = max(np.abs(highs).max(), np.abs(lows).max())
        shrink = 1.0 if 1e-100 < peak < 1e100 else float(np.ldexp(1.0, min(1000, -int(np.frexp(peak)[1]))))
        high, low = highs[0] * shrink + highs[1] * shrink, lows[0] * shrink + lows[1] * shrink
        ranges = (highs[0] * shrink - lows[0] * shrink) + (highs[1] * shrink - lows[1] * shrink)
        largest = float(max(np.abs(high).max(), np.abs(low).max()))
        span = float(ranges.max()) or largest or 1.0
        floor = max(FLOOR, _OFFSET_FLOOR * largest / span)
        states = np.arange(len(ranges))
        leader, multiple, deviation, ignored = states, np.ones(len(states)), 0.0, 0.0
        if reduce:
            factors = [first, second] if shrink == 1 else [first * shrink, second * shrink]
            allowed = _NOISE * floor * span
            flat = (ranges <= max(allowed, narrow * shrink)) & (states != ranges.argmax())
            leader, multiple, deviation = _find_copies(factors, ranges, flat, allowed)
            ignored = float(ranges[flat].max(initial=0.0)) / span
        columns = np.flatnonzero(leader == states)
        noise = (deviation + _ROUNDING * (largest + float(ranges.max()))) / span
        return cls(shrink, span, floor, noise, ignored, columns, np.searchsorted(columns, leader), multiple)

    @property
    def width(self) -> int:
        return len(self.columns) + 1

    def scaled_epsilon(self, epsilon: float) -> float:
        """In frame units. Any one candidate covers all others within 1, so a larger epsilon says no more."""
        return min(epsilon * self.shrink / self.span, 1.5)

    def loss(self, gap: float) -> float:
        """The value, in the input's units, that mixtures with this `gap` in the frame may lose at any state."""
        return (max(float(gap), self.ignored) + self.noise) * self.span / self.shrink

    def place(self, factor: Floats, out: Floats) -> None:
        """Write a factor [n, S] into `out` [n, at least W]."""
        factor = factor if self.shrink == 1 else factor * self.shrink
        every = len(self.columns) == factor.shape[1]
        lowered = np.subtract(factor, factor.max(0), out=out[:, 1 : self.width] if every else None)
        out[:, 0] = lowered @ _uneven_belief(factor.shape[1]) / self.span
        np.divide(lowered if every else lowered[:, self.columns], self.span, out=out[:, 1 : self.width])
        out[:, self.width :] = 0.0

    def from_states(self, beliefs: Floats, width: int) -> Floats:
        """Beliefs [n, width] that rank the candidates as `beliefs` [n, S] do; zero where those rank nothing."""
        mapped = np.zeros((len(beliefs), width))
        if len(self.columns) == len(self.multiple):
            mapped[:, 1 : self.width] = beliefs
            return mapped
        order = np.argsort(self.stands_for, kind="stable")
        starts = np.searchsorted(self.stands_for[order], np.arange(len(self.columns)))
        mapped[:, 1 : self.width] = np.add.reduceat((beliefs * self.multiple)[:, order], starts, axis=1)
        return mapped / np.maximum(mapped.sum(1, keepdims=True), 1e-300)

    def to_states(self, beliefs: Floats) -> Floats:
        """Beliefs [n, at least W] as beliefs over the states [n, S]."""
        mapped = beliefs[:, :1] * _uneven_belief(len(self.multiple))
        mapped[:, self.columns if self.width <= len(self.multiple) else slice(None)] += beliefs[:, 1 : self.width]
        return mapped / mapped.sum(1, keepdims=True)


def _find_copies(factors: list[Floats], ranges: Floats, flat: Mask, allowed: float) -> tuple[Ints, Floats, float]:
    """For each column: the widest one of the same shape, the ratio of their ranges, and the largest mismatch.

    A mixture that covers a column also covers every scaled-down copy of it. The `flat` columns count as constant.
    """
    states = np.arange(len(ranges))
    divisors = np.where(ranges > 0, ranges, 1.0)
    # Columns of one shape share a fingerprint. A match is checked below, so a chance one does no harm.
    probe = sum(_uneven_belief(len(factor)) @ factor - factor.max(0) for factor in factors)
    fingerprint = np.where(flat, 1.0, np.round(probe / divisors, 9))
    order = np.lexsort((-ranges, fingerprint))
    leader = np.empty_like(states)
    leader[order] = order[np.searchsorted(fingerprint[order], fingerprint[order])]
    leader[flat] = leader[ranges.argmax()]
    multiple = np.where(flat, 0.0, divisors / divisors[leader])
    mismatch = np.zeros(len(states))
    copies = np.flatnonzero((leader != states) & ~flat)
    for factor in factors if len(copies) else ():
        mismatch[copies] += np.ptp(factor[:, copies] - multiple[copies] * factor[:, leader[copies]], axis=0)
    alone = mismatch > allowed
    return np.where(alone, states, leader), np.where(alone, 1.0, multiple), float(mismatch[~alone].max())


@lru_cache(maxsize=64)
def _uneven_belief(size: int) -> Floats:
    """Positive weights [size] with no simple relation among them, so that unequal vectors score differently."""
    weights = 1.5 + np.sin(np.arange(1.0, size + 1) ** 2)
    return weights / weights.sum()
