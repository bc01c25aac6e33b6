"""Plots of the solve itself: vectors and error per iteration, and where the time went."""

import math
from typing import TYPE_CHECKING

from jaxprune.policy.solution import Solution
from jaxprune.report.style import ACCENT, INK, MUTED, axes_or_new, say, tidy
from jaxprune.report.summary import duration

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SIZE = (4.6, 2.8)
_NO_BACKUP = "No backup finished."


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
    if not any(0 < bound < math.inf for bound in bounds):
        return say(ax, "The error bound is zero." if bounds[-1] == 0 else "No finite bound was proven.")
    ax.set_yscale("log")
    _per_iteration(solution, ax, [bound if 0 < bound < math.inf else math.nan for bound in bounds], "Error bound")
    if solution.horizon is None and solution.tolerance:
        line = ax.axhline(solution.tolerance, color=MUTED, linestyle="--", linewidth=1)
        ax.legend([line], ["tolerance"], frameon=False)
    return ax


def plot_time(solution: Solution, ax: "Axes | None" = None) -> "Axes":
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


def _per_iteration(solution: Solution, ax: "Axes", values: list[float] | list[int], label: str) -> None:
    numbers = [iteration.number for iteration in solution.history]
    ax.plot(numbers, values, color=ACCENT, marker="o" if len(numbers) <= 40 else "", markersize=4)
    margin = max(0.5, 0.03 * len(numbers))
    ax.set(xlabel="Iteration", ylabel=label, xlim=(numbers[0] - margin, numbers[-1] + margin))
    ax.locator_params(axis="x", integer=True, min_n_ticks=1, nbins=8)
    tidy(ax)
