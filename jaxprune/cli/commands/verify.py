"""`jaxprune verify`."""

import math
from argparse import Namespace

import numpy as np

from jaxprune.arrays import Floats
from jaxprune.cli import console, inputs, process
from jaxprune.model.pomdp import POMDP
from jaxprune.solvers.verification import Verification, verify
from jaxprune.wording import bound, interval

_STATES_SHOWN = 6


def run(options: Namespace) -> int:
    model = inputs.read_model(options)
    policy = inputs.read_policy_or_solution(options.policy, model)
    previous = inputs.read_policy_or_solution(options.previous, model).vectors if options.previous else None
    result = verify(
        model,
        policy,
        previous=previous,
        epsilon=options.epsilon,
        time_limit=options.time_limit,
        devices=options.device,
    )
    if options.json:
        keys = ["error_bound", "above", "below", "residual", "belief", "lower_bound", "upper_bound"]
        keys += ["confirmed", "claims"] if result.claims else []
        keys += ["horizon_lower_bound", "horizon_upper_bound"] if result.horizon_lower_bound is not None else []
        keys += ["lost", "lost_belief"] if previous is not None else []
        console.say_json({key: getattr(result, key) for key in keys} | {"stats": result.stats.as_dict()})
    else:
        _summarise(result, model)
    if failed := [name for name, verdict in result.claims.items() if verdict in ("contradicted", "not proven")]:
        names = " and ".join(name.replace("_", " ") for name in failed)
        console.note(f"error: {options.policy} claims closer bounds than it proves for this model: see its {names}")
        return process.FAILED
    return process.FINISHED


def _summarise(result: Verification, model: POMDP) -> None:
    quantity, rows = "cost" if model.cost else "value", []
    low, high, has_backup = result.horizon_lower_bound, result.horizon_upper_bound, math.isfinite(result.residual)
    at_start = interval(result.lower_bound, result.upper_bound)
    if low is not None and high is not None:
        console.say(f"Over the solution's steps, the optimal {quantity} at the start belief is {interval(low, high)}.")
        if math.isfinite(result.error_bound):
            rows += [("without a horizon", f"the optimum is within {bound(result.error_bound)}, at every belief")]
    elif result.claims and not has_backup:
        console.say(f"The optimal {quantity} at the start belief is {at_start}, proven again from the saved solution.")
    elif math.isfinite(result.error_bound):
        console.say(
            f"The {quantity} is within {bound(result.error_bound)} of the infinite-horizon optimum, at every belief."
        )
        rows += [("above it by at most", bound(result.above)), ("below it by at most", bound(result.below))]
        rows += [("optimum at the start", at_start)]
    else:
        console.say("Without discounting, one backup proves no bound on the distance from the optimum.")
    if has_backup or not result.claims:
        rows += [("Bellman residual", f"{bound(result.residual)}, worst at {_describe(result.belief, model)}")]
    if result.lost is not None and result.lost_belief is not None:
        rows += [("its backup lost", f"{bound(result.lost)}, worst at {_describe(result.lost_belief, model)}")]
    rows += [(f"its {name.replace('_', ' ')}", verdict) for name, verdict in result.claims.items()]
    console.say_table([*rows, ("checked", console.place(result.stats))])


def _describe(belief: Floats, model: POMDP) -> str:
    """The likeliest states of belief [S], by name."""
    states = np.argsort(-belief, kind="stable")[: np.count_nonzero(belief > 1e-9)]
    shown = ", ".join(f"{model.state_names[state]}={belief[state]:.3g}" for state in states[:_STATES_SHOWN])
    return shown + (f" and {len(states) - _STATES_SHOWN} more" if len(states) > _STATES_SHOWN else "")
