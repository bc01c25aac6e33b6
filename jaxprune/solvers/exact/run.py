"""What a solve is asked, and how far its exact backups have come."""

from bisect import bisect_right
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import accumulate
from typing import Any

import numpy as np

from jaxprune.arrays import Floats
from jaxprune.bellman.dynamics import Dynamics
from jaxprune.model.pomdp import POMDP
from jaxprune.policy.records import Iteration
from jaxprune.policy.solution import Solution
from jaxprune.policy.vectors import Policy
from jaxprune.pruning.penalties.values import ROUNDING

ByModel = dict[POMDP, Dynamics]  # that of the first step comes first


class StepModels(Sequence[POMDP]):
    """One model for each step, held as models and how often each repeats, since a horizon can be very long."""

    def __init__(self, repeats: Iterable[tuple[POMDP, int]] = ()) -> None:
        self.repeats = list(repeats)
        self._ends = list(accumulate((count for _, count in self.repeats), initial=0))

    def __len__(self) -> int:
        return self._ends[-1]

    def __getitem__(self, at: Any) -> Any:
        steps = range(len(self))[at]
        return (
            tuple(map(self.__getitem__, steps))
            if isinstance(steps, range)
            else self.repeats[bisect_right(self._ends, steps) - 1][0]
        )


@dataclass(frozen=True, eq=False)
class Request:
    """The checked arguments of `solve`."""

    model: POMDP  # of the first step, if it changes with time
    horizon: int | None
    epsilon: float
    tolerance: float | None  # None with a horizon, unless it is searched
    terminal_values: Floats | None  # [L, S]
    accelerate: bool  # False with a horizon
    scope: str = "all"
    algorithm: str = "incremental"
    stage_models: StepModels = field(default_factory=StepModels)  # if the model changes with time; the last step first
    tolerance_is_default: bool = False
    warm_start: Solution | None = None

    @property
    def only_searches(self) -> bool:
        return self.algorithm == "search" or (self.scope == "start" and self.horizon is None)

    @property
    def distinct_models(self) -> list[POMDP]:
        """`model` comes first."""
        return list(dict.fromkeys([self.model, *dict(self.stage_models.repeats)]))

    def model_after(self, backups: int) -> POMDP:
        """The model of the backup that follows so many."""
        return self.stage_models[backups] if self.stage_models else self.model


@dataclass(frozen=True, eq=False)
class Run:
    """The complete iterations. It is replaced, never changed, so a stop at any moment finds it whole."""

    stages: tuple[Policy, ...]  # with a horizon, all of them; without, the last; before any, where they start
    error_bound: float
    history: tuple[Iteration, ...] = ()
    # Only without a horizon, and after a backup:
    source: Floats | None = None  # [L, S] the vectors that the last stage's successors number
    beliefs: Floats | None = None  # [B, S] its witnesses, and where its residual is largest
    residual: float = 0.0
    pruning_epsilon: float = 0.0  # what the last backup's pruning steps were allowed


def rounding_of(value: float, steps: float, scale: float, dynamics: Dynamics) -> float:
    """What the float64 arithmetic of so many backups can have added to a `value`, if rewards are of that `scale`."""
    return steps * dynamics.rounding(np.full((1, dynamics.model.num_states), abs(value) + steps * scale))


def range_at_start(dynamics: Dynamics) -> tuple[float, float]:
    """Bounds on the optimum without a horizon, from earning the worst or the best reward for ever."""
    (low, high), model = dynamics.value_range(), dynamics.model
    mass = float(model.start.sum())  # as written in the file, so not quite 1
    slack = ROUNDING / (1 - dynamics.contraction)
    # Where actions are forbidden, no policy need reach even the worst reward.
    return mass * low - slack * abs(low) if model.allowed.all() else -np.inf, mass * high + slack * abs(high)


def finest_epsilon(tolerance: float, dynamics: Dynamics) -> float:
    """What one pruning step may lose if a backup's steps together are to use half the tolerance."""
    return tolerance * (1 - dynamics.contraction) / 2 / dynamics.steps
