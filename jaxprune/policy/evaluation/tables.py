"""What an evaluation adds up, and what any policy could still add from some step on.

Axis letters: R tables, of which the first is the model's own in reward sign; A actions; S states.
"""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from jaxprune.arrays import Floats
from jaxprune.bellman.chain import leading_to
from jaxprune.bellman.dynamics import Dynamics
from jaxprune.errors import InputError
from jaxprune.model.names import quote
from jaxprune.model.pomdp import POMDP
from jaxprune.model.sparse import SparseMatrix
from jaxprune.policy.running.limits import RememberedLimits
from jaxprune.policy.running.plan import Plan
from jaxprune.wording import count

_SWEPT_CELLS = 1e8  # of all the sweeps that bound what is left
_CALL_CELLS = 1500
_ROUNDING = 1e-13  # of the sum of a row


def checked_outcomes(models: Sequence[POMDP], outcomes: Any, kind: str) -> list[Floats]:
    """For each model, the tables [R - 1, A, S] of {name: table}, with 0 for a forbidden action."""
    if not isinstance(outcomes, Mapping):
        raise InputError(f"{kind}s must be a dict from names to tables, but is a {type(outcomes).__name__}")
    columns = [_by_step(models, table, f"the {kind} {quote(str(name))}") for name, table in outcomes.items()]
    stacks: dict[tuple[int, ...], Floats] = {}  # steps that share their tables share a stack
    keys = [tuple(id(column[step]) for column in columns) for step in range(len(models))]
    for step, key in enumerate(keys):
        if key not in stacks:
            stacks[key] = np.reshape([column[step] for column in columns], (-1, *models[0].rewards.shape))
    return [stacks[key] for key in keys]


def _by_step(models: Sequence[POMDP], table: Any, name: str) -> list[Floats]:
    try:
        checked = {model: _expected(model, table, name) for model in dict.fromkeys(models)}
    except InputError:
        if len(models) == 1 or not _holds_tables(table):
            raise
        if len(table) != len(models):
            if len(table) == models[0].num_actions:  # more likely a faulty table by action
                raise
            raise InputError(
                f"{name} has tables for {count(len(table), 'step')}, but there are {len(models)}"
            ) from None
        return [
            _expected(model, own, f"{name} of step {step + 1}")
            for step, (model, own) in enumerate(zip(models, table, strict=True))
        ]
    return [checked[model] for model in models]


def _holds_tables(table: Any) -> bool:
    """Whether its items are more than rows of numbers."""
    if not (isinstance(table, list | tuple) or getattr(table, "ndim", 0) > 2) or not len(table):
        return False
    first = table[0]
    if isinstance(first, list | tuple):
        return not all(map(np.isscalar, first))
    return isinstance(first, Mapping) or np.ndim(first) > 1


def _expected(model: POMDP, table: Any, name: str) -> Floats:
    """[A, S] from any form that rewards take."""
    names = {f"{kind}_names": getattr(model, f"{kind}_names") for kind in ("state", "action", "observation")}
    try:
        other = POMDP(model.transitions, model.likelihoods, table, model.discount, allowed=model.allowed, **names)  # type: ignore[arg-type]
    except InputError as error:
        message = (
            str(error).replace(", or -inf to forbid an action", "").replace(" of the transitions", " of the model")
        )
        raise InputError(
            message.replace("rewards", name, 1) if "rewards" in message else f"{name}: {message}"
        ) from None
    if (other.allowed != model.allowed).any():
        action, state = np.argwhere(other.allowed != model.allowed)[0]
        raise InputError(f"{name} must be finite, but is not at action {action}, state {state}")
    return other.finite_rewards


class Tables:
    """For a run of `steps` steps, or for ever. A forbidden action counts as 0 here."""

    def __init__(self, plan: Plan, outcomes: Sequence[Floats], steps: int | None, limits: RememberedLimits) -> None:
        self._plan, self._outcomes, self._steps, self._limits = plan, outcomes, steps, limits
        self.count = 1 + len(outcomes[0])
        self.forbidden = ""  # in words, an action that the policy was found to take where it may not

    def at(self, step: int) -> Floats:
        """[R, A, S]"""
        own = self._plan.model_at(step).finite_rewards
        return np.concatenate([own[None], self._outcomes[min(step, len(self._outcomes) - 1)]])

    def remaining(self, step: int) -> Floats:
        """[2, R, S] the least and the most that allowed actions earn from this step on, even if the state is seen."""
        stages = self._swept
        least = self._crude(step) if not stages else stages[0] if self._steps is None else stages[step]
        return least * np.array([1.0, -1.0])[:, None, None]

    def enclose(self, step: int, mass: SparseMatrix) -> Floats:
        """[2, R] the same for all of mass [n, S]."""
        weights = np.bincount(mass.columns, mass.values, mass.shape[1])
        return self.remaining(step)[:, :, weights > 0] @ weights[weights > 0]  # type: ignore[no-any-return]

    @cached_property
    def _swept(self) -> list[Floats]:
        """Lower bounds [2, R, S] on the tables and on their negatives: one for each step, or one for all."""
        model = self._plan.models[0]
        cells = 2 * self.count * sum(len(moves.values) + _CALL_CELLS for moves in model.transitions)
        if self._steps is None:
            least = self._crude(0)
            for _ in range(int(_SWEPT_CELLS / cells)):  # each sweep of a bound is a bound
                before, least = least, np.maximum(least, self._sweep(0, least))
                if np.allclose(before, least, rtol=1e-9, atol=0) or self._limits.is_over:
                    break
            return [least]
        stages = [self._crude(self._steps)]
        for step in reversed(range(self._steps)):
            if self._steps * cells > 4 * _SWEPT_CELLS or self._limits.is_over:
                return []
            stages.append(self._sweep(step, stages[-1]))
        return stages[::-1]

    def _sweep(self, step: int, least: Floats) -> Floats:
        model, tables, worst = self._plan.model_at(step), self.at(step), np.full(least.shape, np.inf)
        for action, (moves, seen) in enumerate(zip(model.transitions, model.likelihoods, strict=True)):
            weights = model.discount * seen.row_sums()
            later = np.where(weights > 0, least, 0.0).reshape(-1, model.num_states) * weights
            values = np.reshape([moves.dot(row) for row in later], least.shape) + np.array(
                [tables[:, action], -tables[:, action]]
            )
            worst = np.where(model.allowed[action], np.minimum(worst, values), worst)
        return worst

    def _crude(self, step: int) -> Floats:
        """From the worst entry at every step."""
        if self._steps is None:
            return np.array(
                [[_endless_least(self._plan.models[0], sign * table) for table in self.at(0)] for sign in (1, -1)]
            )
        plan, (worst, contraction) = self._plan, self._extremes
        left, ends = self._steps - step, np.zeros((2, self.count, plan.models[0].num_states))
        if plan.terminal is not None:
            ends[:, 0] = plan.terminal.vectors.min(0), -plan.terminal.vectors.max(0)
        if not left:
            return ends
        length = min(left * max(1.0, contraction) ** left, 1 / (1 - contraction) if contraction < 1 else math.inf)
        last = ends.min(2, initial=0.0, keepdims=True) * max(contraction**left, 1e-300)
        return np.broadcast_to(length * worst + last, ends.shape)

    @cached_property
    def _extremes(self) -> tuple[Floats, float]:
        """The worst entries [2, R, 1], which are 0 at most, and the greatest contraction."""
        models, pairs = self._plan.models, zip(map(id, self._plan.models), map(id, self._outcomes), strict=False)
        tables = [self.at(step) for step in dict(zip(pairs, range(len(models)), strict=False)).values()]
        worst = np.min([[table.min((1, 2), initial=0.0), -table.max((1, 2), initial=0.0)] for table in tables], 0)
        return worst[:, :, None], max(Dynamics(model, RememberedLimits()).contraction for model in set(models))


def _endless_least(model: POMDP, table: Floats) -> Floats:
    """A lower bound [S] on what any policy earns for ever: each loss is paid for by a chance that the losses end."""
    losing = leading_to(model, table.min(0) < 0)
    tables = zip(model.transitions, model.likelihoods, model.allowed, strict=True)
    ending = 1 - model.discount * np.array(
        [moves.dot(seen.row_sums() * losing) * allowed for moves, seen, allowed in tables]
    )
    if ending.min() < -_ROUNDING or ending[table < 0].min(initial=1.0) <= _ROUNDING:
        return np.where(losing, -np.inf, 0.0)
    return losing * (table[table < 0] / ending[table < 0]).min(initial=0.0)  # type: ignore[no-any-return]
