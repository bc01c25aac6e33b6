"""Cheap improvement between exact backups (after Zhang & Zhang, JAIR 2001).

Every vector made here is the value of a real policy or lies below one, so the set stays a lower bound on the optimum.
Axis letters: S states, Z observations, K vectors, B beliefs.
"""

import numpy as np

from jaxprune.arrays import Floats, Ints
from jaxprune.model.dynamics import Dynamics
from jaxprune.policy.vectors import Policy, best_vectors
from jaxprune.pruning.batch import Task
from jaxprune.pruning.context import Context
from jaxprune.pruning.scheduler import prune_tasks
from jaxprune.solvers.exact.offload import best_at

_DIRECT_STATES = 1200  # up to here a dense linear solve is quicker than sweeps
_MOST_SWEEPS = 60
_MOST_EVALUATIONS = 200
_BELIEF_CELLS = 1 << 25  # beliefs times vectors in one block


def blind_policy(dynamics: Dynamics, context: Context) -> Policy:
    """One node for each action, which repeats it for ever. Its vectors are those values, or lie below them."""
    model, actions = dynamics.model, np.arange(dynamics.model.num_actions)
    loops = np.repeat(actions[:, None], model.num_observations, axis=1)
    return Policy(np.array([_blind_values(dynamics, action, context) for action in actions.tolist()]), actions, loops)


def _blind_values(dynamics: Dynamics, action: int, context: Context) -> Floats:
    model, moves, gains = dynamics.model, dynamics.model.transitions[action], dynamics.gains[action]
    weights = model.discount * model.observations[action].sum(1)

    def backed_up(values: Floats) -> Floats:
        context.advance()
        return gains + moves.expect((weights * values)[None])[0]

    if model.num_states <= _DIRECT_STATES:
        values = np.linalg.solve(np.eye(model.num_states) - moves.toarray() * weights, gains)
    else:
        values = gains
        for _ in range(min(2000, int(8 / (1 - dynamics.contraction)))):
            values = backed_up(values)
    # However good that guess is, the true values are at least this: the worst change, repeated for ever.
    change = float((backed_up(values) - values).min())
    return values + change / (1 - (dynamics.contraction if change < 0 else dynamics.least_contraction))


def improve(
    dynamics: Dynamics, vectors: Floats, beliefs: Floats, settled: float, epsilon: float, context: Context
) -> Floats:
    """`vectors` [K, S], raised at `beliefs` [B, S] until a sweep gains less than `settled` anywhere, and pruned."""
    context.limits.reserve(12 * (vectors.nbytes + beliefs.nbytes))
    with context.tally.timing("point-based backups"):
        own, values = best_vectors(vectors, beliefs)
        # Each belief owns a vector. They come first, so that ties link to vectors that go on improving.
        pool = np.concatenate([vectors[own], vectors])
        for _ in range(_MOST_SWEEPS):
            actions, successors = _greedy(dynamics, pool, beliefs, context)
            gain = _raise_owned(dynamics, pool, actions, successors, beliefs, values)
            if gain <= settled:
                break
            # Following the same links again costs no search, and gains most of what another sweep would.
            for _ in range(_MOST_EVALUATIONS):
                context.advance()
                if _raise_owned(dynamics, pool, actions, successors, beliefs, values) <= max(settled, 0.03 * gain):
                    break
    return pool[prune_tasks([Task.plain(pool, (beliefs,))], epsilon, context)[0].pairs[:, 0]]


def _raise_owned(
    dynamics: Dynamics, pool: Floats, actions: Ints, successors: Ints, beliefs: Floats, values: Floats
) -> float:
    """Put each belief's backed-up vector in `pool` and `values` if it is better there. Returns the top gain."""
    backed = dynamics.follow(actions, successors, pool)
    gains = np.einsum("bs,bs->b", backed, beliefs) - values
    better = np.flatnonzero(gains >= 0)
    pool[better] = backed[better]
    values[better] += gains[better]
    return float(gains.max())


def _greedy(dynamics: Dynamics, pool: Floats, beliefs: Floats, context: Context) -> tuple[Ints, Ints]:
    """Eq. 2 at each belief: the best action [B] and its successors [B, Z] in `pool`."""
    values = beliefs @ dynamics.gains.T
    successors = np.zeros((len(dynamics.branches), len(beliefs), dynamics.model.num_observations), np.int64)
    step = max(1, _BELIEF_CELLS // len(pool))
    for action, branches in enumerate(dynamics.branches):
        for branch in branches:
            after, seen = branch.advance(beliefs), pool[:, branch.targets]
            for start in range(0, len(beliefs), step):
                context.advance()
                best, worth = best_at(seen, after[start : start + step], context)
                successors[action, start : start + step, branch.observation] = best
                values[start : start + step, action] += worth
    actions = values.argmax(1)
    return actions, successors[actions, np.arange(len(beliefs))]
