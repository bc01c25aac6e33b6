"""The answer of a solve."""

from dataclasses import dataclass

from jaxprune.pomdp.model import POMDP
from jaxprune.pomdp.policy import Policy
from jaxprune.pomdp.records import Iteration
from jaxprune.pruning.stats import Stats


@dataclass(frozen=True, eq=False)
class Solution:
    """A value function, its policy, and a proven bound on its error."""

    model: POMDP
    # With a horizon, stages[k] has k + 1 steps to go and its successors number stages[k - 1] (the terminal vectors
    # for k = 0). Without one there is a single stage, a closed controller.
    stages: tuple[Policy, ...]
    horizon: int | None  # as asked for; a limit may have stopped the solve at `iterations` steps
    epsilon: float
    tolerance: float | None
    error_bound: float
    iterations: int
    status: str
    stats: Stats
    history: tuple[Iteration, ...]
    seconds: float
    advice: str = ""  # what to try next, unless the status is `horizon` or `converged`
    resumed_from: int | None = None
