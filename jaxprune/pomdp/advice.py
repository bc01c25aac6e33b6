"""What to try next, when a solve did not get what was asked."""

import numpy as np

from jaxprune.pomdp.run import Request, Run


def advise(request: Request, run: Run, status: str, checkpointed: bool) -> str:
    if status in ("horizon", "converged"):
        return ""
    if status == "epsilon_limit":
        assert request.tolerance is not None
        reachable = f"or accept a tolerance of {_rounded_up(run.error_bound):g}"
        if request.epsilon < run.pruning_epsilon or request.epsilon == 0:
            return f"Rounding keeps the error bound above {request.tolerance:g}: rescale the rewards, {reachable}."
        finer = request.epsilon * min(0.5, request.tolerance / run.error_bound / 2)
        return f"Epsilon {request.epsilon:g} cannot reach the tolerance. Try epsilon {finer:.1g}, {reachable}."
    spread = float(np.ptp(request.model.rewards)) or 1.0
    coarser = max(
        3 * request.epsilon,
        0.02 * spread if request.horizon else min(0.02 * spread, 10 * run.pruning_epsilon or spread),
    )
    advice = f"Try epsilon {float(f'{coarser:.1g}'):g}, which keeps fewer vectors at a proven cost in accuracy"
    if status == "memory_limit":
        advice += ", or allow more memory"
    return advice + (
        "; the same command resumes from the checkpoint." if checkpointed else "; a checkpoint lets a run resume."
    )


def _rounded_up(value: float) -> float:
    unit = 10.0 ** np.floor(np.log10(value))
    return float(f"{np.ceil(value / unit) * unit:.1g}")
