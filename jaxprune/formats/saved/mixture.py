"""The stored form of a mixture. Every released version must keep opening.

The models are stored once. Each policy is stored as a solution is, with its priced rewards in place of its models.
"""

from typing import Any, TypeVar

import numpy as np

from jaxprune.arrays import Floats, as_reals
from jaxprune.atomic import FilePath
from jaxprune.errors import InputError
from jaxprune.formats.saved.archive import making_sense_of, read_archive, write_archive
from jaxprune.formats.saved.solution import loaded_models, loaded_solution, stored_models, stored_solution
from jaxprune.formats.saved.stages import Arrays, prefixed, under
from jaxprune.model.pomdp import POMDP, with_signed_rewards
from jaxprune.policy.mixture import Mixture
from jaxprune.policy.solution import Solution

Loaded = TypeVar("Loaded", bound=Mixture)

_KIND, _VERSION = "mixture", 1
_SCALARS = ("lower_bound", "upper_bound", "feasible", "status", "solves", "seconds", "advice")
_SUM_TOLERANCE = 1e-9


def write_mixture(mixture: Mixture, path: FilePath) -> None:
    header, arrays = stored_models(mixture.model, mixture.models)
    header |= {name: getattr(mixture, name) for name in _SCALARS} | {
        "names": list(map(str, mixture.budgets)),
        "policies": [],
    }
    arrays |= {name: getattr(mixture, name) for name in ("weights", "policy_values")}
    arrays |= {name: np.array(list(getattr(mixture, name).values())) for name in ("budgets", "prices", "policy_costs")}
    for number, policy in enumerate(mixture.policies):
        own_header, own = stored_solution(policy)
        steps = policy.stage_models[::-1] or (policy.model,)
        places = {model: place for place, model in enumerate(dict.fromkeys(steps))}
        header["policies"].append(own_header | {"priced_rewards": [places[model] for model in steps]})
        own["priced_rewards"] = np.array([model.signed_rewards for model in places])
        arrays |= prefixed(f"policies.{number}.", own)
    write_archive(path, _KIND, _VERSION, header, arrays)


def read_mixture(path: FilePath, kind: type[Loaded], solution_kind: type[Solution]) -> Loaded:
    _, header, arrays = read_archive(path, _KIND, _VERSION)
    with making_sense_of(path, _KIND):
        models, names = loaded_models(header, arrays)[1], header["names"]
        stored = enumerate(header["policies"])
        policies = tuple(_policy(solution_kind, models, own, under(f"policies.{at}.", arrays)) for at, own in stored)
        weights = _numbers(arrays, "weights", len(policies))
        if not (weights > 0).all() or not abs(weights.sum() - 1) <= _SUM_TOLERANCE:
            raise InputError("its weights must be probabilities that sum to 1")
        if len({(policy.horizon, len(policy.stages)) for policy in policies}) != 1:
            raise InputError("its policies must have one horizon")
        return kind(
            models=models,
            policies=policies,
            weights=weights,
            policy_values=_numbers(arrays, "policy_values", len(policies)),
            policy_costs=dict(zip(names, _numbers(arrays, "policy_costs", len(names), len(policies)), strict=True)),
            budgets=dict(zip(names, _numbers(arrays, "budgets", len(names)).tolist(), strict=True)),
            prices=dict(zip(names, _numbers(arrays, "prices", len(names)).tolist(), strict=True)),
            **{name: header[name] for name in _SCALARS},
        )


def _policy(kind: type[Solution], models: tuple[POMDP, ...], header: dict[str, Any], arrays: Arrays) -> Solution:
    steps = list(zip(models, header["priced_rewards"], strict=True))
    rewards = _numbers(arrays, "priced_rewards", len(set(steps)), *models[0].rewards.shape)
    if any((np.isfinite(rewards[place]) != model.allowed).any() for model, place in set(steps)):
        raise InputError("the priced rewards must forbid just what the model forbids")
    priced = {step: with_signed_rewards(step[0], rewards[step[1]]) for step in set(steps)}
    by_stage = tuple(priced[step] for step in reversed(steps))
    return loaded_solution(kind, header, arrays, by_stage[-1], by_stage if len(steps) > 1 else ())


def _numbers(arrays: Arrays, name: str, *shape: int) -> Floats:
    if arrays[name].shape != shape:
        raise InputError(f"its {name} must have shape {shape}, but have shape {arrays[name].shape}")
    return as_reals(arrays[name], name, "axis " * len(shape))
