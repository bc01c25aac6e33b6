"""Solves of one model at many prices. Each gives a policy, and a bound on what any policy earns at those prices.

Axis letters: J costs, A actions, S states.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxprune.arrays import Floats
from jaxprune.errors import InputError
from jaxprune.model.names import quote
from jaxprune.model.pomdp import POMDP, with_signed_rewards
from jaxprune.model.scale import reward_scale
from jaxprune.policy.evaluation.evaluate import totals
from jaxprune.policy.evaluation.tables import checked_outcomes
from jaxprune.policy.running.limits import RememberedLimits
from jaxprune.policy.running.plan import make_plans
from jaxprune.policy.solution import as_reported
from jaxprune.solvers.request import checked_request
from jaxprune.solvers.solution import Solution
from jaxprune.solvers.solve import solve

_FIRST_TOLERANCE = 1e-2  # of the scale of the rewards: the first prices are far off, so their solves may be too
_TIME_SHARE = 1 / 3  # of what is left, for one solve
_FIRST_SECONDS = 5.0  # of one solve without a time limit. Later ones may take that share of the time so far
_START_BYTES = 256 << 20  # of the searches that are kept to begin from
_TIE_BREAK = 1e-6  # of the tolerance: a price that should only decide between equals
_DEARER = 16  # how prices rise when the costs cannot be minimised alone


class Column(NamedTuple):
    """A policy, with what following its graph is proven to earn and to spend."""

    solution: Solution
    value: float  # in reward sign
    costs: Floats  # [J]

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite([self.value, *self.costs]).all())


class PricedSolves:
    """For each (prices [J], bound) of `bounds`, no policy has a value less its priced costs above that bound."""

    def __init__(
        self,
        model: Any,
        costs: Mapping[str, Any],
        horizon: Any,
        tolerance: Any,
        time_limit: Any,
        options: dict[str, Any],
    ) -> None:
        self.limits, self._time_limit, self._options = RememberedLimits(time_limit), time_limit, options
        request = checked_request(model, horizon, 0.0, tolerance, None, True, "start", "search")
        assert request.tolerance is not None
        self.models = tuple(request.stage_models)[::-1] or (request.model,)
        self.horizon, self.tolerance = request.horizon, request.tolerance
        self._tables, self._names = checked_outcomes(self.models, costs, "cost"), list(costs)
        self.scale = max(map(reward_scale, request.distinct_models))
        sizes = np.max([np.abs(table).max((1, 2)) for table in {id(own): own for own in self._tables}.values()], 0)
        self.cost_scales = np.where(sizes > 0, sizes, 1.0)  # [J]
        if self.horizon is None and request.model.discount == 1:
            _refuse_negative(request.model, self._tables[0], self._names)
        self.columns: list[Column] = []
        self.bounds: list[tuple[Floats, float]] = []
        self.last: Solution | None = None
        self.count, self._evaluating = 0, 0.0
        self.endless = 0  # how often the cheapest policy had no finite value
        self._starts: list[tuple[Floats, Solution]] = []  # the latest first

    @property
    def stop(self) -> str:
        """The status, if a limit or Ctrl-C has ended the run."""
        if self.last is not None and self.last.status in ("interrupted", "memory_limit"):
            return self.last.status
        return self.limits.status if self.limits.is_over else "" if self._left else "time_limit"

    @property
    def _left(self) -> float:
        """The seconds that are left for solving, with room for evaluating the answer."""
        limit = math.inf if self._time_limit is None else self._time_limit
        return max(0.0, limit - self.limits.seconds - self._evaluating)

    def run(self, work: Callable[[], str], reraise: bool) -> str:
        """The status that `work` ends with. Ctrl-C is one too, if there is a policy to return and no `reraise`."""
        try:
            status = work()
        except KeyboardInterrupt:
            if not self.columns:
                raise
            status = "interrupted"
        if reraise and status == "interrupted":
            raise KeyboardInterrupt
        return status

    def why_endless(self) -> str:
        """Which costs made every policy so far infinite, in words, if any did."""
        is_endless = np.isinf([column.costs for column in self.columns]).all(0)
        if not is_endless.any():
            return ""
        names = " and ".join(quote(str(self._names[at])) for at in np.flatnonzero(is_endless))
        return (
            f"every policy that was found runs up {names} for ever. Without a discount or a horizon, a cost must be 0 "
            "in the states where a run has ended, such as a goal"
        )

    def precision(self, gap: float) -> float:
        """The tolerance for the next solve, while the bounds that matter are `gap` apart."""
        return max(self.tolerance / 2, min(gap / 4, _FIRST_TOLERANCE * self.scale))

    def at(self, prices: Floats, tolerance: float) -> None:
        """Solve with the costs at those `prices` [J]."""
        self.bounds.append((prices, self._solve(1.0, prices, tolerance)))
        if (endless := np.isinf(self.columns[-1].costs) & (prices == 0)).any() and not self.stop:
            # With no discount, a cost that is free may be run up for ever.
            self.at(np.where(endless, _TIE_BREAK * self.tolerance / self.cost_scales, prices), tolerance)

    def least(self, weights: Floats, tolerance: float, seconds: float | None = None) -> float:
        """Solve for the least weighted cost alone, and return a lower bound on it."""
        least = -self._solve(0.0, weights, tolerance, seconds)
        if not (self.columns[-1].is_finite or self.stop or seconds):
            # It saves by never ending, which may lose for ever.
            self.endless += 1
            price = _DEARER**self.endless * self.scale / float(weights @ self.cost_scales)
            self.at(price * weights, max(price * tolerance, self.tolerance / 2))
        return least

    def _solve(self, weight: float, prices: Floats, tolerance: float, seconds: float | None = None) -> float:
        """Add the column, and return the upper bound in reward sign."""
        priced: dict[tuple[POMDP, int], POMDP] = {}
        for model, tables in zip(self.models, self._tables, strict=True):
            if (model, id(tables)) not in priced:
                rewards = weight * model.finite_rewards - np.tensordot(prices, tables, 1)
                other = priced[model, id(tables)] = with_signed_rewards(
                    model, np.where(model.allowed, rewards, -np.inf)
                )
                other.terminal_rewards = model.terminal_rewards if weight else None
        steps = [priced[model, id(tables)] for model, tables in zip(self.models, self._tables, strict=True)]
        # No one solve may take all the time, or a stop would find the budgets not yet kept.
        if self._time_limit is None:
            share = max(_FIRST_SECONDS, _TIME_SHARE * self.limits.seconds)
        else:
            share = min(self._left, _TIME_SHARE * max(self._left, _TIME_SHARE * self._time_limit))
        solution = solve(
            steps if len(steps) > 1 else steps[0],
            horizon=self.horizon,
            algorithm="search",
            tolerance=tolerance,
            time_limit=min(share, seconds or share),
            warm_start=self._nearest(weight, prices),
            **self._options,
        )
        self.last, self.count = solution, self.count + 1
        self._starts.insert(0, (self._direction(weight, prices), solution))
        sizes = np.cumsum([sum(part.nbytes for part in (each.certificate or {}).values()) for _, each in self._starts])
        del self._starts[max(1, int((sizes <= _START_BYTES).sum())) :]
        ending = self.models[-1].terminal_rewards if self.horizon else None  # which a solve for costs alone lacks
        kept = replace(solution, certificate=None, terminal_values=None if ending is None else ending[None])
        if solution.status != "interrupted" or not self.columns:
            timer = RememberedLimits()
            (lower, upper), _ = totals(make_plans(self.models, kept, True)[0][0], self._tables, None, timer)
            self.columns.append(Column(kept, float(lower[0]), upper[1:]))
            self._evaluating = timer.seconds
        return as_reported(solution.model, solution.lower_bound, solution.upper_bound)[1]

    def _nearest(self, weight: float, prices: Floats) -> Solution | None:
        """The solve at the most similar prices, whose beliefs are those that will matter."""
        distances = [np.abs(direction - self._direction(weight, prices)).sum() for direction, _ in self._starts]
        return self._starts[np.argmin(distances)][1] if distances else None

    def _direction(self, weight: float, prices: Floats) -> Floats:
        sizes = np.append(weight * self.scale, prices * self.cost_scales)
        return sizes / sizes.sum()  # type: ignore[no-any-return]


def _refuse_negative(model: POMDP, tables: Floats, names: list[str]) -> None:
    if (tables < 0).any():
        table, action, state = np.argwhere(tables < 0)[0]
        raise InputError(
            f"without a discount or a horizon costs may not be negative, but {quote(str(names[table]))} is "
            f"{tables[table, action, state]:g} for action {quote(model.action_names[action])} in state "
            f"{quote(model.state_names[state])}"
        )
