"""Time against states and against vectors."""

from argparse import Namespace
from itertools import product

import jaxprune
from benchmarks.harness import header, row, timed
from benchmarks.vector_sets import lifted, planted

_AXES = {
    "states (600 vectors)": [(600, states) for states in (100, 200, 500, 1000)],
    "vectors (200 states)": [(count, 200) for count in (200, 500, 1000, 2000)],
}
_COLOURS, _STYLES = {"new": "C1", "auto": "C0"}, {planted: "-", lifted: "--"}


def plot(options: Namespace) -> None:
    """time against states and against vectors over a tenfold range, drawn to --plot"""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 3.2), layout="constrained")
    header("Against", "Set", "Method", "Seconds")
    for axes, (label, sizes) in zip(figure.subplots(1, 2, sharey=True), _AXES.items(), strict=True):
        positions = [size[label.startswith("states")] for size in sizes]
        for method, make in product(_COLOURS, _STYLES):
            seconds = [timed(jaxprune.prune, make(*size, options.seed), method=method)[0] for size in sizes]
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
