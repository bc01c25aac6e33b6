"""A value function with the decisions behind it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxprune.arrays import Floats, Ints, as_floats
from jaxprune.errors import InputError

if TYPE_CHECKING:
    from jaxprune.model.pomdp import POMDP

_BLOCK_CELLS = 1 << 21  # of one block of beliefs times vectors


@dataclass(frozen=True, eq=False)
class Policy:
    """Vectors in reward sign: the best one at a belief has the largest dot product, for cost models too."""

    vectors: Floats  # [K, S]
    actions: Ints  # [K]
    successors: Ints | None = None  # [K, Z] the node that follows each observation


def best_vectors(vectors: Floats, beliefs: Floats) -> tuple[Ints, Floats]:
    """The number [n] and the value [n] of the best of vectors [K, S] at each of beliefs [n, S]."""
    numbers, values = np.empty(len(beliefs), np.int64), np.empty(len(beliefs))
    step = max(1, _BLOCK_CELLS // len(vectors))
    for start in range(0, len(beliefs), step):
        block = slice(start, start + step)
        scores = beliefs[block] @ vectors.T
        numbers[block] = scores.argmax(1)
        values[block] = scores[np.arange(len(scores)), numbers[block]]
    return numbers, values


def look_ahead(model: "POMDP", vectors: Floats, beliefs: Floats) -> Floats:
    """Eq. 2 before its maximum: the value [n, A] in reward sign of each action, when vectors [K, S] follow it."""
    values = beliefs @ model.gains.T
    for action, moves in enumerate(model.transitions):
        moved = moves.advance(beliefs)
        for likelihood in model.observations[action].T:
            states = np.flatnonzero(likelihood)
            if len(states):
                unnormalised = moved[:, states] * likelihood[states]
                values[:, action] += model.discount * best_vectors(vectors[:, states], unnormalised)[1]
    return values


def as_beliefs(model: "POMDP", belief: Any) -> tuple[Floats, bool]:
    """Checked beliefs [n, S], and whether `belief` was a single one.

    It may be None (the start belief), probabilities [S] or [n, S], a state's name, or {state: probability}.
    """
    if belief is None:
        return model.start[None], True
    if isinstance(belief, str):
        belief = {belief: 1.0}
    if isinstance(belief, Mapping):
        weights = as_floats(list(belief.values()), "the belief's probabilities", "state")
        states = np.array([model.state_index(state) for state in belief], np.int64)
        belief = np.bincount(states, weights, model.num_states)
    return model.check_beliefs(belief), np.ndim(belief) == 1


def checked_policy(model: "POMDP", policy: Policy, name: str = "the policy") -> Policy:
    """`policy` as arrays that fit `model`. What its successors number is for `check_links` to check."""
    vectors = as_floats(policy.vectors, f"the vectors of {name}", "vector state")
    if len(vectors) == 0:
        raise InputError(f"{name} has no vectors")
    if vectors.shape[1] != model.num_states:
        raise InputError(
            f"{name} has vectors of {vectors.shape[1]} entries, but the model has {model.num_states} states"
        )
    actions = _integers(policy.actions, f"the actions of {name}", (len(vectors),))
    unknown = np.flatnonzero((actions < 0) | (actions >= model.num_actions))
    if len(unknown):
        raise InputError(
            f"vector {unknown[0]} of {name} has action {actions[unknown[0]]}, "
            f"but the model's actions are 0 to {model.num_actions - 1}"
        )
    if policy.successors is None:
        return Policy(vectors, actions)
    shape = (len(vectors), model.num_observations)
    return Policy(vectors, actions, _integers(policy.successors, f"the successors of {name}", shape))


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


def _integers(value: Any, name: str, shape: tuple[int, ...]) -> Ints:
    array = as_floats(value, name, " ".join(["vector", "observation"][: len(shape)]))
    if array.shape != shape:
        raise InputError(f"{name} must have shape {shape}, but have shape {array.shape}")
    if (array != np.rint(array)).any() or (np.abs(array) > 2**53).any():
        raise InputError(f"{name} must be whole numbers")
    return array.astype(np.int64)
