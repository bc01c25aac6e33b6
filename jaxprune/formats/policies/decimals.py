"""Floats as fixed-point text that reads back exactly. Some readers of `.alpha` files misread exponents.

Formatting one number at a time can take longer than the solve, so the digits are computed for whole arrays.
"""

from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np

from jaxprune.arrays import Floats, Ints, Mask

_SMALLEST = 1e-8  # from here up, 25 decimals hold 17 significant digits, and two limbs hold the whole fraction
_LARGEST = 1e15
_LIMB = 40  # bits
_BLOCK = 1 << 14  # numbers that are formatted at once
_GAP = b"%b"  # stands for a number that is formatted by itself


def decimal_rows(vectors: Floats) -> Iterator[bytes]:
    """Each row of [K, S] as numbers in `%.25f` form, each followed by a space. Tiny ones get more decimals."""
    step = max(1, _BLOCK // max(1, vectors.shape[1]))
    for first in range(0, len(vectors), step):
        block = vectors[first : first + step]
        characters, gaps = _characters(block.ravel())
        gaps = gaps.reshape(block.shape)
        for row, line in enumerate(characters.reshape(len(block), -1)):
            text = line.tobytes().translate(None, b"\0")
            yield text % tuple(map(_decimal, block[row, gaps[row]].tolist())) if gaps[row].any() else text


def _decimal(value: float) -> bytes:
    return b"%.25f" % value if abs(value) >= _SMALLEST else np.format_float_positional(value, min_digits=25).encode()


def _characters(values: Floats) -> tuple[Any, Mask]:
    """The text [n, width] of each value, padded anywhere with zero bytes, and where [n] it is only a gap."""
    sizes = np.abs(values)
    gaps = (sizes >= _LARGEST) | ((sizes < _SMALLEST) & (sizes > 0))
    sizes[gaps] = 0
    whole = sizes.astype(np.int64)
    tenths, *groups = _decimals(sizes - whole)
    gaps |= groups[-1] == 10_000  # rounding carried into the digits before

    places = len(str(whole.max(initial=0)))
    point = (places + 6) // 4 * 4 - 2  # the groups of four digits must start on a multiple of four
    characters = np.zeros((len(values), point + 2 + 24 + 4), np.uint8)
    characters[:, 0] = (values < 0) * ord("-")
    for place in range(places):
        characters[:, point - 1 - place] = (whole % 10 + ord("0")) * ((whole > 0) | (place == 0))
        whole //= 10
    characters[:, point], characters[:, point + 1] = ord("."), tenths + ord("0")
    for column, group in enumerate(groups, (point + 2) // 4):
        characters.view(np.uint32)[:, column] = _four_digits().take(group, mode="clip")
    characters[gaps] = np.frombuffer(_GAP.ljust(characters.shape[1], b"\0"), np.uint8)
    characters[:, -1] = ord(" ")
    return characters, gaps


def _decimals(fractions: Floats) -> list[Ints]:
    """The first decimal [n] and then six groups of four, by exact long multiplication. The last is rounded to even."""
    scaled = fractions * 2.0**_LIMB
    high = scaled.astype(np.int64)
    low = ((scaled - high) * 2.0**_LIMB).astype(np.int64)
    groups = []
    for factor in (10, *[10_000] * 6):
        low *= factor
        high = high * factor + (low >> _LIMB)
        groups.append(high >> _LIMB)
        high &= 2**_LIMB - 1
        low &= 2**_LIMB - 1
    groups[-1] += high + ((low > 0) | groups[-1] & 1) > 2 ** (_LIMB - 1)
    return groups


@cache
def _four_digits() -> Any:
    """The characters of 0000 to 9999, each as one 32-bit word."""
    digits = np.arange(10_000)[:, None] // [1000, 100, 10, 1] % 10
    return (digits + ord("0")).astype(np.uint8).view(np.uint32).ravel()
