"""What an epoch computes: an exact backup, or point-based backups on a grid. B counts the grid's beliefs."""

from collections.abc import Iterator

import numpy as np

from jaxprune.arrays import Floats, Ints
from jaxprune.bellman.beliefs.backup import belief_backup
from jaxprune.bellman.dynamics import Dynamics
from jaxprune.model.pomdp import POMDP
from jaxprune.model.scale import reward_scale
from jaxprune.policy.vectors import Policy, best_vectors
from jaxprune.runtime.context import Context

_SAME_ENTRY = 1e-11  # of the largest reward


def exact_stages(
    dynamics: Dynamics, vectors: Floats, epsilon: float, algorithm: str, context: Context
) -> Iterator[Policy]:
    """The stages after `vectors` [K, S], without end. The successors of each number the one before."""
    from jaxprune.bellman.exact.backup import Hints, backup

    hints: Hints = {}
    while True:
        policy = Policy(*backup(dynamics, vectors, epsilon, context, hints, algorithm)[:3])
        vectors = policy.vectors
        yield policy


def grid_stages(dynamics: Dynamics, vectors: Floats, grid: Floats, rising: bool, context: Context) -> Iterator[Policy]:
    """As `exact_stages`, with only the vectors that are best somewhere on `grid` [B, S].

    Point-based backups can cycle for ever. With `rising`, `vectors` lie below the optimum, so a belief may keep its
    old vector where that is better, and the values converge.
    """
    earlier: Policy | None = None  # the last stage, with successors that number its own nodes
    unit = _SAME_ENTRY * reward_scale(dynamics.model)
    homes = np.zeros(len(vectors), np.int64)  # for each of `vectors`, a belief of the grid where it is the best
    while True:
        candidates = _distinct(_backed_up(dynamics, vectors, grid, context), earlier, unit)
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
