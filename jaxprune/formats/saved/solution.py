"""The stored form of a solution. docs/policies.md describes it, and every released version must keep opening."""

from dataclasses import asdict
from typing import Any, TypeVar

import numpy as np

from jaxprune.arrays import as_floats
from jaxprune.atomic import FilePath
from jaxprune.errors import InputError
from jaxprune.formats.saved.archive import read_archive, write_archive
from jaxprune.model.pomdp import POMDP
from jaxprune.model.transitions import Transitions
from jaxprune.policy.records import Iteration
from jaxprune.policy.solution import Solution
from jaxprune.policy.vectors import Policy, checked_policy
from jaxprune.pruning.stats import Stats

Loaded = TypeVar("Loaded", bound=Solution)

_KIND, _VERSION = "solution", 1
_SCALARS = (
    "horizon",
    "epsilon",
    "tolerance",
    "error_bound",
    "iterations",
    "status",
    "seconds",
    "advice",
    "resumed_from",
)
_MODEL_SCALARS = ("discount", "cost", "state_names", "action_names", "observation_names")
_MODEL_ARRAYS = ("observations", "rewards", "start")
_CELL_PARTS = ("rows", "columns", "values")


def write_solution(solution: Solution, path: FilePath) -> None:
    model = solution.model
    header = {name: getattr(solution, name) for name in _SCALARS} | {
        "model": {name: getattr(model, name) for name in _MODEL_SCALARS},
        "stages": len(solution.stages),
        "stats": solution.stats.as_dict(),
        "history": [asdict(iteration) for iteration in solution.history],
    }
    arrays = {name: getattr(model, name) for name in _MODEL_ARRAYS} | {"terminal_values": solution.terminal_values}
    for action, moves in enumerate(model.transitions):
        arrays |= {f"transitions.{action}.{part}": getattr(moves, part) for part in _CELL_PARTS}
    for number, stage in enumerate(solution.stages):
        arrays |= {f"stages.{number}.{part}": array for part, array in vars(stage).items()}
    write_archive(path, _KIND, _VERSION, header, {name: array for name, array in arrays.items() if array is not None})


def read_solution(path: FilePath, kind: type[Loaded]) -> Loaded:
    _, header, arrays = read_archive(path, _KIND, _VERSION)
    try:
        model = _model(header["model"], arrays)
        terminal = arrays.get("terminal_values")
        return kind(
            model=model,
            stages=tuple(_stage(model, number, arrays) for number in range(max(1, header["stages"]))),
            stats=Stats.from_dict(header["stats"]),
            history=tuple(Iteration(**iteration) for iteration in header["history"]),
            terminal_values=None if terminal is None else as_floats(terminal, "terminal_values", "vector state"),
            **{name: header[name] for name in _SCALARS},
        )
    except KeyError as error:
        raise InputError(f"{path} is not a valid jaxprune solution: {error} is missing") from None
    except (IndexError, TypeError, ValueError) as error:
        raise InputError(f"{path} is not a valid jaxprune solution: {error}") from None


def _model(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> POMDP:
    actions, states = arrays["rewards"].shape
    transitions = [
        Transitions(states, *(arrays[f"transitions.{action}.{part}"] for part in _CELL_PARTS))
        for action in range(actions)
    ]
    parts: dict[str, Any] = {**header, **arrays}
    return POMDP(transitions, **{name: parts[name] for name in _MODEL_ARRAYS + _MODEL_SCALARS})


def _stage(model: POMDP, number: int, arrays: dict[str, np.ndarray]) -> Policy:
    prefix = f"stages.{number}"
    stage = Policy(arrays[f"{prefix}.vectors"], arrays[f"{prefix}.actions"], arrays.get(f"{prefix}.successors"))
    return checked_policy(model, stage, f"stage {number}")
