"""A model as a `.POMDP` file in the strict form that pomdp-solve accepts."""

import re
import unicodedata
from collections.abc import Iterator, Sequence

import numpy as np

from jaxprune.arrays import Floats, Ints
from jaxprune.formats.models.tables import total_probability
from jaxprune.model.names import listing
from jaxprune.model.pomdp import POMDP

_RESERVED = {"discount", "values", "states", "actions", "observations", "start", "include", "exclude"}
_RESERVED |= {"T", "O", "R", "uniform", "identity", "reset", "reward", "cost"}
_LONGEST_NAME = 200
_BLOCK = 1 << 16  # statements that are formatted at once


def pomdp_blocks(model: POMDP) -> tuple[Iterator[bytes], list[str]]:
    """The file, and what had to change for pomdp-solve to accept it."""
    header = [f"discount: {model.discount + 0.0!r}", f"values: {'cost' if model.cost else 'reward'}"]
    labels, changes = [], []
    kinds = {"state": model.state_names, "action": model.action_names, "observation": model.observation_names}
    for kind, names in kinds.items():
        numbered = all(name == str(index) for index, name in enumerate(names))
        written = list(names) if numbered else _legal_names(names, kind[0])
        if renamed := [(old, new) for old, new in zip(names, written, strict=True) if old != new]:
            header += [f"# {kind} {new} is {old!a}" for old, new in renamed]
            old_names, new_names = map(listing, zip(*renamed, strict=True))
            changes.append(f"pomdp-solve does not accept the {kind} names {old_names}; they are written {new_names}")
        header.append(f"{kind}s: {len(names) if numbered else ' '.join(written)}")
        labels.append(written)
    header.append(f"start: {' '.join(map(repr, _probabilities(model.start).tolist()))}")

    largest = max(model.start.max(), model.observations.max(), *(moves.values.max() for moves in model.transitions))
    if largest > 1 + 1e-12:
        changes.append(f"pomdp-solve does not accept probabilities above 1, so {largest:.10g} is written as 1")
    return _blocks(model, header, *labels), changes


def _blocks(
    model: POMDP, header: list[str], states: list[str], actions: list[str], observations: list[str]
) -> Iterator[bytes]:
    yield "\n".join([*header, ""]).encode()
    for action, moves in zip(actions, model.transitions, strict=True):
        yield from _cells(f"T: {action}", states, states, moves.rows, moves.columns, _probabilities(moves.values))
    for action, likelihoods in zip(actions, model.observations, strict=True):
        cells = np.nonzero(likelihoods)
        yield from _cells(f"O: {action}", states, observations, cells[0], cells[1], _probabilities(likelihoods[cells]))
    yield b"\nR: * : * : * : * 0.0\n"  # pomdp-solve needs at least one R statement
    # A reader weights each reward by the probability of all outcomes, which rounded rows move away from 1.
    for action, rewards in zip(actions, model.rewards / total_probability(model), strict=True):
        rows = np.flatnonzero(rewards)
        yield from _cells(f"R: {action}", states, ["* : *"], rows, np.zeros_like(rows), rewards[rows])


def _cells(
    opening: str, row_names: list[str], column_names: list[str], rows: Ints, columns: Ints, values: Floats
) -> Iterator[bytes]:
    for first in range(0, len(values), _BLOCK):
        cells = zip(*(array[first : first + _BLOCK].tolist() for array in (rows, columns, values)), strict=True)
        lines = (f"{opening} : {row_names[row]} : {column_names[column]} {value!r}\n" for row, column, value in cells)
        yield ("\n" * (first == 0) + "".join(lines)).encode()


def _probabilities(values: Floats) -> Floats:
    """At most 1, and never -0.0: pomdp-solve takes no sign on a probability."""
    return np.minimum(values, 1.0) + 0.0


def _legal_names(names: Sequence[str], prefix: str) -> list[str]:
    """Legal names stay, and the others get the nearest legal name that is free."""
    taken = set(filter(_is_legal, names))
    written = list(names)
    for index, name in enumerate(names):
        if not _is_legal(name):
            letters = "".join(char for char in unicodedata.normalize("NFKD", name) if not unicodedata.combining(char))
            legal = re.sub(r"[^A-Za-z0-9_-]+", "_", letters)[: _LONGEST_NAME - 20]
            legal = legal if _is_legal(legal) else f"{prefix}_{legal}"
            while legal in taken:
                legal += f"_{index}"
            taken.add(legal)
            written[index] = legal
    return written


def _is_legal(name: str) -> bool:
    return len(name) <= _LONGEST_NAME and name not in _RESERVED and bool(re.fullmatch(r"[A-Za-z][A-Za-z0-9_-]*", name))
