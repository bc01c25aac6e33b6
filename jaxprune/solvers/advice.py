"""What to try next, when a solve did not get what was asked."""

import numpy as np

from jaxprune.bellman.dynamics import Dynamics
from jaxprune.model.scale import penalised, reward_scale
from jaxprune.policy.vectors import best_at_start
from jaxprune.solvers.exact.run import Request, Run, finest_epsilon

_SHARE_OF_REWARDS = 0.02  # an epsilon of this order tames the paper's three models
DOOMED_START = (
    "From the start belief, every policy may come to a belief at which no action is allowed. "
    "Allow some action in all the states that the agent cannot tell apart."
)


def advise(request: Request, dynamics: Dynamics, run: Run, status: str, checkpointed: bool) -> str:
    if status in ("horizon", "converged"):
        is_doomed = not request.model.allowed.all() and best_at_start(request.model, run.stages[-1])[1] == -np.inf
        return DOOMED_START if is_doomed else ""
    if status == "epsilon_limit":
        return _for_an_unreachable_tolerance(request, dynamics, run)
    coarser = (
        f"Try epsilon {_rounded_up(_coarser_epsilon(request, run)):g}, "
        "which keeps fewer vectors at a proven cost in accuracy"
    )
    more = "memory" if status == "memory_limit" else "time"
    if request.tolerance is not None:
        coarser = f"{_looser_tolerance(request, run)} {coarser}"
    if checkpointed:
        return f"{coarser} and needs a new checkpoint file. Or repeat the solve with more {more}, and it resumes."
    return f"{coarser}. Or allow more {more}, with a checkpoint so that the solve can resume."


def _looser_tolerance(request: Request, run: Run) -> str:
    if run.history and run.error_bound < reward_scale(request.model):
        return f"With --tolerance {_rounded_up(1.5 * run.error_bound):g} the solve would have converged by now."
    return f"A --tolerance above {request.tolerance:g} ends the solve sooner."


def _for_an_unreachable_tolerance(request: Request, dynamics: Dynamics, run: Run) -> str:
    assert request.tolerance is not None
    reachable = f"a tolerance of {_rounded_up(1.5 * run.error_bound):g}"  # the bound wavers between backups
    finer = _rounded_up(finest_epsilon(request.tolerance, dynamics) / 2)
    if request.epsilon <= finer:
        stopped = f"The error bound has stopped falling, above the --tolerance of {request.tolerance:g}."
        if (penalised(request.model) & request.model.allowed).any():
            return (
                f"{stopped} At some beliefs a penalty cannot be avoided, and its rounding sets that bound. Write it as "
                f"-inf, or solve for the start belief alone with --scope start, or accept {reachable}."
            )
        return f"{stopped} Accept {reachable}."
    return f"Epsilon {request.epsilon:g} cannot reach the --tolerance. Try epsilon {finer:g}, or accept {reachable}."


def _coarser_epsilon(request: Request, run: Run) -> float:
    gains = request.model.gains[~penalised(request.model)]
    usual = _SHARE_OF_REWARDS * (float(np.ptp(gains)) if len(gains) and np.ptp(gains) else reward_scale(request.model))
    # Without a horizon the solve chose its own epsilon, and finished a backup at that.
    return max(3 * request.epsilon, min(usual, 10 * run.pruning_epsilon or usual))


def _rounded_up(value: float) -> float:
    """To one digit."""
    if value == np.inf:
        return value
    unit = 10.0 ** np.floor(np.log10(max(value, 1e-300)))
    return float(f"{np.ceil(value / unit - 1e-9) * unit:.1g}")
