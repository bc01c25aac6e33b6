"""Cheap improvement between exact backups (after Zhang & Zhang, JAIR 2001).

Every vector made here is the value of a real policy or lies below one, so the set stays a lower bound on the optimum.
Axis letters: S states, Z observations, K vectors, B beliefs.
"""

from typing import NamedTuple

import numpy as np

from jaxprune.arrays import Floats, Ints
from jaxprune.bellman.beliefs.backup import belief_backup
from jaxprune.bellman.chain import equations_everywhere
from jaxprune.bellman.dynamics import Dynamics
from jaxprune.bellman.graph import Graph
from jaxprune.policy.vectors import Policy, best_vectors
from jaxprune.pruning.penalties.values import ROUNDING
from jaxprune.pruning.scheduler import prune_tasks
from jaxprune.pruning.tasks import Task
from jaxprune.runtime.context import Context

_MOST_SWEEPS = 60
_MOST_EVALUATIONS = 200
_EVALUATED = 0.03  # of a sweep's gain: where following its links again stops paying
_FEW_UNKNOWNS = 256  # up to here solving for a controller's values is quicker than following it, at any discount
_CHAIN_CELLS = 2_000_000  # of a controller that is solved for
_CHAIN_WORK = 2e8


class Links(NamedTuple):
    actions: Ints  # [B]
    successors: Ints  # [B, Z] rows of the pool


def blind_policy(dynamics: Dynamics, context: Context) -> Policy:
    """One node for each action, which repeats it for ever. Its vectors are those values, or lie below them."""
    model, actions = dynamics.model, np.arange(dynamics.model.num_actions)
    loops = np.repeat(actions[:, None], model.num_observations, axis=1)
    vectors = []
    for action in actions.tolist():
        equations = equations_everywhere(model, Graph.of(actions[[action]], loops[:1]), context.advance, _CHAIN_WORK)
        vectors.append(equations.bounds(model.signed_rewards[action])[0])
    return Policy(np.array(vectors), actions, loops)


def improve(
    dynamics: Dynamics, vectors: Floats, beliefs: Floats, least_gain: float, epsilon: float, context: Context
) -> Floats:
    """`vectors` [K, S], raised at `beliefs` [B, S] until a sweep gains less than `least_gain` anywhere, and pruned."""
    context.limits.reserve(12 * (vectors.nbytes + beliefs.nbytes) + 24 * len(beliefs) * dynamics.model.num_observations)
    with context.tally.timing("point-based backups"):
        own, values = best_vectors(vectors, beliefs)
        if not (feasible := np.isfinite(values)).any():
            return vectors
        pool = _Pool(dynamics, vectors, own[feasible], beliefs[feasible], values[feasible], context)
        backup = belief_backup(dynamics.model, context)
        is_slow = dynamics.contraction**_MOST_EVALUATIONS > _EVALUATED
        solves = is_slow or beliefs.size <= _FEW_UNKNOWNS
        for _ in range(_MOST_SWEEPS):
            links = Links(*backup.best(pool.vectors, beliefs[feasible]))
            if (gain := pool.offer(pool.follow(links))) <= least_gain:
                break
            if solves and (solved := pool.solve(links)) is not None and pool.offer(solved) > gain:
                continue
            # Following the same links again costs no search, and gains most of what another sweep would.
            for _ in range(_MOST_EVALUATIONS):
                if pool.offer(pool.follow(links)) <= max(least_gain, _EVALUATED * gain):
                    break
    return pool.vectors[prune_tasks([Task.plain(pool.vectors, (beliefs,))], epsilon, context)[0].pairs[:, 0]]


class _Pool:
    """Each belief owns a vector. They come first, so that ties link to vectors that go on improving."""

    def __init__(
        self, dynamics: Dynamics, vectors: Floats, own: Ints, beliefs: Floats, values: Floats, context: Context
    ) -> None:
        self.vectors = np.concatenate([vectors[own], vectors])
        self._dynamics, self._beliefs, self._values, self._context = dynamics, beliefs, values, context

    def offer(self, backed: Floats) -> float:
        """Give each belief its row of `backed` [B, S] if that is better there. Returns the top gain beyond rounding."""
        gains = np.einsum("bs,bs->b", np.where(self._beliefs > 0, backed, 0.0), self._beliefs) - self._values
        better = np.flatnonzero(gains >= 0)
        self.vectors[better] = backed[better]
        self._values[better] += gains[better]
        return float((gains - ROUNDING * np.abs(self._values)).max())

    def follow(self, links: Links, owned: Floats | None = None) -> Floats:
        """The backups [B, S] along `links`, with `owned` [B, S] in place of the owned vectors if it is given."""
        self._context.advance()
        vectors = self.vectors if owned is None else np.concatenate([owned, self.vectors[len(owned) :]])
        return self._dynamics.follow(*links, vectors)

    def solve(self, links: Links) -> Floats | None:
        """The values [B, S] of following `links` for ever, as a controller. None if it is too large."""
        model, shape = self._dynamics.model, self._beliefs.shape
        sizes = np.array(
            [len(t.values) + len(o.values) for t, o in zip(model.transitions, model.likelihoods, strict=True)]
        )
        if (cells := int(sizes[links.actions].sum())) > _CHAIN_CELLS:
            return None
        self._context.limits.reserve(100 * cells)
        equations = equations_everywhere(model, Graph.of(*links), self._context.advance, _CHAIN_WORK)
        # What the links to vectors that no belief owns lead to counts as a reward.
        return equations.bounds(self.follow(links, np.zeros(shape)).ravel())[0].reshape(shape)
