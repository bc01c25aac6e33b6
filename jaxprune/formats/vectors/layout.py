"""Where the numbers are in a table: below any title and header, and between any columns of labels."""

import itertools
import re
from collections import Counter
from typing import NamedTuple

from jaxprune.errors import InputError
from jaxprune.formats.files import at_line
from jaxprune.formats.vectors.cells import SPACES, is_no_value, is_number, is_text, split
from jaxprune.model.names import quote

_SAMPLE = 60  # lines that decide the layout
_LABEL_HEADINGS = {"", "#", "id", "idx", "index", "label", "name", "no.", "nr", "row", "vector", "unnamed: 0"}

Row = list[str]


class Columns(NamedTuple):
    """A row has `width` cells, and those from `begin` up to `end` are its vector."""

    width: int
    begin: int
    end: int


class Layout(NamedTuple):
    first: int  # the first line of vectors, as a position in the list of lines
    columns: Columns
    marked: int | None = None  # a column that the header marks as labels, so that numbers in it are labels too


def find_layout(lines: list[tuple[int, str]], separator: str) -> Layout:
    """Only what is clearly not a vector is skipped. A damaged first row stays, to be refused with the others."""
    rows = [split(line, separator) for line in lines[:_SAMPLE]]
    numeric = [row for row in rows if any(map(is_number, row))]
    if not numeric:
        raise at_line(lines[-1][0], f"expected a row of numbers, but found {quote(lines[-1][1])}")
    corner = min(next(column for column, cell in enumerate(row) if cell) for row in numeric)  # the first column in use
    votes = Counter(_columns(row, corner, len(numeric)) for row in numeric)
    columns = max(votes, key=lambda columns: (votes[columns], columns.end - columns.begin))

    first = 0
    while first < len(rows) - 1 and _is_heading(rows[first:], corner, columns):
        first += 1
    _refuse_ambiguous(rows[first:], columns, lines[first][0], separator, has_header=first > 0)
    if not first or (len(rows[first - 1]) == 1 and lines[first][0] > lines[first - 1][0] + 1):  # a title, set apart
        return Layout(first, columns)
    if _marks_labels(rows[first - 1], rows[first:], corner, columns, lines[first - 1][0]):
        return Layout(first, columns._replace(begin=max(columns.begin, corner + 1)), corner)
    _check_header(rows[first - 1], rows[first:], columns, lines[first - 1][0], separator)
    return Layout(first, columns)


def _columns(row: Row, corner: int, rows: int) -> Columns:
    before, after = (len(list(itertools.takewhile(is_text, cells))) for cells in (row[corner:], reversed(row)))
    # In a lone row, a word at the end is more likely a slip than a column of notes.
    return Columns(len(row), corner + before, len(row) - (after if rows > 1 else 0))


def _is_heading(rows: list[Row], corner: int, columns: Columns) -> bool:
    """Whether the first of the rows is a title or a header."""
    row = rows[0]
    words = [cell for cell in row if cell]
    if _is_wording(words):
        return True
    if len(row) == columns.width and row[corner].lower() in _LABEL_HEADINGS and _counts_up(row[corner + 1 :]):
        # Numbered columns, as pandas writes them. Under an empty corner, the rows must be labelled or numbered too.
        return columns.begin > corner or bool(row[corner]) or _counts_up(_column(rows[1:], corner))
    # A title with a number in it stands above a header, or has more words than a row that lost a cell would.
    if not is_text(words[0]):
        return False
    if any(map(_is_wording, rows[1:3])):
        return _columns(row, corner, len(rows)) != columns
    labels = columns.width - corner - (columns.end - columns.begin)
    return len(row) != columns.width and sum(map(is_text, words)) > labels


def _is_wording(row: Row) -> bool:
    """Whether the row has words, or only rules and symbols, and no number."""
    if len(row) > 1 and all(map(is_no_value, row[1:])):  # a label, and a vector that is missing
        return False
    return not any(map(is_number, row)) and (any(map(is_text, row)) or not re.search(r"\w|\?", "".join(row)))


def _marks_labels(header: Row, body: list[Row], corner: int, columns: Columns, line: int) -> bool:
    """Whether the header shows that the first column holds labels, even where they are numbers."""
    labels = _column(body, corner)
    if columns.end - corner < 2:
        return False
    if len(header) == columns.width:
        whole = not any(is_number(label) and not label.isdigit() for label in labels)
        return header[corner].lower() in _LABEL_HEADINGS and (whole or header[corner].lower() == "label")
    # R gives its row numbers no heading.
    unnamed = len(header) == columns.width - 1 and len(body) > 1 and _counts_up(labels)
    if unnamed and len(header) == 1:
        raise at_line(line, "ambiguous: this is a title, or a header that leaves the row numbers unnamed; remove it")
    return unnamed


def _check_header(header: Row, body: list[Row], columns: Columns, line: int, separator: str) -> None:
    mismatch = f"the header has {len(header)} cells, but the rows have {columns.width}"
    if separator != SPACES and len(header) > columns.width > 1:
        raise at_line(line, mismatch)
    # Decimal commas without quotes cut each number of a CSV file in two.
    halved = separator == "," and columns.width - columns.begin == 2 * (len(header) - columns.begin)
    if halved and not any("." in cell for row in body for cell in row) and not any(" " in cell for cell in header):
        raise at_line(line, f"{mismatch}; if the commas are decimal commas, separate the cells with semicolons")


def _refuse_ambiguous(body: list[Row], columns: Columns, line: int, separator: str, has_header: bool) -> None:
    numbered = not has_header and columns.width > 2 and body[0] == list(map(str, range(columns.width)))
    if numbered and len(body) > 1 and all("." in cell for row in body[1:] for cell in row):
        advice = "remove it if it is a header, or write 0.0 if it is a vector"
        raise at_line(line, f"ambiguous: this line could be column numbers or a vector; {advice}")
    later = (cell for row in body for cell in row[columns.begin + 1 : columns.end])
    if separator == "," and (cut := next((cell for cell in later if re.fullmatch(r"0[0-9]+", cell)), None)):
        advice = "separate the cells with semicolons, or use decimal points"
        raise InputError(f"ambiguous: the comma before {quote(cut)} may be a decimal comma; {advice}")


def _column(rows: list[Row], column: int) -> Row:
    return [row[column] if column < len(row) else "" for row in rows]


def _counts_up(cells: Row) -> bool:
    return bool(cells) and any(cells == list(map(str, range(first, first + len(cells)))) for first in (0, 1))
