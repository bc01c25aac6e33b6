"""The answer in plain words, as HTML. Nothing here needs Matplotlib, so a notebook can always show it."""

import math
from collections.abc import Iterable, Sequence
from html import escape

import numpy as np

from jaxprune import wording
from jaxprune.arrays import Floats, Ints
from jaxprune.model.pomdp import POMDP
from jaxprune.model.scale import reward_scale
from jaxprune.policy.solution import Solution
from jaxprune.policy.stochastic import Controller
from jaxprune.policy.vectors import Policy
from jaxprune.pruning.penalties.values import values_at
from jaxprune.report.style import Result, action_colour, named, printable
from jaxprune.wording import count, interval

_LISTED_ACTIONS = 12
_BLOCK_CELLS = 1 << 22
ENDINGS = {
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


def percent(chance: float) -> str:
    """Never 0% or 100% for what is neither impossible nor sure."""
    return "<1%" if 0 < chance < 0.005 else ">99%" if 0.995 <= chance < 1 - 1e-9 else f"{chance:.0%}"


def duration(seconds: float) -> str:
    if seconds < 0.9995:
        return f"{1000 * seconds:.3g} ms"
    return f"{seconds:.3g} s" if seconds < 120 else f"{seconds / 60:,.1f} min"


def bound(error: float) -> str:
    """As the command prints it."""
    return wording.bound(error) if math.isfinite(error) else "none"


def has_decisions(solution: Solution) -> bool:
    return solution.horizon is None or solution.iterations > 0


def action_html(solution: Result, action: int) -> str:
    name = escape(named(solution.model.action_names[action], "action", 60))
    return f'<span style="color:{action_colour(action)}" aria-hidden="true">■</span>&nbsp;{name}'


def quantity(model: POMDP) -> str:
    return f"{'discounted' if model.discount < 1 else 'total'} {'cost' if model.cost else 'reward'}"


def answer(solution: Result) -> str:
    """The first action, the value and its bound, as a paragraph."""
    model = solution.model
    if isinstance(solution, Controller):
        return (
            f"<p>A controller with <b>{count(solution.graph.size, 'node')}</b> begins in node #{solution.start}. From "
            f"the start belief, its expected {quantity(model)} is exactly <b>{solution.value:.6g}</b>. It needs no "
            "belief, and it may fall short of the best that any policy can do.</p>"
        )
    if not has_decisions(solution):
        return f"<p>No backup finished, so there is no policy. The terminal value is {solution.value():.6g}.</p>"
    if not math.isfinite(solution.value()):
        return "<p>From the start belief, every plan that was found may take a forbidden action.</p>"
    steps, first = count(solution.iterations, "step"), escape(named(solution.action_name(), "action", 60))
    where, is_estimate = "", solution.horizon is None and solution.status != "converged" and not solution.about_start
    if len(model.starts) > 1:
        where = f" if {text(model.visible_names[model.starts[0].visible or 0], 60)} is seen"
    words = (
        f"From the start belief, the first action is <b>{first}</b>{where}, and the expected {quantity(model)}"
        f"{'' if solution.horizon is None else f' over {steps}'} "
        f"is {'estimated at ' * is_estimate}<b>{solution.value():.6g}</b>. "
    )
    best = "the best that any policy can do" + ("" if solution.horizon is None else f" in {steps}")
    if shows_interval(solution):
        words += f"There, {best} is proven to lie from <b>{interval(solution.lower_bound, solution.upper_bound)}</b>."
    elif not math.isfinite(solution.error_bound):
        words += f"No bound on its distance from {best} has been proven."
    elif solution.error_bound == 0:
        words += f"That is exactly {best}."
    else:
        words += f"At every belief, the value is proven to be within <b>{bound(solution.error_bound)}</b> of {best}."
    return f"<p>{words}</p>"


def shows_interval(solution: Solution) -> bool:
    """Whether the page states the bounds at the start belief, in place of the bound at every belief."""
    is_first_guess = solution.horizon is None and not solution.history
    return solution.about_start or (is_first_guess and math.isfinite(solution.upper_bound - solution.lower_bound))


def ending(solution: Result) -> str:
    """How the solve ended, and what to try next."""
    how = ENDINGS.get(solution.status, "The solve ended")
    if isinstance(solution, Controller):
        how = "No step gained any more" if solution.status == "converged" else how
        return f"{how} after {count(len(solution.history) - 1, 'improvement')}."
    how = "The bounds stopped closing" if solution.status == "epsilon_limit" and solution.solved_by == "search" else how
    if solution.solved_by == "search" and solution.horizon:
        words = f"{how} after a search of {count(solution.horizon, 'step')} from the start belief"
    elif solution.solved_by == "search" and solution.scope == "start":
        words = f"{how} after {count(solution.iterations, 'round')} of the search from the start belief"
    else:
        words = f"{how} after {count(solution.iterations, 'iteration')}"
        words += " and a search from the start belief, which made the policy" * (solution.solved_by == "search")
    if solution.horizon is not None and solution.iterations < solution.horizon:
        words += f" of the {solution.horizon:,} asked for"
    return f"{words}. {text(solution.advice)}".strip()


def figures(solution: Result) -> list[tuple[str, str]]:
    """The headline numbers, with their names."""
    kind, time = "cost" if solution.model.cost else "value", ("Time", duration(solution.seconds))
    if isinstance(solution, Controller):
        return [
            (f"{kind.capitalize()} at the start", f"{solution.value:.6g}"),
            ("Nodes", f"{solution.graph.size:,}"),
            time,
        ]
    shown = [(f"{kind.capitalize()} at the start", f"{solution.value():.6g}")]
    if shows_interval(solution):
        shown.append(("Proven optimum", interval(solution.lower_bound, solution.upper_bound)))
    else:
        shown.append(("Proven error bound", bound(solution.error_bound)))
    if solution.horizon is None and math.isfinite(solution.policy_value):
        low, high = solution.policy_value_range
        limit = "" if f"{low:.6g}" == f"{high:.6g}" else ", at most" if solution.model.cost else ", at least"
        shown.append((f"Controller's {kind}{limit}", f"{solution.policy_value:.6g}"))
    return [*shown, ("Vectors", f"{len(solution.actions):,}"), time]


def action_table(solution: Result) -> str:
    """Each action's value at the start belief, the policy's own first."""
    if isinstance(solution, Controller) or not has_decisions(solution) or not math.isfinite(solution.value()):
        return ""
    model, chosen = solution.model, solution.action()
    belief = model.starts[0].belief(model.num_states)
    values, own = model.sign * np.array(list(solution.action_values().values())), model.sign * solution.value(belief)
    note, slack = "", 1e-9 * reward_scale(model)
    is_forbidden = np.isneginf(values)
    if not (math.isclose(values.max(), own, rel_tol=1e-4, abs_tol=slack) and values[chosen] >= values.max() - slack):
        # A look ahead has the benefit of one more backup, so it would overrule a solution that is far from exact.
        values, states = np.full(model.num_actions, -np.inf), model.starts[0].states
        np.maximum.at(values, solution.actions, _values_of_vectors(solution.policy, states, belief[states]))
        note = '<p class="note">Each action has the value of the best plan that was kept for it.</p>'
    ranked = sorted(range(len(values)), key=lambda action: (action != chosen, -values[action]))
    rows = [
        (
            action_html(solution, action),
            f"{model.sign * values[action] + 0.0:.6g}",
            f"{max(0.0, values[chosen] - values[action]):.3g}",
        )
        if np.isfinite(values[action])
        else (action_html(solution, action), "forbidden" if is_forbidden[action] else "no plan kept", "")
        for action in ranked[:_LISTED_ACTIONS]
    ]
    if len(ranked) > len(rows):
        rows.append((f"and {len(ranked) - len(rows):,} more", "", ""))
    return table(("First action", "Cost" if model.cost else "Value", "Worse than the best by"), rows) + note


def _values_of_vectors(policy: Policy, states: Ints, weights: Floats) -> Floats:
    """[K] at the belief that gives `weights` [n] to `states` [n]. Only a few columns are built at a time."""
    step = max(1, _BLOCK_CELLS // len(policy.actions))
    parts = (slice(first, first + step) for first in range(0, len(states), step))
    return np.sum([values_at(weights[None, part], policy.columns(states[part]))[0] for part in parts], 0)


def table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """A table of cells that are HTML already."""
    head = "".join(f"<th>{heading}</th>" for heading in headings)
    body = "".join("<tr>" + "".join(f"<td>{cell}</td>" for cell in row) + "</tr>\n" for row in rows)
    return f"<table><thead><tr>{head}</tr></thead>\n<tbody>{body}</tbody></table>"


def notebook_html(solution: Result) -> str:
    """Unstyled, so that it follows the notebook's theme."""
    names, numbers = zip(*figures(solution), strict=True)
    return f"<div>{answer(solution)}<p>{ending(solution)}</p>{table(names, [numbers])}{action_table(solution)}</div>"
