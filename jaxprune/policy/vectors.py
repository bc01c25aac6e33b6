"""A value function with the decisions behind it."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxprune.arrays import Floats, Ints, as_floats, as_reals, refuse_entries
from jaxprune.bellman.dynamics import best_vectors as best_vectors
from jaxprune.bellman.forward import successors
from jaxprune.bellman.graph import Graph
from jaxprune.errors import InputError
from jaxprune.model.labels import by_name
from jaxprune.model.pomdp import POMDP, is_single
from jaxprune.model.sparse import SparseMatrix
from jaxprune.pruning.penalties.values import values_at

_BLOCK_CELLS = 1 << 21  # of one block of beliefs times vectors


@dataclass(frozen=True, eq=False)
class Policy:
    """Vectors in reward sign: the best one at a belief has the largest dot product, for cost models too."""

    vectors: Floats  # [K, S]
    actions: Ints  # [K]
    successors: Ints | None = None  # [K, Z] the node that follows each observation

    @property
    def graph(self) -> Graph:
        return Graph.of(self.actions, self.successors)

    def rows(self, numbers: Ints) -> Floats:
        """The vectors [n, S] of the nodes `numbers` [n]."""
        return self.vectors[numbers]

    def columns(self, states: Ints) -> Floats:
        """Every vector at the ascending `states` [n], as [K, n]."""
        return self.vectors[:, states]

    def best(self, beliefs: Floats) -> tuple[Ints, Floats]:
        """The number [n] and the value [n] of the best vector at each of beliefs [n, S]."""
        return best_vectors(self.vectors, beliefs)

    def best_sparse(self, beliefs: SparseMatrix) -> tuple[Ints, Floats]:
        """The same for beliefs that hold few of the states."""
        numbers, values = np.zeros(beliefs.shape[0], np.int64), np.zeros(beliefs.shape[0])
        for rows, states, weights in _dense_blocks(beliefs):
            numbers[rows], values[rows] = best_vectors(self.columns(states), weights)
        return numbers, values


def _dense_blocks(beliefs: SparseMatrix) -> Iterator[tuple[slice, Ints, Floats]]:
    """Runs of rows, the states [m] that each run holds, and its weights [rows, m]."""
    step = max(1, _BLOCK_CELLS // beliefs.shape[1], min(64, _BLOCK_CELLS // (len(beliefs.values) + 1)))
    for first in range(0, beliefs.shape[0], step):
        last = min(first + step, beliefs.shape[0])
        cells = slice(beliefs.starts[first], beliefs.starts[last])
        states, places = np.unique(beliefs.columns[cells], return_inverse=True)
        weights = np.zeros((last - first, len(states)))
        weights[beliefs.rows[cells] - first, places] = beliefs.values[cells]
        yield slice(first, last), states, weights


def look_ahead(model: POMDP, following: Floats | Policy, beliefs: Floats) -> Floats:
    """Eq. 2 before its maximum: the value [n, A] in reward sign of each action, when vectors [K, S] follow it."""
    policy = following if isinstance(following, Policy) else Policy(following, np.zeros(len(following), np.int64))
    values = values_at(beliefs, model.signed_rewards)
    for action, likelihoods in enumerate(model.likelihoods if model.discount else ()):
        step = max(1, _BLOCK_CELLS // max(1, len(likelihoods.values)))
        for first in range(0, len(beliefs), step):
            part = SparseMatrix.from_dense(beliefs[first : first + step])
            sources, _, after = successors(model, np.full(len(part), action), part)
            future = np.bincount(sources, policy.best_sparse(after)[1], len(part))
            values[first : first + step, action] += model.discount * future
    return values


def best_at_start(model: POMDP, policy: Policy) -> tuple[Ints, float]:
    """The node [X] to begin in for each of `model.starts`, and the value in reward sign that they claim together."""
    nodes, values = policy.best_sparse(start_beliefs(model))
    return nodes, float(values @ [start.probability for start in model.starts])


def start_beliefs(model: POMDP) -> SparseMatrix:
    """The belief [X, S] of each of `model.starts`."""
    starts = model.starts
    rows = np.arange(len(starts)).repeat([len(start.states) for start in starts])
    states, weights = (np.concatenate([getattr(start, part) for start in starts]) for part in ("states", "weights"))
    return SparseMatrix.from_cells((len(starts), model.num_states), rows, states, weights)


def start_pairs(model: POMDP, nodes: Ints, size: int) -> SparseMatrix:
    """The probability [N, S] of each node and state at the start, from the node [X] of each of `model.starts`."""
    beliefs = start_beliefs(model)
    states = beliefs.columns
    return SparseMatrix.from_cells((size, model.num_states), nodes[beliefs.rows], states, model.start[states])


def as_beliefs(model: POMDP, belief: Any) -> tuple[Floats, bool]:
    """Checked beliefs [n, S], and whether `belief` was a single one. None is the start belief."""
    return (model.start[None], True) if belief is None else (model.check_beliefs(belief), is_single(belief))


def checked_vectors(model: POMDP, values: Any, name: str) -> Floats:
    """Vectors [K, S] that fit `model`, from one vector, several, or anything that has `vectors`. They may hold -inf."""
    if not hasattr(values, "iloc"):  # pandas has an attribute for each label
        values = getattr(values, "vectors", values)
    values = by_name(values, name, None, ("state", model.state_names))
    with suppress(ValueError):  # ragged, which `as_floats` explains
        values = [values] if np.ndim(values) == 1 else values
    vectors = as_reals(values, name, "vector state")
    refuse_entries(vectors, ~(vectors < np.inf), f"{name} must be finite, or -inf", "vector state")
    if len(vectors) == 0:
        raise InputError(f"{name} must have one vector or more, but there are no vectors")
    if vectors.shape[1] != model.num_states:
        raise InputError(
            f"{name} must have one entry for each state: there are vectors of {vectors.shape[1]} entries, "
            f"but the model has {model.num_states} states"
        )
    return vectors


def checked_policy(model: POMDP, policy: Policy, name: str = "the policy") -> Policy:
    """`policy` as arrays that fit `model`. What its successors number is for `check_links` to check."""
    is_plain = type(policy) is Policy  # other kinds are made by a solver, and build their vectors only on demand
    vectors = checked_vectors(model, policy.vectors if is_plain else policy.rows(np.zeros(1, np.int64)), name)
    count = len(vectors) if is_plain else len(policy.actions)
    actions = as_indices(policy.actions, f"the actions of {name}", (count,))
    unknown = np.flatnonzero((actions < 0) | (actions >= model.num_actions))
    if len(unknown):
        raise InputError(
            f"vector {unknown[0]} of {name} has action {actions[unknown[0]]}, "
            f"but the model's actions are 0 to {model.num_actions - 1}"
        )
    successors = policy.successors
    if successors is not None:
        successors = as_indices(successors, f"the successors of {name}", (count, model.num_observations))
    return Policy(vectors, actions, successors) if is_plain else policy


def check_links(policy: Policy, targets: int, name: str = "the policy") -> Ints:
    """The successors [K, Z] of `policy`, which must all number one of `targets` nodes."""
    if policy.successors is None:
        raise InputError(f"{name} has no graph to follow: it has vectors but no successors (no .pg file that fits)")
    outside = np.argwhere((policy.successors < 0) | (policy.successors >= targets))
    if len(outside):
        node, observation = outside[0]
        raise InputError(
            f"node {node} of {name} goes to node {policy.successors[node, observation]} after observation "
            f"{observation}, but the nodes are 0 to {targets - 1}. The graph of a finite horizon points into the "
            "next stage, and cannot be followed without it"
        )
    return policy.successors


def as_indices(value: Any, name: str, shape: tuple[int, ...]) -> Ints:
    if isinstance(value, np.ndarray) and value.dtype.kind == "i" and value.shape == shape:
        return value.astype(np.int64, copy=False)
    array = as_floats(value, name, " ".join(["vector", "observation"][: len(shape)]))
    if array.shape != shape:
        raise InputError(f"{name} must have shape {shape}, but have shape {array.shape}")
    if (array != np.rint(array)).any() or (np.abs(array) > 2**53).any():
        raise InputError(f"{name} must be whole numbers")
    return array.astype(np.int64)
