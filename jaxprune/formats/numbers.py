"""Numbers as people spell them."""

import math
import re
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from jaxprune.arrays import Floats
from jaxprune.errors import InputError
from jaxprune.formats import sizes
from jaxprune.formats.files import at_line
from jaxprune.model.names import quote

_DECIMAL = r"[-+]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)"
_SUPERSCRIPTS = str.maketrans(
    "\u207b\u207a\u2070\u00b9\u00b2\u00b3\u2074\u2075\u2076\u2077\u2078\u2079", "-+0123456789"
)
_AMBIGUOUS_COMMA = r"[-+]?[1-9][0-9]{0,2},[0-9]{3}%?"


def parse_numbers(words: Sequence[str]) -> Floats:
    """One float per word: NaN where `parse_number` finds none."""
    try:
        if "_" not in "".join(words):  # float() reads 1_0 as ten
            values = np.fromiter(map(float, words), np.float64, len(words))
            values[np.isinf(values)] = np.nan
            return values
    except ValueError:
        pass
    return np.fromiter(map(parse_number, words), np.float64, len(words))


def parse_row(words: Sequence[str], line: int, forbidden: bool = False) -> Floats:
    """The numbers on one line; any other word is refused. With `forbidden`, -inf is a number."""
    values = parse_numbers(words)
    for at in np.flatnonzero(np.isnan(values)).tolist():
        if not (forbidden and infinity(words[at]) < 0):
            raise at_line(line, not_a_number(words[at]))
        values[at] = -np.inf
    return values


def infinity(word: str) -> float:
    """The infinity of either sign that `word` spells, or NaN."""
    match = re.fullmatch(r"([-+]?)(?:inf|infinity|\u221e),?", word, re.IGNORECASE)
    return float(f"{match[1]}inf") if match else math.nan


def parse_number(word: str) -> float:
    """The finite number that `word` spells, or NaN."""
    if "_" in word:
        return math.nan
    try:
        value = float(word)
    except ValueError:
        value = _other_spelling(word.removesuffix(","))
    return value if math.isfinite(value) else math.nan


def parse_index(word: str) -> int | None:
    """The whole number, zero or more, that `word` spells in plain digits."""
    return int(word) if word.isascii() and word.isdigit() and len(word) <= 18 else None


def parse_discount(words: Sequence[str], error: Callable[[str], InputError]) -> float:
    written = " ".join(words)
    if not 0 <= (discount := parse_number(written.removeprefix("+ ").replace(" %", "%"))) <= 1:
        hint = f"; for {discount:g}% write {discount / 100:g}" if 2 <= discount <= 100 else ""
        raise error(f"the discount must be a number from 0 to 1, but is {quote(written)}{hint}")
    return discount


def not_a_number(word: str) -> str:
    """Say why `parse_number` refused `word`."""
    if re.fullmatch(_AMBIGUOUS_COMMA, word):
        return f"{quote(word)} is ambiguous: write {word.replace(',', '')} or {word.replace(',', '.')}"
    return f"expected a finite number, but found {quote(word)}"


def check_number_count(blocks: Iterator[bytes]) -> None:
    """Refuse text that holds too many numbers, by counting the words that have a digit."""
    count = 0
    for block in blocks:
        gaps = b" \t\r\n;|<" + (b"" if b";" in block or b"\t" in block else b",")  # else commas may be decimal
        others = bytes(set(range(256)) - {*gaps, *b"0123456789"})
        is_digit = np.frombuffer(block.translate(b"\0" * 48 + b"\1" * 10 + b"\0" * 198, others), np.bool_)
        count += int(np.count_nonzero(is_digit[:-1] > is_digit[1:]))
        if count > sizes.DATA_NUMBERS:
            raise InputError(f"too large: the file holds more numbers than the limit of {sizes.DATA_NUMBERS:,}")


def _other_spelling(word: str) -> float:
    if "," in word and not re.fullmatch(_AMBIGUOUS_COMMA, word):
        word = word.replace(",", ".")
    if match := re.fullmatch(rf"({_DECIMAL})(?:[eEdD]([-+]?[0-9]{{1,4}}))?(%?)", word):
        return float(f"{match[1]}e{int(match[2] or 0) - 2 * len(match[3])}")
    if match := re.fullmatch(rf"({_DECIMAL})[/\u2044]({_DECIMAL})", word):
        return float(match[1]) / float(match[2]) if float(match[2]) else math.nan
    if match := re.fullmatch(rf"({_DECIMAL})[x*\u00d7\u00b7]10(?:\^|(?=[^-+0-9]))(.+)", word):
        exponent = match[2].translate(_SUPERSCRIPTS)
        if re.fullmatch(r"[-+]?[0-9]{1,4}", exponent):
            return float(f"{match[1]}e{exponent}")
    return math.nan
