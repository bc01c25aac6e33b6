"""pomdp-solve's `.alpha` file: an action and a vector for each node."""

import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from jaxprune.arrays import Floats, Ints
from jaxprune.errors import InputError
from jaxprune.formats.files import at_line
from jaxprune.formats.numbers import parse_index, parse_number, parse_row
from jaxprune.formats.policies.decimals import decimal_rows
from jaxprune.formats.text import content_lines
from jaxprune.model.names import quote, unknown
from jaxprune.model.pomdp import POMDP

ALPHA_BYTES = 28  # for each number, at least

_Line = tuple[int, str]


def parse_alpha(text: str, model: POMDP | None) -> tuple[Ints | list[str], Floats]:
    """Actions [K] and vectors [K, S]. Names of actions become indices if there is a model, and else stay names.

    With a model, lines may break anywhere.
    """
    lines, names = content_lines(text), model.action_names if model else ()
    try:
        actions, vectors = _by_lines(lines, names)
    except InputError:
        if model is None or (found := _by_words(lines, names, model.num_states)) is None:
            raise
        actions, vectors = found
    if all(_is_index(word) for _, word in actions):
        return np.array([int(word) for _, word in actions]), vectors
    return (_indices(actions, names) if model else [word for _, word in actions]), vectors


def alpha_blocks(actions: Iterable[int | str], blocks: Iterable[Floats]) -> Iterator[bytes]:
    """The file in pomdp-solve's layout. The vectors come in blocks [n, S], and keep their order."""
    rows = (row for block in blocks for row in decimal_rows(block))
    for action, row in zip(actions, rows, strict=True):
        yield b"%b\n%b\n\n" % (str(action).encode(), row)


def _by_lines(lines: list[_Line], names: Sequence[str]) -> tuple[list[_Line], Floats]:
    actions, vectors = [], []
    for position, (number, line) in enumerate(lines):
        if position % 2:
            vectors.append(parse_row(line.split(), number, forbidden=True))
            if len(vectors[-1]) != len(vectors[0]):
                first = f"the one on line {lines[1][0]} has {len(vectors[0])}"
                raise at_line(number, f"this vector has {len(vectors[-1])} numbers, but {first}")
        elif _is_index(line) or line in names or all(math.isnan(parse_number(word)) for word in line.split()):
            actions.append((number, line))
        else:
            found = f"but found {quote(line)}"
            raise at_line(number, f"expected the index of an action, or its name, alone on its line, {found}")
    if len(actions) > len(vectors):
        raise at_line(lines[-1][0], f"the file ends after the action {quote(lines[-1][1])}, without its vector")
    return actions, np.array(vectors)


def _by_words(lines: list[_Line], names: Sequence[str], states: int) -> tuple[list[_Line], Floats] | None:
    words = [(number, word) for number, line in lines for word in line.split()]
    actions = words[:: states + 1]
    if len(words) % (states + 1) or not all(_is_index(word) or word in names for _, word in actions):
        return None
    records = (words[first + 1 : first + 1 + states] for first in range(0, len(words), states + 1))
    return actions, np.array([parse_row([word for _, word in row], row[0][0], forbidden=True) for row in records])


def _is_index(word: str) -> bool:
    return parse_index(word.removeprefix("-")) is not None  # a negative one is refused with the model's range


def _indices(actions: list[_Line], names: Sequence[str]) -> Ints:
    """In a file that has names, a declared name beats an index."""
    places = {name: place for place, name in enumerate(names)}
    indices = []
    for number, written in actions:
        word = written if written in places else written.strip("\"'")  # R puts quotes round text
        if word not in places and not _is_index(word):
            raise at_line(number, unknown(word, names, "action"))
        indices.append(places[word] if word in places else int(word))
    return np.array(indices)
