"""Many episodes in step with each other, batch after batch."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxprune.arrays import Floats, Ints, Mask
from jaxprune.bellman.chain import absorbing_states
from jaxprune.policy.running.beliefs import Beliefs, batch_size, first_beliefs
from jaxprune.policy.running.forms import ask, unvalued
from jaxprune.policy.running.limits import RememberedLimits
from jaxprune.policy.running.plan import Plan
from jaxprune.policy.running.sampling import Sampler
from jaxprune.policy.vectors import best_at_start

_REPORT_SECONDS = 0.1
_ASKED_AT_ONCE = 16


@dataclass(frozen=True, eq=False)
class Trajectories:
    """What happened at each step of each episode, as indices."""

    states: Ints  # [episodes, steps + 1] before each action, and after the last
    nodes: Ints  # [episodes, steps] the vector, or the controller's node, that decided
    actions: Ints  # [episodes, steps]
    observations: Ints  # [episodes, steps] that followed the action
    rewards: Floats  # [episodes, steps] undiscounted; for a cost model they are costs


class SimulationProgress(NamedTuple):
    fraction: float  # of all the steps of all the episodes, or of the time limit if that is more
    episodes: int  # that have ended
    seconds: float


class Batch(NamedTuple):
    returns: Floats  # [n] in reward sign
    lengths: Ints  # [n]
    unfinished: int
    is_cut_short: bool  # by the time limit


class Episodes:
    """An episode stops after `steps` steps, or in one of the states `ended` [S]."""

    def __init__(self, plans: list[Plan], weights: Floats, steps: int, ended: Mask | None, sampler: Sampler) -> None:
        self._plan, self._first_nodes = _side_by_side(plans)
        self._weights, self._steps, self._ended, self._sampler = weights, steps, ended, sampler
        plan, first = self._plan, plans[0].models[0]
        self._terminal = plan.terminal if steps == plan.horizon else None
        self._tracks_beliefs = not plan.follows or self._terminal is not None
        self._size = max(batch_size(plan.models), 1 if self._tracks_beliefs else 1 << 12)
        self._start_of = np.zeros(first.num_states, np.int64)
        for number, start in enumerate(first.starts):
            self._start_of[start.states] = number

    def run(
        self,
        count: int,
        record: Trajectories | None,
        limits: RememberedLimits,
        seconds: float,
        report: Callable[[SimulationProgress], object],
    ) -> list[Batch]:
        """The first of `count` episodes that fit in so many `seconds`. Their luck has no say in which fit."""
        batches: list[Batch] = []
        done, last = 0, SimulationProgress(0.0, 0, 0.0)

        def poll(step: int, live: int, size: int) -> None:
            nonlocal last
            if (now := limits.seconds) >= last.seconds + _REPORT_SECONDS:
                ended = done + size - live
                shares = last.fraction, (ended + live * step / self._steps) / count, now / max(seconds, now)
                report(last := SimulationProgress(max(shares), ended, now))

        while done < count and not (batches and limits.is_over):
            size = min(self._size, count - done)
            batch = self._batch(done, size, record, limits, math.inf if batches else seconds, poll)
            if batch.is_cut_short and batches:
                break
            batches.append(batch)
            if (done := done + len(batch.returns)) < len(batches) * size:
                break
        report(SimulationProgress(1.0, done, limits.seconds))
        return batches

    def _batch(
        self,
        first: int,
        size: int,
        record: Trajectories | None,
        limits: RememberedLimits,
        seconds: float,
        poll: Callable[[int, int, int], None],
    ) -> Batch:
        plan, sampler, pace = self._plan, self._sampler, _Pace(limits, seconds if self._ended is None else math.inf)
        states = sampler.start(plan.models[0], size)
        nodes = self._first_nodes[sampler.components(self._weights, size), self._start_of[states]]
        beliefs = first_beliefs(plan.models[0], self._start_of[states]) if self._tracks_beliefs else None
        needs_every_belief = record is not None or self._terminal is not None or len(plan.models) > 1 or plan.rule
        is_idle = absorbing_states(plan.models[0]) & (not needs_every_belief)  # no decision matters there
        returns, lengths, live, weight = np.zeros(size), np.zeros(size, np.int64), np.arange(size), 1.0
        for step in range(self._steps):
            model, stage, thinking = plan.model_at(step), plan.at(step), ~is_idle[states]
            if beliefs is not None and not plan.follows and plan.rule is None:
                nodes = np.zeros_like(nodes)
                nodes[thinking] = beliefs.best(stage, live[thinking])
            choices = nodes if plan.drawn is None else sampler.choices(plan.drawn, nodes)
            actions = (stage.actions if plan.drawn is None else plan.drawn.choices.columns)[choices]
            if beliefs is not None and plan.rule is not None:
                actions = self._ask(beliefs, live, step, limits if step else None)
                if len(actions) < len(live):
                    return Batch(returns, lengths, len(live), True)
            rewards = model.signed_rewards[actions, states]
            if weight or model.discount:  # a forbidden action counts however far off it is, unless nothing does
                returns[live] += weight * rewards if weight else np.where(np.isneginf(rewards), rewards, 0.0)
            before, (states, observations) = states, sampler.step(model, states, actions)
            if record is not None:
                at = first + live, step
                record.states[at], record.states[at[0], step + 1], record.nodes[at] = before, states, nodes
                record.actions[at], record.observations[at], record.rewards[at] = (
                    actions,
                    observations,
                    model.sign * rewards,
                )
            if plan.drawn is not None:
                nodes = sampler.targets(plan.drawn, choices, observations)
            elif plan.follows and stage.successors is not None:
                nodes = stage.successors[nodes, observations]
            lengths[live], weight = step + 1, weight * model.discount
            size = pace.affordable(size, step + 1, self._steps)
            if self._ended is not None or size < len(returns):
                going = live < size if self._ended is None else ~self._ended[states]
                live, states, nodes, actions, observations = (
                    each[going] for each in (live, states, nodes, actions, observations)
                )
                returns, lengths = returns[:size], lengths[:size]
            poll(step + 1, len(live), size)
            if not len(live) or (step + 1 < self._steps and limits.is_over):
                return Batch(returns, lengths, len(live), len(live) > 0)
            if beliefs is not None:
                thinking = ~is_idle[states]
                beliefs = beliefs.update(model, live[thinking], actions[thinking], observations[thinking])
        if self._terminal is not None and beliefs is not None and all(model.discount for model in set(plan.models)):
            ends = self._terminal.vectors[beliefs.best(self._terminal, live), states]
            returns += weight * ends if weight else np.where(np.isneginf(ends), ends, 0.0)
        return Batch(returns, lengths, 0 if self._ended is None else len(live), False)

    def _ask(self, beliefs: Beliefs, episodes: Ints, step: int, limits: RememberedLimits | None) -> Ints:
        """The function's actions for the episodes, or for as many as the time allows."""
        assert self._plan.rule is not None
        parts = []
        for part in np.split(episodes, range(_ASKED_AT_ONCE, len(episodes), _ASKED_AT_ONCE)):
            parts.append(ask(self._plan.rule, self._plan.model_at(step), beliefs.dense(part), step))
            if limits is not None and limits.is_over:
                break
        return np.concatenate(parts)


class _Pace:
    """Thins out a batch that would not end within so many `seconds`, since whole episodes are worth more than parts."""

    def __init__(self, limits: RememberedLimits, seconds: float) -> None:
        self._limits, self._seconds, self._step, self._then = limits, seconds, 0, limits.seconds

    def affordable(self, size: int, step: int, steps: int) -> int:
        now = self._limits.seconds
        if not now - self._then >= (self._seconds - self._then) / 6 or now >= self._seconds:
            return size
        needed = (now - self._then) / (step - self._step) * (steps - step)
        self._step, self._then, left = step, now, self._seconds - now
        return size if needed <= 0.9 * left else max(min(size, 2), int(0.7 * size * left / needed))


def _side_by_side(plans: list[Plan]) -> tuple[Plan, Ints]:
    """One plan with the graphs of all, and the node [M, X] in which each begins at each start."""
    model, stages = plans[0].models[0], list(zip(*(plan.stages for plan in plans), strict=True))
    firsts = np.array([best_at_start(model, plan.at(0))[0] for plan in plans])
    if len(plans) == 1:
        return plans[0], firsts
    offsets = np.array([np.cumsum([0, *(len(stage.actions) for stage in own[:-1])]) for own in stages])
    joined = []
    for own, later in zip(stages, [*offsets[1:], offsets[0] * (plans[0].horizon is None)], strict=True):
        links = [stage.successors for stage in own]
        successors = None if any(link is None for link in links) else np.concatenate(list(map(np.add, links, later)))
        joined.append(unvalued(model, np.concatenate([stage.actions for stage in own]), successors))
    return replace(plans[0], stages=tuple(joined)), firsts + offsets[0][:, None]
