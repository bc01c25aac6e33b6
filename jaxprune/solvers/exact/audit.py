"""The audit of an exact horizon's solution from its own stages. Axis letters: K vectors, I states of a face."""

import math
from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from jaxprune.arrays import Floats, Ints
from jaxprune.bellman.dynamics import Dynamics
from jaxprune.bellman.exact.backup import Backed, Backup, Hints, Unfinished
from jaxprune.bellman.exact.links import FaceLinks, linked_faces, whole_simplex
from jaxprune.model.scale import SUM_ROUNDING, reward_scale
from jaxprune.policy.faces import FacePolicy
from jaxprune.policy.solution import Solution
from jaxprune.policy.vectors import Policy, best_at_start, best_vectors, checked_policy
from jaxprune.pruning.comparison import excess_over
from jaxprune.runtime.context import Context
from jaxprune.solvers.exact.horizon import HorizonError, faces_and_blocks, repeated, same_faces
from jaxprune.solvers.exact.run import rounding_of


class Findings(NamedTuple):
    """What an audit proves, in reward sign."""

    lower: float  # these two enclose the optimum at the start belief
    upper: float
    error_bound: float  # the value is within this of the optimum, at every belief
    least_error: float = 0.0  # and at some belief it is at least this far


UNCHECKED = Findings(-math.inf, math.inf, math.inf)


def audit_stages(
    solution: Solution, steps: Sequence[Dynamics], first: Dynamics, epsilon: float, context: Context
) -> Findings:
    """`steps` has the dynamics of each stage, and `first` the start belief.

    Following the stages' links gives what they earn. Backing up each stage again shows what the next one lacks.
    """
    model, terminal = first.model, solution.terminal_values
    terminal = np.zeros((1, model.num_states)) if terminal is None else terminal
    stages = [checked_policy(model, stage, "the solution") for stage in solution.stages[: solution.iterations]]
    stage = stages[-1] if stages else Policy(terminal, np.zeros(len(terminal), np.int64))
    faces = faces_and_blocks(stage)[0]
    if (links := _links(stages, list(dict.fromkeys([first, *steps])), context)) is None:
        return UNCHECKED
    error, hints, floor = HorizonError(terminal, first), Hints(), terminal.min(0)
    rounding = excess = shortfall = 0.0
    source: Sequence[Floats] = [terminal[:, states] for states in faces]
    earned, offsets = source, np.zeros(len(faces), np.int64)
    claimed = [iteration.loss for iteration in solution.history] or [0.0] * len(stages)
    for later, dynamics, loss in zip(stages, steps, claimed, strict=False):
        blocks, lost = faces_and_blocks(later)[1], math.inf
        # At its own epsilon a backup mostly comes out as it did. If not, a finer one must show what it lost.
        for allowed in sorted({max(epsilon, solution.epsilon / finer) for finer in (1, 8, math.inf)}, reverse=True):
            state = Unfinished(source, allowed)
            deque(Backup(links[dynamics], state, context, hints, solution.algorithm).steps(), 0)
            gaps = [_shortfall(state.done[face], block, context) for face, block in enumerate(blocks)]
            lost = min(lost, max(most for most, _ in gaps))
            if lost <= (1 + SUM_ROUNDING) * loss + dynamics.rounding(terminal):
                break
        error = error.after(dynamics, lost)
        shortfall = max(least for _, least in gaps) - dynamics.contraction * excess
        rounding = dynamics.contraction * rounding + max(map(dynamics.rounding, earned))
        earned = _followed(links[dynamics], later, earned, offsets)
        excess = rounding + max(map(_excess, blocks, earned))
        source, offsets = blocks, np.cumsum([0, *map(len, blocks)])
        if isinstance(later, FacePolicy):
            floor = repeated(dynamics, floor).min(0)
    value = best_at_start(model, stage)[1]
    real = FacePolicy(model.num_states, faces, earned, stage.actions, None, -np.inf)
    if isinstance(stage, FacePolicy):
        excess = max(excess, _excess(stage.floor, floor))
    if math.isfinite(lower := best_at_start(model, real)[1]):
        lower -= min(rounding, rounding_of(lower, len(stages), max(reward_scale(each.model) for each in links), first))
    return Findings(lower, error.upper_bound(value), max(error.everywhere(stage), excess), shortfall)


def _links(stages: list[Policy], dynamics: list[Dynamics], context: Context) -> dict[Dynamics, FaceLinks] | None:
    """None if the stages are on faces that these dynamics leave."""
    if not any(isinstance(stage, FacePolicy) for stage in stages):
        return {each: whole_simplex(each, context.limits) for each in dynamics}
    faces = faces_and_blocks(stages[0])[0]
    if all(same_faces(faces, faces_and_blocks(stage)[0]) for stage in stages):
        with suppress(ValueError):
            return dict(zip(dynamics, linked_faces(dynamics, context, faces), strict=True))
    return None


def _shortfall(backed: Backed, block: Floats, context: Context) -> tuple[float, float]:
    """At most, and somewhere at least, how far the value of `block` [K, I] lies below the exact backup."""
    if np.array_equal(backed.vectors, block):
        return backed.loss, 0.0
    most, belief = excess_over(backed.vectors, block, context, backed.witnesses)
    return most + backed.loss, lead_at(belief, backed.vectors, block)


def lead_at(belief: Floats, upper: Floats, lower: Floats) -> float:
    """By how much the value of `upper` [K, I] exceeds that of `lower` [L, I] at `belief` [I], beyond any rounding."""
    high, low = (best_vectors(rows, belief[None])[1] for rows in (upper, lower))
    return _excess(high, low)


def _excess(values: Floats, others: Floats) -> float:
    """The most by which an entry exceeds the other's, beyond the rounding of a penalty that both hold."""
    with np.errstate(invalid="ignore"):
        return float(np.fmax.reduce(values - others - SUM_ROUNDING * np.abs(values), axis=None, initial=0.0))


def _followed(links: FaceLinks, stage: Policy, following: Sequence[Floats], offsets: Ints) -> list[Floats]:
    """What the nodes of `stage` earn on each face, when the nodes that they link to earn `following`."""
    results, first = [], 0
    successors = (
        np.full((len(stage.actions), links.successors.shape[2]), -1) if stage.successors is None else stage.successors
    )
    for face, (states, block) in enumerate(zip(*faces_and_blocks(stage), strict=True)):
        actions = stage.actions[first : first + len(block)]
        values = links.dynamics.model.signed_rewards[:, states][actions]
        for action in np.unique(actions).tolist():
            nodes = np.flatnonzero(actions == action)
            for branch in links.branches(face, action):
                after = links.successors[face, action, branch.observation]
                rows = successors[first + nodes, branch.observation] - offsets[after]
                values[nodes[:, None], branch.sources] += branch.project(following[after].take(rows, 0, mode="clip"))
                values[nodes[(rows < 0) | (rows >= len(following[after]))]] = -np.inf  # no plan proves these
        results.append(values)
        first += len(block)
    return results
