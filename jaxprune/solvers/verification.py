"""Audits: of any solver's value function by one proven backup, and of what a solution of ours claims."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from jaxprune.arrays import Floats, as_nonnegative
from jaxprune.bellman.dynamics import Dynamics
from jaxprune.bellman.exact.backup import backup
from jaxprune.errors import InputError, JaxpruneWarning, Stopped
from jaxprune.model.pomdp import POMDP, check_model
from jaxprune.model.scale import backup_context, reward_scale
from jaxprune.model.stored import digest
from jaxprune.policy.controller import start_value_range
from jaxprune.policy.faces import FacePolicy
from jaxprune.policy.mixture import Mixture, TradeOff
from jaxprune.policy.solution import Solution, as_reported
from jaxprune.policy.vectors import Policy, best_at_start, checked_policy, checked_vectors
from jaxprune.pruning.comparison import excess_over
from jaxprune.runtime.context import Context
from jaxprune.runtime.limits import Limits
from jaxprune.runtime.stats import Stats
from jaxprune.solvers.exact.audit import UNCHECKED, Findings, audit_stages, lead_at
from jaxprune.solvers.exact.run import range_at_start
from jaxprune.solvers.exact.start import covers_what_is_feasible
from jaxprune.solvers.request import check_steps
from jaxprune.wording import count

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
    confirmed: bool | None = None  # for a solution: whether all its claims are proven; None if that is left open
    stats: Stats = field(default_factory=Stats)
    horizon_lower_bound: float | None = None  # for a solution with a horizon: these enclose its optimum at the start
    horizon_upper_bound: float | None = None
    # Of a solution's two bounds and its error bound, by name: "confirmed", "contradicted", "not checked", or
    # "not proven" if the certificate that was stored to prove it does not.
    claims: dict[str, str] = field(default_factory=dict)


def verify(
    model: POMDP | Sequence[POMDP],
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
    An exact solution with a horizon is also audited from its own stages. For such a solution, `model` may be a list
    with one model for each step.
    """
    if isinstance(policy, Mixture | TradeOff):
        raise InputError(f"a {type(policy).__name__} has no value function to audit: `evaluate` checks its policies")
    given: list[POMDP] = []
    if isinstance(model, list | tuple):
        given, model = _models_by_stage(model, policy), model[0]
    check_model(model)
    assert isinstance(model, POMDP)
    epsilon = as_nonnegative(epsilon, "epsilon")
    limits, solution = Limits(time_limit), policy if _has_claims_about(model, policy, previous) else None
    if solution:
        _check_steps(solution)
    earlier = None if previous is None else checked_vectors(model, previous, "the previous iteration")
    needs_backup = solution is None or solution.certificate is None or earlier is not None
    vectors = checked_vectors(model, policy, "the policy") if needs_backup else None
    # A single model stands for the first step's, and the others are the solution's.
    own = [model if each is solution.model else each for each in solution.stage_models] if solution else []
    models = list(dict.fromkeys([model, *(given or own)]))
    sources = [vectors, earlier, solution and solution.terminal_values]
    with backup_context(models, sources, devices=devices, limits=limits) as context:
        by_model, findings = {each: Dynamics(each, limits) for each in models}, None
        dynamics, steps = by_model[model], [by_model[each] for each in given or own]
        result = Verification(math.inf, math.inf, math.inf, math.inf, model.start)
        if solution and solution.certificate is not None:
            result, findings = _by_certificate(dynamics, steps, solution, context)
        elif solution and solution.horizon and solution.solved_by == "faces":  # far cheaper than the backup
            findings = _by_stages(dynamics, steps, solution, epsilon, context)
        try:
            if vectors is not None:
                result, endless = _by_backup(dynamics, vectors, earlier, epsilon, context)
            if solution and findings is None and solution.horizon is None:
                findings = _with_its_controller(endless, model, solution)
            elif solution and findings is None:
                findings = UNCHECKED
                findings = _by_stages(dynamics, steps, solution, epsilon, context)
        except Stopped as stop:  # a horizon gets two audits, and a limit must not take back the first
            if findings is None or (earlier is not None and result.lost is None):
                raise
            left = "its stages are" if findings is UNCHECKED else "its distance from the infinite-horizon optimum is"
            warnings.warn(f"the audit of the solution {stop}, so {left} not checked", JaxpruneWarning, stacklevel=2)
    if solution and findings:
        result = _judged(result, findings, solution, dynamics)
    return replace(result, stats=context.tally.stats())


def _models_by_stage(models: Sequence[POMDP], policy: Any) -> list[POMDP]:
    """The model that each stage acts in, from one for each step. Empty for a search, whose proof needs its own."""
    check_steps(models, [f"the model of step {step + 1}" for step in range(len(models))])
    if not isinstance(policy, Solution) or policy.horizon is None:
        raise InputError("a list of models can audit only a solution with a horizon: give one model")
    if policy.horizon != len(models):
        raise InputError(
            f"the solution has {count(policy.horizon, 'step')}, but the list {count(len(models), 'model')}"
        )
    if policy.certificate is None:
        return list(models)[::-1][: len(policy.stages)]
    solved = policy.stage_models[::-1] or [policy.model] * len(models)
    steps = {pair: step for step, pair in enumerate(zip(solved, models, strict=False), 1)}
    for (own, given), step in steps.items():
        if own.discount != given.discount or digest(own) != digest(given):
            raise InputError(
                f"the solution was found for another model in step {step}, so its proof does not apply here"
            )
    return []


def _has_claims_about(model: POMDP, policy: Any, previous: Any) -> bool:
    """A backup can audit the vectors of a solution in any model that has its states."""
    if not isinstance(policy, Solution):
        return False
    if policy.certificate is not None:
        return previous is None or _difference(policy.model, model) is None
    return policy.model.likelihoods.shape == model.likelihoods.shape


def _check_steps(solution: Solution) -> None:
    """Bounds that hold for its stages must not pass for those of more steps."""
    stages, is_searched = len(solution.stages), solution.certificate is not None
    steps = 1 if solution.horizon is None else solution.iterations
    counts = {max(1, steps), len(solution.stage_models) or stages}
    if solution.horizon is not None and (is_searched or solution.status == "horizon"):
        counts.add(solution.horizon)
    if solution.horizon is not None and not is_searched:
        counts.add(len(solution.history) or stages)
    if other := counts - {stages}:
        raise InputError(f"the solution is malformed: it has {count(stages, 'stage')} for {count(min(other), 'step')}")


def _judged(result: Verification, findings: Findings, solution: Solution, dynamics: Dynamics) -> Verification:
    model, (lower, upper, error, least_error) = dynamics.model, findings
    value = best_at_start(model, solution.policy)[1]
    steps = 1 / (1 - dynamics.contraction) if _is_bounded(dynamics) else solution.horizon or 1
    size = steps * max(map(reward_scale, {model, *solution.stage_models}))
    slack = _AGREEMENT * (size + (abs(upper) if math.isfinite(upper) else 0.0))
    lower_slack = max(slack, _AGREEMENT * abs(lower) if math.isfinite(lower) else 0.0)
    own_lower, own_upper = as_reported(model, solution.lower_bound, solution.upper_bound)  # its own inverse
    distance = max(least_error, lower - value if lower > value else 0.0, value - upper if value > upper else 0.0)
    # For each claim: whether the findings prove it, and whether they exclude it.
    tests = [
        (own_lower <= lower + lower_slack, own_lower > upper + slack),
        (own_upper >= upper - slack, own_upper < lower - slack),
        (
            solution.error_bound * (1 + _AGREEMENT) >= error - slack,
            solution.error_bound * float(model.start.sum()) < distance - slack,
        ),
    ]
    open_claim = "not checked" if solution.certificate is None else "not proven"
    verdicts = ["confirmed" if holds else "contradicted" if fails else open_claim for holds, fails in tests]
    if solution.certificate is None and not np.allclose(model.start, solution.model.start):
        verdicts[:2] = open_claim, open_claim  # the vectors serve every start belief, and these two only their own
    if solution.certificate is None and model.discount != solution.model.discount:
        verdicts = [open_claim] * 3  # asking how the vectors fare under another discount accuses them of nothing
    claims = {"lower_bound": verdicts[model.cost], "upper_bound": verdicts[not model.cost], "error_bound": verdicts[2]}
    is_left_open = solution.horizon is None and set(verdicts) <= {"confirmed", "not checked"}
    confirmed = True if set(verdicts) == {"confirmed"} else None if is_left_open else False
    low, high = as_reported(model, lower, upper) if solution.horizon is not None else (None, None)
    return replace(result, confirmed=confirmed, claims=claims, horizon_lower_bound=low, horizon_upper_bound=high)


def _with_its_controller(findings: Findings, model: POMDP, solution: Solution) -> Findings:
    """Far from convergence, the lower bound of a solution is what its controller earns."""
    claimed = as_reported(model, solution.lower_bound, solution.upper_bound)[0]
    if findings.lower >= claimed or solution.policy.successors is None:
        return findings
    return findings._replace(lower=max(findings.lower, start_value_range(model, solution.policy)[0]))


def _by_backup(
    dynamics: Dynamics, vectors: Floats, earlier: Floats | None, epsilon: float, context: Context
) -> tuple[Verification, Findings]:
    model, backed = dynamics.model, backup(dynamics, vectors, epsilon, context)
    rise = excess_over(backed.vectors, vectors, context, backed.witnesses)
    fall = excess_over(vectors, backed.vectors, context)
    # Pruning only lowers a backup, so its loss can hide a rise but not a fall.
    up, down = rise.bound + backed.loss, fall.bound + dynamics.rounding(vectors)
    if not covers_what_is_feasible(dynamics, vectors, context):
        up = math.inf  # backups may leave a value of -inf where it is, though the optimum is finite
    value = best_at_start(model, Policy(vectors, np.zeros(len(vectors), np.int64)))[1]
    short, over, low, high, least = math.inf, math.inf, -math.inf, math.inf, 0.0
    if _is_bounded(dynamics):
        (low, high), (worst, best) = range_at_start(dynamics), dynamics.value_range()
        short = min(up / (1 - dynamics.contraction), max(best - float(vectors.min(1).max()), up))
        over = down / (1 - dynamics.contraction)
        over = min(over, max(float(vectors.max()) - worst, down)) if model.allowed.all() else over
        low, high = max(low, value - over), min(high, value + short if short < math.inf else short)
        # A backup moves the value by at most its error plus the error that is left afterwards.
        moved = (
            lead_at(rise.belief, backed.vectors, vectors),
            lead_at(fall.belief, vectors, backed.vectors) - backed.loss,
        )
        least = max(moved) / (1 + dynamics.contraction)
    above, below = (short, over) if model.cost else (over, short)
    belief, (lower, upper) = rise.belief if rise.bound >= fall.bound else fall.belief, as_reported(model, low, high)
    result = Verification(max(above, below), above, below, max(up, down), belief, lower_bound=lower, upper_bound=upper)
    if earlier is not None:
        exact = backup(dynamics, earlier, epsilon, context)
        shortfall = excess_over(exact.vectors, vectors, context, exact.witnesses)
        result = replace(result, lost=shortfall.bound + exact.loss, lost_belief=shortfall.belief)
    return result, Findings(low, high, result.error_bound, least)


def _by_stages(
    dynamics: Dynamics, steps: list[Dynamics], solution: Solution, epsilon: float, context: Context
) -> Findings:
    """`steps` are by stage, or empty if the model does not change with time."""
    return audit_stages(solution, steps or [dynamics] * solution.iterations, dynamics, epsilon, context)


def _by_certificate(
    dynamics: Dynamics, steps: list[Dynamics], solution: Solution, context: Context
) -> tuple[Verification, Findings]:
    from jaxprune.solvers.search.anytime import objective_of
    from jaxprune.solvers.search.certificate import bound_everywhere, recheck_all

    assert solution.certificate is not None
    model, horizon = dynamics.model, solution.horizon
    if horizon is None and not _is_bounded(dynamics) and not model.discount == solution.model.discount == 1:
        raise InputError("the solution is for an infinite horizon, which this model's discount does not allow")
    stages: Any = tuple(checked_policy(model, stage, "the solution") for stage in solution.stages)
    if not all(isinstance(stage, FacePolicy) for stage in stages):
        raise InputError("the solution has a search's certificate, but not its vectors")
    objective, policy = objective_of(steps[::-1] or dynamics, context, horizon, solution.terminal_values), stages[-1]
    try:
        low, high, ceiling = recheck_all(objective, solution.certificate, stages)
    except InputError:
        if (difference := _difference(solution.model, model)) is None:
            raise
        raise InputError(f"the solution was found for {difference}, so its proof does not apply here") from None
    lower, upper = as_reported(model, low, high)
    # The recheck lowers all vectors alike until they are proven, so it shows at the start by how much.
    claimed = best_at_start(model, policy)[1]
    over, short = claimed - low if claimed > low else 0.0, bound_everywhere(policy, ceiling)
    findings = Findings(low, high, max(over, short))
    if horizon is not None:
        return Verification(math.inf, math.inf, math.inf, math.inf, model.start), findings
    above, below = (short, over) if model.cost else (over, short)
    proven = Verification(max(above, below), above, below, math.inf, model.start, lower_bound=lower, upper_bound=upper)
    return proven, findings


def _difference(solved: POMDP, given: POMDP) -> str | None:
    """What the `solved` model has that the `given` one does not."""
    if solved.discount != given.discount:
        return f"discount {solved.discount:.9g}, not {given.discount:.9g}"
    if digest(solved) != digest(given):
        return "another model"
    return None if np.array_equal(solved.start, given.start) else "another start belief"


def _is_bounded(dynamics: Dynamics) -> bool:
    return dynamics.model.discount < 1 and dynamics.contraction < 1
