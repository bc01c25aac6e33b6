"""The checks on what `solve` is asked."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate, groupby
from typing import Any

import numpy as np

from jaxprune.arrays import Floats, as_count, as_nonnegative
from jaxprune.bellman.dynamics import Dynamics
from jaxprune.errors import InputError, JaxpruneWarning
from jaxprune.model.labels import is_numbered
from jaxprune.model.names import quote
from jaxprune.model.pomdp import POMDP, check_model
from jaxprune.model.scale import default_tolerance
from jaxprune.policy.solution import Solution
from jaxprune.policy.vectors import checked_vectors
from jaxprune.solvers.exact.run import Request, StepModels

ALGORITHMS = ("incremental", "witness", "search")
_SCOPES = ("all", "start")
_LARGEST_VALUE = 1e300
_LONGEST_RUN = 1e20  # steps


def checked_request(
    model: Any, horizon: Any, epsilon: Any, tolerance: Any, terminal: Any, accelerate: Any, scope: Any, algorithm: Any
) -> Request:
    horizon = None if horizon is None else as_count(horizon, "horizon")
    stage_models = StepModels()
    if isinstance(model, list | tuple | StepModels):
        repeats = model.repeats if isinstance(model, StepModels) else _repeats(model)
        firsts = accumulate((count for _, count in repeats[:-1]), initial=1)
        check_steps([each for each, _ in repeats], [f"the model of step {step}" for step in firsts])
        if horizon not in (None, len(model)):
            raise InputError(f"horizon is {horizon}, but the list has {len(model)} models, one for each step")
        model, horizon, stage_models = model[0], len(model), StepModels(reversed(repeats))
    check_model(model)
    if tolerance is not None and not as_nonnegative(tolerance, "tolerance"):
        raise InputError("tolerance must be above zero: value iteration only approaches the optimum")
    scope, searches = _one_of(_SCOPES, scope, "scope"), _one_of(ALGORITHMS, algorithm, "algorithm") == "search"
    defaults = map(default_tolerance, {model, *dict(stage_models.repeats)})
    if horizon is not None and terminal is None:
        terminal = (stage_models[0] if stage_models else model).terminal_rewards
    request = Request(
        model=model,
        horizon=horizon,
        epsilon=as_nonnegative(epsilon, "epsilon"),
        tolerance=float(tolerance or max(defaults)) if horizon is None or searches else None,
        terminal_values=None if terminal is None else checked_vectors(model, terminal, "the terminal values").copy(),
        accelerate=bool(accelerate) and horizon is None,
        scope="start" if searches or (horizon is None and model.discount >= 1) else scope,
        algorithm=algorithm,
        stage_models=stage_models,
        tolerance_is_default=tolerance is None,
    )
    if request.only_searches:
        _warn_of_unused(request)
    return request


def _repeats(models: Sequence[Any]) -> list[tuple[Any, int]]:
    repeats, first = [], 0
    for _, same in groupby(map(id, models)):
        repeats.append((models[first], count := sum(map(bool, same))))
        first += count
    return repeats


def warm_started(request: Request, earlier: Any) -> Request:
    if not isinstance(earlier, Solution):
        raise InputError(f"warm_start must be a Solution, but is a {type(earlier).__name__}")
    for kind in ("state", "action", "observation"):
        models = (request.model, "the model"), (earlier.model, "the model of warm_start")
        _check_names(kind, [(getattr(model, f"{kind}_names"), label) for model, label in models], "both")
    if not request.only_searches and not (request.horizon is None and request.accelerate):
        message = 'exact backups have no use for warm_start; algorithm="search" has'
        warnings.warn(message, JaxpruneWarning, stacklevel=3)
    return replace(request, warm_start=earlier)


def check_steps(models: Any, labels: list[str]) -> None:
    """The models of a list must mean the same by their states, actions and observations, and by their values."""
    if not models:
        raise InputError("the list of models is empty: give one for each step")
    distinct: dict[int, tuple[Any, str]] = {}
    for model, label in zip(models, labels, strict=True):
        distinct.setdefault(id(model), (model, label))
    for model, label in distinct.values():
        if not isinstance(model, POMDP):
            raise InputError(f"{label} must be a POMDP, but is a {type(model).__name__}")
        if model.cost != models[0].cost:
            with_costs, without = (label, labels[0]) if model.cost else (labels[0], label)
            raise InputError(f"{with_costs} has costs and {without} rewards: all steps must have the same kind")
    for kind in ("state", "action", "observation"):
        _check_names(kind, [(getattr(model, f"{kind}_names"), label) for model, label in distinct.values()])


def _check_names(kind: str, lists: list[tuple[tuple[str, ...], str]], who: str = "all steps") -> None:
    """Each list of names comes with its model's label. A model without names fits any of the same size."""
    expected, first = next((pair for pair in lists if not is_numbered(pair[0])), lists[0])
    for found, label in lists:
        if len(found) != len(expected):
            raise InputError(f"{label} has {len(found)} {kind}s and {first} has {len(expected)}: {who} share them")
        if found != expected and not is_numbered(found):
            at = next(at for at in range(len(found)) if found[at] != expected[at])
            raise InputError(
                f"{kind} {at} is {quote(found[at])} in {label} and {quote(expected[at])} in {first}: "
                f"{who} must have the same {kind}s, in the same order"
            )


def check_bounded(request: Request, dynamics: Dynamics) -> None:
    discount = dynamics.model.discount
    if request.horizon is None and discount < 1 <= dynamics.contraction:
        raise InputError(
            f"with discount {discount:.9g} and rows that sum to {dynamics.contraction / discount:.9g}, "
            "values need not converge: give a horizon or a lower discount"
        )
    steps = min(request.horizon or _LONGEST_RUN, 1 / (1 - dynamics.contraction) if dynamics.contraction < 1 else np.inf)
    if _largest(dynamics.model.signed_rewards) * steps + _largest(request.terminal_values) > _LARGEST_VALUE:
        raise InputError(
            f"values could exceed {_LARGEST_VALUE:g} and overflow: scale the rewards down, or write -inf for a penalty"
        )


def _largest(values: Floats | None) -> float:
    return 0.0 if values is None else float(np.abs(values).max(initial=0.0, where=np.isfinite(values)))


def _one_of(choices: tuple[str, ...], value: Any, name: str) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}, but is {value!r}")
    return value


def _warn_of_unused(request: Request) -> None:
    given = {
        "epsilon": request.epsilon > 0,
        "terminal values": request.terminal_values is not None and request.horizon is None,
        "plain value iteration": not request.accelerate and request.horizon is None,
        "the Witness algorithm": request.algorithm == "witness",
    }
    if unused := [name for name, is_given in given.items() if is_given]:
        search = "the search" if request.algorithm == "search" else "without a horizon, scope start is a search, which"
        warnings.warn(f"{search} has no use for {' or '.join(unused)}", JaxpruneWarning, stacklevel=4)
