"""Value iteration on a grid of beliefs. Axis letters: B beliefs, K vectors, S states."""

from collections.abc import Callable, Iterator
from itertools import islice

import numpy as np

from jaxprune.arrays import Floats, Ints
from jaxprune.bellman import forward
from jaxprune.bellman.beliefs.backup import belief_backup
from jaxprune.bellman.dynamics import Dynamics
from jaxprune.model.pomdp import POMDP
from jaxprune.model.scale import reward_scale
from jaxprune.model.sparse import SparseMatrix
from jaxprune.policy.vectors import Policy, best_vectors
from jaxprune.pruning.penalties.values import FLOOR, ROUNDING
from jaxprune.pruning.scheduler import prune_tasks
from jaxprune.pruning.tasks import Task
from jaxprune.runtime.context import Context

_BLOCK = 1 << 20  # entries of the beliefs that are updated at once


def grid_stages(
    dynamics: Dynamics, vectors: Floats, grid: Floats, rising: bool, epsilon: Callable[[], float], context: Context
) -> Iterator[Policy]:
    """The stages after `vectors` [K, S], without end, with only the vectors that are best somewhere on `grid` [B, S].

    Point-based backups can cycle for ever. With `rising`, `vectors` lie below the optimum, so a belief may keep its
    old vector where that is better, and the values converge. Each stage may lose `epsilon()` at any belief.
    """
    earlier: Policy | None = None  # the last stage, with successors that number its own nodes
    unit = FLOOR * reward_scale(dynamics.model)
    homes = np.zeros(len(vectors), np.int64)  # for each of `vectors`, a belief of the grid where it is the best
    while True:
        candidates = pruned_stage(
            _distinct(_backed_up(dynamics, vectors, grid, context), earlier, unit), epsilon(), context
        )
        best = best_vectors(candidates.vectors, grid)[0]
        kept, firsts = np.unique(best, return_index=True)
        assert candidates.successors is not None
        successors = candidates.successors[kept]
        policy = Policy(candidates.vectors[kept], candidates.actions[kept], successors)
        if rising:
            earlier = Policy(policy.vectors, policy.actions, np.searchsorted(kept, best[homes])[successors])
        vectors, homes = policy.vectors, firsts
        yield policy


def pruned_stage(stage: Policy, epsilon: float, context: Context) -> Policy:
    """The nodes that cover `stage` within `epsilon`; all, if that is 0."""
    if not epsilon:
        return stage
    rows = prune_tasks([Task.plain(stage.vectors)], epsilon, context)[0].pairs[:, 0]
    return Policy(stage.vectors[rows], stage.actions[rows], np.asarray(stage.successors)[rows])


def value_of_worst_case(model: POMDP) -> float | None:
    """A value that repeating one action earns from every belief, and at most 0. None if there is no such value."""
    reward = float(model.signed_rewards.min(axis=1).max())
    return min(reward, 0.0) / (1 - model.discount) if model.discount < 1 and reward > -np.inf else None


def reachable_beliefs(model: POMDP, seeds: Floats, count: int, resolution: float, context: Context) -> Floats:
    """At most `count` beliefs that differ at that `resolution`, breadth first from `seeds` [n, S]."""
    found: dict[bytes, Floats] = {}

    def add(beliefs: Floats) -> None:
        context.limits.reserve(4 * beliefs.nbytes)
        for key, belief in zip(np.rint(beliefs / max(resolution, ROUNDING)), beliefs, strict=True):
            if len(found) < count and key.tobytes() not in found:
                found[key.tobytes()] = belief.copy()

    add(seeds)
    done, branches = 0, sum(map(len, model.possible_observations))
    while done < len(found) < count:
        step = max(1, min(_BLOCK // seeds.shape[1], count) // branches)
        parents = np.array(list(islice(found.values(), done, done + step)))
        owners, actions = np.nonzero(parents @ ~model.allowed.T == 0)
        joint = forward.successors(model, actions, SparseMatrix.from_dense(parents[owners]))[2].toarray()
        add(joint / joint.sum(axis=1, keepdims=True))
        done += len(parents)
    return np.array(list(found.values()))


def _backed_up(dynamics: Dynamics, vectors: Floats, grid: Floats, context: Context) -> Policy:
    """Eq. 2 at each belief of `grid` [B, S]."""
    context.limits.reserve(6 * grid.nbytes + 32 * len(grid) * dynamics.model.num_observations)
    plans = np.column_stack(belief_backup(dynamics.model, context).best(vectors, grid))
    plans = plans[_firsts(plans)]
    return Policy(dynamics.follow(plans[:, 0], plans[:, 1:], vectors), plans[:, 0], plans[:, 1:])


def _firsts(rows: Floats | Ints) -> Ints:
    """The rows that repeat no earlier one, ascending."""
    whole = np.ascontiguousarray(rows).view(np.dtype((np.void, rows.shape[1] * rows.itemsize)))
    return np.sort(np.unique(whole.ravel(), return_index=True)[1])


def _distinct(new: Policy, earlier: Policy | None, unit: float) -> Policy:
    """The nodes of both, without those whose vector only repeats another."""
    parts = [new] if earlier is None else [new, earlier]
    vectors = np.concatenate([part.vectors for part in parts])
    rows = _firsts(np.rint(vectors / unit) + 0.0)  # adding zero turns -0.0 into 0.0
    actions = np.concatenate([part.actions for part in parts])
    successors = np.concatenate([np.asarray(part.successors) for part in parts])
    return Policy(vectors[rows], actions[rows], successors[rows])
