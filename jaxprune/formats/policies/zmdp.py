"""ZMDP's policy file: planes with their actions, each of which applies only on the states that it lists."""

import re
from typing import NamedTuple

import numpy as np

from jaxprune.arrays import Floats, Ints
from jaxprune.errors import InputError
from jaxprune.formats import sizes
from jaxprune.formats.files import at_line
from jaxprune.formats.numbers import parse_index, parse_row
from jaxprune.formats.text import without_comments
from jaxprune.model.names import quote
from jaxprune.model.pomdp import POMDP

_TYPE = re.compile(r"""policyType\s*=>\s*["'\u201c]?(\w*)""")
_OPENING = re.compile(r"\s*\{\s*policyType\s*=>[^,]*,\s*(?:numPlanes\s*=>\s*([0-9]{1,18})\s*,\s*)?planes\s*=>\s*\[\s*")
_PLANE = re.compile(
    r"\{\s*action\s*=>\s*([0-9]{1,18})\s*,\s*(?:numEntries\s*=>\s*([0-9]{1,18})\s*,\s*)?"
    r"entries\s*=>\s*\[([^\]]*)\][\s,]*\}[\s,]*"
)
_CLOSING = re.compile(r"\][\s,]*\}[\s;]*\Z")
# Off its states a plane is this many times its file's largest entry, below zero. Any weight there that float64 can
# tell from none then loses, and unlike -inf it is safe in a plain product with a belief.
_OFF_PLANE = 1e18


class _Plane(NamedTuple):
    action: int
    states: list[int]
    values: Floats


def is_zmdp(text: str) -> bool:
    return "policyType" in text and bool(_TYPE.search(without_comments(text)))


def parse_zmdp(text: str, model: POMDP | None) -> tuple[Ints, Floats]:
    """Actions [K] and vectors [K, S]. The file does not say how many states there are, so S may be left to it."""
    num_states = model.num_states if model else None
    planes = _planes(without_comments(text), num_states)
    states = num_states or 1 + max(max(plane.states) for plane in planes)
    sizes.check_size(states, sizes.STATES, "states")
    sizes.check_size(len(planes) * states, sizes.DATA_NUMBERS, "numbers", 8)
    largest = max(1.0, *(float(np.abs(plane.values).max()) for plane in planes))
    vectors = np.full((len(planes), states), -min(_OFF_PLANE * largest, 1e300))
    for vector, plane in zip(vectors, planes, strict=True):
        vector[plane.states] = plane.values
    return np.array([plane.action for plane in planes]), vectors


def _planes(text: str, num_states: int | None) -> list[_Plane]:
    if (kind := _TYPE.findall(text)[0]) != "MaxPlanesLowerBound":
        raise InputError(
            f"the policy type {quote(kind)} is an obsolete text format of early SARSOP, or one that is not supported; "
            "expected ZMDP's MaxPlanesLowerBound, SARSOP's XML .policy or an .alpha file"
        )
    if not (opening := _OPENING.match(text)):
        raise _expected("{ policyType => ..., numPlanes => N, planes => [", text, len(text) - len(text.lstrip()))
    planes, position, line = [], opening.end(), 1 + opening[0].count("\n")
    while found := _PLANE.match(text, position):
        planes.append(_plane(found, line, num_states))
        position, line = found.end(), line + found[0].count("\n")
    if not _CLOSING.match(text, position):
        raise _expected("{ action => A, numEntries => N, entries => [ ... ] }, or the closing ] }", text, position)
    if opening[1] and int(opening[1]) != len(planes):
        raise InputError(f"numPlanes is {opening[1]}, but {len(planes)} planes follow")
    if not planes:
        raise InputError("the policy has no planes")
    return planes


def _plane(found: re.Match[str], line: int, num_states: int | None) -> _Plane:
    words = found[3].replace(",", " ").split()
    if not words or len(words) % 2:
        raise at_line(line, f"expected pairs of a state and a value, but this plane has {len(words)} words")
    if found[2] and 2 * int(found[2]) != len(words):
        raise at_line(line, f"numEntries is {found[2]}, but this plane has {len(words) // 2} entries")
    states = []
    for word in words[::2]:
        if (state := parse_index(word)) is None:
            raise at_line(line, f"in this plane, expected the index of a state, but found {quote(word)}")
        states.append(state)
    if num_states and max(states) >= num_states:
        raise at_line(line, f"this plane has an entry for state {max(states)}, but the model has {num_states} states")
    if len(set(states)) < len(states):
        raise at_line(line, "this plane has two entries for one state")
    return _Plane(int(found[1]), states, parse_row(words[1::2], line))


def _expected(what: str, text: str, position: int) -> InputError:
    rest = " ".join(text[position : position + 200].split())
    found = f"found {quote(rest)}" if "}" in text[position:] else "the file is cut short"
    return at_line(1 + text.count("\n", 0, position), f"expected {what}, but {found}")
