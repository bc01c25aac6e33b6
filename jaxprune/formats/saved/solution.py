"""The stored form of a solution. Every released version must keep opening.

Version 2 added the two bounds with their certificate, vectors on faces, sparse observations and lists of models.
Version 3 has the same members. It marks a total without a discount, which only following the graph earns.
"""

from dataclasses import fields
from typing import Any, TypeVar

from jaxprune.atomic import FilePath
from jaxprune.formats.saved.archive import making_sense_of, read_archive, write_archive
from jaxprune.formats.saved.stages import Arrays, prefixed, stage_arrays, stored_stage, under
from jaxprune.model.pomdp import POMDP
from jaxprune.model.stored import from_arrays, to_arrays
from jaxprune.policy.records import Bounds, Iteration
from jaxprune.policy.solution import Solution
from jaxprune.policy.vectors import checked_policy, checked_vectors
from jaxprune.runtime.stats import Stats

Loaded = TypeVar("Loaded", bound=Solution)

_KIND, _VERSION = "solution", 3
_SINCE_1 = (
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
_SCALARS = {1: _SINCE_1, 2: (*_SINCE_1, "lower_bound", "upper_bound", "scope", "algorithm", "solved_by")}


def write_solution(solution: Solution, path: FilePath) -> None:
    (header, arrays), (own_header, own) = (
        stored_models(solution.model, solution.stage_models),
        stored_solution(solution),
    )
    is_total = solution.horizon is None and solution.model.discount == 1
    write_archive(path, _KIND, _VERSION if is_total else 2, header | own_header, arrays | own)


def stored_solution(solution: Solution) -> tuple[dict[str, Any], Arrays]:
    """All but its models."""
    header = {name: getattr(solution, name) for name in _SCALARS[2]} | {
        "stages": len(solution.stages),
        "stats": solution.stats.as_dict(),
        "history": [vars(iteration) for iteration in solution.history],
        "bounds_history": solution.bounds_history,
    }
    arrays = prefixed("", {"terminal_values": solution.terminal_values})
    arrays |= prefixed("certificate.", solution.certificate or {})
    for number, stage in enumerate(solution.stages):
        arrays |= stage_arrays(stage, f"stages.{number}.")
    return header, arrays


def read_solution(path: FilePath, kind: type[Loaded]) -> Loaded:
    version, header, arrays = read_archive(path, _KIND, _VERSION)
    with making_sense_of(path, _KIND):
        return loaded_solution(kind, header, arrays, *loaded_models(header, arrays), version)


def loaded_solution(
    kind: type[Loaded],
    header: dict[str, Any],
    arrays: Arrays,
    model: POMDP,
    stage_models: tuple[POMDP, ...],
    version: int = 2,
) -> Loaded:
    terminal = arrays.get("terminal_values")
    stages = (stored_stage(arrays, f"stages.{number}.") for number in range(max(1, header["stages"])))
    known = {field.name for field in fields(Stats)}
    return kind(
        model=model,
        stage_models=stage_models,
        stages=tuple(checked_policy(model, stage, f"stage {number}") for number, stage in enumerate(stages)),
        stats=Stats.from_dict({name: value for name, value in header["stats"].items() if name in known}),
        history=tuple(Iteration(**iteration) for iteration in header["history"]),
        bounds_history=tuple(Bounds(*bounds) for bounds in header.get("bounds_history", ())),
        terminal_values=None if terminal is None else checked_vectors(model, terminal, "the terminal values"),
        certificate=under("certificate.", arrays) or None,
        **{name: header[name] for name in _SCALARS[min(version, 2)]},
    )


def stored_models(first: POMDP, steps: tuple[POMDP, ...]) -> tuple[dict[str, Any], Arrays]:
    """Each model is stored once. Number 0 is `first`, whose arrays have no prefix."""
    numbers = {model: number for number, model in enumerate(dict.fromkeys([first, *steps]))}
    headers = []
    arrays: Arrays = {}
    for model, number in numbers.items():
        model_header, model_arrays = to_arrays(model)
        headers.append(model_header)
        arrays |= prefixed(f"models.{number}." if number else "", model_arrays)
    stage_models = [numbers[model] for model in steps]
    return {"model": headers[0], "other_models": headers[1:], "stage_models": stage_models}, arrays


def loaded_models(header: dict[str, Any], arrays: Arrays) -> tuple[POMDP, tuple[POMDP, ...]]:
    others = enumerate(header.get("other_models", ()), 1)
    models = [
        from_arrays(header["model"], arrays),
        *(from_arrays(other, under(f"models.{number}.", arrays)) for number, other in others),
    ]
    return models[0], tuple(models[number] for number in header.get("stage_models", ()))
