"""Plots of the solve itself: its bounds over time, vectors and error per iteration, and where the time went."""

import math
from typing import TYPE_CHECKING

import numpy as np

from jaxprune.policy.solution import Solution
from jaxprune.policy.stochastic import Controller
from jaxprune.report.style import ACCENT, INK, MUTED, Result, action_colour, axes_or_new, say, tidy
from jaxprune.report.summary import duration

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SIZE = (4.6, 2.8)
WIDE = (9.2, 3.4)
_NO_BACKUP = "No backup finished."


def plot_bounds(solution: Result, ax: "Axes | None" = None) -> "Axes":
    """Both proven bounds on the optimum at the start belief against time, or a controller's value against time."""
    ax, kind = axes_or_new(ax, WIDE), "cost" if solution.model.cost else "value"
    if isinstance(solution, Controller):
        names = [f"controller's {kind}"]
        points = [*((step.seconds, step.value) for step in solution.history), (solution.seconds, solution.value)]
    else:
        names = ["lower bound", "upper bound"]
        last = max([solution.seconds, *(bounds.seconds for bounds in solution.bounds_history)])
        points = [*solution.bounds_history, (last, solution.lower_bound, solution.upper_bound)]  # type: ignore[list-item]
    table = np.array(points, float)
    seconds, curves = table[:, 0], np.where(np.isfinite(table[:, 1:]), table[:, 1:], np.nan).T
    if np.isnan(curves).all():
        return say(ax, "No finite bound was proven.")
    for number, (name, curve) in enumerate(zip(names, curves, strict=True)):
        marker = {"marker": "o", "markersize": 4, "markevery": [-1]}
        ax.plot(seconds, curve, drawstyle="steps-post", color=action_colour(number), label=name, **marker)  # type: ignore[arg-type]
    if len(curves) == 2:
        ax.fill_between(seconds, curves[0], curves[1], step="post", color=MUTED, alpha=0.08, linewidth=0)
    # The first bounds can be a hundred times as far apart as the last, and would flatten all the rest.
    shown = curves[:, np.searchsorted(seconds, 0.02 * seconds[-1]) if len(curves) == 2 else 0 :]
    if not np.isnan(shown).all() and (width := np.nanmax(shown) - np.nanmin(shown)) > 1e-6 * np.nanmax(np.abs(shown)):
        ax.set_ylim(np.nanmin(shown) - 0.08 * width, np.nanmax(shown) + 0.08 * width)
    ax.set(xlim=(0, 1.02 * seconds[-1] or 1), xlabel="Seconds", ylabel=f"{kind.capitalize()} at the start belief")
    ax.legend(loc="upper left", bbox_to_anchor=(1.02, 1), frameon=False, reverse=True)
    tidy(ax)
    return ax


def plot_vector_counts(solution: Solution, ax: "Axes | None" = None) -> "Axes":
    """The number of vectors after each exact backup."""
    ax = axes_or_new(ax, SIZE)
    if not solution.history:
        return say(ax, _NO_BACKUP)
    counts = [iteration.vectors for iteration in solution.history]
    _per_iteration(solution, ax, counts, "Vectors")
    ax.set_ylim(0, 1.1 * max(counts))
    ax.locator_params(axis="y", integer=True, nbins=6)
    return ax


def plot_error(solution: Solution, ax: "Axes | None" = None) -> "Axes":
    """The proven error bound after each exact backup, on a log scale, with the tolerance."""
    ax = axes_or_new(ax, SIZE)
    if not solution.history:
        return say(ax, _NO_BACKUP)
    bounds = [iteration.error_bound for iteration in solution.history]
    if not has_error_curve(solution):
        return say(ax, "The error bound is zero." if bounds[-1] == 0 else "No finite bound was proven.")
    ax.set_yscale("log")
    _per_iteration(solution, ax, [bound if 0 < bound < math.inf else math.nan for bound in bounds], "Error bound")
    if solution.horizon is None and solution.tolerance:
        line = ax.axhline(solution.tolerance, color=MUTED, linestyle="--", linewidth=1)
        ax.legend([line], ["tolerance"], frameon=False)
    return ax


def plot_time(solution: Result, ax: "Axes | None" = None) -> "Axes":
    """The seconds spent on each kind of work."""
    ax = axes_or_new(ax, SIZE)
    parts = sorted(solution.stats.seconds_by.items(), key=lambda part: -part[1])
    rest = solution.seconds - sum(seconds for _, seconds in parts)
    if rest > 0.005 * solution.seconds:
        parts.append(("everything else" if parts else "the whole solve", rest))
    total = sum(seconds for _, seconds in parts)
    if total <= 0:
        return say(ax, "No time was recorded.")
    names, times = zip(*parts, strict=True)
    bars = ax.barh(range(len(parts)), times, 0.62, color=ACCENT, tick_label=[name.replace("_", " ") for name in names])
    ax.bar_label(bars, [f"{duration(seconds)} ({seconds / total:.0%})" for seconds in times], padding=4, color=MUTED)
    ax.set(xlim=(0, 1.3 * max(times)), ylim=(len(parts) - 0.4, -0.6), xlabel="Seconds")
    tidy(ax, "x")
    ax.tick_params(axis="y", length=0, labelcolor=INK)
    return ax


def has_error_curve(solution: Solution) -> bool:
    return any(0 < iteration.error_bound < math.inf for iteration in solution.history)


def _per_iteration(solution: Solution, ax: "Axes", values: list[float] | list[int], label: str) -> None:
    numbers = [iteration.number for iteration in solution.history]
    ax.plot(numbers, values, color=ACCENT, marker="o" if len(numbers) <= 40 else "", markersize=4)
    margin = max(0.5, 0.03 * len(numbers))
    ax.set(xlabel="Iteration", ylabel=label, xlim=(numbers[0] - margin, numbers[-1] + margin))
    ax.locator_params(axis="x", integer=True, min_n_ticks=1, nbins=8)
    tidy(ax)
