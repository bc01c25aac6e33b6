"""pomdp-solve's `.pg` file: each node's action, and the node that follows each observation."""

from collections.abc import Iterator

import numpy as np

from jaxprune.arrays import Ints
from jaxprune.formats.files import at_line
from jaxprune.formats.numbers import parse_index
from jaxprune.formats.text import content_lines
from jaxprune.model.names import quote

_IMPOSSIBLE = ("-", "X", "x")  # an observation that the action never produces, so any node will do


def parse_graph(text: str) -> tuple[Ints, Ints]:
    """Actions [K] and successors [K, Z]."""
    rows: list[list[int | None]] = []
    for node, (number, line) in enumerate(content_lines(text)):
        words = line.split()
        row = [0 if column > 1 and word in _IMPOSSIBLE else parse_index(word) for column, word in enumerate(words)]
        if None in row:
            raise at_line(number, f"expected the index of a node or action, but found {quote(words[row.index(None)])}")
        if len(row) < 3:
            raise at_line(number, f"expected a node, its action and its successors, but found {quote(line)}")
        if row[0] != node:
            raise at_line(number, f"expected node {node}, but found node {row[0]}")
        if rows and len(row) != len(rows[0]):
            raise at_line(number, f"node {node} has {len(row) - 2} successors, but node 0 has {len(rows[0]) - 2}")
        rows.append(row)
    table = np.array(rows, np.int64)
    return table[:, 1].copy(), table[:, 2:].copy()


def graph_blocks(actions: Ints, successors: Ints) -> Iterator[bytes]:
    """The file in pomdp-solve's layout."""
    layout = b"%d %d  " + b"%d " * successors.shape[1] + b"\n"
    for node, (action, row) in enumerate(zip(actions.tolist(), successors.tolist(), strict=True)):
        yield layout % (node, action, *row)
