"""Where a solve without a horizon starts: policies whose values are known to lie below the optimum.

Axis letters: S states, A actions, K vectors.
"""

import numpy as np

from jaxprune.arrays import Floats, Ints, Mask
from jaxprune.bellman.dynamics import Dynamics
from jaxprune.bellman.exact.backup import backup
from jaxprune.model.scale import reward_scale
from jaxprune.policy.vectors import Policy
from jaxprune.runtime.context import Context
from jaxprune.solvers.exact.pointbased import blind_policy

_ANY_LOSS = 1e3  # times the rewards: an epsilon under which only the places of -inf matter


def starting_policy(dynamics: Dynamics, context: Context) -> Policy:
    """A controller whose value is finite wherever the optimum is. Backups from below cannot find such beliefs."""
    blind = blind_policy(dynamics, context)
    if np.isfinite(blind.vectors).all(1).any():
        return blind
    safe, actions, links = _safe_faces(dynamics, context)
    vectors = np.where(safe, dynamics.value_range()[0], -np.inf)
    assert blind.successors is not None
    return Policy(
        np.concatenate([vectors, blind.vectors]),
        np.concatenate([actions, blind.actions]),
        np.concatenate([links, blind.successors + len(safe)]),
    )


def covers_what_is_feasible(dynamics: Dynamics, vectors: Floats, context: Context) -> bool:
    """Whether the value of `vectors` [K, S] is finite at every belief where the optimum is."""
    finite = np.isfinite(vectors)
    return bool(finite.all(1).any()) or all(finite[:, face].all(1).any() for face in _safe_faces(dynamics, context)[0])


def _safe_faces(dynamics: Dynamics, context: Context) -> tuple[Mask, Ints, Ints]:
    """The largest faces [K, S] from which forbidden actions can be avoided for ever, with their actions and links.

    They begin as the whole simplex, and each backup leaves those that are safe for one more step.
    """
    safe, epsilon = np.ones((1, dynamics.model.num_states), bool), _ANY_LOSS * reward_scale(dynamics.model)
    while True:
        policy = backup(dynamics, np.where(safe, 0.0, -np.inf), epsilon, context)
        faces, rows = np.unique(np.isfinite(policy.vectors), axis=0, return_index=True)
        largest = [faces[:, face].all(1).sum() == 1 for face in faces]
        if np.array_equal(faces[largest], safe):
            return safe, policy.actions[rows[largest]], policy.successors[rows[largest]]
        safe = faces[largest]
