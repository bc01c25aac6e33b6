"""Mixtures and trade-offs: the plot of the curve, and each answer in plain words, as HTML."""

import math
from typing import TYPE_CHECKING

import numpy as np

from jaxprune.errors import InputError
from jaxprune.policy.mixture import Mixture, TradeOff
from jaxprune.report.style import ACCENT, MUTED, axes_or_new, tidy
from jaxprune.report.summary import ENDINGS, bound, duration, percent, quantity, table, text
from jaxprune.wording import count, interval

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SIZE = (9.2, 4.0)


def plot_trade_off(curve: TradeOff, ax: "Axes | None" = None) -> "Axes":
    """The value of each efficient policy against what it spends, with the band in which the best must lie."""
    if not isinstance(curve, TradeOff):
        raise InputError(f"plot_trade_off shows what trade_off returns, but was given a {type(curve).__name__}")
    ax, size = axes_or_new(ax, SIZE), 5 if len(curve.costs) <= 40 else 2.5
    ax.plot(curve.costs, curve.values, color=ACCENT, marker="o", markersize=size, label="efficient policies")
    if 0.005 * np.ptp(curve.values) < curve.error_bound < math.inf:
        best = curve.values + curve.model.sign * curve.error_bound
        ax.fill_between(curve.costs, curve.values, best, color=MUTED, alpha=0.15, linewidth=0, label="room for better")
        ax.legend(frameon=False, loc="upper right" if curve.model.cost else "lower right")
    ax.set(xlabel="Expected amount spent", ylabel="Expected cost" if curve.model.cost else "Value")
    ax.ticklabel_format(useOffset=False)
    tidy(ax, "both")
    return ax


def answer(result: Mixture | TradeOff) -> str:
    kind = quantity(result.model)
    if isinstance(result, TradeOff):
        words = (
            f"The curve has <b>{count(len(result.policies), 'corner')}</b>, each a policy. As what they spend "
            f"rises from {result.costs[0]:.6g} to {result.costs[-1]:.6g}, the expected {kind} goes from "
            f"<b>{result.values[0]:.6g}</b> to <b>{result.values[-1]:.6g}</b>. "
        )
        if not math.isfinite(result.error_bound):
            return f"<p>{words}No bound on their distance from the best has been proven.</p>"
        return f"<p>{words}No policy beats the curve by more than <b>{bound(result.error_bound)}</b>.</p>"
    what = "One policy" if len(result.policies) == 1 else f"A mixture of {len(result.policies)} policies"
    return (
        f"<p>{what} {'keeps' if result.feasible else '<b>does not keep</b>'} the "
        f"budget{'s' * (len(result.budgets) > 1)}, with an expected {kind} of <b>{result.value:.6g}</b> from the start "
        f"belief. The best that any policy can do within {'them' if len(result.budgets) > 1 else 'it'} is proven to "
        f"lie from <b>{interval(result.lower_bound, result.upper_bound)}</b>.</p>"
    )


def ending(result: Mixture | TradeOff) -> str:
    how = (
        "The bounds stopped closing"
        if result.status == "epsilon_limit"
        else ENDINGS.get(result.status, "The run ended")
    )
    words = f"{how} after {duration(result.seconds)}, with {count(result.solves, 'set')} of prices tried."
    return f"{words} {text(result.advice)}".strip() if isinstance(result, Mixture) else words


def budget_table(mixture: Mixture) -> str:
    rows = [
        (text(str(name), 60), f"{mixture.budgets[name]:.6g}", f"{spent:.6g}", f"{mixture.prices[name]:.4g}")
        for name, spent in mixture.costs.items()
    ]
    return table(("Cost", "Budget", "Spent", "One more unit is worth"), rows)


def policy_table(result: Mixture | TradeOff) -> str:
    kind = "Cost" if result.model.cost else "Value"
    if isinstance(result, TradeOff):
        slopes = ["", *(f"{abs(slope):.4g}" for slope in np.diff(result.values) / np.diff(result.costs))]
        points = enumerate(zip(result.costs, result.values, slopes, strict=True))
        rows = [[str(at), f"{spent:.6g}", f"{value:.6g}", slope] for at, (spent, value, slope) in points]
        return table(("Policy", "Spent", kind, "Gain for each further unit"), rows)
    columns = np.column_stack([result.policy_values, *result.policy_costs.values()])
    rows = [
        [str(at), text(percent(result.weights[at])), *(f"{each:.6g}" for each in row)] for at, row in enumerate(columns)
    ]
    return table(("Policy", "Chance", kind, *(text(str(name), 60) for name in result.policy_costs)), rows)


def notebook_html(mixture: Mixture) -> str:
    return f"<div>{answer(mixture)}<p>{ending(mixture)}</p>{budget_table(mixture)}{policy_table(mixture)}</div>"
