"""Between the lower bound's short vectors with their links, and policies with a successor for each observation."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxprune.arrays import Floats, Ints
from jaxprune.bellman.beliefs.layout import Layout
from jaxprune.kernels.search.moves import DOOMED, FORBIDDEN
from jaxprune.model.pomdp import POMDP
from jaxprune.policy.faces import FacePolicy
from jaxprune.policy.vectors import Policy
from jaxprune.solvers.search.lower.vectors import Lower

SMALL_CELLS = 1 << 21  # beyond this, a policy has only the vectors that the start belief leads to


def on_all_states(vectors: Floats, action: int, num_observations: int, floor: float | Floats) -> FacePolicy:
    """A node for each of `vectors` [K, S], which takes the `action` and goes on to node 0."""
    (count, size), links = vectors.shape, np.zeros((len(vectors), num_observations), np.int64)
    return FacePolicy(size, [np.arange(size)], [vectors], np.full(count, action), links, floor)


def face_policies(
    lower: Lower, floors: Sequence[float | Floats], terminal: FacePolicy | None = None, most_cells: int = SMALL_CELLS
) -> list[FacePolicy]:
    """For each step, first to last: the vectors that the start leads to, and the other active ones if they are few."""
    layout, table, model = lower.layout, lower.table, lower.layout.model
    kept = lower.closure(np.flatnonzero(table.active))
    if kept.sum() * (layout.width + model.num_observations) > most_cells:
        kept = lower.closure(lower.roots)
    kept &= (table.faces < layout.period) | (table.faces % layout.period < len(layout.faces))
    nodes = np.flatnonzero(kept)[np.argsort(table.faces[kept], kind="stable")]
    faces, actions = table.faces[nodes], table.actions[nodes]
    ends, numbers = np.searchsorted(faces, np.arange(layout.num_faces + 1)), np.zeros(table.count, np.int64)
    numbers[nodes] = np.where(layout.acts[faces], np.arange(len(nodes)) - ends[faces - faces % layout.period], actions)
    successors = np.repeat(numbers[nodes, None] * (not layout.horizon), model.num_observations, axis=1)
    rows, slots, observations = layout.possible(layout.choices(faces, actions * layout.acts[faces]))
    successors[rows, observations] = numbers[table.links[nodes[rows], slots]]
    vectors = table.vectors[nodes]
    vectors[vectors < DOOMED] = -np.inf
    policies = []
    for step, floor in enumerate(floors):
        own = ends[step * layout.period : (step + 1) * layout.period + 1]
        blocks = [vectors[own[face] : own[face + 1], : len(states)] for face, states in enumerate(layout.faces)]
        decisions = actions[own[0] : own[-1]], successors[own[0] : own[-1]]
        policies.append(FacePolicy(model.num_states, layout.faces, blocks, *decisions, floor))
    if layout.apart:
        # The search knows only what these nodes earn on average over the start belief.
        first, start, apart = policies[0], model.starts[0].states, range(*ends[layout.period - 1 :][:2])
        following = [*policies, terminal][bool(layout.horizon)]
        assert following is not None
        block = np.array([_follow(model, following, actions[node], successors[node])[start] for node in apart])
        parts = [*first.faces, start], [*first.blocks, block]
        policies[0] = FacePolicy(model.num_states, *parts, first.actions, first.successors, first.floor)
    return policies


def add_policy(lower: Lower, policy: Policy, enough: float) -> None:
    """Add the nodes of a closed controller that the start leads to, each on the faces where it is reached."""
    layout, count, successors = lower.layout, len(policy.actions), policy.successors
    assert successors is not None
    if layout.num_faces * count * max(layout.width, layout.num_links) > 4 * SMALL_CELLS or successors.max() >= count:
        return
    faces, nodes = np.divmod(np.arange(layout.num_faces * count), count)
    choices = layout.choices(faces, policy.actions[nodes])
    emissions = layout.link_emissions[choices]
    following = successors[nodes[:, None], layout.emission_observations[emissions]]
    guess = layout.on_faces(policy.vectors).reshape(len(nodes), -1)
    lower.add_controller(choices, layout.emission_faces[emissions] * count + following, guess, None, enough, 0.5)


def nodes_of(layout: Layout, policy: FacePolicy, step: int = 0) -> tuple[Ints, Floats]:
    """The faces [K] and short vectors [K, W] of a policy's nodes. Raises ValueError if it has other faces."""
    start = layout.model.starts[0]
    faces = [*layout.faces, *[start.states] * (layout.apart and not step)]
    if len(policy.faces) != len(faces) or not all(map(np.array_equal, policy.faces, faces)):
        raise ValueError("the policy is not a controller on its faces")
    vectors = np.zeros((policy.offsets[-1], layout.width))
    for face, block in enumerate(policy.blocks):
        own = block if face < len(layout.faces) else (block * start.weights).sum(1, keepdims=True) / start.weights.sum()
        vectors[policy.offsets[face] : policy.offsets[face + 1], : own.shape[1]] = np.maximum(own, FORBIDDEN)
    if not np.isfinite(vectors).all():
        raise ValueError("some of the policy's values are not numbers")
    return step * layout.period + np.repeat(np.arange(len(faces)), np.diff(policy.offsets)), vectors


def links_of(layout: Layout, policy: FacePolicy, faces: Ints, next_faces: Ints | int) -> Any:
    """The links [K, links] of a policy's nodes on their `faces`. Raises ValueError if one leaves them.

    They number the nodes on `next_faces`, or that many terminal vectors on each face.
    """
    if policy.successors is None:
        raise ValueError("the policy has no graph")
    choices, links = layout.choices(faces, policy.actions), np.zeros((len(faces), layout.num_links), np.int32)
    rows, slots, observations = layout.possible(choices)
    following = policy.successors[rows, observations]
    expected = layout.after(faces[rows], layout.link_emissions[choices[rows], slots].astype(np.int64))
    if ((following < 0) | (following >= (next_faces if isinstance(next_faces, int) else len(next_faces)))).any():
        raise ValueError("a node is followed by one that does not exist")
    if isinstance(next_faces, int):
        following = following + expected % layout.period * next_faces
    elif (next_faces[following] != expected).any():
        raise ValueError("a node is followed by one of another face than the belief's")
    links[rows, slots] = following
    return links


def _follow(model: POMDP, policy: FacePolicy, action: int, successors: Ints) -> Floats:
    """The values [S] of taking an action and going on with the nodes `successors` [Z] that have vectors."""
    seen, moves = model.likelihoods[action], model.transitions[action]
    nodes, values = successors[seen.columns], policy.floor[seen.rows].copy()
    owners = np.searchsorted(policy.offsets, nodes, side="right") - 1
    for face, (states, block) in enumerate(zip(policy.faces, policy.blocks, strict=True)):
        cells = np.flatnonzero(owners == face)
        places = np.minimum(np.searchsorted(states, seen.rows[cells]), len(states) - 1)
        cells, places = cells[states[places] == seen.rows[cells]], places[states[places] == seen.rows[cells]]
        values[cells] = block[nodes[cells] - policy.offsets[face], places]
    ahead = moves.row_sums(seen.row_sums(values)[moves.columns]) if model.discount else 0.0
    return model.signed_rewards[action] + model.discount * ahead  # type: ignore[no-any-return]
