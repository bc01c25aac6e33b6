"""Vectors from a table in text."""

import numpy as np

from jaxprune.arrays import Floats
from jaxprune.errors import InputError
from jaxprune.formats import sizes
from jaxprune.formats.files import at_line
from jaxprune.formats.numbers import not_a_number, parse_numbers
from jaxprune.formats.table.cells import cell_number, has_decimal_commas, is_number, is_text, split, table_lines
from jaxprune.formats.table.layout import Layout, find_layout
from jaxprune.pomdp.names import quote

_SUMMARIES = ("total", "totals", "grand total", "sum", "mean", "average")


def parse_table(text: str) -> Floats:
    """The vectors [N, S], one for each row."""
    lines, separator = table_lines(text)
    layout = find_layout(lines, separator)
    body = lines[layout.first :]
    sizes.check_size(len(body) * layout.width, sizes.DATA_NUMBERS, "numbers")
    reference = next((number for number, line in body if len(split((number, line), separator)) == layout.width), 0)

    def numbers_of(line: tuple[int, str]) -> list[str]:
        return _number_cells(split(line, separator), layout, line[0], reference)

    may_have_commas = separator != "," or '"' in text
    has_commas = may_have_commas and any("," in line for _, line in body)
    decimal_commas = has_commas and has_decimal_commas((cell for line in body for cell in numbers_of(line)), separator)
    rows = []
    for line in body:
        cells = numbers_of(line)
        row = None if has_commas else parse_numbers(cells)
        if row is None or np.isnan(row).any():
            row = np.array([cell_number(cell, decimal_commas) for cell in cells])
            if np.isnan(row).any():
                raise _bad_cell(cells, int(np.isnan(row).argmax()), layout, line[0])
        rows.append(row)
    if layout.label is not None and (label := split(body[-1], separator)[layout.label]).lower() in _SUMMARIES:
        raise at_line(body[-1][0], f"ambiguous: the row {quote(label)} may be a summary; remove it, or rename it")
    return np.array(rows)


def _number_cells(cells: list[str], layout: Layout, line: int, reference: int) -> list[str]:
    if len(cells) != layout.width:
        if len(cells) == 1 and not is_number(cells[0]):
            raise at_line(line, f"expected a row of {layout.width} cells, but found {quote(cells[0])}")
        other = f"line {reference} has" if reference else "the header has"
        raise at_line(line, f"the table is ragged: this row has {len(cells)} cells, but {other} {layout.width}")
    if any(cells[: layout.margin]):
        raise at_line(line, "this row has a cell in a column that is empty above")
    if layout.label is not None:
        label = cells.pop(layout.label)
        if label and not layout.any_label and not is_text(label):
            found = f"column {layout.label + 1} has labels in other rows, but {quote(label)} here"
            raise at_line(line, f"ambiguous: {found}; if it is a column of labels, put it first and head it 'label'")
    return cells[layout.margin :]


def _bad_cell(cells: list[str], index: int, layout: Layout, line: int) -> InputError:
    cell, column = cells[index], layout.margin + index + 1 + (layout.label == layout.margin)
    if not cell:
        return at_line(line, f"column {column} is empty, but every cell needs a number")
    if is_number(cell) and "." in cell:
        advice = f"write {cell.replace('.', '')} or {cell.replace('.', ',')}"
        return at_line(line, f"in column {column}, {quote(cell)} is ambiguous beside decimal commas: {advice}")
    return at_line(line, f"in column {column}, {not_a_number(cell)}")
