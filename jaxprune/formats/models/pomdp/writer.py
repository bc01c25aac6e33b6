"""A model as a `.POMDP` file in the strict form that pomdp-solve accepts."""

import re
import unicodedata
from collections.abc import Iterator

import numpy as np

from jaxprune.arrays import Floats, Ints
from jaxprune.formats.models.forbidden import Completed
from jaxprune.formats.models.naming import Spelling
from jaxprune.formats.models.tables import Outcomes
from jaxprune.model.labels import is_numbered
from jaxprune.model.pomdp import POMDP

_RESERVED = {"discount", "values", "states", "actions", "observations", "start", "include", "exclude"}
_RESERVED |= {"T", "O", "R", "uniform", "identity", "reset", "reward", "cost"}
_LONGEST_NAME = 200
_BLOCK = 1 << 16  # statements that are formatted at once


def pomdp_blocks(model: POMDP, as_mdp: bool = False) -> tuple[Iterator[bytes], list[str]]:
    """The file, and what had to change for pomdp-solve to accept it. `as_mdp` leaves out the observations."""
    tables = Completed.of(model)
    comments, changes = tables.notes(model, model.sign)
    header = [f"# {comment}" for comment in comments]
    header += [f"discount: {model.discount + 0.0!r}", f"values: {'cost' if model.cost else 'reward'}"]
    labels = []
    kinds = {"state": model.state_names, "action": model.action_names, "observation": model.observation_names}
    for kind, names in list(kinds.items())[: 2 if as_mdp else 3]:
        numbered = is_numbered(names)
        spelling = (
            Spelling(list(names), [], []) if numbered else Spelling.of(names, kind, "pomdp-solve", _is_legal, _mend)
        )
        header += [f"# {kind} {new} is {old!a}" for old, new in spelling.renamed]
        header.append(f"{kind}s: {len(names) if numbered else ' '.join(spelling.written)}")
        changes += spelling.changes
        labels.append(spelling.written)
    header.append(f"start: {' '.join(map(repr, _probabilities(model.start).tolist()))}")

    largest = max(model.start.max(), *(matrix.values.max() for matrix in tables.transitions + tables.likelihoods))
    if largest > 1 + 1e-12:
        changes.append(f"pomdp-solve does not accept probabilities above 1, so {largest:.10g} is written as 1")
    if len(model.starts) > 1 and not as_mdp:
        changes.append(
            f"the fully observed variables can start with {len(model.starts)} different values, and a .POMDP file "
            "reveals them only after the first action; its value is that of an agent who is not told"
        )
    if model.terminal_rewards is not None:
        changes.append("a .POMDP file has no terminal rewards, so they are left out")
    return _blocks(model, tables, header, *labels), changes


def _blocks(
    model: POMDP,
    tables: Completed,
    header: list[str],
    states: list[str],
    actions: list[str],
    observations: list[str] | None = None,
) -> Iterator[bytes]:
    yield "\n".join([*header, ""]).encode()
    for keyword, matrices, columns in [("T", tables.transitions, states), ("O", tables.likelihoods, observations)]:
        for action, matrix in zip(actions, matrices, strict=True):
            if columns:
                cells = matrix.rows, matrix.columns, _probabilities(matrix.values)
                yield from _cells(f"{keyword}: {action}", states, columns, *cells)
    outcomes = "* : *" if observations else "*"
    yield f"\nR: * : * : {outcomes} 0.0\n".encode()  # pomdp-solve needs at least one R statement
    # A reader weights each reward by the probability of all outcomes, which rounded rows move away from 1.
    unweighted = model.rewards / Outcomes(tables.transitions, tables.likelihoods).total_probability()
    for action, rewards in zip(actions, np.where(model.allowed, unweighted, model.sign * tables.penalty), strict=True):
        rows = np.flatnonzero(rewards)
        yield from _cells(f"R: {action}", states, [outcomes], rows, np.zeros_like(rows), rewards[rows])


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


def _mend(name: str) -> str:
    letters = "".join(char for char in unicodedata.normalize("NFKD", name) if not unicodedata.combining(char))
    return re.sub(r"[^A-Za-z0-9_-]+", "_", letters)[: _LONGEST_NAME - 20]


def _is_legal(name: str) -> bool:
    return len(name) <= _LONGEST_NAME and name not in _RESERVED and bool(re.fullmatch(r"[A-Za-z][A-Za-z0-9_-]*", name))
