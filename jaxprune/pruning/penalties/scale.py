"""Tells penalties from the values that compete."""

import math

import numpy as np

from jaxprune.arrays import Floats
from jaxprune.runtime.context import Context

_GAP = 100.0  # between the largest magnitude that competes and the least penalty
_SPREAD = 1e4  # the most by which competing magnitudes exceed the small ones, even without a gap
_RESIDUE = 1e-12  # what rounding leaves of a sum that should be zero
_WIDE = 1e3  # times the scale: a range that the engine still resolves well enough
_SAMPLE = 1 << 14


def competing_size(values: Floats) -> float:
    """The largest magnitude among `values` that is no penalty, or 0 if there is none. No positive value is one."""
    magnitudes = np.sort(np.abs(values[np.isfinite(values)]))
    magnitudes = magnitudes[np.diff(magnitudes, prepend=0.0) > 0]  # distinct and not zero
    if ((magnitudes > math.sqrt(_RESIDUE)) & (magnitudes < _SPREAD)).any():
        magnitudes = magnitudes[magnitudes > _RESIDUE]
    if not len(magnitudes):
        return 0.0
    anchor = max(float(values.max()), float(magnitudes[len(magnitudes) // 10]))
    ladder = magnitudes[(magnitudes >= anchor) & (magnitudes / _SPREAD <= anchor)]
    gaps = np.flatnonzero(ladder[1:] / _GAP > ladder[:-1])
    return float(ladder[gaps[0] if len(gaps) else -1])


def competing_scale(context: Context, *sets: Floats) -> float:
    """The size of the values that compete in `sets` [n, S], or 0 if they have no penalties and the engine will do."""
    if context.scale == math.inf:
        return 0.0
    lowest = min(float(rows.min()) for rows in sets)
    if context.scale is not None:
        return context.scale if lowest < -_WIDE * context.scale else 0.0
    highest = max(float(rows.max()) for rows in sets)
    if lowest >= -_WIDE * max(highest, 0.0):
        return 0.0
    samples = [rows[:: -(-rows.size // _SAMPLE)].ravel() for rows in sets]
    scale = competing_size(np.concatenate([*samples, [lowest, highest]])) or 1.0
    return scale if lowest < -_WIDE * scale else 0.0
