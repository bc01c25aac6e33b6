"""`jaxprune verify`."""

import math
from argparse import Namespace

import numpy as np

from jaxprune.arrays import Floats
from jaxprune.cli import console, inputs, process
from jaxprune.model.pomdp import POMDP
from jaxprune.solvers.verification import Verification, verify

_STATES_SHOWN = 6


def run(options: Namespace) -> int:
    model = inputs.read_model(options)
    vectors = inputs.read_policy_or_solution(options.policy, model).vectors
    previous = inputs.read_policy_or_solution(options.previous, model).vectors if options.previous else None
    result = verify(
        model,
        vectors,
        previous=previous,
        epsilon=options.epsilon,
        time_limit=options.time_limit,
        devices=options.device,
    )
    if options.json:
        keys = ["error_bound", "above", "below", "residual", "belief"]
        keys += ["lost", "lost_belief"] if previous is not None else []
        console.say_json({key: getattr(result, key) for key in keys})
    else:
        _summarise(result, model)
    return process.FINISHED


def _summarise(result: Verification, model: POMDP) -> None:
    quantity = "cost" if model.cost else "value"
    rows = []
    if math.isfinite(result.error_bound):
        console.say(
            f"The {quantity} is within {console.bound(result.error_bound)} of the infinite-horizon optimum, "
            "at every belief."
        )
        rows += [("above it by at most", console.bound(result.above))]
        rows += [("below it by at most", console.bound(result.below))]
    else:
        console.say("Without discounting, one backup proves no bound on the distance from the optimum.")
    rows += [("Bellman residual", f"{console.bound(result.residual)}, worst at {_describe(result.belief, model)}")]
    if result.lost is not None and result.lost_belief is not None:
        rows += [("its backup lost", f"{console.bound(result.lost)}, worst at {_describe(result.lost_belief, model)}")]
    console.say_table(rows)


def _describe(belief: Floats, model: POMDP) -> str:
    """The likeliest states of belief [S], by name."""
    states = np.argsort(-belief, kind="stable")[: np.count_nonzero(belief > 1e-9)]
    shown = ", ".join(f"{model.state_names[state]}={belief[state]:.3g}" for state in states[:_STATES_SHOWN])
    return shown + (f" and {len(states) - _STATES_SHOWN} more" if len(states) > _STATES_SHOWN else "")
