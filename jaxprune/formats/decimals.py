"""Floats as fixed-point text that reads back exactly. Some readers of `.alpha` files misread exponents."""

from collections.abc import Iterator

import numpy as np

from jaxprune.arrays import Floats

_SMALLEST = 1e-8  # from here up, 25 decimals hold 17 significant digits


def decimal_rows(vectors: Floats) -> Iterator[bytes]:
    """Each row of [K, S] as numbers in `%.25f` form, each followed by a space. Tiny ones get more decimals."""
    for row in vectors.tolist():
        yield "".join(map(_decimal, row)).encode()


def _decimal(value: float) -> str:
    if value == 0 or abs(value) >= _SMALLEST:
        return f"{value:.25f} "
    return np.format_float_positional(value, min_digits=25) + " "
