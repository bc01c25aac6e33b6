"""SARSOP's XML `.policy` file: vectors with their actions, and no graph.

A vector belongs to one `obsValue`, a value of the fully observed variables, and covers only the states that have it.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxprune.arrays import Floats, Ints
from jaxprune.formats import sizes
from jaxprune.formats.markup import Element, parse_xml
from jaxprune.formats.numbers import parse_index, parse_row
from jaxprune.model.beliefs import block_length
from jaxprune.model.names import quote
from jaxprune.model.pomdp import POMDP
from jaxprune.policy.faces import FacePolicy
from jaxprune.policy.vectors import Policy

_OPENING = """<?xml version="1.0" encoding="ISO-8859-1"?>
<Policy version="0.1" type="value" model="">
<AlphaVector vectorLength="{length}" numObsValue="{values}" numVectors="{count}">
"""
_FORBIDDEN = -1e100  # stands for -inf, which SARSOP would multiply by zero
_FULL_NUMBERS = 1 << 22  # a larger policy keeps its vectors short
_BLOCK = 1 << 16  # numbers that are formatted at once


def parse_sarsop(data: bytes, model: POMDP | None) -> Policy:
    """The vectors in the file's order, over the flat states."""
    holder = parse_xml(data, "Policy", "a SARSOP policy").one("AlphaVector").only("Vector", "SparseVector")
    length, values, count = holder.index("vectorLength"), holder.index("numObsValue", "1"), len(holder.children)
    if holder.index("numVectors", str(count)) != count:
        raise holder.error(f"numVectors is {holder.index('numVectors')}, but {count} vectors follow")
    if not count * values * length:
        raise holder.error("the policy is empty: it has no vectors, or no states")
    sizes.check_size(values * length, sizes.STATES, "states")
    sizes.check_size(count * length, sizes.DATA_NUMBERS, "numbers", 9)

    actions = np.array([element.index("action") for element in holder.children])
    observed = np.array([element.index("obsValue", "0" if values == 1 else None) for element in holder.children])
    if observed.max() >= values:
        raise holder.children[observed.argmax()].error(f"obsValue is {observed.max()}, but numObsValue is {values}")
    entries = np.fromiter((_entries(element, length) for element in holder.children), (np.float64, (length,)), count)
    entries[entries == _FORBIDDEN] = -np.inf
    if values == 1:
        return Policy(entries, actions)
    # Under another obsValue a vector must lose to those that belong there.
    floor = _losing_value(float(entries.min(where=entries > -np.inf, initial=np.inf)), model)
    firsts, states = np.flatnonzero(np.diff(observed, prepend=-1)), np.arange(values * length).reshape(values, length)
    faces = [states[value] for value in observed[firsts]]
    policy = FacePolicy(states.size, faces, np.split(entries, firsts[1:]), actions, None, floor)
    return policy if count * states.size > _FULL_NUMBERS else Policy(policy.vectors, actions)


class _Piece(NamedTuple):
    """Some vectors of one face, on its states that have one `obsValue`."""

    value: int
    actions: Ints  # [k]
    block: Floats  # [K, n] all the face's vectors on those states
    rows: Ints  # [k] the ones to write
    hidden: Ints  # [n] the states, counted within the obsValue


def sarsop_blocks(policy: Policy, model: POMDP | None) -> Iterator[bytes]:
    """The file, with an `obsValue` for each visible value of the model. Short vectors are never made full."""
    if not isinstance(policy, FacePolicy):
        states = np.arange(policy.vectors.shape[1])
        policy = FacePolicy(len(states), [states], [policy.vectors], policy.actions, None, -np.inf)
    length = block_length(None if model is None else model.visible, policy.num_states)
    floors, pieces = policy.floor.reshape(-1, length), list(_pieces(policy, length))
    # SARSOP's programs expect a vector even where the policy never comes.
    for value in set(range(len(floors))) - {piece.value for piece in pieces}:
        pieces.append(_Piece(value, policy.actions[:1], np.zeros((1, 0)), np.zeros(1, int), np.zeros(0, int)))
    count = sum(len(piece.rows) for piece in pieces)
    yield _OPENING.format(length=length, values=len(floors), count=count).encode()
    for value, actions, block, rows, hidden in sorted(pieces, key=lambda piece: piece.value):
        for first in range(0, len(rows), step := 1 + _BLOCK // length):
            vectors = np.tile(floors[value], (len(rows[first : first + step]), 1))
            vectors[:, hidden] = block[rows[first : first + step]]
            for action, numbers in zip(actions[first : first + step].tolist(), _spelt(vectors), strict=True):
                yield f'<Vector action="{action}" obsValue="{value}">{" ".join(numbers)} </Vector>\n'.encode()
    yield b"</AlphaVector>\n</Policy>\n"


def _pieces(policy: FacePolicy, length: int) -> Iterator[_Piece]:
    for states, block, offset in zip(policy.faces, policy.blocks, policy.offsets, strict=False):
        values, firsts = np.unique(states // length, return_index=True)
        for value, first, end in zip(values.tolist(), firsts, [*firsts[1:], len(states)], strict=True):
            if len(part := block[:, first:end]):
                rows = np.arange(len(part)) if len(values) == 1 else _contenders(part)
                yield _Piece(value, policy.actions[offset + rows], part, rows, states[first:end] % length)


def _contenders(vectors: Floats) -> Ints:
    """The rows [k] of `vectors` [K, n] but for repeats, and for those that one other row beats everywhere."""
    rows = np.flatnonzero(~(vectors < vectors[vectors.min(axis=1).argmax()]).all(axis=1))
    return np.array(sorted({vectors[row].tobytes(): row for row in rows[::-1]}.values()))


def _spelt(vectors: Floats) -> list[list[str]]:
    """Each number in the fewest digits that read back exactly. Structured models repeat most of them."""
    numbers, places = np.unique(np.where(vectors == -np.inf, _FORBIDDEN, vectors), return_inverse=True)
    return np.array(list(map(repr, numbers.tolist())), object)[places.reshape(vectors.shape)].tolist()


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
    lowest = lowest if lowest < np.inf else 0.0
    if model and model.discount < 1:
        lowest = min(lowest, float(model.signed_rewards[model.allowed].min()) / (1 - model.discount))
    return max(lowest - max(1.0, abs(lowest)), float(np.finfo(float).min))
