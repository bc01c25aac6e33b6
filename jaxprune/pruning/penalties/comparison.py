"""One vector's dominance, and one set's excess over another, where there are penalties."""

import math
from typing import NamedTuple

import numpy as np

from jaxprune.arrays import Floats
from jaxprune.pruning.penalties.cover import Cover, Coverer
from jaxprune.pruning.penalties.values import FLOOR, ROUNDING, Gauge, reach_of, sizes_of, values_at
from jaxprune.runtime.context import Context

_SLACK = 1e-4  # the bound on an excess is within this share of the truth
_ATTEMPTS = 40
_BLOCK_CELLS = 1 << 20


class PenalisedExcess(NamedTuple):
    bound: float  # proven; inf if the upper set is finite at a belief where the lower one is not
    belief: Floats  # [S] where the largest excess was found
    competing: float  # the excess without what the precision allows


def penalised_dominance(
    vector: Floats, rivals: Floats, scale: float, epsilon: float, context: Context
) -> tuple[Floats | None, Floats | None]:
    """A belief [S] at which `vector` [S] wins by more than epsilon, or a mixture [N] of `rivals` that covers it."""
    sizes = sizes_of(np.concatenate([rivals, vector[None]]))[-1]
    units = Gauge.fit(0.0, max(scale, epsilon)).units(sizes)
    found = Coverer(context).test(vector - epsilon, units, rivals, FLOOR)
    if isinstance(found, Cover):
        return None, np.bincount(found.rows, found.weights, len(rivals)).astype(float)
    with np.errstate(over="ignore"):
        wins = ((vector - rivals) @ found).min() > epsilon
    return found if wins else None, None


def penalised_excess(
    upper: Floats, lower: Floats, scale: float, context: Context, hints: Floats | None = None, precision: float = 0.0
) -> PenalisedExcess:
    """The most by which the value of `upper` [K, S] exceeds that of `lower` [L, S]. `hints` [n, S] may be close.

    Each witness raises a bar, until every row of `upper`, lowered by the bar and by `precision` units, is covered.
    """
    context.limits.reserve(6 * (upper.nbytes + lower.nbytes))
    sizes, states = sizes_of(np.concatenate([upper, lower])), upper.shape[1]
    gauge, coverer = Gauge.fit(reach_of(sizes), scale), Coverer(context)
    units = gauge.units(sizes[: len(upper)])
    upper = upper - precision * np.where(np.isfinite(units), units, 0.0)
    bar, belief = _largest_margin(upper, lower, np.zeros((0, states)) if hints is None else hints, context)
    gap = 0.0
    for vector, own_units in zip(upper, units, strict=True):
        for _ in range(_ATTEMPTS):
            if bar == math.inf:
                return PenalisedExcess(bar, belief, bar)
            found = coverer.test(vector - bar, own_units + bar, lower, FLOOR)
            if isinstance(found, Cover):
                gap = max(gap, found.gap)
                break
            margin = float(values_at(found[None], vector[None])[0, 0] - values_at(found[None], lower).max())
            belief = found if margin > bar else belief
            bar = margin * (1 + _SLACK) if margin > bar else 1.5 * bar + FLOOR * gauge.level
        else:  # any single rival gives a bound, if a loose one
            face = np.isfinite(vector)
            bar = max(bar, float((vector[face] - lower[:, face]).max(1).min()))
    rounding = 8 * ROUNDING  # from lowering entries, whose magnitude may be a hundred times their size
    return PenalisedExcess(bar + (gap + precision + rounding) * (gauge.level + gauge.reach + bar), belief, bar)


def _largest_margin(upper: Floats, lower: Floats, beliefs: Floats, context: Context) -> tuple[float, Floats]:
    """A little more than the largest excess at the corners and at `beliefs` [n, S], or 0; and where it is."""
    margins = [_difference(upper.max(0), lower.max(0))]
    step, states = max(1, _BLOCK_CELLS // (len(upper) + len(lower))), upper.shape[1]
    for start in range(0, len(beliefs), step):
        context.advance()
        margins.append(_difference(*(values_at(beliefs[start : start + step], rows).max(1) for rows in (upper, lower))))
    everywhere = np.concatenate(margins)
    at = int(everywhere.argmax())
    belief = beliefs[at - states] if at >= states else (np.arange(states) == at).astype(float)
    return max(0.0, float(everywhere[at])) * (1 + _SLACK), belief


def _difference(above: Floats, below: Floats) -> Floats:
    return np.subtract(above, below, out=np.zeros(len(above)), where=np.isfinite(above))
