"""What `jaxprune solve` prints about its solution: a summary for people, or JSON."""

from typing import Any

from jaxprune.cli import console
from jaxprune.policy.solution import Solution
from jaxprune.wording import bound, count, duration, interval

HEADLINES = {
    "horizon": "Reached the horizon",
    "converged": "Converged",
    "epsilon_limit": "Got as close as it could",
    "time_limit": "Stopped at the time limit",
    "memory_limit": "Stopped at the memory limit",
    "interrupted": "Interrupted",
}


def as_json(solution: Solution) -> dict[str, Any]:
    result = {
        "status": solution.status,
        "iterations": solution.iterations,
        "vectors": len(solution.actions),
        "value": solution.value(),
        "action": _first_action(solution),
        "lower_bound": solution.lower_bound,
        "upper_bound": solution.upper_bound,
        "error_bound": solution.error_bound,
        "seconds": solution.seconds,
        "stats": solution.stats.as_dict(),
    }
    if solution.horizon is None:
        result["policy_value"] = solution.policy_value
    elif solution.iterations < solution.horizon:
        result["horizon"] = solution.horizon
    if solution.about_start:
        result["solved_by"] = solution.solved_by
    if solution.resumed_from is not None:
        result["resumed_from"] = solution.resumed_from
    if solution.advice:
        result["advice"] = solution.advice
    return result


def summarise(solution: Solution, written: list[str] | None) -> None:
    quantity = "cost" if solution.model.cost else "value"
    endless = solution.horizon is None
    exact = f"the optimal {quantity}" if endless else f"the exact {solution.iterations}-step {quantity}"
    console.say(
        f"{HEADLINES[solution.status]} after {_work(solution)} "
        f"({duration(solution.seconds)} {console.place(solution.stats)})."
    )
    bounds = f"{interval(solution.lower_bound, solution.upper_bound)} enclose {exact} at the start belief"
    error = f"{bound(solution.error_bound)} from {exact}, at every belief"
    is_short = solution.iterations < (solution.horizon or 0)
    only = f", over only {solution.iterations:,} of the {solution.horizon:,} steps" if is_short else ""
    console.say_table(
        [
            (quantity, f"{solution.value():.8g} at the start belief{only}"),
            ("first action", _first_action_in_words(solution)),
            ("bounds", bounds if solution.about_start or solution.advice else ""),
            ("error bound", "" if solution.about_start else error),
            ("vectors", f"{len(solution.actions):,}"),
            (f"policy {quantity}", _policy_value(solution) if endless else ""),
            ("written", "nothing" if written is None else ", ".join(written) or "nothing (-o PREFIX keeps the policy)"),
            ("next", solution.advice),
        ]
    )


def _work(solution: Solution) -> str:
    only_searched = solution.solved_by == "search" and solution.scope == "start"
    unit = "round" if only_searched else "iteration"
    work = count(solution.iterations, unit)
    if only_searched and solution.horizon:
        work = f"a search of {count(solution.horizon, 'step')}"
    elif only_searched:
        work += " of search"
    elif solution.solved_by == "search":
        work = f"{work} and " * (solution.iterations > 0) + "a search from the start belief"
    elif solution.solved_by == "faces":
        work += " on the faces that the start belief reaches"
    return work if solution.resumed_from is None else f"{work}, resumed from {unit} {solution.resumed_from}"


def _first_action(solution: Solution) -> str | None:
    """Terminal vectors come with no action."""
    return solution.action_name() if solution.horizon is None or solution.iterations > 0 else None


def _first_action_in_words(solution: Solution) -> str:
    action, model = _first_action(solution), solution.model
    if action is None or len(model.starts) == 1:
        return action or ""
    return f"{action}, from the likeliest of {count(len(model.starts), 'start')} that the agent can tell apart"


def _policy_value(solution: Solution) -> str:
    low, high = solution.policy_value_range
    side = "" if low == high else "at most " if solution.model.cost else "at least "
    return f"{side}{solution.policy_value:.8g} by following the policy graph"
