"""The solution that a finished course amounts to."""

import math
from dataclasses import replace
from typing import Any

from jaxprune.policy.records import Bounds
from jaxprune.runtime.stats import Stats
from jaxprune.solvers.advice import DOOMED_START, advise
from jaxprune.solvers.course import Course
from jaxprune.solvers.solution import Solution
from jaxprune.wording import bound

_DEVICE_COUNTS = ("launches", "synchronisations", "bytes_to_device", "bytes_to_host")


def solution_of(course: Course, status: str) -> Solution:
    request, exact, monitor = course.request, course.exact, course.monitor
    answer = _from_search(course, status) if monitor.standing.from_search else _from_backups(course, status)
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
        iterations=course.iterations,
        resumed_from=course.resumed_from,
        history=exact.run.history if exact else (),
        bounds_history=tuple(monitor.history),
        stats=_stats(course),
        seconds=course.context.limits.seconds,
        **answer,
    )
    is_rough = request.horizon is None and not monitor.standing.from_search and status != "converged"
    return _with_earned_bound(solution) if is_rough else solution


def _with_earned_bound(solution: Solution) -> Solution:
    """Far from convergence a controller need not earn what its vectors say, so the bound is what it does earn."""
    earned, cost = solution.policy_value, solution.model.cost
    if not math.isfinite(earned):  # it can meet a forbidden action, which an agent that tracks its belief avoids
        return solution
    lower = solution.lower_bound if cost else min(earned, solution.value())
    upper = max(earned, solution.value()) if cost else solution.upper_bound
    history = (*solution.bounds_history[:-1], Bounds(solution.seconds, lower, upper))
    result = replace(solution, lower_bound=lower, upper_bound=upper, bounds_history=history)
    vars(result)["policy_value_range"] = solution.policy_value_range  # spares a second evaluation
    return result


def _from_backups(course: Course, status: str) -> dict[str, Any]:
    assert course.exact
    request, run = course.request, course.exact.run
    if status == "memory_limit" and not run.history:
        advice = "The model leaves no room for its first backup, whatever the epsilon. Allow more memory."
    else:
        advice = advise(request, course.dynamics, run, status, course.checkpoint is not None)
    return {
        "stages": course.exact_stages(),
        "error_bound": run.error_bound,
        "solved_by": course.exact.solved_by,
        "advice": advice,
    }


def _from_search(course: Course, status: str) -> dict[str, Any]:
    from jaxprune.solvers.search.certificate import bound_everywhere

    assert course.search
    policy = course.search.policy()
    course.monitor.note(course.monitor.standing._replace(lower=course.search.earned_by(policy)))
    return {
        "stages": (policy,),
        "error_bound": bound_everywhere(policy, course.search.ceiling),
        "certificate": course.search.certificate(),
        "solved_by": "search",
        "advice": _advice_after_search(course, status),
    }


def _advice_after_search(course: Course, status: str) -> str:
    standing, has_turned = course.monitor.standing, course.exact is not None
    if status == "converged":
        return DOOMED_START if standing.upper == -math.inf else ""
    if course.search_ending == "converged":
        return (
            "The bounds at the start belief are within the tolerance; exact backups did not settle the other beliefs. "
            "With --scope start the solve ends at that point."
        )
    accept = f"accept a --tolerance of {float(bound(standing.gap, 2)):g}"
    accept += " with --scope start" if has_turned else ""
    if status == "epsilon_limit":
        return f"The bounds have stopped closing. Allow more memory if that is short, or {accept}."
    more = "memory" if status == "memory_limit" else "time"
    if course.checkpoint:
        return f"Repeat the solve with more {more}, and it resumes. Or {accept}."
    return f"Allow more {more}, with a checkpoint so that the solve can resume. Or {accept}."


def _stats(course: Course) -> Stats:
    """Of the exact backups and the search together."""
    stats = course.context.tally.stats()
    if course.search is None or course.search_context is course.context:
        return stats
    searched = course.search_context.tally.stats()
    place = searched if searched.backend == "jax" else stats
    counts: dict[str, Any] = {name: getattr(stats, name) + getattr(searched, name) for name in _DEVICE_COUNTS}
    return replace(stats, device=place.device, backend=place.backend, **counts)
