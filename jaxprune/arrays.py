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
    array = as_reals(value, name, axes)
    refuse_entries(array, ~np.isfinite(array), f"{name} must be finite", axes)
    return array


def as_reals(value: Any, name: str, axes: str) -> Floats:
    """As `as_floats`, but infinities and NaN pass."""
    labels = axes.split()
    try:
        array = np.asarray(value.toarray() if hasattr(value, "toarray") else value)
        if array.dtype.kind in "cUSMm":
            raise TypeError(f"found {array.dtype.name} entries")
        array = array.astype(np.float64, copy=False)
    except (TypeError, ValueError, OverflowError) as error:
        if type(error).__name__ == "TracerArrayConversionError":
            raise InputError(
                f"{name} is traced by jit, vmap or scan. To prune there, use jaxprune.undominated"
            ) from None
        raise InputError(f"{name} must be a rectangular array of real numbers: {_ragged(value) or error}") from None
    if array.ndim != len(labels):
        raise InputError(f"{name} must have the axes [{', '.join(labels)}], but has shape {array.shape}")
    return array


def refuse_entries(array: Floats | Ints, bad: Mask, rule: str, axes: str) -> None:
    """Name the first entry that breaks the `rule`, if there is one."""
    if bad.any():
        at = np.unravel_index(bad.argmax(), bad.shape)
        place = ", ".join(f"{label} {index}" for label, index in zip(axes.split(), at, strict=True))
        raise InputError(f"{rule}, but holds {array[at]} at {place}")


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


def frozen(array: Any) -> Any:
    """The same array, made read-only."""
    array.flags.writeable = False
    return array


def spread(counts: Ints) -> tuple[Ints, Ints]:
    """For runs of the given lengths laid end to end: each item's run, and its position in that run."""
    runs = np.repeat(np.arange(len(counts)), counts)
    return runs, np.arange(len(runs)) - (np.cumsum(counts) - counts)[runs]


def _ragged(rows: Any) -> str:
    try:
        lengths = [len(row) for row in rows]
    except TypeError:
        return ""
    odd = [i for i, length in enumerate(lengths) if length != lengths[0]]
    return f"row {odd[0]} has {lengths[odd[0]]} entries and row 0 has {lengths[0]}" if odd else ""
