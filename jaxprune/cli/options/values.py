"""Turn the text of an option into a number, or say what it should have been."""

import math
from argparse import ArgumentTypeError
from collections.abc import Callable


def _number(text: str, expected: str, accepts: Callable[[float], bool]) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not math.isfinite(value) or not accepts(value):
        raise ArgumentTypeError(f"must be {expected}, but is {text!r}")
    return value


def nonnegative(text: str) -> float:
    return _number(text, "a number, zero or more (not negative)", lambda value: value >= 0)


def positive(text: str) -> float:
    return _number(text, "a positive number", lambda value: value > 0)


def fraction(text: str) -> float:
    return _number(text, "a number from 0 to 1", lambda value: 0 <= value <= 1)


def whole(text: str, least: int = 0) -> int:
    """A whole number, also when it is written as 1e5."""
    value = _number(text, f"a whole number, {least} or more", lambda value: value >= least and value.is_integer())
    return int(text) if text.isdecimal() else int(value)  # a float would round a long seed


def counting(text: str) -> int:
    return whole(text, least=1)


def countings(text: str) -> list[int]:
    """One number, or several with commas between them."""
    return [counting(part.strip()) for part in text.split(",")]


def path(text: str) -> str:
    if not text:
        raise ArgumentTypeError("must name a file, but is empty")
    return text
