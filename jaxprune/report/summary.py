"""The answer in plain words, as HTML. Nothing here needs Matplotlib, so a notebook can always show it."""

import math
from collections.abc import Iterable, Sequence
from decimal import ROUND_CEILING, Context
from html import escape

from jaxprune.policy.solution import Solution
from jaxprune.report.style import action_colour, named, printable

_LISTED_ACTIONS = 12
_ENDINGS = {
    "converged": "The solve converged",
    "horizon": "The solve reached its horizon",
    "epsilon_limit": "The solve stopped short of the tolerance, which this epsilon cannot reach,",
    "time_limit": "The time limit stopped the solve",
    "memory_limit": "The memory limit stopped the solve",
    "interrupted": "The solve was interrupted",
}


def text(name: str, longest: int | None = None) -> str:
    """Anything that a user wrote, as HTML text."""
    return escape(printable(name, longest))


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def duration(seconds: float) -> str:
    if seconds < 0.9995:
        return f"{1000 * seconds:.3g} ms"
    return f"{seconds:.3g} s" if seconds < 120 else f"{seconds / 60:,.1f} min"


def bound(error: float) -> str:
    """Two digits, rounded up so that what is shown is still a bound."""
    if not math.isfinite(error):
        return "none"
    return f"{float(Context(2, ROUND_CEILING).create_decimal(repr(float(error)))):g}"


def has_decisions(solution: Solution) -> bool:
    return solution.horizon is None or solution.iterations > 0


def action_html(solution: Solution, action: int) -> str:
    name = escape(named(solution.model.action_names[action], "action", 60))
    return f'<span style="color:{action_colour(action)}" aria-hidden="true">■</span>&nbsp;{name}'


def answer(solution: Solution) -> str:
    """The first action, the value and its bound, as a paragraph."""
    model, steps = solution.model, count(solution.iterations, "step")
    quantity = f"{'discounted' if model.discount < 1 else 'total'} {'cost' if model.cost else 'reward'}"
    if not has_decisions(solution):
        return f"<p>No backup finished, so there is no policy. The terminal value is {solution.value():.6g}.</p>"
    first = escape(named(solution.action_name(), "action", 60))
    words = (
        f"From the start belief, the first action is <b>{first}</b>, and the expected {quantity}"
        f"{'' if solution.horizon is None else f' over {steps}'} is <b>{solution.value():.6g}</b>. "
    )
    best = "the best that any policy can do" + ("" if solution.horizon is None else f" in {steps}")
    if not math.isfinite(solution.error_bound):
        words += f"No bound on its distance from {best} has been proven."
    elif solution.error_bound == 0:
        words += f"That is exactly {best}."
    else:
        words += f"At every belief, the value is proven to be within <b>{bound(solution.error_bound)}</b> of {best}."
    return f"<p>{words}</p>"


def ending(solution: Solution) -> str:
    """How the solve ended, and what to try next."""
    words = f"{_ENDINGS.get(solution.status, 'The solve ended')} after {count(solution.iterations, 'iteration')}"
    if solution.horizon is not None and solution.iterations < solution.horizon:
        words += f" of the {solution.horizon:,} asked for"
    return f"{words}. {text(solution.advice)}".strip()


def figures(solution: Solution) -> list[tuple[str, str]]:
    """The headline numbers, with their names."""
    kind = "cost" if solution.model.cost else "value"
    exact = [(f"Controller's {kind}", f"{solution.policy_value:.6g}")] if solution.horizon is None else []
    return [
        (f"{kind.capitalize()} at the start", f"{solution.value():.6g}"),
        ("Proven error bound", bound(solution.error_bound)),
        *exact,
        ("Vectors", f"{len(solution.vectors):,}"),
        ("Time", duration(solution.seconds)),
    ]


def action_table(solution: Solution) -> str:
    """Each action's value at the start belief, the best first."""
    if not has_decisions(solution):
        return ""
    model, values = solution.model, list(solution.action_values().values())
    ranked = sorted(range(len(values)), key=lambda action: -model.sign * values[action])
    rows = [
        (action_html(solution, action), f"{values[action]:.6g}", f"{abs(values[ranked[0]] - values[action]):.3g}")
        for action in ranked[:_LISTED_ACTIONS]
    ]
    if len(ranked) > len(rows):
        rows.append((f"and {len(ranked) - len(rows):,} more", "", ""))
    html = table(("First action", "Cost" if model.cost else "Value", "Worse than the best by"), rows)
    if not math.isclose(values[ranked[0]], solution.value(), rel_tol=1e-4, abs_tol=1e-9 * abs(model.rewards).max()):
        html += (
            '<p class="note">The table looks one step ahead, so it can differ from a solution that is not exact.</p>'
        )
    return html


def table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """A table of cells that are HTML already."""
    head = "".join(f"<th>{heading}</th>" for heading in headings)
    body = "".join("<tr>" + "".join(f"<td>{cell}</td>" for cell in row) + "</tr>\n" for row in rows)
    return f"<table><thead><tr>{head}</tr></thead>\n<tbody>{body}</tbody></table>"


def notebook_html(solution: Solution) -> str:
    """Unstyled, so that it follows the notebook's theme."""
    names, numbers = zip(*figures(solution), strict=True)
    return f"<div>{answer(solution)}<p>{ending(solution)}</p>{table(names, [numbers])}{action_table(solution)}</div>"
