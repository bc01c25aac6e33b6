"""What to try next, when a solve did not get what was asked."""

import numpy as np

from jaxprune.model.dynamics import Dynamics
from jaxprune.solvers.exact.convergence import finest_epsilon
from jaxprune.solvers.exact.run import Request, Run

_SHARE_OF_REWARDS = 0.02  # an epsilon of this order tames the paper's three models


def advise(request: Request, dynamics: Dynamics, run: Run, status: str, checkpointed: bool) -> str:
    if status in ("horizon", "converged"):
        return ""
    if status == "epsilon_limit":
        return _for_an_unreachable_tolerance(request, dynamics, run)
    coarser = (
        f"Try epsilon {_rounded_up(_coarser_epsilon(request, run)):g}, "
        "which keeps fewer vectors at a proven cost in accuracy"
    )
    more = "memory" if status == "memory_limit" else "time"
    if checkpointed:
        return f"{coarser} and needs a new checkpoint file. Or repeat the solve with more {more}, and it resumes."
    return f"{coarser}. Or allow more {more}, with a checkpoint so that the solve can resume."


def _for_an_unreachable_tolerance(request: Request, dynamics: Dynamics, run: Run) -> str:
    assert request.tolerance is not None
    reachable = f"a tolerance of {_rounded_up(1.5 * run.error_bound):g}"  # the bound wavers between backups
    finer = _rounded_up(finest_epsilon(request.tolerance, dynamics) / 2)
    if request.epsilon <= finer:
        return f"The error bound has stopped falling, above the tolerance of {request.tolerance:g}. Accept {reachable}."
    return f"Epsilon {request.epsilon:g} cannot reach the tolerance. Try epsilon {finer:g}, or accept {reachable}."


def _coarser_epsilon(request: Request, run: Run) -> float:
    usual = _SHARE_OF_REWARDS * (float(np.ptp(request.model.rewards)) or 1.0)
    # Without a horizon the solve chose its own epsilon, and finished a backup at that.
    return max(3 * request.epsilon, min(usual, 10 * run.pruning_epsilon or usual))


def _rounded_up(value: float) -> float:
    """To one digit."""
    unit = 10.0 ** np.floor(np.log10(max(value, 1e-300)))
    return float(f"{np.ceil(value / unit - 1e-9) * unit:.1g}")
