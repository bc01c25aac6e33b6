"""What a solve is asked, and how far it has come."""

from dataclasses import dataclass

from jaxprune.arrays import Floats
from jaxprune.model.pomdp import POMDP
from jaxprune.policy.records import Iteration
from jaxprune.policy.vectors import Policy


@dataclass(frozen=True, eq=False)
class Request:
    """The checked arguments of `solve`."""

    model: POMDP
    horizon: int | None
    epsilon: float
    tolerance: float | None  # None with a horizon
    terminal_values: Floats | None  # [L, S]
    accelerate: bool  # False with a horizon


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
