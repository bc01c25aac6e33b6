"""SARSOP's XML `.policy` file: vectors with their actions, and no graph."""

from collections.abc import Iterator

import numpy as np

from jaxprune.arrays import Floats, Ints
from jaxprune.formats import sizes
from jaxprune.formats.markup import Element, parse_xml
from jaxprune.formats.numbers import parse_index, parse_row
from jaxprune.model.names import quote
from jaxprune.model.pomdp import POMDP

_OPENING = """<?xml version="1.0" encoding="ISO-8859-1"?>
<Policy version="0.1" type="value" model="">
<AlphaVector vectorLength="{1}" numObsValue="1" numVectors="{0}">
"""


def parse_sarsop(data: bytes, model: POMDP | None) -> tuple[Ints, Floats]:
    """Actions [K] and vectors [K, S] over the flat states."""
    holder = parse_xml(data, "Policy", "a SARSOP policy").one("AlphaVector").only("Vector", "SparseVector")
    length, blocks, count = holder.index("vectorLength"), holder.index("numObsValue", "1"), len(holder.children)
    if holder.index("numVectors", str(count)) != count:
        raise holder.error(f"numVectors is {holder.index('numVectors')}, but {count} vectors follow")
    if not count * blocks * length:
        raise holder.error("the policy is empty: it has no vectors, or no states")
    sizes.check_size(blocks * length, sizes.STATES, "states")
    sizes.check_size(count * blocks * length, sizes.DATA_NUMBERS, "numbers")

    actions = np.array([element.index("action") for element in holder.children])
    observed = np.array([element.index("obsValue", "0" if blocks == 1 else None) for element in holder.children])
    if observed.max() >= blocks:
        raise holder.children[observed.argmax()].error(f"obsValue is {observed.max()}, but numObsValue is {blocks}")
    entries = np.array([_entries(element, length) for element in holder.children])
    if blocks == 1:
        return actions, entries
    # A vector applies to one value of the fully observed variables. Elsewhere it must lose to those that do apply.
    vectors = np.full((count, blocks, length), _losing_value(float(entries.min()), model))
    vectors[np.arange(count), observed] = entries
    return actions, vectors.reshape(count, -1)


def sarsop_blocks(actions: Ints, vectors: Floats) -> Iterator[bytes]:
    """The file for a flat model."""
    yield _OPENING.format(*vectors.shape).encode()
    for action, row in zip(actions.tolist(), vectors, strict=True):
        yield f'<Vector action="{action}" obsValue="0">{" ".join(map(repr, row.tolist()))} </Vector>\n'.encode()
    yield b"</AlphaVector>\n</Policy>\n"


def _entries(element: Element, length: int) -> Floats:
    if element.is_a("Vector"):
        vector = parse_row(element.words(), element.line)
        if len(vector) != length:
            raise element.error(f"this vector has {len(vector)} numbers, but vectorLength is {length}")
        return vector
    if "".join(element.pieces).strip():
        raise element.error("the numbers of a <SparseVector> belong in <Entry> elements")
    vector = np.zeros(length)
    for entry in element.only("Entry").children:
        words = entry.words()
        if len(words) != 2 or (index := parse_index(words[0])) is None or index >= length:
            raise entry.error(f"expected an index below {length} and a value, but found {quote(' '.join(words))}")
        vector[index] = parse_row(words[1:], entry.line)[0]
    return vector


def _losing_value(lowest: float, model: POMDP | None) -> float:
    """Below every entry, and below the value of any policy when the model is known."""
    if model and model.discount < 1:
        lowest = min(lowest, float(model.gains.min()) / (1 - model.discount))
    return max(lowest - max(1.0, abs(lowest)), float(np.finfo(float).min))
