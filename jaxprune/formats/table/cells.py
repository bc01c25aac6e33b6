"""From the lines of a table to cells, and from cells to numbers."""

import csv
import math
import re
from collections.abc import Iterable

from jaxprune.errors import InputError
from jaxprune.formats.files import at_line
from jaxprune.formats.numbers import parse_number

SPACES = " "  # the separator that stands for any run of white space

# What programs write in place of a number. Such a cell is never taken for a heading, a label or a comment.
_NO_VALUE = r"[-+]?(?:nan|inf|infinity)|n/?a|null|none|missing|#(?:n/a|div/0!|value!|ref!|num!|name\?|null!)"
_COMMENT = re.compile(rf"(?!{_NO_VALUE})#(?![,;]|[0-9]+[,;\t]|#+[,;\t])|//|%\s", re.IGNORECASE)
_GROUPED = re.compile(r"[-+]?[1-9][0-9]{0,2}([.,' \u2019])[0-9]{3}(?:\1[0-9]{3})*(?:(?!\1)[.,][0-9]+)?")
_TWO_WAYS = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}%?")  # thousands or decimals


def table_lines(text: str) -> tuple[list[tuple[int, str]], str]:
    """The number and text of each line that has a cell, and the separator."""
    lines = [
        (number, re.split(r"\s#\s", line, maxsplit=1)[0] if "#" in line and '"' not in line else line)
        for number, line in enumerate(text.split("\n"), 1)
        if line.strip(' \t\f\v,;|"') and not _COMMENT.match(line.lstrip())
    ]
    declared = re.fullmatch(r'"?sep=([,;|\t ])"?[,;\s]*', lines[0][1], re.IGNORECASE) if lines else None
    lines = lines[1:] if declared else lines
    if not lines:
        raise InputError("the table is empty")
    return lines, declared[1] if declared else _separator(lines[-50:])


def split(line: tuple[int, str], separator: str) -> list[str]:
    """The cells of a line, without padding, quotes, or empty cells at the end."""
    number, text = line
    if '"' in text:
        text = text.replace("\t", " ").strip() if separator == SPACES else text
        try:
            cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True))
        except csv.Error as error:
            raise at_line(number, f"the quoting is broken: {error}") from None
    elif separator == SPACES:
        return text.split()
    else:
        cells = text.split(separator)
    cells = list(map(str.strip, cells))
    while cells and not cells[-1]:
        cells.pop()
    return cells


def is_number(cell: str) -> bool:
    """Whether the cell is a number under some convention."""
    return not math.isnan(parse_number(cell)) or bool(_GROUPED.fullmatch(cell) or _TWO_WAYS.fullmatch(cell))


def is_text(cell: str) -> bool:
    """Whether the cell is clearly a word or a date, and so not a number that went wrong."""
    if is_number(cell) or re.fullmatch(_NO_VALUE, cell, re.IGNORECASE):
        return False
    is_date = re.match(r"[0-9]{1,4}([-/.])[0-9]{1,2}\1[0-9]{1,4}|#[0-9]", cell)
    return bool(is_date) or (
        any(map(str.isalpha, cell)) and not re.match(r"[-+.0-9]+(?![-+.0-9]|st|nd|rd|th|[ _])", cell)
    )


def has_decimal_commas(cells: Iterable[str], separator: str) -> bool:
    """Whether the table as a whole shows that 1,234 is a little over 1."""
    commas = False
    for cell in cells:
        mark = max(cell.rfind(","), cell.rfind("."))
        if mark < 0 or mark == len(cell) - 1:
            continue
        if _TWO_WAYS.fullmatch(cell):
            commas |= separator == ";" and cell[mark] == ","
        elif cell.count(cell[mark]) == 1:
            if cell[mark] == ".":
                return False
            commas = True
    return commas


def cell_number(cell: str, decimal_commas: bool) -> float:
    """The number in a cell, or NaN when there is none or it could be read in two ways."""
    if _TWO_WAYS.fullmatch(cell):
        return parse_number(cell.replace(",", ".")) if ("," in cell) == decimal_commas else math.nan
    if grouped := _GROUPED.fullmatch(cell):
        return parse_number(cell.replace(grouped[1], "").replace(",", "."))
    return parse_number(cell.replace(" %", "%"))


def _separator(lines: list[tuple[int, str]]) -> str:
    """The separator of the last lines, which are surely not titles."""
    numeric = [line for line in lines if not re.search(r"[^\W\d_eE]", line[1])]
    lines = lines[len(lines) // 2 :]
    bare = [re.sub(r'"[^"]*"', "x", text).strip() for _, text in lines]
    for separator in ";\t|":
        if 2 * sum(separator in text for text in bare) >= len(bare):
            return separator

    def share_of_numbers(separator: str) -> float:
        cells = [cell for line in lines for cell in split(line, separator)[:20] if cell]
        return sum(map(is_number, cells)) / max(1, len(cells))

    # Commas between spaces are decimal commas when that makes more of the cells numbers.
    if any(re.search(r"[0-9] +[-+0-9]", text) for text in bare) and share_of_numbers(SPACES) > share_of_numbers(","):
        return SPACES
    return "," if any("," in re.sub(r'"[^"]*"', "x", text) for _, text in numeric + lines) else SPACES
