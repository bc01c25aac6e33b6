"""The size of the values that compete, from which every tolerance follows.

People forbid an action with a reward of -1e9 or so. No good policy earns it, so it must not set the precision.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxprune.arrays import Floats, Mask
from jaxprune.model.pomdp import POMDP
from jaxprune.pruning.penalties.scale import competing_size
from jaxprune.pruning.penalties.values import reach_of
from jaxprune.runtime.context import Context

RELATIVE_TOLERANCE = 1e-6
SUM_ROUNDING = 1e-12  # of a number: what the order of its sums can change
_LONGEST_RUN = 1e4  # steps: given values beyond this many rewards hold penalties of their own


def reward_scale(model: POMDP) -> float:
    """The largest magnitude of a reward that is no penalty; 1 if all those are zero."""
    return competing_size(model.signed_rewards) or 1.0


def penalised(model: POMDP) -> Mask:
    """Where [A, S] an action is forbidden, by -inf or by a penalty."""
    return model.signed_rewards < -reward_scale(model)


def default_tolerance(model: POMDP) -> float:
    return RELATIVE_TOLERANCE * reward_scale(model)


def backup_context(models: Sequence[POMDP], sources: Sequence[Floats | None], **options: Any) -> Context:
    """The context for backups of `sources` [K, S] under `models`, which knows whether they have penalties."""
    scale = max(map(reward_scale, models))
    lowest = min(float(model.signed_rewards.min()) for model in models)
    if lowest >= -scale and all(rows.min() >= -_LONGEST_RUN * scale for rows in sources if rows is not None):
        scale = math.inf
    return Context(scale=scale, **options)


def backup_size(rewards: Floats, vectors: Floats) -> float:
    """A bound on the magnitude of what a backup of `vectors` [K, S] adds up, for a plan and a belief where it is best.

    That plan is worth no less than any other, so its penalties count only as far as they cannot be avoided.
    """
    highest = max(0.0, float(rewards.max())) + max(0.0, float(vectors.max()))
    largest = [float(np.abs(rows[np.isfinite(rows)]).max(initial=0.0)) for rows in (rewards, vectors)]
    if not np.isfinite(vectors).all(1).any():  # a way to a dead end may leave any action as the only one
        return 2 * highest + largest[0] + reach_of(np.maximum(-vectors, 0.0))
    return min(sum(largest), 2 * highest + sum(reach_of(np.maximum(-rows, 0.0)) for rows in (rewards, vectors)))
