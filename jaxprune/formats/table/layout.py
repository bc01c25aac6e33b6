"""Where the numbers are in a table: below any title and header, and beside any column of labels."""

import re
from collections import Counter
from typing import NamedTuple

from jaxprune.errors import InputError
from jaxprune.formats.files import at_line
from jaxprune.formats.table.cells import SPACES, is_number, is_text, split

_SAMPLE = 60  # lines that decide the layout
_LABEL_HEADINGS = {"", "#", "id", "idx", "index", "label", "name", "no", "no.", "nr", "row", "vector", "unnamed: 0"}


class Layout(NamedTuple):
    first: int  # the first line of vectors, as a position in the list of lines
    width: int  # cells in each line
    margin: int  # empty columns on the left
    label: int | None  # the column of labels
    any_label: bool  # the header marks that column, so numbers in it are labels too


class _Shape(NamedTuple):
    width: int
    label: int | None


def find_layout(lines: list[tuple[int, str]], separator: str) -> Layout:
    """Only what is clearly not a vector is skipped. A damaged first row stays, to be refused with the others."""
    rows = [split(line, separator) for line in lines[:_SAMPLE]]
    numeric = [row for row in rows if any(map(is_number, row))]
    if not numeric:
        cells = [cell for row in rows for cell in row if cell]
        found = f"; it begins with {cells[0][:60]!r}" if cells else ""
        raise InputError(f"expected a table of numbers, but found no number from line {lines[0][0]} on{found}")
    margin = min(next(column for column, cell in enumerate(row) if cell) for row in numeric)
    votes = Counter(_shape(row, margin, len(numeric)) for row in numeric)
    shape = max(votes, key=lambda shape: (votes[shape], shape.label is None))

    first = 0
    while first < len(rows) - 1 and _is_heading(rows, first, margin, shape):
        first += 1
    layout = Layout(first, shape.width, margin, shape.label, False)
    if first:
        layout = _under_header(layout, rows, lines[first - 1][0], separator)
    _refuse_ambiguous(layout, rows[first:], lines[first][0], separator)
    return layout


def _shape(row: list[str], margin: int, rows: int) -> _Shape:
    if is_text(row[margin]):
        return _Shape(len(row), margin)
    return _Shape(len(row), len(row) - 1 if rows > 1 and is_text(row[-1]) else None)


def _is_heading(rows: list[list[str]], position: int, margin: int, shape: _Shape) -> bool:
    row = rows[position]
    words = [cell for cell in row if cell]
    if not words or _is_wording(words):
        return True
    if len(row) == shape.width and row[margin].lower() in _LABEL_HEADINGS and _counts_up(row[margin + 1 :]):
        # Numbered columns, as pandas writes them. With an empty corner, the rows must be labelled or numbered too.
        return shape.label is not None or bool(row[margin]) or _counts_up(_column(rows[position + 1 :], margin))
    # A title with a number in it: above a header, or with too many words to be a row that lost a cell.
    if not is_text(words[0]):
        return False
    if any(_is_wording(later) for later in rows[position + 1 : position + 3]):
        return shape != _Shape(len(row), margin)
    return len(row) != shape.width and sum(map(is_text, words)) > (shape.label is not None)


def _is_wording(row: list[str]) -> bool:
    """Whether the row has words, or only rules and symbols, and no number."""
    return not any(map(is_number, row)) and (any(map(is_text, row)) or not re.search(r"\w|\?", "".join(row)))


def _under_header(layout: Layout, rows: list[list[str]], line: int, separator: str) -> Layout:
    """Let the header mark a column of numbers as labels, and refuse one that does not fit the rows."""
    header, body = rows[layout.first - 1], rows[layout.first :]
    numbered = layout.width - layout.margin > 1 and layout.label in (None, layout.margin)
    if numbered and len(header) == layout.width and header[layout.margin].lower() in _LABEL_HEADINGS:
        return layout._replace(label=layout.margin, any_label=True)
    if numbered and len(header) == layout.width - 1 and len(body) > 1 and _counts_up(_column(body, layout.margin)):
        if len(header) == 1:
            raise at_line(
                line, "ambiguous: this is a title, or a header that leaves the row numbers unnamed; remove it"
            )
        return layout._replace(label=layout.margin, any_label=True)  # R and pandas give row numbers no heading
    # Decimal commas without quotes cut each number of a CSV file in two.
    cut = separator == "," and layout.label is None and not any("." in cell for row in body for cell in row)
    too_few = cut and len(header) < layout.width and (len(header) > 1 or layout.width == 2)
    if (too_few and not any(" " in cell for cell in header)) or (
        separator != SPACES and len(header) > layout.width > 1
    ):
        advice = "; if the commas are decimal commas, separate the cells with semicolons" if too_few else ""
        raise at_line(line, f"the header has {len(header)} cells, but the rows have {layout.width}{advice}")
    return layout


def _refuse_ambiguous(layout: Layout, body: list[list[str]], line: int, separator: str) -> None:
    if not layout.first and layout.width > 2 and len(body) > 1:
        others = [cell for row in body[1:] for cell in row]
        if body[0] == list(map(str, range(layout.width))) and all("." in cell for cell in others):
            advice = "remove it if it is a header, or write 0.0 if it is a vector"
            raise at_line(line, f"ambiguous: this line could be column numbers or a vector; {advice}")
    if separator == "," and any(re.fullmatch(r"0[0-9]+", cell) for row in body for cell in row[layout.margin + 1 :]):
        advice = "separate the cells with semicolons, or use decimal points"
        raise InputError(f"ambiguous: a cell begins with 0 after a comma, as if that were a decimal comma; {advice}")


def _column(rows: list[list[str]], column: int) -> list[str]:
    return [row[column] if column < len(row) else "" for row in rows]


def _counts_up(cells: list[str]) -> bool:
    return bool(cells) and any(cells == list(map(str, range(first, first + len(cells)))) for first in (0, 1))
