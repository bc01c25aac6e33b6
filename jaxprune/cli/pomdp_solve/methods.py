"""What an epoch computes: an exact backup, or point-based backups on a grid. B counts the grid's beliefs."""

from collections.abc import Iterator

import numpy as np

from jaxprune.arrays import Floats
from jaxprune.model.dynamics import Dynamics
from jaxprune.model.pomdp import POMDP
from jaxprune.model.scale import reward_scale
from jaxprune.policy.vectors import Policy, best_vectors
from jaxprune.pruning.context import Context

_SAME_ENTRY = 1e-11  # of the largest reward


def exact_stages(
    dynamics: Dynamics, vectors: Floats, epsilon: float, algorithm: str, context: Context
) -> Iterator[Policy]:
    """The stages after `vectors` [K, S], without end. The successors of each number the one before."""
    from jaxprune.solvers.exact.backup import Hints, backup

    hints: Hints = {}
    while True:
        policy = backup(dynamics, vectors, epsilon, context, hints, algorithm).policy
        vectors = policy.vectors
        yield policy


def grid_stages(dynamics: Dynamics, vectors: Floats, grid: Floats, rising: bool, context: Context) -> Iterator[Policy]:
    """As `exact_stages`, with only the vectors that are best somewhere on `grid` [B, S].

    Point-based backups can cycle for ever. With `rising`, `vectors` lie below the optimum, so a belief may keep its
    old vector where that is better, and the values converge.
    """
    from jaxprune.solvers.search.grid import GridBackups

    backups = GridBackups(dynamics, context)
    earlier: Policy | None = None  # the last stage, with successors that number its own nodes
    unit = _SAME_ENTRY * reward_scale(dynamics.model)
    homes = np.zeros(len(vectors), np.int64)  # for each of `vectors`, a belief of the grid where it is the best
    while True:
        candidates = _distinct(backups.backup(vectors, grid), earlier, unit)
        best = best_vectors(candidates.vectors, grid)[0]
        kept, firsts = np.unique(best, return_index=True)
        assert candidates.successors is not None
        successors = candidates.successors[kept]
        policy = Policy(candidates.vectors[kept], candidates.actions[kept], successors)
        if rising:
            earlier = Policy(policy.vectors, policy.actions, np.searchsorted(kept, best[homes])[successors])
        vectors, homes = policy.vectors, firsts
        yield policy


def value_of_worst_case(model: POMDP) -> float | None:
    """A value that repeating one action earns from every belief, and at most 0. None if there is no such value."""
    reward = float(model.gains.min(axis=1).max())
    return min(reward, 0.0) / (1 - model.discount) if model.discount < 1 and reward > -np.inf else None


def _distinct(new: Policy, earlier: Policy | None, unit: float) -> Policy:
    """The nodes of both, without those whose vector only repeats another."""
    parts = [new] if earlier is None else [new, earlier]
    vectors = np.concatenate([part.vectors for part in parts])
    firsts = {row.tobytes(): at for at, row in reversed(list(enumerate(np.rint(vectors / unit) + 0.0)))}
    rows = np.sort(np.fromiter(firsts.values(), np.int64))
    actions = np.concatenate([part.actions for part in parts])
    successors = np.concatenate([np.asarray(part.successors) for part in parts])
    return Policy(vectors[rows], actions[rows], successors[rows])
