"""The value function: over the whole belief space for two or three states, and along an edge otherwise."""

from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxprune.arrays import Floats
from jaxprune.model.pomdp import POMDP
from jaxprune.policy.lines import envelope, line_ends, lines_between
from jaxprune.policy.solution import Solution
from jaxprune.policy.vectors import best_vectors
from jaxprune.report.style import (
    INK,
    PLAIN,
    Result,
    action_colour,
    action_legend,
    axes_or_new,
    named,
    policy_of,
    say,
    tidy,
    tint,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SIZE = (9.2, 4.0)
_CANDIDATE_STATES = 40
_FAINT_LINES = 60
_TRIANGLE = np.array([[0.0, 0.0], [1.0, 0.0], [0.5, np.sqrt(0.75)]])
_TRIANGLE_STEPS = 120
_REGION_TINT = 0.42
_START: dict[str, Any] = {"marker": "o", "color": INK, "markeredgecolor": "white", "markersize": 8, "clip_on": False}


def plot_value_function(solution: Result, ax: "Axes | None" = None, *, between: Any = None) -> "Axes":
    """The value at each belief, coloured by the best action.

    `between` is a pair of states (names or indices) or beliefs, and the plot follows the line that joins them. Without
    it, two or three states are shown whole, and more along the edge where knowing the state is worth the most.
    """
    model = solution.model
    if between is None and shows_triangle(solution):
        return _plot_triangle(solution, axes_or_new(ax, SIZE))
    if between is None:
        between = telling_edge(solution)
    ends = line_ends(model, between)
    return _plot_edge(solution, axes_or_new(ax, SIZE), ends)


def shows_triangle(solution: Result) -> bool:
    """Whether there are three states, and a finite value at every belief."""
    return solution.model.num_states == 3 and bool(np.isfinite(policy_of(solution).vectors).all(1).any())


def telling_edge(solution: Result) -> tuple[int, int]:
    """Of the likeliest start states and a spread of others, the pair for which an even doubt loses the most value."""
    model = solution.model
    if model.num_states == 1:
        return 0, 0
    start = model.starts[0]
    likely = start.states[start.weights >= np.sort(start.weights)[-_CANDIDATE_STATES:][0]]
    states = likely[np.unique(np.linspace(0, len(likely) - 1, _CANDIDATE_STATES).round().astype(int))]  # if many tie
    # A run about the start belief knows little of the states that it does not hold.
    if len(states) < 2 or not (isinstance(solution, Solution) and solution.about_start):
        states = np.union1d(states, np.linspace(0, model.num_states - 1, _CANDIDATE_STATES).astype(int))
    columns = policy_of(solution).columns(states)
    known, together = columns.max(0), np.array([(column[:, None] + columns).max(0) for column in columns.T])
    worth = np.subtract(
        known[:, None] + known, together, out=np.full(together.shape, -1.0), where=np.isfinite(together)
    )
    firsts, seconds = np.triu_indices(len(states), 1)
    best = worth[firsts, seconds].argmax()
    return int(states[firsts[best]]), int(states[seconds[best]])


def line_label(model: POMDP, ends: Floats, names_both: bool = False) -> str:
    """What a place on the line between the beliefs ends [2, S] means."""
    weight = "Probability" if (np.count_nonzero(ends, axis=1) == 1).all() else "Weight"
    rest = f"\n(the rest is on {_end_name(model, ends[0], 'first')})" * names_both
    return (
        f"{weight} of {_end_name(model, ends[1], 'second')}{rest}" if (ends[0] != ends[1]).any() else "A single belief"
    )


def _end_name(model: POMDP, belief: Floats, place: str) -> str:
    states = np.flatnonzero(belief)
    return named(model.state_names[states[0]], "state", 28) if len(states) == 1 else f"the {place} belief"


def _plot_edge(solution: Result, ax: "Axes", ends: Floats) -> "Axes":
    model, (values, every_action) = solution.model, lines_between(policy_of(solution), ends)
    if not len(values):
        return say(ax, "Between these ends, every plan may take a forbidden action.")
    lines, breaks = envelope(values)
    values = model.sign * values

    def height(line: Any, at: Any) -> Any:
        return values[line, 0] + at * (values[line, 1] - values[line, 0])

    if len(lines) <= _FAINT_LINES:
        for line in lines:
            ax.plot([0, 1], values[line], color=action_colour(every_action[line]), linewidth=0.8, alpha=0.3)
    heights, actions = height(np.append(lines, lines[-1]), breaks), every_action[lines]
    changes = [0, *(np.flatnonzero(np.diff(actions)) + 1), len(lines)]
    for first, last in pairwise(changes):
        run, colour = slice(first, last + 1), action_colour(actions[first])
        ax.axvspan(breaks[first], breaks[last], color=colour, alpha=0.07, linewidth=0)
        ax.plot(breaks[run], heights[run], color=colour, linewidth=3, solid_capstyle="round", zorder=3)

    direction = ends[1] - ends[0]
    at = (model.start - ends[0]) @ direction / (direction @ direction) if direction.any() else 0.5
    if 0 <= at <= 1 and np.allclose(ends[0] + at * direction, model.start, atol=1e-5):
        _mark_start(ax, at, float(np.interp(at, breaks, heights)))

    margin = 0.3 * np.ptp(heights) if np.ptp(heights) > 1e-9 * np.abs(heights).max() else 0.1 * abs(heights[0]) or 1.0
    ax.set(xlim=(0, 1), ylim=(heights.min() - margin, heights.max() + margin))
    left, right = _end_name(model, ends[0], "first"), _end_name(model, ends[1], "second")
    ax.set_xticks(np.linspace(0, 1, 5), [f"0\n{left}", "0.25", "0.5", "0.75", f"1\n{right}"], **PLAIN)
    ax.set_xlabel(line_label(model, ends), **PLAIN)
    ax.set_ylabel("Expected cost" if model.cost else "Value")
    tidy(ax)
    action_legend(ax, model, actions.tolist())
    return ax


def _plot_triangle(solution: Result, ax: "Axes") -> "Axes":
    from matplotlib.tri import Triangulation

    model, policy = solution.model, policy_of(solution)
    low, high = np.triu_indices(_TRIANGLE_STEPS + 1)
    beliefs = np.stack([low, high - low, _TRIANGLE_STEPS - high], 1) / _TRIANGLE_STEPS
    mesh = Triangulation(*(beliefs @ _TRIANGLE).T)
    # Rounding makes flat triangles along the sides, which contours cannot cross.
    mesh.set_mask((beliefs[mesh.triangles] == 0).all(1).any(1))
    actions = np.unique(policy.actions)
    values = np.array([best_vectors(policy.vectors[policy.actions == action], beliefs)[1] for action in actions])
    values = np.maximum(values, values.max(0) - (np.ptp(values.max(0)) or 1.0))  # a penalty would swamp the leads
    winners = np.unique(values.argmax(0))
    for winner in winners:
        # The boundary of a region is where the action's lead over the others is zero.
        lead = values[winner] - np.delete(values, winner, 0).max(0) if len(winners) > 1 else np.ones(len(beliefs))
        colour = tint(action_colour(int(actions[winner])), _REGION_TINT)
        ax.tricontourf(mesh, lead / (lead.max() or 1.0), levels=[-1e-12, 2], colors=[colour])
    best = model.sign * values.max(0)
    if np.ptp(best) > 1e-9 * np.abs(best).max():
        contours = ax.tricontour(mesh, best, levels=7, colors=INK, linewidths=0.6, linestyles="solid", alpha=0.75)
        ax.clabel(contours, fontsize=8)
    ax.fill(*_TRIANGLE.T, fill=False, edgecolor=INK, linewidth=1)
    for corner, name, value in zip(
        _TRIANGLE, model.state_names, model.sign * policy.best(np.eye(3))[1] + 0.0, strict=True
    ):
        text, above = f"{named(name, 'state', 28)}: {value:.4g}", corner[1] > 0
        ax.text(corner[0], corner[1] + (0.04 if above else -0.05), text, ha="center", va="center", color=INK, **PLAIN)
    _mark_start(ax, *(model.start @ _TRIANGLE))
    ax.set(xlim=(-0.2, 1.2), ylim=(-0.09, 0.95), aspect="equal")
    ax.set_axis_off()
    action_legend(ax, model, actions[winners].tolist(), _REGION_TINT)
    return ax


def _mark_start(ax: "Axes", x: float, y: float) -> None:
    ax.plot([x], [y], zorder=5, **_START)
    side = {"ha": "left", "xytext": (8, 7)} if x < 0.9 else {"ha": "right", "xytext": (-8, 7)}
    ax.annotate("start", (x, y), textcoords="offset points", color=INK, zorder=5, **side)  # type: ignore[arg-type]
