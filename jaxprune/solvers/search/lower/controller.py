"""Between the lower bound's short vectors with their links, and policies with a successor for each observation."""

from typing import Any

import numpy as np

from jaxprune.arrays import Floats, Ints
from jaxprune.bellman.beliefs.layout import Layout
from jaxprune.bellman.dynamics import Dynamics
from jaxprune.kernels.search.moves import DOOMED
from jaxprune.policy.faces import FacePolicy
from jaxprune.policy.vectors import Policy
from jaxprune.solvers.search.lower.vectors import Lower

_SMALL_CELLS = 1 << 21  # beyond this, a policy has only the vectors that the start belief leads to


def floor_of(dynamics: Dynamics) -> float:
    """At most the value of any policy in any state."""
    return dynamics.value_range()[0] if dynamics.model.allowed.all() else -np.inf


def crude_policy(dynamics: Dynamics) -> FacePolicy:
    """Repeat the action whose worst gain is best."""
    model = dynamics.model
    action = model.gains.min(1).argmax()
    value = min(model.gains[action].min() / (1 - c) for c in (dynamics.contraction, dynamics.least_contraction))
    block, loop = np.full((1, model.num_states), value), np.zeros((1, model.num_observations), np.int64)
    return FacePolicy(
        model.num_states, [np.arange(model.num_states)], [block], np.array([action]), loop, floor_of(dynamics)
    )


def face_policy(lower: Lower, dynamics: Dynamics) -> FacePolicy:
    """The vectors that the start leads to, and the other active ones if they are few."""
    layout, table, model = lower.layout, lower.table, lower.layout.model
    kept = lower.closure(np.flatnonzero(table.active))
    if kept.sum() * (layout.width + model.num_observations) > _SMALL_CELLS:
        kept = lower.closure(lower.roots)
    nodes = np.flatnonzero(kept)[np.argsort(table.faces[kept], kind="stable")]
    numbers = np.zeros(table.count, np.int64)
    numbers[nodes] = np.arange(len(nodes))
    faces, actions, links = table.faces[nodes], table.actions[nodes], numbers[table.links[nodes]]
    successors = np.repeat(np.arange(len(nodes))[:, None], model.num_observations, axis=1)
    rows, slots, observations = layout.possible(faces * layout.num_actions + actions)
    successors[rows, observations] = links[rows, slots]
    ends, states = np.searchsorted(faces, np.arange(layout.num_faces + 1)), list(layout.faces)
    blocks = [table.vectors[nodes[ends[face] : ends[face + 1]], : len(own)] for face, own in enumerate(states)]
    for block in blocks:
        block[block < DOOMED] = -np.inf
    policy = FacePolicy(model.num_states, states, blocks, actions, successors, floor_of(dynamics))
    if not layout.apart:
        return policy
    # The search knows only what these nodes earn on average over the start belief.
    start, own = model.starts[0].states, slice(ends[-2], None)
    block = [_follow(dynamics, policy, *node)[start] for node in zip(actions[own], successors[own], strict=True)]
    return FacePolicy(model.num_states, [*states, start], [*blocks, np.array(block)], actions, successors, policy.floor)


def add_policy(lower: Lower, policy: Policy, enough: float) -> None:
    """Add the nodes of a closed controller that the start leads to, each on the faces where it is reached."""
    layout, count, successors = lower.layout, len(policy.actions), policy.successors
    assert successors is not None
    if layout.num_faces * count * max(layout.width, layout.num_links) > 4 * _SMALL_CELLS or successors.max() >= count:
        return
    faces, nodes = np.divmod(np.arange(layout.num_faces * count), count)
    choices = faces * layout.num_actions + policy.actions[nodes]
    emissions = layout.link_emissions[choices]
    links = (
        layout.emission_faces[emissions] * count + successors[nodes[:, None], layout.emission_observations[emissions]]
    )
    guess = layout.on_faces(policy.vectors).reshape(len(nodes), -1)
    lower.add_controller(choices, links, guess, layout.uniform[faces], enough, 0.5)


def links_of(layout: Layout, policy: FacePolicy) -> tuple[Ints, Any]:
    """The choices [K] and links of a policy's nodes on the layout's faces. Raises ValueError if one leaves them."""
    assert policy.successors is not None
    faces = np.repeat(np.arange(len(policy.blocks)), np.diff(policy.offsets))
    choices, links = faces * layout.num_actions + policy.actions, np.zeros((len(faces), layout.num_links), np.int32)
    rows, slots, observations = layout.possible(choices)
    following = policy.successors[rows, observations]
    if (faces[following] != layout.emission_faces[layout.link_emissions[choices[rows], slots]]).any():
        raise ValueError("a node is followed by one of another face than the belief's")
    links[rows, slots] = following
    return choices, links


def _follow(dynamics: Dynamics, policy: FacePolicy, action: int, successors: Ints) -> Floats:
    """The values [S] of taking an action and going on with the nodes `successors` [Z] that have vectors."""
    model = dynamics.model
    seen, moves = model.likelihoods[action], model.transitions[action]
    nodes, values = successors[seen.columns], policy.floor[seen.rows].copy()
    owners = np.searchsorted(policy.offsets, nodes, side="right") - 1
    for face, (states, block) in enumerate(zip(policy.faces, policy.blocks, strict=True)):
        cells = np.flatnonzero(owners == face)
        places = np.minimum(np.searchsorted(states, seen.rows[cells]), len(states) - 1)
        cells, places = cells[states[places] == seen.rows[cells]], places[states[places] == seen.rows[cells]]
        values[cells] = block[nodes[cells] - policy.offsets[face], places]
    ahead = moves.row_sums(seen.row_sums(values)[moves.columns]) if model.discount else 0.0
    return model.gains[action] + model.discount * ahead  # type: ignore[no-any-return]
