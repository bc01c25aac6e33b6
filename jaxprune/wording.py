"""Counts, times and bounds as people read them."""

import math


def count(number: int, noun: str) -> str:
    """Such as "1 vector" or "1,200 vectors"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.{2 if seconds < 10 else 0}f} s"
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes} min {rest} s" if minutes < 60 else f"{minutes // 60} h {minutes % 60} min"


def bound(value: float, digits: int = 3) -> str:
    """An upper bound to so many digits, rounded up so that it stays one."""
    return f"{_rounded_up(value, digits):.{digits}g}"


def interval(lower: float, upper: float) -> str:
    """Such as "1.011 to 1.158": rounded outwards, with enough digits to show the distance."""
    size, width = max(abs(lower), abs(upper)), upper - lower
    digits = min(10, max(4, 2 + math.ceil(math.log10(size / width)))) if 0 < width < math.inf else 10
    return f"{0.0 - _rounded_up(-lower, digits):.{digits}g} to {bound(upper, digits)}"


def _rounded_up(value: float, digits: int) -> float:
    if value == 0 or not math.isfinite(value):
        return value + 0.0
    nearest = float(f"{value:.{digits - 1}e}")
    return nearest if nearest >= value else nearest + 10.0 ** (math.floor(math.log10(abs(value))) - digits + 1)
