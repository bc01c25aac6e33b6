"""Time against states and against vectors, down to the few states at which a convex hull does the same job."""

import math
from argparse import Namespace
from itertools import product

import numpy as np
from scipy.spatial import ConvexHull

import jaxprune
from benchmarks.harness import chosen, geometric_mean, header, row, timed, verdict
from benchmarks.vector_sets import lifted, planted, sphere, uniform

_AXES = {
    "states (600 vectors)": [(600, states) for states in (100, 200, 500, 1000)],
    "vectors (200 states)": [(count, 200) for count in (200, 500, 1000, 2000)],
}
_COLOURS, _STYLES = {"new": "C1", "auto": "C0"}, {planted: "-", lifted: "--"}


_HULLS = [(uniform, 10**6, states) for states in (2, 3, 5)] + [(sphere, 20_000, states) for states in (2, 3)]
_CIRCLES = {f"circle {count:,}": count for count in (10**4, 10**5, 10**6)}


def hull(options: Namespace) -> None:
    """few states against SciPy's ConvexHull, and n log n in two states; in a warm process on a fresh seed"""
    _against_convex_hull(options)
    _on_a_circle(options)


def _against_convex_hull(options: Namespace) -> None:
    sets, ratios = (
        {f"{make.__name__} {count:,} x {states}": (make, count, states) for make, count, states in _HULLS},
        [],
    )
    if names := chosen(options, sets):
        header("Set", "Kept", "All on the hull", "ConvexHull s", "First call s", "jaxprune s", "Ratio", "Backend")
    for name in names:
        make, *size = sets[name]
        first, _ = timed(jaxprune.prune, make(*size, options.seed + 1000))
        rows = make(*size, options.seed)
        (seconds, result), (theirs, found) = timed(jaxprune.prune, rows), timed(ConvexHull, rows)
        ratios.append(seconds / theirs)
        on_hull = verdict(np.isin(result.indices, found.vertices).all())
        row(name, len(result.indices), on_hull, theirs, first, seconds, ratios[-1], result.stats.backend)
    if ratios:
        print(f"\nGeometric mean {geometric_mean(ratios):.2f} times ConvexHull's time, highest {max(ratios):.2f}.")


def _on_a_circle(options: Namespace) -> None:
    if names := chosen(options, _CIRCLES):
        jaxprune.prune(sphere(100, 2, options.seed))
        header("Set", "Kept", "Seconds", "Nanoseconds over n log2 n")
    for name in names:
        count = _CIRCLES[name]
        seconds, result = timed(jaxprune.prune, sphere(count, 2, options.seed))
        row(name, len(result.indices), seconds, 1e9 * seconds / (count * math.log2(count)))


def plot(options: Namespace) -> None:
    """time against states and against vectors over a tenfold range, drawn to --plot"""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 3.2), layout="constrained")
    header("Against", "Set", "Method", "Seconds")
    for axes, (label, sizes) in zip(figure.subplots(1, 2, sharey=True), _AXES.items(), strict=True):
        positions = [size[label.startswith("states")] for size in sizes]
        for method, make in product(_COLOURS, _STYLES):
            seconds = [_warm_seconds(make(*size, options.seed), method) for size in sizes]
            row(label, make.__name__, method, ", ".join(f"{value:.2f}" for value in seconds))
            name = f"{method}, {make.__name__}"
            axes.loglog(positions, seconds, _STYLES[make], color=_COLOURS[method], marker="o", label=name)
        axes.set_xticks(positions, [f"{position:,}" for position in positions])
        axes.set_xticks([], minor=True)
        axes.yaxis.set_major_formatter("{x:g}")
        axes.set_xlabel(label)
        axes.grid(alpha=0.3)
    figure.axes[0].set_ylabel("seconds")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    figure.savefig(options.plot, dpi=110)


def _warm_seconds(rows: np.ndarray, method: str) -> float:
    seconds, result = timed(jaxprune.prune, rows, method=method)
    may_have_compiled = method == "auto" and result.stats.backend == "jax"
    return timed(jaxprune.prune, rows, method=method)[0] if may_have_compiled else seconds
