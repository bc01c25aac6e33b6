"""`jaxprune simulate`."""

from argparse import Namespace

import numpy as np

from jaxprune.cli import console, inputs, policy_files, process
from jaxprune.model.pomdp import POMDP
from jaxprune.policy.running.plan import Runnable
from jaxprune.policy.running.simulation import simulate
from jaxprune.policy.vectors import Policy


def run(options: Namespace) -> int:
    model = inputs.read_model(options)
    policy, horizon = _read(options.policy, model)
    result = simulate(
        model, policy, episodes=options.episodes, steps=options.steps, seed=options.seed, graph=options.graph
    )
    if options.json:
        keys = ("mean", "standard_error", "claimed_value", "episodes", "steps")
        console.say_json({key: getattr(result, key) for key in keys} | {"horizon": horizon})
        return process.FINISHED

    manner = "the same policy at every step" if horizon is None else f"the stages of horizon {horizon}"
    console.say(
        f"Ran {console.count(result.episodes, 'episode')} of {console.count(result.steps, 'step')}, with {manner}."
    )
    console.say_table(
        [
            ("mean cost" if model.cost else "mean return", f"{result.mean:.6g}"),
            ("standard error", f"{result.standard_error:.3g}"),
            ("claimed", f"{result.claimed_value:.6g}"),
        ]
    )
    return process.FINISHED


def _read(path: str, model: POMDP) -> tuple[Runnable, int | None]:
    """What to run, and its horizon."""
    policy = inputs.read_policy_or_solution(path, model)
    if not isinstance(policy, Policy):
        return policy, None if policy.horizon is None else policy.iterations
    stages = policy_files.read_stages(path, policy, model)
    if stages is None:
        return policy, None
    rewards = model.gains[stages[0].actions]
    if not np.allclose(stages[0].vectors, rewards, rtol=0, atol=1e-6 * np.abs(model.gains).max()):
        console.warn(
            f"{path} was solved with terminal values, or for other rewards. The claimed value includes terminal "
            "values and the mean does not; a file from `solve --save` keeps them"
        )
    return stages, len(stages)
