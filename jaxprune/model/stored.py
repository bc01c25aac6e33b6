"""A model as plain arrays for saved files, and the digests that tie a checkpoint to its model."""

import hashlib
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from jaxprune.arrays import as_floats
from jaxprune.errors import InputError
from jaxprune.model.pomdp import POMDP
from jaxprune.model.sparse import SparseMatrix

_SCALARS = ("discount", "cost", "state_names", "action_names", "observation_names")
_TABLES = ("transitions", "likelihoods")
_PARTS = ("rows", "columns", "values")


def to_arrays(model: POMDP) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """A header for JSON, and arrays by name. Actions that share a matrix store it once, under the first of them."""
    header = {name: getattr(model, name) for name in _SCALARS}
    arrays: dict[str, np.ndarray] = {"rewards": model.rewards, "start": model.start}
    for table in _TABLES:
        firsts: dict[SparseMatrix, int] = {}
        header[table] = [firsts.setdefault(matrix, action) for action, matrix in enumerate(getattr(model, table))]
        for matrix, action in firsts.items():
            parts = ("values",) if matrix.is_full else _PARTS
            arrays |= {f"{table}.{action}.{part}": getattr(matrix, part) for part in parts}
    if model.visible is not None:
        header["visible_names"], arrays["visible"] = model.visible_names, model.visible
    if model.terminal_rewards is not None:
        arrays["terminal_rewards"] = model.terminal_rewards
    return header, arrays


def from_arrays(header: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> POMDP:
    """The inverse of `to_arrays`. A version 1 solution has every action's transitions, and dense observations."""
    actions, states = arrays["rewards"].shape

    def matrices(table: str, width: int) -> list[SparseMatrix]:
        firsts = header.get(table, range(actions))
        stored = {action: _matrix(arrays, f"{table}.{action}", (states, width)) for action in set(firsts)}
        return [stored[action] for action in firsts]

    sparse = "likelihoods" in header
    model = POMDP(
        matrices("transitions", states),
        matrices("likelihoods", len(header["observation_names"])) if sparse else arrays["observations"],
        arrays["rewards"],
        start=arrays["start"],
        visible=arrays.get("visible"),
        **{name: header[name] for name in _SCALARS},
    )
    if model.visible is not None:
        if len(header["visible_names"]) != len(model.visible_names):
            raise InputError("the visible values do not match their names")
        model.visible_names = tuple(map(str, header["visible_names"]))
    if "terminal_rewards" in arrays:
        model.terminal_rewards = as_floats(arrays["terminal_rewards"], "terminal_rewards", "state").reshape(states)
    return model


def digest(model: POMDP) -> str:
    """Equal for models with the same dynamics, rewards, discount and visible values. The start is left out."""
    summary = hashlib.sha256()
    of_matrix: dict[SparseMatrix, bytes] = {}
    for matrix in (*model.transitions, *model.likelihoods):
        if matrix not in of_matrix:
            cells = () if matrix.is_full else (matrix.rows * matrix.shape[1] + matrix.columns,)
            of_matrix[matrix] = _feed(hashlib.sha256(), (matrix.shape, *cells, matrix.values)).digest()
        summary.update(of_matrix[matrix])
    return _feed(
        summary, (model.signed_rewards, [model.discount], [] if model.visible is None else model.visible)
    ).hexdigest()


def dense_digest(model: POMDP) -> str:
    """The digest in a version 1 checkpoint, which covers the dense observations."""
    summary = _feed(hashlib.sha256(), (getattr(moves, part) for moves in model.transitions for part in _PARTS))
    summary.update(repr(model.likelihoods.shape).encode())
    width = model.num_observations
    for matrix in model.likelihoods:
        for first in range(0, model.num_states, step := 1 + (1 << 20) // width):
            summary.update(matrix.dense_rows(np.arange(first, min(first + step, len(matrix)))).astype("<f8").data)
    return _feed(summary, (model.signed_rewards, [model.discount])).hexdigest()


def array_digest(array: Any) -> str:
    return _feed(hashlib.sha256(), [array]).hexdigest()


def _feed(summary: "hashlib._Hash", arrays: Iterable[Any]) -> "hashlib._Hash":
    for array in arrays:
        numbers = np.ascontiguousarray(np.asarray(array) + 0.0, "<f8")  # adding zero turns -0.0 into 0.0
        summary.update(repr(numbers.shape).encode())
        summary.update(numbers.data)
    return summary


def _matrix(arrays: Mapping[str, np.ndarray], name: str, shape: tuple[int, int]) -> SparseMatrix:
    values = as_floats(arrays[f"{name}.values"], name, "cell")
    if len(values) == shape[0] * shape[1]:
        return SparseMatrix.from_dense(values.reshape(shape))
    rows, columns = arrays[f"{name}.rows"], arrays[f"{name}.columns"]
    for indices, length in zip((rows, columns), shape, strict=True):
        if indices.shape != values.shape or indices.dtype.kind != "i" or ((indices < 0) | (indices >= length)).any():
            raise InputError(f"the cells of {name} do not fit a {shape[0]} x {shape[1]} matrix")
    return SparseMatrix.from_cells(shape, rows, columns, values)
