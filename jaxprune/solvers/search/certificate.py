"""What the search's numbers prove, and the check of a stored search by one sweep for each bound."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxprune.arrays import Floats
from jaxprune.bellman.beliefs.space import BeliefSpace
from jaxprune.bellman.dynamics import Dynamics
from jaxprune.errors import InputError
from jaxprune.kernels.ops import NUMPY
from jaxprune.kernels.search.bounds import largest_multiples
from jaxprune.kernels.search.moves import DOOMED, FORBIDDEN
from jaxprune.model.scale import reward_scale
from jaxprune.policy.faces import FacePolicy
from jaxprune.runtime.context import Context
from jaxprune.solvers.search.lower.controller import crude_policy, floor_of, links_of
from jaxprune.solvers.search.settle import ABOVE, BELOW, overshoot
from jaxprune.solvers.search.stored import check_version, has_begun, require, restore_upper
from jaxprune.solvers.search.upper.graph import Upper

_EPSILON = float(np.finfo(np.float64).eps)


def crude_bounds(dynamics: Dynamics) -> tuple[float, float]:
    """Bounds at the start that need no work."""
    mass = float(dynamics.model.start.sum())
    low, high = mass * float(crude_policy(dynamics).blocks[0][0, 0]), mass * dynamics.value_range()[1]
    slack = 8 * _EPSILON / (1 - dynamics.contraction)
    return low - slack * abs(low), high + slack * abs(high)


def crude_ceiling(dynamics: Dynamics) -> Floats:
    return np.full(dynamics.model.num_states, dynamics.value_range()[1])


def proven_bounds(dynamics: Dynamics, upper: Upper, low: float, high: float) -> tuple[float, float]:
    """Values at the start, moved apart by the most that rounding can have moved them."""
    if high < 2 * min(dynamics.value_range()[0], 0.0) - reward_scale(dynamics.model):
        return -math.inf, -math.inf  # only a dead end is worse than every policy
    low = -math.inf if low < DOOMED else low - rounding(dynamics, upper, low)
    return low, high + rounding(dynamics, upper, high)


def rounding(dynamics: Dynamics, upper: Upper, value: float) -> float:
    """Of a `value` at the start. Losses that it does not show have had too little weight to count."""
    size = abs(value) + max(0.0, float(upper.ceiling.max())) + upper.informed.reward_scale
    return (upper.layout.width + upper.layout.num_links + 20) * _EPSILON * size / (1 - dynamics.contraction)


def bound_everywhere(policy: FacePolicy, ceiling: Floats) -> float:
    """The most that the best vector of `policy` lies below the corners' values `ceiling` [S], at any belief."""
    off, least = ceiling - policy.floor, math.inf
    for states, block in zip(policy.faces, policy.blocks, strict=True):
        elsewhere = np.delete(off, states).max(initial=0.0) if 2 * len(states) > len(off) else off.max()
        least = min(least, max(elsewhere, (ceiling[states] - block).max(1).min(initial=math.inf)))
    return float(least)


def recheck_all(
    dynamics: Dynamics, certificate: Mapping[str, Any], policy: FacePolicy, context: Context
) -> tuple[float, float, Floats]:
    """The bounds at the start that `policy` and `certificate` prove, and a proven ceiling [S] on the corners."""
    try:
        check_version(certificate)
        if not has_begun(certificate):
            return *crude_bounds(dynamics), crude_ceiling(dynamics)
        upper = restore_upper(dynamics, certificate, context)
        high, ceiling = _recheck_upper(dynamics, upper)
        low = _recheck_lower(dynamics, upper.space, policy)
    except InputError:
        raise
    except (KeyError, IndexError, TypeError, ValueError) as error:
        raise InputError(f"the proof of the search's bounds is malformed: {error}") from None
    low, high = proven_bounds(dynamics, upper, low, high)
    return low, min(high, crude_bounds(dynamics)[1]), ceiling


def _recheck_upper(dynamics: Dynamics, upper: Upper) -> tuple[float, Floats]:
    """Shrink each combination until it fits, and raise all values by what one sweep then adds, repeated for ever."""
    nodes, edges, layout = upper.nodes, upper.edges, upper.layout
    if not len(upper.roots):
        return upper.at_start(), upper.ceiling
    for successors in upper.successors_of(used := np.flatnonzero(edges.weights.any(1))):
        for first in range(0, len(successors.owners), step := max(1, (1 << 18) // layout.width)):
            part = successors.only(slice(first, first + step))
            own, room = used[part.owners], upper.space.beliefs(part) * part.chances[:, None]
            for terms in (slice(0, 1), slice(1, None)):
                weights = edges.weights[own, terms] * (nodes.faces[edges.terms[own, terms]] == part.faces[:, None])
                total = np.einsum("nm,nmw->nw", weights, nodes.beliefs[edges.terms[own, terms]])
                shares = np.minimum(largest_multiples(NUMPY, total, np.nan_to_num(room) * (1 + 16 * _EPSILON)), 1.0)
                edges.weights[own, terms] = weights * shares[:, None]
    lift = overshoot(nodes.values, upper.sweeps(upper.graph(), nodes.values, 1)[1], ABOVE) / (1 - dynamics.contraction)
    require((nodes.faces[upper.roots] == layout.root_faces).all(), "its start is not the model's")
    require(np.allclose(nodes.beliefs[upper.roots], layout.root_beliefs, 1e-14, 1e-200), "its start is not the model's")
    return upper.at_start() + lift * float(layout.root_weights.sum()), upper.ceiling + lift


def _recheck_lower(dynamics: Dynamics, space: BeliefSpace, policy: FacePolicy) -> float:
    """Lower all vectors by the most that one exceeds the backup of its own links, repeated for ever."""
    layout, model = space.layout, dynamics.model
    faces = [*layout.faces, *[model.starts[0].states] * layout.apart]
    same = len(policy.faces) == len(faces) and all(map(np.array_equal, policy.faces, faces))
    require(same and policy.successors is not None, "the policy is not a controller on its faces")
    require((policy.floor <= floor_of(dynamics)).all(), "the policy's vectors are too high off their faces")
    vectors = np.zeros((policy.offsets[-1], layout.width))
    for face, block in enumerate(policy.blocks):
        own = (
            block
            if face < len(layout.faces)
            else (block * model.starts[0].weights).sum(1, keepdims=True) / layout.root_weights
        )
        vectors[policy.offsets[face] : policy.offsets[face + 1], : own.shape[1]] = np.maximum(own, FORBIDDEN)
    require(np.isfinite(vectors).all(), "some of the policy's values are not numbers")
    choices, links = links_of(layout, policy)
    space.expect(2 * space.follow_seconds(len(choices)))
    after = space.evaluate(choices, links, vectors, 2)[0]
    drop = overshoot(vectors, after, BELOW) / (1 - dynamics.contraction)
    best = [
        (vectors[policy.offsets[face] : policy.offsets[face + 1]] @ belief).max(initial=FORBIDDEN)
        for face, belief in zip(layout.root_faces, layout.root_beliefs, strict=True)
    ]
    return float(layout.root_weights @ (np.array(best) - min(drop, -FORBIDDEN)))
