"""Vectors and their labels from a table in text."""

from collections.abc import Collection, Iterable, Iterator

import numpy as np

from jaxprune.arrays import Floats
from jaxprune.errors import InputError
from jaxprune.formats import sizes
from jaxprune.formats.files import at_line
from jaxprune.formats.numbers import infinity, not_a_number, parse_numbers
from jaxprune.formats.text import plain
from jaxprune.formats.vectors.cells import (
    SPACES,
    Line,
    Notation,
    Row,
    cell_number,
    is_number,
    is_text,
    notation_of,
    split,
    table_lines,
)
from jaxprune.formats.vectors.doubts import Doubt, doubts_at_bottom, doubts_at_top
from jaxprune.formats.vectors.labels import Labels
from jaxprune.formats.vectors.layout import SAMPLE, Layout, find_layout
from jaxprune.model.names import quote


def parse_table(
    written: str, states: Collection[str] = (), forbidden: bool = False
) -> tuple[Floats, Labels, list[str]]:
    """The vectors [N, S], their labels, and what was assumed.

    `states` are the names that the columns should have, if they are known. With `forbidden`, -inf is a number.
    """
    text = plain(written)
    lines, separator = table_lines(text)
    layout = find_layout(lines, separator, states)
    body = lines[layout.first :]
    sizes.check_size(len(body) * layout.columns.width, sizes.DATA_NUMBERS, "numbers", 9)
    top = [split(line, separator) for line in body[:SAMPLE]]
    assumptions = [
        *_assumptions(doubts_at_top(top, layout, separator, states), body[0][0]),
        *_assumptions(doubts_at_bottom(split(body[-1], separator), layout), body[-1][0]),
    ]
    vectors = _bare_numbers(body, layout, separator)
    if vectors is None:
        vectors = _cell_by_cell(body, layout, separator, forbidden)
    # Labels keep their own dashes and spaces, unless tidying changed the lines.
    same_lines = written.count("\n") == text.count("\n")
    return vectors, _labels(written if same_lines else text, body, layout, separator, not states), assumptions


def _assumptions(doubts: Iterable[Doubt], line: int) -> Iterator[str]:
    for doubt in doubts:
        if doubt.is_strong:
            raise at_line(line, f"ambiguous: {doubt.question}; {doubt.advice}")
        yield f"line {line}: {doubt.question}, and was read as data; {doubt.advice}"


def _bare_numbers(body: list[Line], layout: Layout, separator: str) -> Floats | None:
    """The vectors [N, S] of a table that holds nothing but plain finite numbers, as most large ones do."""
    width, begin, end = layout.columns
    if end - begin < width:
        return None
    try:
        texts = (text for _, text in body)
        vectors = np.loadtxt(texts, delimiter=None if separator == SPACES else separator, comments=None, ndmin=2)
    except ValueError:
        return None
    return vectors if vectors.shape[1] == width and np.isfinite(vectors).all() else None


def _cell_by_cell(body: list[Line], layout: Layout, separator: str, forbidden: bool) -> Floats:
    """The vectors [N, S] in any notation, or an error that names the first bad cell."""
    width, begin, end = layout.columns
    whole_row = next((line for line in body if len(split(line, separator)) == width), body[0])[0]

    def cells_of(line: Line) -> Row:
        return _vector_cells(split(line, separator), layout, line[0], whole_row)

    has_commas = any("," in text and (separator != "," or '"' in text) for _, text in body)
    notation = notation_of((cell for line in body for cell in cells_of(line)), separator) if has_commas else Notation()
    vectors = np.empty((len(body), end - begin))
    for row, line in zip(vectors, body, strict=True):
        cells = cells_of(line)
        row[:] = np.nan if notation.decimal == "," else parse_numbers(cells)
        if np.isnan(row).any():
            row[:] = [cell_number(cell, notation) for cell in cells]
            row[[forbidden and infinity(cell) < 0 for cell in cells]] = -np.inf
            if np.isnan(row).any():
                index = int(np.isnan(row).argmax())
                raise _bad_cell(cells[index], line[0], begin + index + 1)
    return vectors


def _vector_cells(cells: Row, layout: Layout, line: int, whole_row: int) -> Row:
    width, begin, end = layout.columns
    if len(cells) != width and (len(cells) != end or any(column >= end for column in layout.marked)):
        # Notes at the end may be left empty.
        if len(cells) == 1 and not is_number(cells[0]):
            raise at_line(line, f"expected a row of {width} cells, but found {quote(cells[0])}")
        raise at_line(line, f"the table is ragged: this row has {len(cells)} cells, but line {whole_row} has {width}")
    for column in (*range(begin), *range(end, len(cells))):
        if cells[column] and column not in layout.marked and not is_text(cells[column]):
            found = f"column {column + 1} has no numbers in other rows, but {quote(cells[column])} here"
            raise at_line(line, f"ambiguous: {found}; if it holds labels, head it 'label'")
    return cells[begin:end]


def _bad_cell(cell: str, line: int, column: int) -> InputError:
    if not cell:
        return at_line(line, f"column {column} is empty, but every cell needs a number")
    if is_number(cell) and "." in cell:
        advice = f"write {cell.replace('.', '')} or {cell.replace('.', ',')}"
        return at_line(line, f"in column {column}, {quote(cell)} is ambiguous beside decimal commas: {advice}")
    return at_line(line, f"in column {column}, {not_a_number(cell)}")


def _labels(written: str, body: list[Line], layout: Layout, separator: str, verbatim: bool) -> Labels:
    (width, begin, end), header, header_line = layout.columns, layout.header, layout.header_line
    beside = [*range(layout.corner, begin), *range(end, width)]
    texts = written.split("\n", -1 if beside else body[0][0])

    def as_written(cells: Row, line: int) -> Row:
        if not verbatim or texts[line - 1].isascii():
            return cells
        originals = {plain(cell).strip(): cell for cell in split((line, texts[line - 1]), separator)}
        return [originals.get(cell, cell) for cell in cells]

    def labels_of(cells: Row, line: int) -> Row:
        return as_written([cells[column] if column < len(cells) else "" for column in beside], line)

    rows = [labels_of(split(line, separator), line[0]) for line in body] if beside else []
    above = texts[body[0][0] - 2] if body[0][0] > 1 else ""
    if is_comment := header is None and above.startswith("#"):
        header_line = body[0][0] - 1
        header = split((header_line, plain(above[1:])), separator)
    if header is None or len(header) != width:
        return Labels(rows=rows, left=begin - layout.corner)
    states = as_written(header[begin:end], header_line)
    return Labels(states, labels_of(header, header_line), rows, begin - layout.corner, header_line, is_comment)
