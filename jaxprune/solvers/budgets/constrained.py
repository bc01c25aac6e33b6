"""The best policy within budgets, by column generation, and the mixture as users hold it.

The exact value of a mixture that keeps the budgets is a lower bound. Any prices that are not negative give an upper
one: the best value less the priced costs, plus the priced budgets. Axis letters: J costs.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import Any, NoReturn

import numpy as np

from jaxprune.arrays import Floats
from jaxprune.atomic import FilePath
from jaxprune.errors import InputError
from jaxprune.model.names import listing, quote
from jaxprune.model.pomdp import POMDP
from jaxprune.model.scale import RELATIVE_TOLERANCE
from jaxprune.policy import mixture
from jaxprune.policy.records import Bounds
from jaxprune.policy.running.agent import Agent
from jaxprune.policy.solution import as_reported
from jaxprune.progress import progress_line
from jaxprune.solvers.budgets.mixing import ROUNDING, Mix, best_mix
from jaxprune.solvers.budgets.pricing import Column, PricedSolves
from jaxprune.solvers.solution import Solution
from jaxprune.wording import duration, interval

_REFUSAL_SECONDS = 5.0  # for finding the least that can be spent, once a budget is proven impossible
_PATIENCE = 4  # solves in a row that move neither bound, each more precise than the last


class Mixture(mixture.Mixture):
    __doc__ = mixture.Mixture.__doc__

    def agent(self, *, visible: str | int | None = None, seed: int = 0) -> Agent:
        """An agent that draws one of the policies for each episode, with random draws from `seed`."""
        return Agent(self.model, self, visible=visible, seed=seed)

    def save(self, path: FilePath) -> None:
        """Write the mixture and its model to one file, which `load_mixture` reads."""
        from jaxprune.formats.saved.mixture import write_mixture

        write_mixture(self, path)

    def _repr_html_(self) -> str:
        from jaxprune.report.budgets import notebook_html

        return notebook_html(self)


def load_mixture(path: FilePath) -> Mixture:
    """Read a file written by `Mixture.save`."""
    from jaxprune.formats.saved.mixture import read_mixture

    return read_mixture(path, Mixture, Solution)


def solve_constrained(
    model: POMDP | Sequence[POMDP],
    *,
    costs: Mapping[str, Any],
    budgets: Mapping[str, float],
    horizon: int | None = None,
    tolerance: float | None = None,
    time_limit: float | None = None,
    memory_limit: int | str | None = None,
    progress: Callable[[Bounds], object] | bool | None = None,
    devices: Any = None,
    reraise: bool = False,
) -> Mixture:
    """The best mixture of policies whose expected `costs` keep within their `budgets`, from the start belief.

    Each cost is a table like the rewards, and is discounted like them. Budgets that are proven impossible raise
    `InputError`. A limit or Ctrl-C raises nothing: the best mixture so far comes back, with its bounds.
    `progress` is a function that gets those after each search, or True for a line that shows them. With `reraise`,
    Ctrl-C raises `KeyboardInterrupt`, so that it ends a loop of solves.
    """
    amounts = _checked_budgets(costs, budgets)
    solves = PricedSolves(
        model, costs, horizon, tolerance, time_limit, {"memory_limit": memory_limit, "devices": devices}
    )
    run = _Generation(solves, list(costs), amounts)
    with progress_line(_describe, progress) as report:
        return run.mixture(solves.run(lambda: run.finish(report or (lambda _: None)), reraise))


def _describe(bounds: Bounds) -> str:
    return f"pricing the budgets  {interval(bounds.lower, bounds.upper)}  {duration(bounds.seconds)}"


def _checked_budgets(costs: Any, budgets: Any) -> Floats:
    if not isinstance(costs, Mapping) or not isinstance(budgets, Mapping):
        raise InputError('costs and budgets must be dicts by name, as in costs={"tests": table}, budgets={"tests": 8}')
    if not costs and not budgets:
        raise InputError("there are no costs and no budgets; without any, use solve")
    for name in (*budgets, *costs):
        if name not in costs or name not in budgets:
            has, lacks, others = ("budget", "cost", costs) if name in budgets else ("cost", "budget", budgets)
            known = f"; there is one for {listing(list(map(str, others)))}" if others else ""
            raise InputError(f"the {has} {quote(str(name))} has no {lacks}{known}")
        amount = budgets[name].item() if getattr(budgets[name], "shape", None) == () else budgets[name]
        if isinstance(amount, bool) or not isinstance(amount, Real) or not math.isfinite(amount):
            raise InputError(f"the budget {quote(str(name))} must be a finite number, but is {budgets[name]!r}")
    return np.array([float(budgets[name]) for name in costs])


class _Generation:
    def __init__(self, solves: PricedSolves, names: list[str], budgets: Floats) -> None:
        self._solves, self._names, self._budgets = solves, names, budgets

    def finish(self, report: Callable[[Bounds], object]) -> str:
        """Solve at the prices of the LP until the bounds meet, and return the status."""
        solves, stalls, before = self._solves, 0, (math.inf, math.inf)
        solves.at(np.zeros(len(self._names)), solves.precision(math.inf))
        while True:
            columns, mix = self._mix()
            lower, (upper, _) = self._lower(columns, mix), self._upper()
            if upper == -math.inf:
                cause = solves.why_endless() or "each may take a forbidden action, or lose for ever"
                raise InputError(f"no policy has a finite value within the budgets: {cause}")
            report(Bounds(solves.limits.seconds, *as_reported(solves.models[0], lower, max(lower, upper))))
            if upper - lower <= solves.tolerance:
                return "converged"
            excess = 0.0 if mix.feasible else float(mix.prices @ (_spent(columns, mix) - self._budgets))
            has_moved = upper - lower < before[0] * (1 - 1e-3) or (not mix.feasible and excess != before[1])
            is_unhurried = solves.last is not None and solves.last.status != "time_limit"
            stalls, before = 0 if has_moved else stalls + is_unhurried, (upper - lower, excess)
            if not mix.feasible and solves.endless >= _PATIENCE and not solves.stop:
                spent = ", ".join(f"{amount:.6g}" for amount in _spent(columns, mix))
                raise InputError(
                    "it cannot be proven whether the budgets can be kept at a finite value: the policies that spend "
                    f"least never end and so lose for ever, and the nearest mixture of those that end spends {spent}"
                )
            if solves.stop or stalls >= _PATIENCE:
                return solves.stop or "epsilon_limit"
            if mix.feasible or not excess > 0:
                solves.at(mix.prices, solves.precision(upper - lower) / 4**stalls)
            elif self._is_beyond(solves.least(mix.prices, excess / 4 ** (1 + stalls)), mix.prices):
                self._refuse(mix.prices)

    def mixture(self, status: str) -> Mixture:
        solves, (columns, mix), (upper, prices) = self._solves, self._mix(), self._upper()
        model, used, lower = solves.models[0], np.flatnonzero(mix.weights), self._lower(columns, mix)
        used = used[np.argsort(-mix.weights[used], kind="stable")]
        advice = ""
        if status == "epsilon_limit":
            cause = solves.last.advice if solves.last is not None else ""
            advice = f"The bounds have stopped closing. {cause or 'Give a larger tolerance.'}"
        if not mix.feasible:
            advice = f"No mixture that keeps the budgets was found, nor a proof that there is none. {advice}".strip()
        lower_bound, upper_bound = as_reported(model, lower, max(lower, upper))
        return Mixture(
            models=solves.models,
            policies=tuple(columns[at].solution for at in used),
            weights=mix.weights[used],
            policy_values=np.array([model.sign * columns[at].value + 0.0 for at in used]),
            policy_costs=dict(zip(self._names, np.array([columns[at].costs for at in used]).T + 0.0, strict=True)),
            budgets=dict(zip(self._names, self._budgets.tolist(), strict=True)),
            prices=dict(zip(self._names, prices.tolist(), strict=True)),
            lower_bound=lower_bound,
            upper_bound=upper_bound,
            feasible=mix.feasible,
            status=status,
            solves=solves.count,
            seconds=solves.limits.seconds,
            advice=advice,
        )

    def _mix(self) -> tuple[list[Column], Mix]:
        if columns := [column for column in self._solves.columns if column.is_finite]:
            values, costs = np.array([each.value for each in columns]), np.array([each.costs for each in columns])
            return columns, best_mix(values, costs, self._budgets)
        return self._solves.columns[-1:], Mix(np.ones(1), np.zeros(len(self._names)), False)

    def _lower(self, columns: list[Column], mix: Mix) -> float:
        return float(mix.weights @ [column.value for column in columns]) if mix.feasible else -math.inf

    def _upper(self) -> tuple[float, Floats]:
        """The least upper bound, and the prices that prove it."""
        bounds = [(bound + float(prices @ self._budgets), prices) for prices, bound in self._solves.bounds]
        return min(bounds, key=lambda pair: pair[0], default=(math.inf, np.zeros(len(self._names))))

    def _is_beyond(self, least: float, weights: Floats) -> bool:
        """Whether a weighted cost that is `least` or more must break the budgets."""
        rounding = 100 * ROUNDING * weights @ (np.abs(self._budgets) + self._solves.cost_scales)
        return bool(least > weights @ self._budgets + rounding)

    def _refuse(self, weights: Floats) -> NoReturn:
        """Say the least that can be spent of each cost that has a weight."""
        solves, limits = self._solves, []
        for at in np.flatnonzero(weights):
            alone, scale = np.eye(len(weights))[at], solves.cost_scales[at]
            least = solves.least(alone, RELATIVE_TOLERANCE * scale, _REFUSAL_SECONDS)
            found = min(column.costs[at] for column in solves.columns)
            is_known = found - least <= 2 * RELATIVE_TOLERANCE * scale
            amount = f"{found + 0.0:.6g}" if is_known else f"from {interval(least, found)}"
            budget = f"{quote(str(self._names[at]))} has a budget of {self._budgets[at]:g}"
            limits.append(f"{budget}, and the least that can be spent is {amount}")
            if self._is_beyond(least, alone):
                raise InputError(f"a budget cannot be kept: {limits[-1]}")
        columns, mix = self._mix()
        nearest = ", ".join(f"{spent:.6g}" for spent in _spent(columns, mix)[weights > 0])
        raise InputError(
            f"the budgets cannot be kept together. Taken alone, {'; '.join(limits)}. "
            f"The nearest mixture spends {nearest}"
        )


def _spent(columns: list[Column], mix: Mix) -> Floats:
    return mix.weights @ np.array([column.costs for column in columns])
