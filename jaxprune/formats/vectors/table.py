"""Vectors from a table in text."""

import numpy as np

from jaxprune.arrays import Floats
from jaxprune.errors import InputError
from jaxprune.formats import sizes
from jaxprune.formats.files import at_line
from jaxprune.formats.numbers import not_a_number, parse_numbers
from jaxprune.formats.vectors.cells import Notation, cell_number, is_number, is_text, notation_of, split, table_lines
from jaxprune.formats.vectors.layout import Layout, find_layout
from jaxprune.model.names import quote

_SUMMARIES = ("total", "totals", "grand total", "sum", "mean", "average")


def parse_table(text: str) -> Floats:
    """The vectors [N, S], one for each row."""
    lines, separator = table_lines(text)
    layout = find_layout(lines, separator)
    body, (width, begin, _) = lines[layout.first :], layout.columns
    sizes.check_size(len(body) * width, sizes.DATA_NUMBERS, "numbers")
    whole_row = next((line[0] for line in body if len(split(line, separator)) == width), lines[0][0])

    def cells_of(line: tuple[int, str]) -> list[str]:
        return _vector_cells(split(line, separator), layout, line[0], whole_row)

    has_commas = (separator != "," or '"' in text) and any("," in line for _, line in body)
    notation = notation_of((cell for line in body for cell in cells_of(line)), separator) if has_commas else Notation()
    rows = []
    for line in body:
        cells = cells_of(line)
        row = None if notation.decimal == "," else parse_numbers(cells)
        if row is None or np.isnan(row).any():
            row = np.array([cell_number(cell, notation) for cell in cells])
            if np.isnan(row).any():
                index = int(np.isnan(row).argmax())
                raise _bad_cell(cells[index], line[0], begin + index + 1)
        rows.append(row)
    for label in split(body[-1], separator)[:begin]:
        if label.lower() in _SUMMARIES:
            raise at_line(body[-1][0], f"ambiguous: the row {quote(label)} may be a summary; remove it, or rename it")
    return np.array(rows)


def _vector_cells(cells: list[str], layout: Layout, line: int, whole_row: int) -> list[str]:
    width, begin, end = layout.columns
    if len(cells) not in (width, end):  # notes at the end may be left empty
        if len(cells) == 1 and not is_number(cells[0]):
            raise at_line(line, f"expected a row of {width} cells, but found {quote(cells[0])}")
        raise at_line(line, f"the table is ragged: this row has {len(cells)} cells, but line {whole_row} has {width}")
    for column in (*range(begin), *range(end, len(cells))):
        if cells[column] and column != layout.marked and not is_text(cells[column]):
            found = f"column {column + 1} has no numbers in other rows, but {quote(cells[column])} here"
            raise at_line(line, f"ambiguous: {found}; if it holds labels, put it first and head it 'label'")
    return cells[begin:end]


def _bad_cell(cell: str, line: int, column: int) -> InputError:
    if not cell:
        return at_line(line, f"column {column} is empty, but every cell needs a number")
    if is_number(cell) and "." in cell:
        advice = f"write {cell.replace('.', '')} or {cell.replace('.', ',')}"
        return at_line(line, f"in column {column}, {quote(cell)} is ambiguous beside decimal commas: {advice}")
    return at_line(line, f"in column {column}, {not_a_number(cell)}")
