"""SARSOP's XML `.policy` file: vectors with their actions, and no graph.

A vector belongs to one `obsValue`, a value of the fully observed variables, and covers only the states that have it.
"""

from collections.abc import Iterable, Iterator
from html import escape
from itertools import repeat
from typing import NamedTuple

import numpy as np

from jaxprune.arrays import Floats, Ints
from jaxprune.atomic import FilePath
from jaxprune.formats import sizes
from jaxprune.formats.files import warn_if_unreadable
from jaxprune.formats.markup import Element, parse_xml
from jaxprune.formats.numbers import parse_index, parse_row
from jaxprune.model.beliefs import block_length
from jaxprune.model.names import quote
from jaxprune.model.pomdp import POMDP
from jaxprune.policy.faces import FacePolicy
from jaxprune.policy.vectors import Policy

_OPENING = """<?xml version="1.0" encoding="ISO-8859-1"?>
<Policy version="0.1" type="value" model="{name}">
<AlphaVector vectorLength="{length}" numObsValue="{values}" numVectors="{count}">
"""
_FORBIDDEN = -1e100  # stands for -inf, which SARSOP would multiply by zero
_BLOCK = 1 << 16  # numbers that are formatted at once

_Vector = tuple[int, int, list[str]]  # its action, its obsValue and its numbers


class ObsValues(NamedTuple):
    """What a file says beside the actions and the numbers of its K vectors."""

    of_vectors: Ints  # [K]
    total: int
    model_name: str
    floor: float  # under another obsValue a vector must lose to those that belong there

    def policy(self, entries: Floats, actions: Ints) -> Policy:
        """Over the flat states, from vectors [K, n] that each cover those of their own obsValue."""
        if self.total == 1:
            return Policy(entries, actions)
        firsts, states = np.flatnonzero(np.diff(self.of_vectors, prepend=-1)), np.arange(self.total * entries.shape[1])
        faces = list(states.reshape(self.total, -1))
        faces = [faces[value] for value in self.of_vectors[firsts]]
        return FacePolicy(len(states), faces, np.split(entries, firsts[1:]), actions, None, self.floor)

    def blocks(self, entries: Floats, actions: Ints) -> Iterator[bytes]:
        """The file again."""
        return _blocks(
            entries.shape[1],
            self.total,
            len(entries),
            self.model_name,
            zip(actions.tolist(), self.of_vectors.tolist(), _spelt(entries), strict=True),
        )


def parse_sarsop(data: bytes, model: POMDP | None) -> tuple[Ints, Floats, ObsValues]:
    """Actions [K] and short vectors [K, n], in the file's order."""
    root = parse_xml(data, "Policy", "a SARSOP policy")
    holder = root.one("AlphaVector").only("Vector", "SparseVector")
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
    floor = _losing_value(float(entries.min(where=entries > -np.inf, initial=np.inf)), model)
    return actions, entries, ObsValues(observed, values, root.attributes.get("model", ""), floor)


class _Piece(NamedTuple):
    """Some vectors of one face, on its states that have one `obsValue`."""

    value: int
    actions: Ints  # [k]
    block: Floats  # [K, n] all the face's vectors on those states
    rows: Ints  # [k] the ones to write
    hidden: Ints  # [n] the states, counted within the obsValue


def sarsop_blocks(policy: Policy, model: POMDP | None, path: FilePath) -> Iterator[bytes]:
    """The file, with an `obsValue` for each visible value of the model. Short vectors are never made full."""
    if not isinstance(policy, FacePolicy):
        states = np.arange(policy.vectors.shape[1])
        policy = FacePolicy(len(states), [states], [policy.vectors], policy.actions, None, -np.inf)
    length = _own_length(policy) if model is None else block_length(model.visible, policy.num_states)
    floors, pieces = policy.floor.reshape(-1, length), list(_pieces(policy, length))
    # SARSOP's programs expect a vector even where the policy never comes.
    for value in set(range(len(floors))) - {piece.value for piece in pieces}:
        pieces.append(_Piece(value, policy.actions[:1], np.zeros((1, 0)), np.zeros(1, int), np.zeros(0, int)))

    def vectors() -> Iterator[_Vector]:
        for value, actions, block, rows, hidden in sorted(pieces, key=lambda piece: piece.value):
            for first in range(0, len(rows), step := 1 + _BLOCK // length):
                full = np.tile(floors[value], (len(rows[first : first + step]), 1))
                full[:, hidden] = block[rows[first : first + step]]
                yield from zip(actions[first : first + step].tolist(), repeat(value), _spelt(full))

    count = sum(len(piece.rows) for piece in pieces)
    warn_if_unreadable(path, count * length, 4)
    return _blocks(length, len(floors), count, "", vectors())


def _blocks(length: int, values: int, count: int, name: str, vectors: Iterable[_Vector]) -> Iterator[bytes]:
    yield _OPENING.format(length=length, values=values, count=count, name=escape(name)).encode(
        "ascii", "xmlcharrefreplace"
    )
    for action, value, numbers in vectors:
        yield f'<Vector action="{action}" obsValue="{value}">{" ".join(numbers)} </Vector>\n'.encode()
    yield b"</AlphaVector>\n</Policy>\n"


def _own_length(policy: FacePolicy) -> int:
    """The states in each obsValue of a policy that was read from such a file. Otherwise all."""
    length = max(1, len(policy.faces[0]))
    in_blocks = all(
        len(face) == length and face[0] % length == 0 and face[-1] - face[0] < length for face in policy.faces
    )
    is_read = policy.successors is None and in_blocks and policy.num_states % length == 0
    return length if is_read else policy.num_states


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


def _spelt(vectors: Floats) -> Iterator[list[str]]:
    """Each number in the fewest digits that read back exactly. Structured models repeat most of them."""
    for first in range(0, len(vectors), step := 1 + _BLOCK // vectors.shape[1]):
        block = vectors[first : first + step]
        numbers, places = np.unique(np.where(block == -np.inf, _FORBIDDEN, block), return_inverse=True)
        yield from np.array(list(map(repr, numbers.tolist())), object)[places.reshape(block.shape)].tolist()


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
