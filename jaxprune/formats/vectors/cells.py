"""From the lines of a table to cells, and from cells to numbers."""

import csv
import math
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from jaxprune.errors import InputError
from jaxprune.formats.files import at_line
from jaxprune.formats.numbers import infinity, parse_number
from jaxprune.formats.text import unguarded

SPACES = " "  # the separator that stands for any run of white space

Line = tuple[int, str]  # its number, from 1, and its text
Row = list[str]

# What programs write in place of a number. Such a cell is never taken for a heading, a label or a comment.
_NO_VALUE = r"[-+]?(?:nan|inf|infinity)|n/?a|null|none|missing|#(?:n/a|div/0!|value!|ref!|num!|name\?|null!)"
_COMMENT = re.compile(rf"(?!{_NO_VALUE})#(?![,;]|[0-9]+[,;\t]|#+[,;\t])|//|%\s", re.IGNORECASE)
_GROUPED = re.compile(r"[-+]?[1-9][0-9]{0,2}([.,' \u2019])[0-9]{3}(?:\1[0-9]{3})*(?:(?!\1)[.,][0-9]+)?")
_TWO_WAYS = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}%?")  # thousands or decimals
_DATE_OR_RANK = re.compile(r"[0-9]{1,4}([-/.])[0-9]{1,2}\1[0-9]{1,4}|#[0-9]|[0-9]+(?:st|nd|rd|th)\b")
_MISTYPED = re.compile(r"[-+]?[.0-9]++[^ _]")  # such as 1.o or 3kg
_OPEN_CELL = re.compile(r'(?:^|[,;|\s])"(?:[^"]|"")*+$')
_CLOSED_CELL = re.compile(r'(?:[^"]|"")*+"(?:$|[,;|\s])')
_CELL_LINES = 20  # a quote that stays open for longer is a slip


class Notation(NamedTuple):
    decimal: str = "."  # the decimal mark
    grouped: bool = False  # the other mark is known to group thousands


def table_lines(text: str) -> tuple[list[Line], str]:
    """The number and text of each line that has a cell, and the separator."""
    lines = [
        (number, re.split(r"\s#\s", line, maxsplit=1)[0] if "#" in line and '"' not in line else line)
        for number, line in _records(text)
        if line.strip(' \t\f\v,;|"') and not _COMMENT.match(line.lstrip())
    ]
    declared = re.fullmatch(r'"?sep=([,;|\t ])"?[,;\s]*', lines[0][1], re.IGNORECASE) if lines else None
    lines = lines[1:] if declared else lines
    if not lines:
        raise InputError("the table is empty")
    return lines, declared[1] if declared else _separator(lines[-50:])


def split(line: Line, separator: str) -> Row:
    """The cells of a line, without padding, quotes, or empty cells at the end."""
    number, text = line
    if '"' in text:
        text = text.replace("\t", " ").strip() if separator == SPACES else text
        try:
            cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True))
        except csv.Error as error:
            raise at_line(number, f"the quoting is broken: {error}") from None
    else:
        cells = text.split(None if separator == SPACES else separator)
    cells = list(map(str.strip, cells)) if separator != SPACES or '"' in text else cells
    cells = list(map(unguarded, cells)) if "'" in text else cells
    while cells and not cells[-1]:
        cells.pop()
    return cells


def is_number(cell: str) -> bool:
    """Whether the cell is a number under some convention."""
    if not math.isnan(parse_number(cell)) or infinity(cell) < 0:
        return True
    return bool(_GROUPED.fullmatch(cell) or _TWO_WAYS.fullmatch(cell))


def is_no_value(cell: str) -> bool:
    return bool(re.fullmatch(_NO_VALUE, cell, re.IGNORECASE))


def is_text(cell: str) -> bool:
    """Whether the cell is clearly a word or a date, and so not a number that went wrong."""
    if is_number(cell) or is_no_value(cell):
        return False
    return bool(_DATE_OR_RANK.match(cell)) or (any(map(str.isalpha, cell)) and not _MISTYPED.match(cell))


def notation_of(cells: Iterable[str], separator: str) -> Notation:
    """What the table as a whole shows about commas and points, which settles what 1,234 and 1.234 mean."""
    marks, expected = set(), "."
    for cell in cells:
        if _TWO_WAYS.fullmatch(cell):
            expected = "," if separator == ";" and "," in cell else expected
        elif last := re.search(r"([.,])[0-9]+(?:[eE][-+]?[0-9]+)?%?$", cell):
            if "," in cell and "." in cell:
                return Notation(last[1], grouped=True)
            marks.add(last[1] if cell.count(last[1]) == 1 else "")
    return Notation("." if "." in marks else "," if "," in marks else expected)


def cell_number(cell: str, notation: Notation) -> float:
    """The number in a cell, or NaN when there is none or it could be read in two ways."""
    if _TWO_WAYS.fullmatch(cell):
        if notation.decimal in cell:
            return parse_number(cell.replace(",", "."))
        return parse_number(re.sub("[.,]", "", cell)) if notation.grouped else math.nan
    if grouped := _GROUPED.fullmatch(cell):
        return parse_number(cell.replace(grouped[1], "").replace(",", "."))
    return parse_number(cell.replace(" %", "%"))


def _records(text: str) -> Iterator[Line]:
    """The lines, joined where a quoted cell runs over several, as a spreadsheet's wrapped text does."""
    lines = text.split("\n")
    following = enumerate(lines, 1)
    for number, line in following:
        if '"' in line and line.count('"') % 2 and _OPEN_CELL.search(line) and not _COMMENT.match(line.lstrip()):
            rest = lines[number : number + _CELL_LINES]
            end = next((at for at, later in enumerate(rest) if '"' in later.replace('""', "")), None)
            if end is not None and _CLOSED_CELL.match(rest[end]):
                line = "\n".join([line, *(next(following)[1] for _ in range(end + 1))])
        yield number, line


def _separator(lines: list[Line]) -> str:
    """The separator of the lines that are not titles: the later half, and those that begin with a number."""
    lines = [line for at, line in enumerate(lines) if at >= len(lines) // 2 or re.match(r"[-+.0-9]+[,;\t]", line[1])]
    unquoted = [re.sub(r'"[^"]*"', "x", text).strip() for _, text in lines]

    def share_of_numbers(separator: str) -> float:
        cells = [cell for line in lines for cell in split(line, separator)[:20] if cell]
        return sum(map(is_number, cells)) / max(1, len(cells))

    for separator in ";\t|":
        having = sum(separator in text for text in unquoted)
        is_in_a_name = having < len(lines) and share_of_numbers(separator) == 0 < share_of_numbers(",")
        if 2 * having >= len(lines) and not is_in_a_name:
            return SPACES if separator == "\t" and _tabs_only_align(unquoted) else separator
    if not any("," in text for text in unquoted):
        return SPACES

    # In `0,5 1,5` the commas are decimal commas.
    spaced = any(re.search(r"[0-9] +[-+0-9]", text) for text in unquoted)
    return SPACES if spaced and share_of_numbers(SPACES) > share_of_numbers(",") else ","


def _tabs_only_align(lines: list[str]) -> bool:
    """Whether tabs are mixed with spaces or repeated, between numbers, in a way that cannot hide an empty cell."""
    words, cells = [line.split() for line in lines], [line.split("\t") for line in lines]
    if all(is_number(cell.strip()) for row in cells for cell in row) or len(set(map(len, words))) > 1:
        return False
    holes_move = len(set(map(len, cells))) == 1 and len({tuple(map(bool, row)) for row in cells}) > 1
    return not holes_move and all(is_number(word) for row in words for word in row)
