"""Where the numbers are in a table: below any title and header, and between any columns of labels."""

import itertools
import re
from collections import Counter
from collections.abc import Collection
from typing import NamedTuple

from jaxprune.formats.files import at_line
from jaxprune.formats.vectors.cells import SPACES, Line, Row, is_no_value, is_number, is_text, split
from jaxprune.model.names import quote

SAMPLE = 60  # lines that decide the layout
# Headings under which whole numbers are labels.
_LABEL_HEADING = re.compile(
    r"|#|id|idx|index|label|name|no\.|nr|row|vector|node|action|plan|policy|unnamed: [0-9]+|.+[ _.]id", re.IGNORECASE
)


class Columns(NamedTuple):
    """A row has `width` cells, and those from `begin` up to `end` are its vector."""

    width: int
    begin: int
    end: int


class Layout(NamedTuple):
    first: int  # the first line of vectors, as a position in the list of lines
    columns: Columns
    corner: int  # the first column in use
    header: Row | None = None  # a heading for each column
    header_line: int = 0
    marked: tuple[int, ...] = ()  # columns that the header marks as labels, so that numbers in them are labels too


def find_layout(lines: list[Line], separator: str, states: Collection[str]) -> Layout:
    """Only what is clearly not a vector is skipped. A damaged first row stays, to be refused with the others.

    `states` are the names that the columns should have, if they are known.
    """
    rows = [split(line, separator) for line in lines[:SAMPLE]]
    numeric = [row for row in rows if any(map(is_number, row))]
    if not numeric:
        raise at_line(lines[-1][0], f"expected a row of numbers, but found {quote(lines[-1][1])}")
    corner = min(next(column for column, cell in enumerate(row) if cell) for row in numeric)
    votes = Counter(_columns(row, corner, len(numeric)) for row in numeric)
    columns = max(votes, key=lambda columns: (votes[columns], columns.end - columns.begin))

    first = 0
    while first < len(rows) - 1 and _is_heading(rows[first:], rows[:first], corner, columns):
        first += 1
    if first < len(rows) - 1 and _names_in_digits(rows[first], lines[first:], states):
        first += 1
    layout = Layout(first, columns, corner)
    if not first or (len(rows[first - 1]) == 1 and lines[first][0] > lines[first - 1][0] + 1):  # a title, set apart
        return layout
    at = max(range(first), key=lambda at: (_fitness(rows[at], columns, states), at))
    header = _aligned(rows[at], rows[first:], layout, lines[at], separator, states)
    if header is None:
        return layout
    return _with_marked_labels(layout._replace(header=header, header_line=lines[at][0]), rows[first:], states)


def column_of(rows: list[Row], column: int) -> Row:
    return [row[column] if column < len(row) else "" for row in rows]


def counts_up(cells: Row) -> bool:
    """Whether the cells are 0, 1, 2 and so on, or the same from 1."""
    return bool(cells) and any(cells == list(map(str, range(first, first + len(cells)))) for first in (0, 1))


def _columns(row: Row, corner: int, rows: int) -> Columns:
    before, after = (len(list(itertools.takewhile(is_text, cells))) for cells in (row[corner:], reversed(row)))
    # In a lone row, a word at the end is more likely a slip than a column of notes.
    return Columns(len(row), corner + before, len(row) - (after if rows > 1 else 0))


def _is_heading(rows: list[Row], above: list[Row], corner: int, columns: Columns) -> bool:
    """Whether the first of the rows is a title or a header."""
    row = rows[0]
    words = [cell for cell in row if cell]
    if _is_wording(words):
        return True
    marks = len(list(itertools.takewhile(_LABEL_HEADING.fullmatch, row[corner:])))
    if len(row) == columns.width and marks and counts_up(row[corner + marks :]):
        # Numbered columns, as pandas writes them. Under an empty corner, the rows must be labelled or numbered too.
        return columns.begin > corner or bool(row[corner]) or _are_row_numbers(column_of(rows[1:], corner))
    # A title with a number in it stands above a header, or has more words than a row that lost a cell would.
    if not is_text(words[0]):
        return False
    if any(map(_is_wording, rows[1:3])):
        return _columns(row, corner, len(rows)) != columns
    if any(len(earlier) == columns.width > 1 for earlier in above):  # below the header, it is a damaged row
        return False
    labels = columns.width - corner - (columns.end - columns.begin)
    return len(row) != columns.width and sum(map(is_text, words)) > labels


def _is_wording(row: Row) -> bool:
    """Whether the row has words, or only rules and symbols, and no number."""
    if len(row) > 1 and all(map(is_no_value, row[1:])):  # a label, and a vector that is missing
        return False
    return not any(map(is_number, row)) and (any(map(is_text, row)) or not re.search(r"\w|\?", "".join(row)))


def _names_in_digits(row: Row, lines: list[Line], states: Collection[str]) -> bool:
    """Whether a row with numbers is a header: it names the states, or has quotes where the numbers below have none."""
    if len(states) > 1 and set(states) <= set(row):
        return True
    (_, text), (_, below) = lines[:2]
    numbers = [cell for cell in row if is_number(cell)]
    all_quoted = all(cell.isdigit() and f'"{cell}"' in text for cell in numbers)
    bare_below = re.search(r"(?:^|[,;|\s])[-+.]*[0-9]", re.sub('"[^"]*"', "x", below))
    return bool(numbers and all_quoted and bare_below)


def _fitness(row: Row, columns: Columns, states: Collection[str]) -> tuple[int, bool]:
    """Tells the header from a title above it, and from a rule or a row of units below it."""
    cells = row[columns.begin : columns.end]
    return sum(cell in states for cell in row), len(row) > columns.end - 2 and len(set(cells)) == len(cells)


def _aligned(
    header: Row, body: list[Row], layout: Layout, line: Line, separator: str, states: Collection[str]
) -> Row | None:
    """The header with a cell for each column, or None when the line is a title."""
    (width, begin, end), (number, text) = layout.columns, line
    mismatch = f"the header has {len(header)} cells, but the rows have {width}"
    if len(header) == end - begin:
        return [""] * begin + header + [""] * (width - end)
    if len(header) in (width, end):
        return header + [""] * (width - len(header))
    if len(header) == width - 1:  # R gives its row names no heading
        labels = column_of(body, layout.corner)
        counted = len(body) > 1 and end - layout.corner > 1 and counts_up(labels)
        if counted and len(header) == 1:
            raise at_line(number, "ambiguous: this is a title, or a header with no cell for the row numbers; remove it")
        if counted or begin > layout.corner or (header[1:] and '"' in text and _are_row_numbers(labels)):
            return ["", *header]
        if header[1:] and separator != SPACES and _are_row_numbers(labels) and not any(" " in cell for cell in header):
            raise at_line(number, f"{mismatch}; if the first column holds labels, head it 'label'")
    if (separator != SPACES and len(header) > width > 1) or 2 * sum(cell in states for cell in header) > len(header):
        raise at_line(number, mismatch)
    # Decimal commas without quotes cut each number of a CSV file in two.
    halved = separator == "," and width - begin == 2 * (len(header) - begin)
    if halved and not any("." in cell for row in body for cell in row) and not any(" " in cell for cell in header):
        raise at_line(number, f"{mismatch}; if the commas are decimal commas, separate the cells with semicolons")
    return None


def _with_marked_labels(layout: Layout, body: list[Row], states: Collection[str]) -> Layout:
    """Take from both ends of the vector the columns that the header marks, and any words behind them."""
    header, (width, begin, end) = layout.header or [], layout.columns

    def is_marked(column: int) -> bool:
        heading, cells = header[column], column_of(body, column)
        if heading in states or not _LABEL_HEADING.fullmatch(heading) or (not heading and column != layout.corner):
            return False
        return heading.lower() == "label" or not any(is_number(cell) and not cell.isdigit() for cell in cells)

    def is_label(column: int) -> bool:
        return is_marked(column) or (len(body) > 1 and all(map(is_text, column_of(body, column))))

    while end - begin > 1 and is_label(begin):
        begin += 1
    while end - begin > 1 and is_label(end - 1):
        end -= 1
    marked = tuple(filter(is_marked, (*range(layout.corner, begin), *range(end, width))))
    return layout._replace(columns=Columns(width, begin, end), marked=marked)


def _are_row_numbers(cells: Row) -> bool:
    """Whether the cells could be what is left of the row numbers after some rows were dropped or moved."""
    return all(map(str.isdigit, cells)) and len(set(cells)) == len(cells)
