"""A solution as a pytree, for programs that are traced by JAX.

Axis letters: S states, A actions, Z observations, T stages, M distinct models, K vectors and W states of a face,
G groups of states that lie in the same faces, N nodes of a stage, L terminal vectors.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from numbers import Integral
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxprune.errors import InputError
from jaxprune.model.sparse import SparseMatrix
from jaxprune.policy.faces import FacePolicy
from jaxprune.policy.solution import Solution
from jaxprune.policy.vectors import Policy, best_at_start

_DENSE_CELLS = 1 << 22  # up to here, a product with every action's matrix is quicker than a sparse one
_EXACT = jax.lax.Precision.HIGHEST


class Face(NamedTuple):
    """The vectors that every stage has on one set of states."""

    states: Any  # [W]
    outside: Any  # [G] whether each group of states lies off this face
    vectors: Any  # [T, K, W] less the baseline, with zeros for -inf
    barred: Any  # [T, K, W] 1 where the entry is -inf; None if none is
    actions: Any  # [T, K] -1 pads a stage with fewer vectors


class Cells(NamedTuple):
    """One sparse matrix for each model and action, padded with zeros."""

    rows: Any  # [M * A, E]
    columns: Any  # [M * A, E]
    values: Any  # [M * A, E]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class JaxPolicy:
    """A policy and its belief update. A belief is [S], or a batch [..., S]; its probabilities are not checked.

    With a horizon, `steps_to_go` is a scalar that may be traced. It defaults to the horizon, the first decision.
    """

    start: Any  # [S] the start belief
    faces: tuple[Face, ...]
    groups: Any  # [S] the group of each state
    baselines: Any  # [T, S] the best value in each state. What all vectors share must not use up float32's digits
    floors: Any  # [T, S] what a vector is off its face, less the baseline
    terminal: Any  # [L, S] the values after the last step
    rewards: Any  # [M * A, S] in reward sign
    discounts: Any  # [T]
    start_node: Any  # in the graph. If the start has a fully observed part, that of the likeliest one
    start_nodes: Any  # by what the fully observed variables show
    node_actions: Any  # [T, N]
    successors: Any  # [T, N, Z], or None without a graph
    first_matrices: Any  # [T] where each stage's model begins among the M * A matrices
    transitions: Any  # [M * A, S, S'] or Cells
    likelihoods: Any  # [M * A, Z, S'] or Cells
    horizon: int | None = field(metadata={"static": True})
    sign: float = field(metadata={"static": True})
    num_actions: int = field(metadata={"static": True})
    num_observations: int = field(metadata={"static": True})

    def action(self, belief: Any, *, steps_to_go: Any = None) -> jax.Array:
        """The index [...] of the best action."""
        return _decide(self, self._checked(belief), self._deciding_stage(steps_to_go))[0]

    def action_values(self, belief: Any, *, steps_to_go: Any = None) -> jax.Array:
        """The value [..., A] of taking each action now and acting on the solution afterwards."""
        return _look_ahead(self, self._checked(belief), self._deciding_stage(steps_to_go))

    def node_action(self, node: Any, *, steps_to_go: Any = None) -> jax.Array:
        """The action [...] of a node [...] of the graph, which needs no belief."""
        return _at_stage(self.node_actions, self._deciding_stage(steps_to_go))[jnp.asarray(node, jnp.int32)]

    def next_node(self, node: Any, observation: Any, *, steps_to_go: Any = None) -> jax.Array:
        """The node [...] that follows a node [...] and an observation [...]. `steps_to_go` is that of the former."""
        if self.successors is None:
            raise InputError("the solution has vectors but no graph to follow")
        links = _at_stage(self.successors, self._deciding_stage(steps_to_go))
        return links[jnp.asarray(node, jnp.int32), jnp.asarray(observation, jnp.int32)]

    def value(self, belief: Any, *, steps_to_go: Any = None) -> jax.Array:
        """The value [...]. For a cost model it is a cost."""
        return _decide(self, self._checked(belief), self._stage(steps_to_go))[1]

    def update(self, belief: Any, action: Any, observation: Any, *, steps_to_go: Any = None) -> jax.Array:
        """The belief [..., S] after an action [...] and an observation [...]. An impossible observation is ignored.

        `steps_to_go`, counted before the action, matters only if the model changes with time.
        """
        action, observation = jnp.asarray(action, jnp.int32), jnp.asarray(observation, jnp.int32)
        return _update(self, self._checked(belief), action, observation, self._stage(steps_to_go))

    def __repr__(self) -> str:
        return f"JaxPolicy(states={np.shape(self.start)[-1:]}, horizon={self.horizon})"

    def _checked(self, belief: Any) -> jax.Array:
        belief, states = jnp.asarray(belief), self.start.shape[-1]
        if belief.shape[-1:] != (states,):
            raise InputError(f"a belief must have {states} entries, one per state, but has shape {belief.shape}")
        return belief if jnp.issubdtype(belief.dtype, jnp.floating) else belief.astype(jnp.result_type(float))

    def _deciding_stage(self, steps_to_go: Any) -> Any:
        if self.horizon == 0:
            raise InputError("no backup finished, so the solution has no action")
        return self._stage(steps_to_go)

    def _stage(self, steps_to_go: Any) -> Any:
        if steps_to_go is None:
            return None
        if self.horizon is None:
            raise InputError("steps_to_go needs a solution with a horizon; this one is the same at every step")
        if np.ndim(steps_to_go):
            raise InputError("steps_to_go must be one number; use jax.vmap to give each belief its own")
        if isinstance(steps_to_go, Integral) and not 1 <= int(steps_to_go) <= self.horizon:
            raise InputError(f"steps_to_go is {steps_to_go}, but the solution covers 1 to {self.horizon} steps")
        return jnp.asarray(steps_to_go, jnp.int32)


def _at_stage(table: Any, steps_to_go: Any) -> Any:
    return table[-1] if steps_to_go is None else table[jnp.clip(steps_to_go, 1, len(table)) - 1]


@jax.jit
def _decide(rule: JaxPolicy, belief: Any, steps_to_go: Any) -> tuple[Any, Any]:
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        scores, actions = [], []
        on_floor = jnp.where(belief > 0, belief * _at_stage(rule.floors, steps_to_go), 0)
        groups = jnp.zeros((*belief.shape[:-1], len(rule.faces[0].outside)), on_floor.dtype)
        on_floor = groups.at[..., rule.groups].add(on_floor)
        for face in rule.faces:
            is_whole = len(face.states) == belief.shape[-1]
            weights, own = belief if is_whole else belief[..., face.states], _at_stage(face.actions, steps_to_go)
            worth = jnp.matmul(weights, _at_stage(face.vectors, steps_to_go).T, precision=_EXACT)
            if not is_whole:
                worth += jnp.where(face.outside, on_floor, 0).sum(-1, keepdims=True)
            if face.barred is not None:
                touched = (weights > 0).astype(worth.dtype) @ _at_stage(face.barred, steps_to_go).T
                worth = jnp.where(touched > 0, -jnp.inf, worth)
            scores.append(jnp.where(own < 0, -jnp.inf, worth))
            actions.append(own)
        every = jnp.concatenate(scores, -1)
        value = every.max(-1) + jnp.matmul(belief, _at_stage(rule.baselines, steps_to_go), precision=_EXACT)
        return jnp.maximum(jnp.concatenate(actions)[every.argmax(-1)], 0), rule.sign * value


@jax.jit
def _look_ahead(rule: JaxPolicy, belief: Any, steps_to_go: Any) -> Any:
    def one(belief: Any) -> Any:
        return jax.lax.map(partial(of_action, belief), _at_stage(rule.first_matrices, steps_to_go) + actions)

    def of_action(belief: Any, matrix: Any) -> Any:
        if isinstance(rule.likelihoods, Cells):
            rows, columns, values = (part[matrix] for part in rule.likelihoods)
            likelihoods = jnp.zeros((rule.num_observations, len(belief)), values.dtype).at[rows, columns].add(values)
        else:
            likelihoods = rule.likelihoods[matrix]
        joint = _moved(rule, belief, matrix) * likelihoods
        later = rule.sign * _decide(rule, joint, None if rule.horizon is None else left)[1]
        if rule.horizon is not None:
            later = jnp.where(left > 0, later, _expected(joint[:, None], rule.terminal).max(1))
        discount = _at_stage(rule.discounts, steps_to_go)
        return _expected(belief, rule.rewards[matrix]) + jnp.where(discount > 0, discount * later.sum(), 0)

    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        actions, stages = jnp.arange(rule.num_actions), len(rule.discounts)
        left = (stages if steps_to_go is None else jnp.clip(steps_to_go, 1, stages)) - 1
        return rule.sign * jnp.vectorize(one, signature="(s)->(a)")(belief)


def _expected(weights: Any, values: Any) -> Any:
    """The sum over the last axis, where a weight of 0 ignores a value of -inf."""
    return jnp.where(weights > 0, weights * values, 0).sum(-1)


def _moved(rule: JaxPolicy, belief: Any, matrix: Any) -> Any:
    if isinstance(rule.transitions, Cells):
        rows, columns, values = (part[matrix] for part in rule.transitions)
        return jax.ops.segment_sum(values * belief[rows], columns, len(belief))
    return jnp.matmul(belief, rule.transitions, precision=_EXACT)[matrix]


@jax.jit
def _update(rule: JaxPolicy, belief: Any, action: Any, observation: Any, steps_to_go: Any) -> Any:
    def one(belief: Any, matrix: Any, observation: Any) -> Any:
        moved = _moved(rule, belief, matrix)
        if isinstance(rule.likelihoods, Cells):
            rows, columns, values = (part[matrix] for part in rule.likelihoods)
            joint = moved * jax.ops.segment_sum(jnp.where(rows == observation, values, 0), columns, len(belief))
        else:
            joint = moved * rule.likelihoods[matrix, observation]
        after = jnp.where(joint.sum() > 0, joint, jnp.where(moved.sum() > 0, moved, belief))
        # A state that is lost to underflow would unlock the actions that are forbidden there.
        after = jnp.where(after > 0, jnp.maximum(after / after.sum(), jnp.finfo(belief.dtype).tiny ** 0.5), 0)
        return after.astype(belief.dtype)  # the carry of a scan must keep its type

    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        matrix = _at_stage(rule.first_matrices, steps_to_go) + action
        return jnp.vectorize(one, signature="(s),(),()->(s)")(belief, matrix, observation)


def as_jax(solution: Solution) -> JaxPolicy:
    """`solution` on JAX's default device, in float64 if the caller has enabled it and otherwise in float32."""
    stages, states = solution.stages, solution.model.num_states
    by_stage = solution.stage_models or (solution.model,) * len(stages)
    models, real = list(dict.fromkeys(by_stage)), np.dtype(jnp.result_type(float))
    floors = [stage.floor if isinstance(stage, FacePolicy) else np.zeros(states) for stage in stages]
    baselines = np.array([_baseline(stage, states) for stage in stages])
    faces, groups = _faces(stages, baselines)
    model, nodes = solution.model, best_at_start(solution.model, solution.policy)[0]
    start_nodes = np.full(max(1, len(model.visible_names)), nodes[0])
    start_nodes[[start.visible or 0 for start in model.starts]] = nodes
    links = [stage.successors for stage in stages]
    rule = JaxPolicy(
        start=solution.model.start,
        faces=faces,
        groups=groups,
        baselines=baselines,
        floors=floors - baselines,
        terminal=np.zeros((1, states)) if solution.terminal_values is None else solution.terminal_values,
        rewards=np.concatenate([model.signed_rewards for model in models]),
        discounts=np.array([model.discount for model in by_stage]),
        start_node=np.array(nodes[0]),
        start_nodes=start_nodes,
        node_actions=_padded([stage.actions for stage in stages]),
        successors=None if any(own is None for own in links) else _padded(links),
        first_matrices=np.array([models.index(model) * model.num_actions for model in by_stage]),
        transitions=_stacked([moves for model in models for moves in model.transitions]),
        likelihoods=_stacked([seen.transposed for model in models for seen in model.likelihoods]),
        horizon=None if solution.horizon is None else solution.iterations,
        sign=model.sign,
        num_actions=model.num_actions,
        num_observations=model.num_observations,
    )

    def placed(array: np.ndarray) -> jax.Array:
        if array.dtype.kind == "f":
            largest = np.finfo(real).max / 2
            array = np.where(np.isinf(array), array, array.clip(-largest, largest)).astype(real)
        return jax.device_put(array.astype(np.int32) if array.dtype.kind == "i" else array)

    return jax.tree.map(placed, rule)


def _blocks(stage: Policy, num_states: int) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """The states [W], vectors [K, W] and actions [K] of each face."""
    if isinstance(stage, FacePolicy):
        return list(zip(stage.faces, stage.blocks, np.split(stage.actions, stage.offsets[1:-1]), strict=True))
    return [(np.arange(num_states), stage.vectors, stage.actions)]


def _baseline(stage: Policy, num_states: int) -> np.ndarray:
    best = np.full(num_states, -np.inf)
    for states, block, _ in _blocks(stage, num_states):
        best[states] = np.maximum(best[states], block.max(0, initial=-np.inf))
    best = np.maximum(best, stage.floor) if isinstance(stage, FacePolicy) else best
    return np.where(np.isfinite(best), best, 0.0)


def _padded(tables: Sequence[Any]) -> np.ndarray:
    padded = np.zeros((len(tables), max(map(len, tables)), *tables[0].shape[1:]), np.int32)
    for rows, table in zip(padded, tables, strict=True):
        rows[: len(table)] = table
    return padded


def _faces(stages: Sequence[Policy], baselines: np.ndarray) -> tuple[tuple[Face, ...], np.ndarray]:
    num_states = baselines.shape[1]
    found: dict[tuple[int, bytes], tuple[np.ndarray, dict[int, tuple[np.ndarray, np.ndarray]]]] = {}
    for number, stage in enumerate(stages):
        for place, (states, vectors, actions) in enumerate(_blocks(stage, num_states)):
            if len(actions):
                found.setdefault((place, states.tobytes()), (states, {}))[1][number] = vectors, actions
    faces, groups = [], np.zeros(num_states, np.int64)
    for states, _ in found.values():
        places = np.unique(groups[states], return_inverse=True)[1]
        groups[states] = groups.max() + 1 + places
    groups = np.unique(groups, return_inverse=True)[1]
    for states, blocks in found.values():
        actions = np.full((len(stages), max(len(own) for _, own in blocks.values())), -1)
        vectors = np.zeros((*actions.shape, len(states)))
        for number, (block, own) in blocks.items():
            vectors[number, : len(own)], actions[number, : len(own)] = block - baselines[number, states], own
        barred = np.isneginf(vectors)
        vectors[barred] = 0.0
        outside = np.bincount(groups[states], minlength=groups.max() + 1) == 0
        faces.append(Face(states, outside, vectors, barred.astype(float) if barred.any() else None, actions))
    return tuple(faces), groups


def _stacked(matrices: Sequence[SparseMatrix]) -> np.ndarray | Cells:
    longest, dense = max(len(matrix.values) for matrix in matrices), matrices[0].shape[0] * matrices[0].shape[1]
    if len(matrices) * dense <= _DENSE_CELLS or dense <= 3 * longest:
        return np.array([matrix.toarray() for matrix in matrices])
    return _as_cells(matrices)


def _as_cells(matrices: Sequence[SparseMatrix]) -> Cells:
    longest = max(len(matrix.values) for matrix in matrices)
    parts = [[np.pad(getattr(m, part), (0, longest - len(m.values))) for m in matrices] for part in Cells._fields]
    return Cells(*map(np.array, parts))
