"""Policies that people write by hand: schedules, guidelines and functions of the belief."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxprune.arrays import Floats, Ints
from jaxprune.errors import InputError
from jaxprune.model.names import quote, unknown
from jaxprune.model.pomdp import POMDP
from jaxprune.policy.vectors import Policy

Rule = Callable[[Floats, int], Any]


def unvalued(model: POMDP, actions: Any, successors: Ints | None) -> Policy:
    """Nodes that claim nothing. Their vectors tie, so a run begins in the first."""
    return Policy(np.broadcast_to(0.0, (len(actions), model.num_states)), np.array(actions, np.int64), successors)


def schedule_stages(model: POMDP, schedule: Any) -> tuple[Policy, ...]:
    """One node for each step, first to last."""
    if not len(schedule):
        raise InputError("the schedule is empty: give an action for each step")
    onward = np.zeros((1, model.num_observations), np.int64)
    stages = [unvalued(model, [action], onward) for action in range(model.num_actions)]
    places = (f"step {step} of the schedule, counted from 0" for step in range(len(schedule)))
    return tuple(stages[_index(model.action_index, *each)] for each in zip(schedule, places, strict=True))


def guideline_policy(model: POMDP, guideline: Mapping[Any, Any]) -> Policy:
    """From {node: (action, {observation: next node})}. An observation that is left out keeps the node."""
    if not guideline:
        raise InputError("the guideline has no nodes")
    numbers, actions = {node: number for number, node in enumerate(guideline)}, []
    successors = np.repeat(np.arange(len(numbers))[:, None], model.num_observations, axis=1)
    for number, (node, entry) in enumerate(guideline.items()):
        place = f"node {quote(str(node))} of the guideline"
        if not (isinstance(entry, list | tuple) and len(entry) == 2 and isinstance(entry[1], Mapping)):
            raise InputError(f"{place} must be a pair (action, {{observation: next node}}), but is {quote(str(entry))}")
        actions.append(_index(model.action_index, entry[0], place))
        given: set[int] = set()
        for key, target in entry[1].items():
            # The keys of JSON are always text.
            is_index = isinstance(key, str) and key.isdecimal() and key not in model.observation_names
            observation = _index(model.observation_index, int(key) if is_index else key, place)
            if observation in given:
                raise InputError(f"{place} has two links for observation {quote(model.observation_names[observation])}")
            given.add(observation)
            successors[number, observation] = _index(lambda name: _node(name, numbers), target, place)
    return unvalued(model, actions, successors)


def checked_rule(rule: Rule) -> Rule:
    try:
        signature = inspect.signature(rule, follow_wrapped=False)
    except (TypeError, ValueError):  # compiled functions may not tell
        return rule
    try:
        signature.bind(None, 0)
    except TypeError:
        plain = [each.replace(annotation=each.empty) for each in signature.parameters.values()]
        raise InputError(
            "a policy that is a function is called as rule(belief, step), but this one takes "
            f"{signature.replace(parameters=plain, return_annotation=signature.empty)}"
        ) from None
    return rule


def ask(rule: Rule, model: POMDP, beliefs: Floats, step: int) -> Ints:
    """The actions [n] that `rule` gives at beliefs [n, S], none of them forbidden there."""
    place = f"the function's answer at step {step}"
    actions = np.array([_index(model.action_index, rule(belief.copy(), step), place) for belief in beliefs], np.int64)
    if not model.allowed.all() and (barred := (beliefs > 0) & ~model.allowed[actions]).any():
        row, state = np.argwhere(barred)[0]
        raise InputError(
            f"at step {step} the function takes {forbidden_in(model, actions[row], state)}, to which its belief gives "
            f"probability {beliefs[row, state]:.3g}"
        )
    return actions


def forbidden_in(model: POMDP, action: int, state: int) -> str:
    return f"action {quote(model.action_names[action])}, which is forbidden in state {quote(model.state_names[state])}"


def is_schedule(policy: Any) -> bool:
    if isinstance(policy, str | bytes) or not (isinstance(policy, Sequence) or getattr(policy, "ndim", 0) == 1):
        return False
    return not any(isinstance(step, Policy) for step in policy)


def _index(look_up: Callable[[Any], int], key: Any, place: str) -> int:
    try:
        return look_up(key)
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def _node(name: Any, numbers: Mapping[Any, int]) -> int:
    if not isinstance(name, list | dict) and name in numbers:
        return numbers[name]
    names = [str(node) for node in numbers]
    if str(name) not in names:  # JSON turns the numbers of nodes into text
        raise InputError(unknown(str(name), names, "node"))
    return names.index(str(name))
