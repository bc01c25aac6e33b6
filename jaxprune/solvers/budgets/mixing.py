"""The small LP that mixes the policies found so far. Its answer is a guess, which is checked here.

Axis letters: M policies, J costs.
"""

from typing import NamedTuple

import numpy as np

from jaxprune.arrays import Floats
from jaxprune.pruning.master import Program
from jaxprune.runtime.context import Context

ROUNDING = 1e-12  # of what is spent
_MARGIN = 1e-9  # more than HiGHS lets a constraint be broken by


class Mix(NamedTuple):
    weights: Floats  # [M]
    prices: Floats  # [J] of the budgets; or if it is not feasible, the weights of the costs that are in its way
    feasible: bool


def best_mix(values: Floats, costs: Floats, budgets: Floats) -> Mix:
    """For values [M] and costs [M, J]: the best mixture within the budgets [J], or else the nearest to them."""
    sizes = np.maximum(np.abs(costs).max(0), np.abs(budgets))
    sizes = np.where(sizes > 0, sizes, 1.0)
    excess, spread = (costs - budgets) / sizes, float(np.ptp(values)) or 1.0
    for margin in (0.0, _MARGIN):
        answer = _minimise((values.max() - values) / spread, excess, margin)
        if answer is not None and (answer[0] @ excess).max() <= ROUNDING:
            return Mix(answer[0], answer[1] * spread / sizes, True)
    answer = _minimise(None, excess, 0.0)
    if answer is None:
        nearest = excess.max(1).argmin()
        answer = np.eye(len(values))[nearest], 1.0 * (excess[nearest] == excess[nearest].max())
    is_feasible = bool((answer[0] @ excess).max() <= ROUNDING)
    return Mix(answer[0], answer[1] / sizes * (spread if is_feasible else 1.0), is_feasible)


def _minimise(losses: Floats | None, excess: Floats, margin: float) -> tuple[Floats, Floats] | None:
    """The weights [M] and the duals [J] for the least loss with no excess, or with no `losses` for the least excess."""
    (count, budgets), program = excess.shape, Program()
    lower, upper = np.append(1.0, np.full(budgets, -np.inf)), np.append(1.0, np.full(budgets, -margin))
    program.add_rows(lower, upper, np.zeros((budgets + 1, 0)))
    entries = np.column_stack([np.ones(count), excess])
    program.add_columns(np.zeros(count) if losses is None else losses, np.zeros(count), entries)
    if losses is None:
        program.add_columns(np.ones(1), np.full(1, -np.inf), np.append(0.0, -np.ones(budgets))[None])
    with Context() as context:
        [answer] = context.on_threads(lambda each: each.solve(lambda: False), [program])
    if answer is None:
        return None
    weights = np.where(answer[0][:count] > ROUNDING / 10, answer[0][:count], 0.0)
    return weights / weights.sum(), np.maximum(-answer[1][1:], 0.0)
