"""Array type names, and the checks that every public function applies to its arguments.

Axis letters: S states, A actions, Z observations, N candidate vectors, K kept vectors.
"""

import math
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxprune.errors import InputError

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Mask = NDArray[np.bool_]


def as_floats(value: Any, name: str, axes: str) -> Floats:
    """`value` as a finite float64 array with one axis per word of `axes`, such as "row column"."""
    labels = axes.split()
    try:
        array = np.asarray(value.toarray() if hasattr(value, "toarray") else value)
        if array.dtype.kind in "cUSMm":
            raise TypeError(f"found {array.dtype.name} entries")
        array = array.astype(np.float64, copy=False)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{name} must be a rectangular array of real numbers: {_ragged(value) or error}") from None
    if array.ndim != len(labels):
        raise InputError(f"{name} must have the axes [{', '.join(labels)}], but has shape {array.shape}")
    if not np.isfinite(array).all():
        at = tuple(np.argwhere(~np.isfinite(array))[0])
        place = ", ".join(f"{label} {index}" for label, index in zip(labels, at, strict=True))
        raise InputError(f"{name} must be finite, but holds {array[at]} at {place}")
    return array


def as_nonnegative(value: Any, name: str) -> float:
    """`value` as a finite float that is zero or more."""
    number = value.item() if getattr(value, "shape", None) == () else value
    if isinstance(number, bool) or not isinstance(number, Real) or not 0 <= float(number) < math.inf:
        raise InputError(f"{name} must be a finite number, zero or more, but is {value!r}")
    return float(number)


def as_count(value: Any, name: str, least: int = 1) -> int:
    """`value` as an int that is `least` or more."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number, {least} or more, but is {value!r}")
    return int(value)


def _ragged(rows: Any) -> str:
    try:
        lengths = [len(row) for row in rows]
    except TypeError:
        return ""
    odd = [i for i, length in enumerate(lengths) if length != lengths[0]]
    return f"row {odd[0]} has {lengths[odd[0]]} entries and row 0 has {lengths[0]}" if odd else ""
