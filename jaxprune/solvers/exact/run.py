"""What a solve is asked, and how far its exact backups have come."""

from dataclasses import dataclass

from jaxprune.arrays import Floats
from jaxprune.bellman.dynamics import Dynamics
from jaxprune.model.pomdp import POMDP
from jaxprune.policy.records import Iteration
from jaxprune.policy.vectors import Policy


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
    stage_models: tuple[POMDP, ...] = ()  # if the model changes with time: that of each backup, so the last step first
    tolerance_is_default: bool = False

    @property
    def only_searches(self) -> bool:
        return self.algorithm == "search" or (self.scope == "start" and self.horizon is None)

    @property
    def distinct_models(self) -> list[POMDP]:
        """`model` comes first."""
        return list({id(model): model for model in (self.model, *self.stage_models)}.values())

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


def finest_epsilon(tolerance: float, dynamics: Dynamics) -> float:
    """What one pruning step may lose if a backup's steps together are to use half the tolerance."""
    return tolerance * (1 - dynamics.contraction) / 2 / dynamics.steps
