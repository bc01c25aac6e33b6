"""`jaxprune simulate`."""

import csv
from argparse import Namespace

import numpy as np

from jaxprune.atomic import atomic_write
from jaxprune.cli import console, inputs, process
from jaxprune.cli.destinations import check_destinations
from jaxprune.cli.study_inputs import read_runnable
from jaxprune.formats.text import guarded
from jaxprune.model.pomdp import POMDP
from jaxprune.policy.running.simulation import Trajectories, simulate
from jaxprune.wording import count

_COLUMNS = ("episode", "step", "state", "node", "action", "observation", "next_state", "reward")


def run(options: Namespace) -> int:
    read = [("the model", options.model), ("the policy", options.policy)]
    check_destinations([("--trajectories", options.trajectories)], read)
    model = inputs.read_model(options)
    policy = read_runnable(options.policy, model)
    settings = {name: getattr(options, name) for name in ("episodes", "steps", "seed", "graph", "time_limit")}
    settings["progress"] = console.on_terminal() and not options.quiet
    result = simulate(model, policy, trajectories=options.trajectories is not None, **settings)
    if result.trajectories is not None:
        _write(result.trajectories, model, options.trajectories)
    if not np.isfinite(result.mean):
        console.warn(f"the policy took a forbidden action in {count(int(np.isinf(result.returns).sum()), 'episode')}")
    if options.json:
        keys = ("mean", "standard_error", "claimed_value", "episodes", "steps", "horizon", "status", "unfinished")
        console.say_json({key: getattr(result, key) for key in keys})
        return process.exit_status(result.status)

    manner = "the same policy at every step" if result.horizon is None else f"the stages of horizon {result.horizon}"
    console.say(f"Ran {count(result.episodes, 'episode')} of {count(result.steps, 'step')}, with {manner}.")
    console.say_table(
        [
            ("mean cost" if model.cost else "mean return", f"{result.mean:.6g}"),
            ("standard error", f"{result.standard_error:.3g}"),
            ("claimed", "" if np.isnan(result.claimed_value) else f"{result.claimed_value:.6g}"),
            ("written", options.trajectories),
        ]
    )
    return process.exit_status(result.status)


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
