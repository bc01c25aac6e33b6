"""Plots of a solution, and the HTML page that gathers them. Matplotlib is imported only when something is drawn."""

from jaxprune.report.budgets import plot_trade_off
from jaxprune.report.controller import plot_controller
from jaxprune.report.page import write_report
from jaxprune.report.policy import plot_policy
from jaxprune.report.progress import plot_bounds, plot_error, plot_time, plot_vector_counts
from jaxprune.report.style import require_matplotlib
from jaxprune.report.value_function import plot_value_function

__all__ = [
    "plot_bounds",
    "plot_controller",
    "plot_error",
    "plot_policy",
    "plot_time",
    "plot_trade_off",
    "plot_value_function",
    "plot_vector_counts",
    "require_matplotlib",
    "write_report",
]
