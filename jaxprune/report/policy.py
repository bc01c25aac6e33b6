"""The action by step and belief, as a plot and as a table of its thresholds."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxprune.arrays import Floats, Ints
from jaxprune.policy.lines import action_changes, line_ends
from jaxprune.policy.solution import Solution
from jaxprune.report.style import (
    PLAIN,
    Result,
    action_colour,
    action_legend,
    axes_or_new,
    policy_of,
    require_matplotlib,
    say,
    tidy,
    tint,
)
from jaxprune.report.summary import action_html, table
from jaxprune.report.value_function import line_label, telling_edge

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SIZE = (9.2, 4.0)
_MOST_STEPS = 400  # of more, an even spread is drawn
_TINT = 0.62
_TINY = 0.02  # thresholds below this are hard to see on a linear scale

Thresholds = dict[int, tuple[Floats, Ints]]  # by step: from which places which actions are best


def plot_policy(solution: Result, ax: "Axes | None" = None, between: Any = None, log: bool = False) -> "Axes":
    """The best action at each step, counted from 0, along the line `between` two states or beliefs.

    By default the line joins two states that it pays to tell apart. `log` shows thresholds that lie at tiny risks.
    """
    require_matplotlib()
    from matplotlib.collections import PolyCollection

    ends, by_step = thresholds_by_step(solution, between)
    ax, places = axes_or_new(ax, SIZE), np.concatenate([np.zeros(0), *(shares[1:] for shares, _ in by_step.values())])
    if not any(len(actions) for _, actions in by_step.values()):
        return say(
            ax, "Between these ends, every plan may take a forbidden action." if by_step else "No backup finished."
        )
    bottom = 10 ** np.floor(np.log10(places.min(initial=0.02) / 2)) if log else 0.0
    edges, boxes, used = np.array([*by_step, max(by_step) + 1]) - 0.5, [], []
    for left, right, (shares, actions) in zip(edges, edges[1:], by_step.values(), strict=False):
        for low, high in zip(np.maximum(shares, bottom), [*shares[1:], 1.0], strict=False):
            boxes.append([(left, low), (right, low), (right, high), (left, high)])
        used += actions.tolist()
    colours = [tint(action_colour(action), _TINT) for action in used]
    ax.add_collection(PolyCollection(boxes, facecolors=colours, edgecolors=colours, linewidths=0.4))
    ax.set(yscale="log" if log else "linear", xlim=(edges[0], edges[-1]), ylim=(bottom, 1))
    ax.set_ylabel(line_label(solution.model, ends, names_both=True), **PLAIN)
    if isinstance(solution, Solution) and solution.horizon is not None:
        ax.set_xlabel("Step")
        ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    else:
        ax.set_xticks([0], ["every step"])
    tidy(ax)
    ax.grid(axis="y", color="white", alpha=0.5)
    ax.set_axisbelow(False)
    action_legend(ax, solution.model, used, _TINT)
    return ax


def thresholds_by_step(solution: Result, between: Any) -> tuple[Floats, Thresholds]:
    """With the ends [2, S] of the line."""
    first = policy_of(solution)
    if between is None:
        between = sorted(telling_edge(solution), key=lambda state: -solution.model.start[state])
    ends = line_ends(solution.model, between)
    if not isinstance(solution, Solution) or solution.horizon is None:
        return ends, {0: action_changes(first, ends)}
    steps = np.unique(
        np.linspace(0, solution.iterations - 1, min(solution.iterations, _MOST_STEPS)).round().astype(int)
    )
    return ends, {step: action_changes(solution.stages[-1 - step], ends) for step in steps.tolist()}


def needs_log(by_step: Thresholds) -> bool:
    lowest = [shares[1] for shares, _ in by_step.values() if len(shares) > 1]
    return bool(lowest) and float(np.median(lowest)) < _TINY


def threshold_table(solution: Result, by_step: Thresholds) -> str:
    """As HTML. Steps that agree share a row."""
    rows: list[list[Any]] = []
    for step, (shares, actions) in by_step.items():
        parts = [
            action_html(solution, action) + f" from {share:.4g}" * bool(share)
            for share, action in zip(shares, actions, strict=True)
        ]
        words = "; ".join(parts) or "every plan may take a forbidden action"
        if rows and rows[-1][2] == words:
            rows[-1][1] = step
        else:
            rows.append([step, step, words])
    is_endless = not isinstance(solution, Solution) or solution.horizon is None
    named = [("any" if is_endless else f"{a:,}" if a == b else f"{a:,} to {b:,}", words) for a, b, words in rows]
    return table(("Step", "Best action along the line"), named)
