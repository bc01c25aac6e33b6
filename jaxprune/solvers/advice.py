"""What to try next, when a solve did not get what was asked."""

import numpy as np

from jaxprune.bellman.dynamics import Dynamics
from jaxprune.model.scale import penalised, reward_scale
from jaxprune.policy.vectors import best_at_start
from jaxprune.solvers.exact.run import Request, Run, finest_epsilon
from jaxprune.wording import bound, count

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
    more = "memory" if status == "memory_limit" else "time"
    again = f"repeat the solve with more {more}, and it resumes"
    again = again if checkpointed else f"allow more {more}, with a checkpoint so that the solve can resume"
    new_file = " (it needs a new checkpoint file)" * checkpointed
    if request.horizon is not None:
        return (
            f"Use --algorithm search, which gives a policy and two bounds for all {count(request.horizon, 'step')} "
            f"from the start belief{new_file}. Or {again}."
        )
    search = f"With --scope start a search bounds the start belief alone{new_file}."
    return f"{_looser_tolerance(request, run)} {search} Or {again}."


def _looser_tolerance(request: Request, run: Run) -> str:
    if run.history and run.error_bound < reward_scale(request.model):
        return f"With --tolerance {float(bound(1.5 * run.error_bound, 1)):g} the solve would have converged by now."
    return f"A --tolerance above {request.tolerance:g} ends the solve sooner."


def _for_an_unreachable_tolerance(request: Request, dynamics: Dynamics, run: Run) -> str:
    assert request.tolerance is not None
    reachable = f"a tolerance of {float(bound(1.5 * run.error_bound, 1)):g}"  # the bound wavers between backups
    finer = float(bound(finest_epsilon(request.tolerance, dynamics) / 2, 1))
    if request.epsilon <= finer:
        stopped = f"The error bound has stopped falling, above the --tolerance of {request.tolerance:g}."
        if (penalised(request.model) & request.model.allowed).any():
            return (
                f"{stopped} At some beliefs a penalty cannot be avoided, and its rounding sets that bound. Write it as "
                f"-inf, or solve for the start belief alone with --scope start, or accept {reachable}."
            )
        return f"{stopped} Accept {reachable}."
    return f"Epsilon {request.epsilon:g} cannot reach the --tolerance. Try epsilon {finer:g}, or accept {reachable}."
