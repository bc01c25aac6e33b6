"""An audit of any solver's value function, from one proven backup."""

import math
from dataclasses import dataclass
from typing import Any

from jaxprune.arrays import Floats, as_nonnegative
from jaxprune.limits import Limits
from jaxprune.model.dynamics import Dynamics
from jaxprune.model.pomdp import POMDP, check_model
from jaxprune.pruning.comparison import excess_over
from jaxprune.pruning.context import Context
from jaxprune.solvers.exact.backup import backup
from jaxprune.solvers.solve import as_value_function


@dataclass(frozen=True, eq=False)
class Verification:
    """Proven bounds that hold at every belief. For a cost model `above` and `below` speak of costs."""

    error_bound: float  # on the distance from the infinite-horizon optimum; infinite at discount 1
    above: float  # the most by which the value can exceed the optimum
    below: float  # the most by which it can fall short of it
    residual: float  # the most that an exact backup would change the value
    belief: Floats  # [S] where it would change most
    lost: float | None = None  # with `previous`: the most by which the value falls short of that one's exact backup
    lost_belief: Floats | None = None  # [S] where


def verify(
    model: POMDP,
    policy: Any,
    *,
    previous: Any = None,
    epsilon: float = 0.0,
    time_limit: float | None = None,
    devices: Any = None,
) -> Verification:
    """Bound the error of `policy`: a `Solution`, a `Policy`, or vectors [K, S] in reward sign.

    `previous` is the iteration before it. An `epsilon` makes the backup cheaper and the bounds looser, never wrong.
    """
    check_model(model)
    vectors, epsilon = as_value_function(model, policy, "the policy"), as_nonnegative(epsilon, "epsilon")
    earlier = None if previous is None else as_value_function(model, previous, "the previous iteration")
    lost, lost_belief = None, None
    with Context("auto", devices, Limits(time_limit)) as context:
        dynamics = Dynamics(model, context.limits)
        backed = backup(dynamics, vectors, epsilon, context)
        rise = excess_over(backed.policy.vectors, vectors, context, backed.witnesses)
        fall = excess_over(vectors, backed.policy.vectors, context)
        if earlier is not None:
            exact = backup(dynamics, earlier, epsilon, context)
            shortfall = excess_over(exact.policy.vectors, vectors, context, exact.witnesses)
            lost, lost_belief = shortfall.bound + exact.loss, shortfall.belief
    # Pruning only lowers a backup, so its loss can hide a rise but not a fall.
    up, down = rise.bound + backed.loss, fall.bound + dynamics.rounding(vectors)
    bounded = model.discount < 1 and dynamics.contraction < 1
    short, over = (change / (1 - dynamics.contraction) if bounded else math.inf for change in (up, down))
    above, below = (short, over) if model.cost else (over, short)
    belief = rise.belief if rise.bound >= fall.bound else fall.belief
    return Verification(max(above, below), above, below, max(up, down), belief, lost, lost_belief)
