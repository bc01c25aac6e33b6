"""A table in text, with its header and row names."""

import re
from collections.abc import Iterator

from jaxprune.arrays import Floats
from jaxprune.formats.text import guarded
from jaxprune.formats.vectors.cells import SPACES, Row, is_number
from jaxprune.formats.vectors.labels import Labels
from jaxprune.model.labels import is_numbered

_PLAIN_NUMBER = re.compile(r"[-+][0-9.]+")  # no formula


def table_blocks(vectors: Floats, labels: Labels, separator: str) -> Iterator[bytes]:
    """A table whose numbers and labels read back as they are."""

    def line(cells: Row, beside: Row) -> bytes:
        quoted = [_quoted(label, separator) for label in beside]
        return separator.join([*quoted[: labels.left], *cells, *quoted[labels.left :]]).encode() + b"\n"

    if labels.states is not None:
        # Without quotes, a number that heads a column would be read as part of a vector.
        states = [_quoted(name, separator, always=is_number(name)) for name in labels.states]
        if labels.left and labels.headings == [""] and is_numbered(labels.states):
            states = labels.states  # as pandas writes them
        yield b"# " * labels.is_comment + line(states, labels.headings or [])
    for number, row in enumerate(vectors):
        yield line(list(map(repr, row.tolist())), labels.rows[number] if labels.rows else [])


def _quoted(text: str, separator: str, always: bool = False) -> str:
    """Unlike `csv.writer`, this also quotes what would be taken for a comment or for another separator."""
    text = text if _PLAIN_NUMBER.fullmatch(text) else guarded(text)
    needs_quotes = always or set(text) & set(',;|"#\t\n') or text.startswith(("//", "% "))
    is_one_word = text.split() == [text]
    return '"' + text.replace('"', '""') + '"' if needs_quotes or (separator == SPACES and not is_one_word) else text
