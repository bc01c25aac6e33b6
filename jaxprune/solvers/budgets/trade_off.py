"""The efficient policies between the reward and one cost, by optimistic linear support (Roijers et al., JAIR 2015).

The policies found so far span a concave curve from below, and each solve at a price puts a line above it. The next
price is the curve's slope where the two are furthest apart.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxprune.arrays import Floats, Ints
from jaxprune.errors import InputError
from jaxprune.model.pomdp import POMDP
from jaxprune.policy.mixture import TradeOff
from jaxprune.progress import progress_line
from jaxprune.solvers.budgets.mixing import ROUNDING
from jaxprune.solvers.budgets.pricing import Column, PricedSolves
from jaxprune.wording import bound, count, duration

# By default a curve with few corners is found as precisely as any solve, and one with many as a figure can show.
_FEW_SOLVES, _VISIBLE = 50, 5e-3
_PATIENCE = 4  # solves in a row at one price that could be no more precise


def trade_off(
    model: POMDP | Sequence[POMDP],
    table: Any,
    *,
    horizon: int | None = None,
    tolerance: float | None = None,
    time_limit: float | None = None,
    memory_limit: int | str | None = None,
    progress: Callable[[TradeOff], object] | bool | None = None,
    devices: Any = None,
    reraise: bool = False,
) -> TradeOff:
    """The best value at every expected total of `table`, a cost in any form that rewards take, from the start belief.

    `tolerance` is how far below the best the curve may lie: by default as in `solve`, or after 50 solves a
    two-hundredth of the range of its values.
    A limit or Ctrl-C raises nothing: the curve so far comes back, with its `error_bound`. `progress` is a function
    that gets that curve after each search, or True for a line that shows it. `reraise` is as in `solve`.
    """
    options = {"memory_limit": memory_limit, "devices": devices}
    solves = PricedSolves(model, {"table": table}, horizon, tolerance, time_limit, options)
    with progress_line(_describe, progress) as report:
        status = solves.run(lambda: _refine(solves, tolerance is None, report), reraise)
    if not (curve := _efficient(solves.columns)):
        cause = "the run stopped first" if solves.stop else solves.why_endless()
        raise InputError("no policy with a finite value and a finite cost was found" + f": {cause}" * bool(cause))
    return _result(solves, curve, status)


def _describe(curve: TradeOff) -> str:
    found = f"{count(len(curve.policies), 'corner')}, within {bound(curve.error_bound)} of the best"
    return f"tracing the curve  {found}  {duration(curve.seconds)}"


def _result(solves: PricedSolves, curve: list[Column], status: str) -> TradeOff:
    return TradeOff(
        model=solves.models[0],
        costs=np.array([column.costs[0] for column in curve]) + 0.0,
        values=solves.models[0].sign * np.array([column.value for column in curve]) + 0.0,
        policies=tuple(column.solution for column in curve),
        error_bound=_widest_gap(curve, solves.bounds)[0],
        status=status,
        solves=solves.count,
        seconds=solves.limits.seconds,
    )


def _refine(solves: PricedSolves, is_default: bool, report: Callable[[TradeOff], object] | None) -> str:
    solves.at(np.zeros(1), solves.precision(math.inf))
    if not solves.stop:
        solves.least(np.ones(1), solves.tolerance * solves.cost_scales[0] / solves.scale)
    finest, stalls, before, gap_before = solves.tolerance, 0, math.nan, math.inf
    while True:
        curve = _efficient(solves.columns)
        gap, price = _widest_gap(curve, solves.bounds) if curve else (math.inf, 0.0)
        if report and curve:
            report(_result(solves, curve, "searching"))
        if is_default and curve and solves.count >= _FEW_SOLVES:
            solves.tolerance = max(finest, _VISIBLE * (curve[-1].value - curve[0].value))
        if gap <= solves.tolerance:
            return "converged"
        ending = solves.last.status if solves.last is not None else ""
        # A solve that converges closes nothing if its policy spends for ever, and would be repeated for ever.
        is_futile = ending == "epsilon_limit" or (ending == "converged" and gap >= gap_before)
        is_stuck = is_futile or solves.precision(gap) <= solves.tolerance / 2
        stalls, before, gap_before = stalls + is_stuck if price == before else 0, price, gap
        if solves.stop or stalls >= _PATIENCE:
            return solves.stop or "epsilon_limit"
        solves.at(np.array([price]), solves.precision(gap))


def _efficient(columns: list[Column]) -> list[Column]:
    """Those that no mixture of the others matches, by rising cost."""
    rising: list[Column] = []
    for column in sorted((each for each in columns if each.is_finite), key=lambda each: each.costs[0]):
        if rising and column.value <= rising[-1].value + ROUNDING * abs(column.value):
            continue
        if rising and column.costs[0] <= rising[-1].costs[0] + ROUNDING * abs(column.costs[0]):
            rising.pop()
        rising.append(column)
    return [rising[at] for at in _upper_hull([each.costs[0] for each in rising], [each.value for each in rising])]


def _widest_gap(curve: list[Column], bounds: list[tuple[Floats, float]]) -> tuple[float, float]:
    """The most by which any policy that spends as much as the first may beat the curve, and the slope there."""
    costs, values = np.array([each.costs[0] for each in curve]), np.array([each.value for each in curve])
    lines = dict(sorted(((float(price[0]), most) for price, most in bounds if most < math.inf), reverse=True))
    if 0.0 not in lines:
        return math.inf, 0.0
    prices, heights = np.array(sorted(lines.items())).T
    lowest = _upper_hull(prices, -heights)
    places = np.concatenate([costs, -np.diff(heights[lowest]) / np.diff(prices[lowest])]).clip(min=costs[0])
    gaps = (heights[lowest] + places[:, None] * prices[lowest]).min(1) - np.interp(places, costs, values)
    slopes = np.append(np.diff(values) / np.diff(costs), 0.0)
    return max(0.0, float(gaps.max())), float(slopes[np.searchsorted(costs, places[gaps.argmax()], "right") - 1])


def _upper_hull(xs: Any, ys: Any) -> Ints:
    """The corners of the least concave function above points whose `xs` rise."""
    hull: list[int] = []
    for at in range(len(xs)):
        while len(hull) > 1:
            first, last = hull[-2:]
            if (ys[last] - ys[first]) * (xs[at] - xs[first]) > (ys[at] - ys[first]) * (xs[last] - xs[first]):
                break
            hull.pop()
        hull.append(at)
    return np.array(hull, np.int64)
