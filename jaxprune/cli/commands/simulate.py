"""`jaxprune simulate`."""

import csv
from argparse import Namespace

import numpy as np

from jaxprune.atomic import atomic_write
from jaxprune.cli import console, inputs, process
from jaxprune.cli.destinations import check_destinations
from jaxprune.formats.policies.stages import read_stages
from jaxprune.formats.saved.contents import saved_kind
from jaxprune.formats.text import guarded
from jaxprune.model.pomdp import POMDP
from jaxprune.model.scale import reward_scale
from jaxprune.policy.running.plan import Runnable
from jaxprune.policy.running.simulation import Trajectories, simulate
from jaxprune.policy.vectors import Policy
from jaxprune.wording import count

_COLUMNS = ("episode", "step", "state", "node", "action", "observation", "next_state", "reward")


def run(options: Namespace) -> int:
    read = [("the model", options.model), ("the policy", options.policy)]
    check_destinations([("--trajectories", options.trajectories)], read)
    model = inputs.read_model(options)
    policy, horizon = _read(options.policy, model)
    settings = {name: getattr(options, name) for name in ("episodes", "steps", "seed", "graph")}
    result = simulate(model, policy, trajectories=options.trajectories is not None, **settings)
    if result.trajectories is not None:
        _write(result.trajectories, model, options.trajectories)
    if not np.isfinite(result.mean):
        console.warn(f"the policy took a forbidden action in {count(int(np.isinf(result.returns).sum()), 'episode')}")
    if options.json:
        keys = ("mean", "standard_error", "claimed_value", "episodes", "steps")
        console.say_json({key: getattr(result, key) for key in keys} | {"horizon": horizon})
        return process.FINISHED

    manner = "the same policy at every step" if horizon is None else f"the stages of horizon {horizon}"
    console.say(f"Ran {count(result.episodes, 'episode')} of {count(result.steps, 'step')}, with {manner}.")
    console.say_table(
        [
            ("mean cost" if model.cost else "mean return", f"{result.mean:.6g}"),
            ("standard error", f"{result.standard_error:.3g}"),
            ("claimed", f"{result.claimed_value:.6g}"),
            ("written", options.trajectories),
        ]
    )
    return process.FINISHED


def _read(path: str, model: POMDP) -> tuple[Runnable, int | None]:
    """What to run, and its horizon."""
    if saved_kind(path) == "controller":
        from jaxprune.formats.saved.controller import read_controller

        return read_controller(path), None
    policy = inputs.read_policy_or_solution(path, model)
    if not isinstance(policy, Policy):
        return policy, None if policy.horizon is None else policy.iterations
    stages = read_stages(path, policy, model)
    if stages is None:
        return policy, None
    if _has_terminal_values(stages[0], model):
        console.warn(
            f"{path} was solved with terminal values, or for other rewards. The claimed value includes terminal "
            "values and the mean does not; a file from `solve --save` keeps them"
        )
    return stages, len(stages)


def _has_terminal_values(last: Policy, model: POMDP) -> bool:
    """Whether the last step's vectors are other than its rewards, or off a face than the worst reward."""
    vectors, slack = last.vectors, (1e-9, 1e-6 * reward_scale(model))
    rewards, worst = model.gains[last.actions], model.gains.min(0)
    return not (np.isclose(vectors, rewards, *slack) | np.isclose(vectors, worst, *slack) | np.isneginf(worst)).all()


def _write(run: Trajectories, model: POMDP, path: str) -> None:
    states, actions, observations = map(_as_text, (model.state_names, model.action_names, model.observation_names))
    with atomic_write(path) as file:
        table = csv.writer(file, lineterminator="\n")
        table.writerow((*_COLUMNS[:-1], "cost") if model.cost else _COLUMNS)
        for episode, visited in enumerate(run.states):
            steps = zip(
                states[visited[:-1]],
                run.nodes[episode].tolist(),
                actions[run.actions[episode]],
                observations[run.observations[episode]],
                states[visited[1:]],
                run.rewards[episode].tolist(),
                strict=True,
            )
            table.writerows((episode, step, *cells) for step, cells in enumerate(steps))


def _as_text(names: tuple[str, ...]) -> np.ndarray:
    return np.array(list(map(guarded, names)), object)
