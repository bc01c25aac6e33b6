"""The one form in which the agent and the simulator see whatever they are asked to run."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jaxprune.bellman.graph import Graph
from jaxprune.errors import InputError, JaxpruneWarning
from jaxprune.model.pomdp import POMDP, check_model
from jaxprune.model.scale import penalised
from jaxprune.model.stored import digest
from jaxprune.policy.controller import start_value_range
from jaxprune.policy.solution import Solution
from jaxprune.policy.stochastic import Controller
from jaxprune.policy.vectors import Policy, best_at_start, check_links, checked_policy

Runnable = Solution | Controller | Policy | Sequence[Policy]
Models = POMDP | Sequence[POMDP]

_DOUBTFUL = 0.05  # of the range of the rewards


@dataclass(frozen=True, eq=False)
class Plan:
    """Checked stages and their models, each from the first step to the last. A single one serves every step."""

    models: tuple[POMDP, ...]
    stages: tuple[Policy, ...]
    horizon: int | None
    terminal: Policy | None = None  # the terminal values
    drawn: Graph | None = None  # a stochastic controller's, which decides in place of the stage

    def at(self, step: int) -> Policy:
        """The stage that decides after `step` steps have been taken."""
        return self.stages[min(step, len(self.stages) - 1)]

    def model_at(self, step: int) -> POMDP:
        return self.models[min(step, len(self.models) - 1)]


def make_plan(model: Models, policy: Runnable, graph: bool) -> Plan:
    """Check that `policy` fits `model`, and with `graph` that its links can be followed."""
    models = _checked_models(model, policy)
    terminal, drawn = None, None
    stages: tuple[Policy, ...]
    if isinstance(policy, Solution):
        stages, horizon = policy.stages, None if policy.horizon is None else policy.iterations
        if policy.terminal_values is not None:
            terminal = Policy(policy.terminal_values, np.zeros(len(policy.terminal_values), np.int64))
    elif isinstance(policy, Controller):
        _check_sizes(policy.model, models[0], "the controller's model")
        stages, horizon, drawn, graph = (policy.likeliest,), None, policy.graph, False
    elif isinstance(policy, Policy):
        stages, horizon = (policy,), None
    elif isinstance(policy, Sequence) and policy and all(isinstance(stage, Policy) for stage in policy):
        stages, horizon = tuple(policy), len(policy)
    else:
        raise InputError(
            "policy must be a Solution, a Controller, a Policy such as read_policy returns, or a list of Policy "
            f"stages, but is a {type(policy).__name__}"
        )
    names = [f"stage {number + 1}" for number in range(len(stages))] if len(stages) > 1 else ["the policy"]
    stages = tuple(checked_policy(models[0], stage, name) for stage, name in zip(stages, names, strict=True))
    if graph and horizon is None:
        check_links(stages[0], len(stages[0].actions))
        if isinstance(policy, Policy):
            _warn_unless_closed(models[0], stages[0])
    elif graph:
        for stage, following, name in zip(stages[1:], stages, names[1:], strict=False):
            check_links(stage, len(following.actions), name)
    if len(models) > 1 and horizon is None:
        horizon, terminal = len(models), None
    elif len(models) > 1 and horizon != len(models):
        is_cut_short = isinstance(policy, Solution) and policy.horizon == len(models)  # it covers the last steps
        if not is_cut_short:
            raise InputError(f"there are models for {len(models)} steps, but the policy has a horizon of {horizon}")
        models = models[-max(1, horizon or 0) :]
    return Plan(models, stages[::-1], horizon, terminal, drawn)


def _checked_models(model: Models, policy: Runnable) -> tuple[POMDP, ...]:
    if isinstance(model, list | tuple) and model:
        for step, each in enumerate(model):
            check_model(each)
            _check_sizes(each, model[0], f"the model of step {step + 1}")
        return tuple(model)
    check_model(model)
    assert isinstance(model, POMDP)
    if isinstance(policy, Solution) and policy.stage_models:
        if model is policy.model or digest(model) == digest(policy.model):
            return policy.stage_models[::-1]
        message = "the solution is for a model that changes with time, but this one is used at every step"
        warnings.warn(f"{message}; a list gives one for each step", JaxpruneWarning, stacklevel=4)
    return (model,)


def _check_sizes(model: POMDP, other: POMDP, name: str) -> None:
    for kind in ("states", "actions", "observations"):
        found, expected = getattr(model, f"num_{kind}"), getattr(other, f"num_{kind}")
        if found != expected:
            raise InputError(f"{name} has {found} {kind}, but the model to run in has {expected}")


def _warn_unless_closed(model: POMDP, policy: Policy) -> None:
    """A .pg file does not say which vectors it numbers, but the wrong ones make a graph that misses its value."""
    if model.discount < 1:
        claimed, (low, high) = best_at_start(model, policy)[1], start_value_range(model, policy)
        slack = _DOUBTFUL * np.ptp(model.gains[~penalised(model)]) + 1e-6 * abs(claimed)
        if claimed == high or low - slack <= claimed <= high + slack:
            return
        worth = high if claimed > high else low
        doubt = f"the graph is worth {model.sign * worth:.6g}, but its vectors claim {model.sign * claimed:.6g}"
    else:
        doubt = "at discount 1 a policy has a horizon"
    warnings.warn(
        f"{doubt}. If this is one stage of a finite horizon, its successors number the next stage and not itself: "
        "give all the stages, or act on the vectors",
        JaxpruneWarning,
        stacklevel=4,
    )
