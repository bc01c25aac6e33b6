"""Tables that can be read in two ways. Each gets a message that says how to settle it."""

import re
from collections.abc import Collection, Iterator
from typing import NamedTuple

from jaxprune.formats.vectors.cells import Row
from jaxprune.formats.vectors.layout import Layout, column_of, counts_up
from jaxprune.model.names import quote

_SUMMARIES = ("total", "totals", "grand total", "sum", "mean", "average")


class Doubt(NamedTuple):
    """A strong doubt refuses the table. After a slight one, every number is data and the user is told so."""

    is_strong: bool
    question: str
    advice: str


def doubts_at_top(body: list[Row], layout: Layout, separator: str, states: Collection[str]) -> Iterator[Doubt]:
    """The doubts that the first rows below any header raise."""
    _, begin, end = layout.columns
    vectors = [row[begin:end] for row in body]
    if len(body) > 1 and all(len(row) == end - begin for row in vectors):
        headings = layout.header[begin:end] if layout.header else None
        if headings is None:
            yield from _column_numbers(vectors)
        if headings is None or not (headings[0] in states or _is_series(headings)):
            yield from _row_numbers(vectors, headings)
    later = (cell for row in vectors for cell in row[1:])
    if separator == "," and (cut := next((cell for cell in later if re.fullmatch(r"0[0-9]+", cell)), None)):
        advice = "separate the cells with semicolons, or use decimal points"
        yield Doubt(True, f"the comma before {quote(cut)} may be a decimal comma", advice)


def doubts_at_bottom(last: Row, layout: Layout) -> Iterator[Doubt]:
    for label in last[: layout.columns.begin]:
        if label.lower() in _SUMMARIES:
            yield Doubt(True, f"the row {quote(label)} may be a summary", "remove it, or rename it")


def _column_numbers(rows: list[Row]) -> Iterator[Doubt]:
    """A first row such as 0,1,2, which is the header that pandas writes, or such as 2020,2021,2022."""
    top, *rest = rows
    if len(top) < 2 or not all(cell.isascii() and cell.isdigit() and len(cell) < 10 for cell in top):
        return
    numbers = list(map(int, top))
    after = list(map(str, range(max(numbers) + 1, max(numbers) + 1 + len(top))))
    is_pattern = rest[0] == after or any(sorted(row) == sorted(top) for row in rest)  # such as 0,1 with 1,0
    if is_pattern or sorted(numbers) != list(range(min(numbers), min(numbers) + len(top))):
        return
    if top[0] == "0" and counts_up(top):
        is_strong = len(top) > 2 or all(any(map(_is_decimal, row)) for row in rest)
    elif _all_decimals(rest):
        is_strong = len(top) > 2 and len(rest) > 1
    else:
        return
    advice = "if it is a header, remove it or put words in its place; if it is a vector, write "
    yield Doubt(is_strong, "this line could be column numbers or a vector", advice + _as_decimal(top[0], rest))


def _row_numbers(rows: list[Row], headings: Row | None) -> Iterator[Doubt]:
    """A first column that counts the rows, under a heading that is not known to mean labels."""
    if len(rows) < 3 or len(rows[0]) < 3 or not counts_up(column_of(rows, 0)):
        return
    others = [row[1:] for row in rows]
    is_strong = _all_decimals(others) or (headings is not None and len(rows) > 3)
    if is_strong or headings is not None or len(rows) > 3:
        column = "the first column of numbers" if headings is None else f"the column {quote(headings[0])}"
        remedy = "remove it" if headings is None else "head it 'label'"
        first = _as_decimal(rows[0][0], others)
        advice = f"if it holds labels, {remedy}; if it is a state, write {first} in its first row"
        yield Doubt(is_strong, f"{column} counts the rows, so it could be labels or a state", advice)


def _is_series(headings: Row) -> bool:
    """Whether the first heading goes with the second, as s0 does with s1, and x with y."""
    if len(headings) < 2:
        return False
    first, second = headings[:2]
    is_next_letter = len(first) == len(second) == 1 and ord(second) == ord(first) + 1
    return is_next_letter or first.rstrip("0123456789") == second.rstrip("0123456789")


def _is_decimal(cell: str) -> bool:
    return bool(re.search(r"[.,][0-9]|[0-9][eE]", cell))


def _all_decimals(rows: list[Row]) -> bool:
    return all(_is_decimal(cell) for row in rows for cell in row)


def _as_decimal(whole: str, rows: list[Row]) -> str:
    """The whole number in a spelling that no header has, and that fits the table's decimal mark."""
    return f"+{whole}" if any("," in cell for row in rows for cell in row) else f"{whole}.0"
