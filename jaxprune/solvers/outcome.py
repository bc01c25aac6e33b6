"""The solution that a finished portfolio amounts to."""

import math
from dataclasses import replace
from typing import Any

from jaxprune.policy.records import Bounds
from jaxprune.runtime.stats import Stats
from jaxprune.solvers.advice import DOOMED_START, advise
from jaxprune.solvers.portfolio import Portfolio
from jaxprune.solvers.solution import Solution
from jaxprune.wording import bound

_DEVICE_COUNTS = ("launches", "synchronisations", "bytes_to_device", "bytes_to_host")


def solution_of(portfolio: Portfolio, status: str) -> Solution:
    request, exact, monitor = portfolio.request, portfolio.exact, portfolio.monitor
    answer = _from_search(portfolio, status) if monitor.incumbent.from_search else _from_backups(portfolio, status)
    solution = Solution(
        model=request.model,
        stage_models=request.stage_models[: len(answer["stages"])],
        horizon=request.horizon,
        scope=request.scope,
        algorithm=request.algorithm,
        epsilon=request.epsilon,
        tolerance=exact.convergence.tolerance if exact and exact.convergence else request.tolerance,
        terminal_values=request.terminal_values,
        lower_bound=monitor.history[-1].lower,
        upper_bound=monitor.history[-1].upper,
        status=status,
        iterations=portfolio.iterations if exact else request.horizon or portfolio.iterations,
        resumed_from=portfolio.resumed_from,
        history=exact.run.history if exact else (),
        bounds_history=tuple(monitor.history),
        stats=_stats(portfolio),
        seconds=portfolio.context.limits.seconds,
        **answer,
    )
    is_early = request.horizon is None and not monitor.incumbent.from_search and status != "converged"
    return _with_earned_bound(solution) if is_early else solution


def _with_earned_bound(solution: Solution) -> Solution:
    """Far from convergence a controller need not earn what its vectors say, so the bound is what it does earn."""
    earned, cost = solution.policy_value, solution.model.cost
    if not math.isfinite(earned):  # it can meet a forbidden action, which an agent that tracks its belief avoids
        return solution
    lower = solution.lower_bound if cost else min(earned, max(solution.value(), solution.lower_bound))
    upper = max(earned, min(solution.value(), solution.upper_bound)) if cost else solution.upper_bound
    history = (*solution.bounds_history[:-1], Bounds(solution.seconds, lower, upper))
    result = replace(solution, lower_bound=lower, upper_bound=upper, bounds_history=history)
    vars(result)["policy_value_range"] = solution.policy_value_range  # spares a second evaluation
    return result


def _from_backups(portfolio: Portfolio, status: str) -> dict[str, Any]:
    assert portfolio.exact
    request, run = portfolio.request, portfolio.exact.run
    if status == "memory_limit" and not run.history:
        advice = "The model leaves no room for its first backup, whatever the epsilon. Allow more memory."
    else:
        advice = advise(request, portfolio.dynamics, run, status, portfolio.can_resume)
    return {
        "stages": portfolio.exact_stages(),
        "error_bound": portfolio.exact.error_bound,
        "solved_by": portfolio.exact.solved_by,
        "advice": advice,
    }


def _from_search(portfolio: Portfolio, status: str) -> dict[str, Any]:
    from jaxprune.solvers.search.certificate import bound_everywhere

    assert portfolio.search
    stages = portfolio.search.stages()
    portfolio.monitor.note(portfolio.monitor.incumbent._replace(lower=portfolio.search.earned_by(stages)))
    return {
        "stages": stages,
        "error_bound": bound_everywhere(stages[-1], portfolio.search.ceiling),
        "certificate": portfolio.search.certificate(),
        "solved_by": "search",
        "advice": _advice_after_search(portfolio, status),
    }


def _advice_after_search(portfolio: Portfolio, status: str) -> str:
    incumbent, has_turned = portfolio.monitor.incumbent, portfolio.exact is not None
    if status == "converged":
        if incumbent.upper == -math.inf and portfolio.request.horizon is None and portfolio.request.model.discount == 1:
            return "From the start belief, every policy may pay costs for ever, or be left with no allowed action."
        return DOOMED_START if incumbent.upper == -math.inf else ""
    if portfolio.search_ending == "converged":
        return (
            "The bounds at the start belief are within the tolerance; exact backups did not settle the other beliefs. "
            "With --scope start the solve ends at that point."
        )
    accept = ""
    if incumbent.gap < math.inf:
        accept = f" Or accept a --tolerance of {float(bound(incumbent.gap, 2)):g}{' with --scope start' * has_turned}."
    if status == "epsilon_limit" and portfolio.search and (cause := portfolio.search.why_stalled):
        return f"The bounds have stopped closing: {cause}.{accept}"
    if status == "epsilon_limit":
        return f"The bounds have stopped closing. Allow more memory if that is short.{accept}"
    more = "memory" if status == "memory_limit" else "time"
    if portfolio.can_resume:
        return f"Repeat the solve with more {more}, and it resumes.{accept}"
    return f"Allow more {more}, with a checkpoint so that the solve can resume.{accept}"


def _stats(portfolio: Portfolio) -> Stats:
    """Of the exact backups and the search together."""
    stats = portfolio.context.tally.stats()
    if portfolio.search is None or portfolio.search_context is portfolio.context:
        return stats
    searched = portfolio.search_context.tally.stats()
    place = searched if searched.backend == "jax" else stats
    counts: dict[str, Any] = {name: getattr(stats, name) + getattr(searched, name) for name in _DEVICE_COUNTS}
    return replace(stats, device=place.device, backend=place.backend, **counts)
