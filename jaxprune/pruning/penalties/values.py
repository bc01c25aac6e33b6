"""Values and sizes of rows that may hold -inf. Axis letters: N rows, B beliefs, S states."""

from dataclasses import dataclass

import numpy as np

from jaxprune.arrays import Floats

FLOOR = 1e-11  # of an entry's unit
ROUNDING = 16 * float(np.finfo(np.float64).eps)  # of a value; of a checked shortfall, in units
_BAND_BITS = 3  # entries within a factor of 8 share a unit
_OFFSET_SHARE = 0.01  # a column's distance from zero brings rounding with it
_SHALLOW = 100.0  # times the scale: the highest level at which the competing values are still resolved
_EPSILON_LEVEL = 1e9  # times epsilon: up to this level the floor is small beside epsilon


def values_at(beliefs: Floats, vectors: Floats) -> Floats:
    """The value [B, N] of each vector at each belief. An entry of -inf counts only where the belief has weight."""
    forbidden = np.isneginf(vectors)
    if not forbidden.any():
        return beliefs @ vectors.T
    values = beliefs @ np.where(forbidden, 0.0, vectors).T
    values[beliefs @ forbidden.T > 0] = -np.inf
    return values


def sizes_of(rows: Floats) -> Floats:
    """How far [N, S] each entry lies below the top of its column, plus a little for the top's own size."""
    top = rows.max(0)
    top = np.where(np.isfinite(top), top, 0.0)
    return top - rows + _OFFSET_SHARE * np.abs(top)


def reach_of(sizes: Floats) -> float:
    """A bound on the least of `sizes` [N, S] in expectation, at every belief where that is finite."""
    finite = np.isfinite(sizes)
    if finite.all(1).any():
        return float(sizes.max(1).min())
    return max(float(sizes[:, face].max(1, initial=0.0).min()) for face in np.unique(finite, axis=0))


@dataclass(frozen=True)
class Gauge:
    """Measures an entry in its unit: `level`, or for a penalty a larger one, which is never more than its size.

    Let a mixture fall short of a row by at most g units in every column. At a belief where the row is best, its
    expected size is at most `reach`. So at most g * (level + reach) is lost there, however large its penalties are.
    """

    level: float
    reach: float

    @classmethod
    def fit(cls, reach: float, scale: float, epsilon: float = 0.0) -> "Gauge":
        return cls(max(scale, min(reach, _SHALLOW * scale), min(_EPSILON_LEVEL * epsilon, 1e300)), reach)

    def units(self, sizes: Floats) -> Floats:
        """The unit [N, S] of each entry, which is the level times a power of two; inf for -inf."""
        finite = np.isfinite(sizes)
        bits = np.log2(np.maximum(np.where(finite, sizes, 0.0), self.level)) - np.log2(self.level)
        return np.where(finite, np.ldexp(self.level, (bits // _BAND_BITS).astype(np.int32) * _BAND_BITS), np.inf)

    def cost(self, units: Floats) -> Floats:
        """The value [N] that a shortfall of one unit can lose, for rows with `units` [N, S]."""
        deep = ((units > self.level) & np.isfinite(units)).any(-1)
        return self.level + np.where(deep, self.reach, 0.0)

    def allowance(self, units: Floats, epsilon: float) -> Floats:
        """The shortfall [N], in units, that loses `epsilon`. It loses more only by a tiny share of a huge reach."""
        return np.maximum(epsilon / np.minimum(self.cost(units), 2 * self.level), FLOOR)
