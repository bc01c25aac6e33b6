"""Audits: of any solver's value function by one proven backup, and of a search's two bounds by their certificate."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from jaxprune.arrays import Floats, as_nonnegative
from jaxprune.bellman.dynamics import Dynamics
from jaxprune.bellman.exact.backup import backup
from jaxprune.errors import InputError
from jaxprune.model.pomdp import POMDP, check_model
from jaxprune.model.scale import backup_context
from jaxprune.model.stored import digest
from jaxprune.policy.faces import FacePolicy
from jaxprune.policy.solution import Solution, as_reported
from jaxprune.policy.vectors import Policy, best_at_start, checked_policy, checked_vectors
from jaxprune.pruning.comparison import excess_over
from jaxprune.runtime.context import Context
from jaxprune.runtime.limits import Limits
from jaxprune.runtime.stats import Stats
from jaxprune.solvers.exact.start import covers_what_is_feasible

_AGREEMENT = 1e-9  # of the largest value: what rounding may put between a claimed bound and its recheck


@dataclass(frozen=True, eq=False)
class Verification:
    """Proven bounds: the first four hold at every belief. For a cost model they all speak of costs."""

    error_bound: float  # on the distance from the infinite-horizon optimum; infinite at discount 1
    above: float  # the most by which the value can exceed the optimum
    below: float  # the most by which it can fall short of it
    residual: float  # the most that an exact backup would change the value; infinite when none was made
    belief: Floats  # [S] where it would change most
    lost: float | None = None  # with `previous`: the most by which the value falls short of that one's exact backup
    lost_belief: Floats | None = None  # [S] where
    lower_bound: float = -math.inf  # these two enclose the infinite-horizon optimum at the start belief
    upper_bound: float = math.inf
    confirmed: bool | None = None  # for a search's solution: whether they are as close as those that it claims
    stats: Stats = field(default_factory=Stats)
    horizon_lower_bound: float | None = None  # for a solution with a horizon: these enclose its optimum at the start
    horizon_upper_bound: float | None = None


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
    A solution found by the search needs no backup: its two bounds are proven again from its certificate.
    """
    check_model(model)
    epsilon = as_nonnegative(epsilon, "epsilon")
    limits = Limits(time_limit)
    if isinstance(policy, Solution) and policy.certificate is not None and previous is None:
        with Context("auto", devices, limits) as context:
            result = _by_certificate(Dynamics(model, limits), policy, context)
    else:
        vectors = checked_vectors(model, policy, "the policy")
        earlier = None if previous is None else checked_vectors(model, previous, "the previous iteration")
        with backup_context([model], [vectors, earlier], devices=devices, limits=limits) as context:
            dynamics = Dynamics(model, limits)
            result = _by_backup(dynamics, vectors, epsilon, context)
            if earlier is not None:
                exact = backup(dynamics, earlier, epsilon, context)
                shortfall = excess_over(exact.vectors, vectors, context, exact.witnesses)
                result = replace(result, lost=shortfall.bound + exact.loss, lost_belief=shortfall.belief)
    return replace(result, stats=context.tally.stats())


def _by_backup(dynamics: Dynamics, vectors: Floats, epsilon: float, context: Context) -> Verification:
    model, backed = dynamics.model, backup(dynamics, vectors, epsilon, context)
    rise = excess_over(backed.vectors, vectors, context, backed.witnesses)
    fall = excess_over(vectors, backed.vectors, context)
    # Pruning only lowers a backup, so its loss can hide a rise but not a fall.
    up, down = rise.bound + backed.loss, fall.bound + dynamics.rounding(vectors)
    if not covers_what_is_feasible(dynamics, vectors, context):
        up = math.inf  # backups may leave a value of -inf where it is, though the optimum is finite
    short, over = (change / (1 - dynamics.contraction) if _is_bounded(dynamics) else math.inf for change in (up, down))
    above, below = (short, over) if model.cost else (over, short)
    belief = rise.belief if rise.bound >= fall.bound else fall.belief
    value = best_at_start(model, Policy(vectors, np.zeros(len(vectors), np.int64)))[1]
    lower, upper = as_reported(model, value - over, value + short if short < math.inf else short)
    return Verification(max(above, below), above, below, max(up, down), belief, lower_bound=lower, upper_bound=upper)


def _by_certificate(dynamics: Dynamics, solution: Solution, context: Context) -> Verification:
    from jaxprune.solvers.search.anytime import objective_of
    from jaxprune.solvers.search.certificate import bound_everywhere, recheck_all

    assert solution.certificate is not None
    model, horizon = dynamics.model, solution.horizon
    if horizon is None and not _is_bounded(dynamics):
        raise InputError("the solution is for an infinite horizon, which this model's discount does not allow")
    stages: Any = tuple(checked_policy(model, stage, "the solution") for stage in solution.stages)
    if not all(isinstance(stage, FacePolicy) for stage in stages):
        raise InputError("the solution has a search's certificate, but not its vectors")
    # The later steps of a model that changes with time are the solution's own.
    by_model = {each: Dynamics(each, context.limits) for each in set(solution.stage_models)}
    steps = [(by_model | {solution.model: dynamics})[each] for each in solution.stage_models[::-1]]
    objective, policy = objective_of(steps or dynamics, context, horizon, solution.terminal_values), stages[-1]
    try:
        low, high, ceiling = recheck_all(objective, solution.certificate, stages)
    except InputError:
        if (difference := _difference(solution.model, model)) is None:
            raise
        raise InputError(f"the solution was found for {difference}, so its proof does not apply here") from None
    lower, upper = as_reported(model, low, high)
    size = objective.scale * objective.steps + (abs(high) if math.isfinite(high) else 0.0)
    confirmed = lower >= solution.lower_bound - _AGREEMENT * size and upper <= solution.upper_bound + _AGREEMENT * size
    if horizon is not None:
        unchecked = Verification(math.inf, math.inf, math.inf, math.inf, model.start, confirmed=confirmed)
        return replace(unchecked, horizon_lower_bound=lower, horizon_upper_bound=upper)
    # The recheck lowers all vectors alike until they are proven, so it shows at the start by how much.
    claimed = best_at_start(model, policy)[1]
    over, short = claimed - low if claimed > low else 0.0, bound_everywhere(policy, ceiling)
    above, below = (short, over) if model.cost else (over, short)
    proven = Verification(max(above, below), above, below, math.inf, model.start)
    return replace(proven, lower_bound=lower, upper_bound=upper, confirmed=confirmed)


def _difference(solved: POMDP, given: POMDP) -> str | None:
    """What the `solved` model has that the `given` one does not."""
    if solved.discount != given.discount:
        return f"discount {solved.discount:.9g}, not {given.discount:.9g}"
    if digest(solved) != digest(given):
        return "another model"
    return None if np.array_equal(solved.start, given.start) else "another start belief"


def _is_bounded(dynamics: Dynamics) -> bool:
    return dynamics.model.discount < 1 and dynamics.contraction < 1
