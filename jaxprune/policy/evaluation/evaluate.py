"""The public entry to the evaluation of a policy."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxprune.arrays import Floats, as_count, as_nonnegative
from jaxprune.bellman.chain import exact_model
from jaxprune.errors import InputError, JaxpruneWarning
from jaxprune.model.scale import RELATIVE_TOLERANCE, default_tolerance
from jaxprune.policy.evaluation import graphs
from jaxprune.policy.evaluation.beliefs import BeliefTree
from jaxprune.policy.evaluation.tables import Tables, checked_outcomes
from jaxprune.policy.running.limits import RememberedLimits
from jaxprune.policy.running.plan import Models, Plan, Runnable, make_plans, terminal_stage
from jaxprune.policy.solution import as_reported
from jaxprune.wording import interval

_ROUNDING = 1e-12
_MOST_BELIEFS = 5e5  # without a time limit
_EXACT_BELIEFS = 3e4  # a tree with a horizon is followed whole up to this size, unless a tolerance is given


@dataclass(frozen=True)
class Evaluation:
    """What a policy earns from the start belief. For a cost model, the value and its bounds are costs."""

    value: float  # the middle of the bounds; if only one is finite, that one
    lower_bound: float
    upper_bound: float
    outcomes: dict[str, float]
    outcome_bounds: dict[str, tuple[float, float]]
    horizon: int | None
    status: str  # `converged`, or what kept the bounds apart
    seconds: float


def evaluate(
    model: Models,
    policy: Runnable,
    *,
    horizon: int | None = None,
    outcomes: Mapping[str, Any] | None = None,
    tolerance: float | None = None,
    time_limit: float | None = None,
) -> Evaluation:
    """The expected total of the rewards, and of each of the tables in `outcomes`, discounted as the model says.

    `policy` is a solution, a controller, a mixture, a Policy or a list of stages; a list of actions; a guideline
    {node: (action, {observation: next node})}; or a function `rule(belief, step)` that gives an action. A graph or a
    schedule is evaluated exactly. For a function, or vectors without a graph, two proven bounds close to `tolerance`.
    `horizon` defaults to that of the policy or of a list of models.
    """
    limits = RememberedLimits(time_limit)
    horizon = None if horizon is None else as_count(horizon, "horizon")
    if tolerance is not None and not as_nonnegative(tolerance, "tolerance"):
        raise InputError("tolerance must be above zero: the bounds of a function only approach its value")
    plans, weights = make_plans(model, policy, graph=None)
    first, outcomes = plans[0], {} if outcomes is None else outcomes
    if horizon is not None and first.horizon is not None and horizon > first.horizon:
        raise InputError(f"horizon is {horizon}, but the policy or the list of models ends after {first.horizon} steps")
    further = checked_outcomes(first.models, outcomes, "outcome")
    sizes = np.max([np.abs(own).max((1, 2), initial=0.0) for own in {id(own): own for own in further}.values()], 0)
    defaults = np.append(
        max(map(default_tolerance, set(first.models))), RELATIVE_TOLERANCE * np.where(sizes, sizes, 1.0)
    )
    tolerances = defaults if tolerance is None else np.full(len(defaults), float(tolerance))
    most = _MOST_BELIEFS if time_limit is None else math.inf
    parts = [totals(plan, further, horizon, limits, tolerances, tolerance is None, most) for plan in plans]
    if taken := [words for _, words in parts if words]:
        warnings.warn(f"the policy may take {taken[0]}, so its value is infinite", JaxpruneWarning, stacklevel=2)
    with np.errstate(invalid="ignore"):
        bounds = np.tensordot(weights, [sides for sides, _ in parts], 1)
    lower, upper = as_reported(first.models[0], *bounds[:, 0])
    status = "converged" if _are_closed(bounds, tolerances) else limits.status or "epsilon_limit"
    if status not in ("converged", "time_limit"):
        advice = "Give a horizon, a larger tolerance or a longer time limit, or estimate the value by simulation"
        message = f"the bounds did not close: the value lies from {interval(lower, upper)}. {advice}"
        warnings.warn(message, JaxpruneWarning, stacklevel=2)
    each = {
        name: (float(low) + 0.0, float(high) + 0.0) for name, low, high in zip(outcomes, *bounds[:, 1:], strict=True)
    }
    middles = {name: _middle(*sides) for name, sides in each.items()}
    steps = horizon or first.horizon
    return Evaluation(_middle(lower, upper), lower + 0.0, upper + 0.0, middles, each, steps, status, limits.seconds)


def totals(
    plan: Plan,
    outcomes: Sequence[Floats],
    horizon: int | None,
    limits: RememberedLimits,
    tolerances: Any = None,
    is_default: bool = True,
    most: float = math.inf,
) -> tuple[Floats, str]:
    """Bounds [2, R] on the value in reward sign and on each outcome, and any forbidden action that may come, in words.

    The last three arguments concern only a policy that acts on its belief.
    """
    steps = horizon or plan.horizon
    if steps is None:
        plan = replace(plan, models=(exact_model(plan.models[0]),))
    elif steps != plan.horizon or not plan.has_own_ending:
        plan = replace(plan, terminal=terminal_stage(plan.model_at(steps - 1).terminal_rewards))
    tables = Tables(plan, outcomes, steps, limits)
    if plan.follows:
        if steps is None:
            return graphs.for_ever(plan, tables, limits), tables.forbidden
        return graphs.over_steps(plan, tables, steps, limits), tables.forbidden
    tree = BeliefTree(plan, tables, steps, tolerances, limits)
    while steps is not None and is_default and tree.grow(_EXACT_BELIEFS):
        pass
    while not _are_closed(tree.bounds(), tolerances) and tree.grow(most):
        pass
    return tree.bounds(), ""


def _are_closed(bounds: Floats, tolerances: Floats) -> bool:
    """Within the tolerances, or within the rounding of large values."""
    with np.errstate(invalid="ignore"):
        gaps = np.where(bounds[0] == bounds[1], 0.0, bounds[1] - bounds[0])
    return bool((np.isfinite(gaps) & (gaps <= tolerances + _ROUNDING * np.abs(bounds).min(0))).all())


def _middle(lower: float, upper: float) -> float:
    if math.isinf(lower) != math.isinf(upper):
        return upper if math.isinf(lower) else lower
    return lower / 2 + upper / 2 + 0.0
