"""The one form in which the agent and the simulator see whatever they are asked to run."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxprune.arrays import Floats
from jaxprune.bellman.graph import Graph
from jaxprune.errors import InputError, JaxpruneWarning
from jaxprune.model.names import quote
from jaxprune.model.pomdp import POMDP, check_model
from jaxprune.model.scale import penalised
from jaxprune.model.stored import digest
from jaxprune.policy.controller import start_value_range
from jaxprune.policy.mixture import Mixture
from jaxprune.policy.running.forms import Rule, checked_rule, guideline_policy, is_schedule, schedule_stages, unvalued
from jaxprune.policy.solution import Solution
from jaxprune.policy.stochastic import Controller
from jaxprune.policy.vectors import Policy, best_at_start, check_links, checked_policy

Runnable = Solution | Controller | Mixture | Policy | Sequence[Policy] | Sequence[str | int] | Mapping[Any, Any] | Rule
Models = POMDP | Sequence[POMDP]

_DOUBTFUL = 0.05  # of the range of the rewards


@dataclass(frozen=True, eq=False)
class Plan:
    """Checked stages and their models, each from the first step to the last. A single one serves every step."""

    models: tuple[POMDP, ...]
    stages: tuple[Policy, ...]
    horizon: int | None
    follows: bool  # the links of the stages, in place of acting on the belief
    terminal: Policy | None = None  # the terminal values
    has_own_ending: bool = False  # those, or that there are none, come from a solution
    has_values: bool = True  # the vectors claim something
    rule: Rule | None = None  # a function of the belief, which decides in place of the stage
    drawn: Graph | None = None  # a stochastic controller's, which decides in place of the stage

    def at(self, step: int) -> Policy:
        """The stage that decides after `step` steps have been taken."""
        return self.stages[min(step, len(self.stages) - 1)]

    def model_at(self, step: int) -> POMDP:
        return self.models[min(step, len(self.models) - 1)]


def make_plans(model: Models, policy: Runnable, graph: bool | None) -> tuple[list[Plan], Floats]:
    """The plans of which a run draws one, and their probabilities. Only a mixture has several.

    `graph` says whether to follow the links of vectors, and None does so if there are any.
    """
    models = _checked_models(model, policy)
    if isinstance(policy, Solution | Controller | Mixture):
        _warn_if_reordered(policy.model, models[0])
    if not isinstance(policy, Mixture):
        return [_plan(models, policy, graph)], np.ones(1)
    return [_plan(models, each, True) for each in policy.policies], policy.weights


def terminal_stage(values: Floats | None) -> Policy | None:
    """From terminal values [S] or [L, S]."""
    return None if values is None else Policy(np.atleast_2d(values), np.zeros(len(np.atleast_2d(values)), np.int64))


def _plan(models: tuple[POMDP, ...], policy: Any, graph: bool | None) -> Plan:
    first, ending = models[0], terminal_stage(models[-1].terminal_rewards)
    if isinstance(policy, Solution):
        # Without a discount or a horizon, acting on the best vector can circle for ever.
        is_goal = policy.horizon is None and policy.model.discount == 1
        plan = _of_stages(
            models, policy.stages, None if policy.horizon is None else policy.iterations, is_goal or graph
        )
        plan = replace(plan, terminal=terminal_stage(policy.terminal_values), has_own_ending=policy.horizon is not None)
        if plan.follows and plan.horizon and plan.terminal is not None and len(plan.terminal.actions) > 1:
            check_links(plan.stages[-1], len(plan.terminal.actions), "the last stage")
    elif isinstance(policy, Controller):
        _check_sizes(policy.model, first, "the controller's model")
        plan = Plan(models, (policy.likeliest,), None, True, drawn=policy.graph)
    elif isinstance(policy, Policy):
        plan = _of_stages(models, (policy,), None, graph)
        if graph:
            warn_unless_closed(first, plan.stages[0])
    elif isinstance(policy, Mapping):
        plan = Plan(models, (guideline_policy(first, policy),), None, True, has_values=False)
    elif callable(policy):
        plan = Plan(models, (unvalued(first, [0], None),), None, False, has_values=False, rule=checked_rule(policy))
    elif is_schedule(policy):
        plan = Plan(models, schedule_stages(first, policy), len(policy), True, ending, has_values=False)
    elif isinstance(policy, Sequence) and all(isinstance(stage, Policy) for stage in policy) and policy:
        plan = _of_stages(models, policy, len(policy), graph)
    else:
        raise InputError(
            "policy must be a Solution, a Controller, a Mixture, a Policy such as read_policy returns, a list of "
            f"Policy stages or of actions, a guideline as a dict, or a function, but is a {type(policy).__name__}"
        )
    if len(models) == 1 or plan.horizon == len(models):
        return plan
    if plan.horizon is None:
        return replace(plan, horizon=len(models), terminal=None if plan.has_values else ending)
    if not (isinstance(policy, Solution) and policy.horizon == len(models)):
        raise InputError(f"there are models for {len(models)} steps, but the policy has a horizon of {plan.horizon}")
    return replace(plan, models=models[-max(1, plan.horizon) :])  # a solve that was cut short covers the last steps


def _of_stages(models: tuple[POMDP, ...], stages: Sequence[Policy], horizon: int | None, graph: bool | None) -> Plan:
    names = [f"stage {number + 1}" for number in range(len(stages))] if len(stages) > 1 else ["the policy"]
    stages = tuple(checked_policy(models[0], stage, name) for stage, name in zip(stages, names, strict=True))
    if graph is None:
        linked = stages if horizon is None else stages[1:]
        graph = all(stage.successors is not None for stage in linked or stages) or horizon == 0
    if graph and horizon is None:
        check_links(stages[0], len(stages[0].actions))
    elif graph:
        for stage, following, name in zip(stages[1:], stages, names[1:], strict=False):
            check_links(stage, len(following.actions), name)
    return Plan(models, stages[::-1], horizon, graph)


def _checked_models(model: Models, policy: Runnable) -> tuple[POMDP, ...]:
    if isinstance(model, list | tuple) and model:
        for step, each in enumerate(model):
            check_model(each)
            _check_sizes(each, model[0], f"the model of step {step + 1}")
        return tuple(model)
    check_model(model)
    assert isinstance(model, POMDP)
    steps = policy.stage_models[::-1] if isinstance(policy, Solution) else ()
    if isinstance(policy, Mixture) and len(policy.models) > 1:
        steps = policy.models
    if steps:
        if model is policy.model or digest(model) == digest(policy.model):  # type: ignore[union-attr]
            return steps
        message = "the solution is for a model that changes with time, but this one is used at every step"
        warnings.warn(f"{message}; a list gives one for each step", JaxpruneWarning, stacklevel=4)
    return (model,)


def _check_sizes(model: POMDP, other: POMDP, name: str) -> None:
    for kind in ("states", "actions", "observations"):
        found, expected = getattr(model, f"num_{kind}"), getattr(other, f"num_{kind}")
        if found != expected:
            raise InputError(f"{name} has {found} {kind}, but the model to run in has {expected}")


def _warn_if_reordered(solved: POMDP, given: POMDP) -> None:
    """A policy goes by numbers, so the same names in another order would change its meaning unseen."""
    for kind in ("state", "action", "observation"):
        own, other = getattr(solved, f"{kind}_names"), getattr(given, f"{kind}_names")
        if own is not other and own != other and set(own) == set(other):
            at = next(at for at, name in enumerate(own) if name != other[at])
            warnings.warn(
                f"{kind} {at} is {quote(own[at])} in the policy's model and {quote(other[at])} in this one, and a "
                f"policy goes by the numbers: give the {kind}s in the same order",
                JaxpruneWarning,
                stacklevel=4,
            )


def warn_unless_closed(model: POMDP, policy: Policy) -> None:
    """A .pg file does not say which vectors it numbers, but the wrong ones make a graph that misses its value."""
    claimed, (low, high) = best_at_start(model, policy)[1], start_value_range(model, policy)
    slack = _DOUBTFUL * np.ptp(model.signed_rewards[~penalised(model)]) + 1e-6 * abs(claimed)
    if claimed == high or (low - slack <= claimed <= high + slack and (model.discount < 1 or high - low < np.inf)):
        return
    worth = high if claimed > high else low
    doubt = f"the graph is worth {model.sign * worth:.6g}, but its vectors claim {model.sign * claimed:.6g}"
    warnings.warn(
        f"{doubt}. If this is one stage of a finite horizon, its successors number the next stage and not itself: "
        "give all the stages, or act on the vectors",
        JaxpruneWarning,
        stacklevel=5,
    )
