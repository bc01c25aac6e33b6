"""pomdp-solve's `.alpha` file: an action and a vector for each node."""

import re
from collections.abc import Iterator

import numpy as np

from jaxprune.arrays import Floats, Ints
from jaxprune.errors import InputError
from jaxprune.formats.files import at_line
from jaxprune.formats.numbers import parse_row
from jaxprune.formats.policies.decimals import decimal_rows
from jaxprune.formats.text import content_lines
from jaxprune.model.names import quote

_ACTION = re.compile(r"-?[0-9]{1,18}")


def parse_alpha(text: str, states: int | None = None) -> tuple[Ints, Floats]:
    """Actions [K] and vectors [K, S]. When the number of states is known, lines may break anywhere."""
    lines = content_lines(text)
    try:
        return _by_lines(lines)
    except InputError:
        words = [] if states is None else " ".join(line for _, line in lines).split()
        if states is None or len(words) % (states + 1) or not all(map(_ACTION.fullmatch, words[:: states + 1])):
            raise
    table = np.concatenate([parse_row(line.split(), number) for number, line in lines]).reshape(-1, states + 1)
    return table[:, 0].astype(np.int64), table[:, 1:].copy()


def alpha_blocks(actions: Ints, vectors: Floats) -> Iterator[bytes]:
    """The file in pomdp-solve's layout, with the vectors in the order given."""
    for action, row in zip(actions.tolist(), decimal_rows(vectors), strict=True):
        yield b"%d\n%b\n\n" % (action, row)


def _by_lines(lines: list[tuple[int, str]]) -> tuple[Ints, Floats]:
    actions, vectors = [], []
    for position, (number, line) in enumerate(lines):
        if position % 2:
            vectors.append(parse_row(line.split(), number))
            if len(vectors[-1]) != len(vectors[0]):
                first = f"the one on line {lines[1][0]} has {len(vectors[0])}"
                raise at_line(number, f"this vector has {len(vectors[-1])} numbers, but {first}")
        elif _ACTION.fullmatch(line):
            actions.append(int(line))
        else:
            raise at_line(number, f"expected the index of an action alone on its line, but found {quote(line)}")
    if len(actions) > len(vectors):
        raise at_line(lines[-1][0], "the file ends after an action, without its vector")
    return np.array(actions), np.array(vectors)
