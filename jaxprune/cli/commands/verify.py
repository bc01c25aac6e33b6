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
        keys += ["confirmed"] if result.confirmed is not None else []
        keys += ["horizon_lower_bound", "horizon_upper_bound"] if result.horizon_lower_bound is not None else []
        keys += ["lost", "lost_belief"] if previous is not None else []
        console.say_json({key: getattr(result, key) for key in keys} | {"stats": result.stats.as_dict()})
    elif result.confirmed is not None:
        _summarise_recheck(result, model)
    else:
        _summarise(result, model)
    if result.confirmed is False:
        console.note(f"error: {options.policy} claims closer bounds than it proves for this model")
        return process.FAILED
    return process.FINISHED


def _summarise_recheck(result: Verification, model: POMDP) -> None:
    low, high = result.horizon_lower_bound, result.horizon_upper_bound
    bounds = (result.lower_bound, result.upper_bound) if low is None or high is None else (low, high)
    console.say(
        f"The optimal {'cost' if model.cost else 'value'} at the start belief is "
        f"{interval(*bounds)}, proven again from the saved solution."
    )
    console.say_table([("its own bounds", "confirmed" if result.confirmed else "not confirmed"), _ran(result)])


def _ran(result: Verification) -> tuple[str, str]:
    return "checked", console.place(result.stats)


def _summarise(result: Verification, model: POMDP) -> None:
    quantity = "cost" if model.cost else "value"
    rows = []
    if math.isfinite(result.error_bound):
        console.say(
            f"The {quantity} is within {bound(result.error_bound)} of the infinite-horizon optimum, at every belief."
        )
        rows += [("above it by at most", bound(result.above))]
        rows += [("below it by at most", bound(result.below))]
        rows += [("optimum at the start", interval(result.lower_bound, result.upper_bound))]
    else:
        console.say("Without discounting, one backup proves no bound on the distance from the optimum.")
    rows += [("Bellman residual", f"{bound(result.residual)}, worst at {_describe(result.belief, model)}")]
    if result.lost is not None and result.lost_belief is not None:
        rows += [("its backup lost", f"{bound(result.lost)}, worst at {_describe(result.lost_belief, model)}")]
    console.say_table([*rows, _ran(result)])


def _describe(belief: Floats, model: POMDP) -> str:
    """The likeliest states of belief [S], by name."""
    states = np.argsort(-belief, kind="stable")[: np.count_nonzero(belief > 1e-9)]
    shown = ", ".join(f"{model.state_names[state]}={belief[state]:.3g}" for state in states[:_STATES_SHOWN])
    return shown + (f" and {len(states) - _STATES_SHOWN} more" if len(states) > _STATES_SHOWN else "")
