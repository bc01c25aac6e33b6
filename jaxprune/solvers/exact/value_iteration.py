"""Value iteration on the whole simplex, one exact backup at a time."""

import math
from collections.abc import Generator
from functools import cached_property

import numpy as np

from jaxprune.bellman.dynamics import Dynamics
from jaxprune.bellman.exact.backup import Backup, Hints, Unfinished
from jaxprune.bellman.exact.links import FaceLinks, whole_simplex
from jaxprune.model.scale import reward_scale
from jaxprune.policy.records import Iteration
from jaxprune.policy.vectors import Policy, best_at_start
from jaxprune.runtime.context import Context
from jaxprune.solvers.exact.run import Request, Run


class ValueIteration:
    """`run` is the last complete iteration at every moment, and `unfinished` holds what is done of the next."""

    solved_by = "exact"

    def __init__(self, request: Request, dynamics: list[Dynamics], context: Context) -> None:
        """`dynamics` are those of `request.distinct_models`."""
        self.request, self.dynamics, self.context = request, dynamics[0], context
        self.all_dynamics, self._numbers = dynamics, {id(each.model): at for at, each in enumerate(dynamics)}
        self._reward_scale = max(map(reward_scale, request.distinct_models))
        self.convergence = None
        if request.tolerance is not None:
            from jaxprune.solvers.exact.convergence import Convergence

            self.convergence = Convergence(request, self.dynamics, context)
        self.run = self._start()
        self.unfinished: Unfinished | None = None
        self.backup: Backup | None = None  # while one runs
        self._hints: Hints = {}
        self._has_begun = False

    @cached_property
    def links(self) -> list[FaceLinks]:
        """For each model."""
        return [whole_simplex(each, self.context.limits) for each in self.all_dynamics]

    def resume(self, run: Run, unfinished: Unfinished | None) -> None:
        horizon = self.request.horizon
        if horizon is not None and len(run.history) >= horizon:
            run = Run(run.stages[:horizon], run.history[horizon - 1].error_bound, run.history[:horizon])
            unfinished = None
        self.run, self.unfinished, self._has_begun = run, unfinished, bool(run.history or unfinished)

    def status(self) -> str | None:
        """Why to stop now, if at all."""
        if self.convergence:
            return self.convergence.status(self.run)
        return "horizon" if len(self.run.history) == self.request.horizon else None

    def steps(self) -> Generator[bool, None, None]:
        """Yields after each piece of work until there is a `status`: True if that completed an iteration."""
        while not self.status():
            self.context.limits.check()
            if self.convergence and not self._has_begun:
                self.run, self._has_begun = self.convergence.better_start(self.run), True
            began, links = self.context.limits.seconds, self.links[self._model_after(len(self.run.history))]
            self.unfinished = self.unfinished or self._next_backup()
            self.backup = Backup(links, self.unfinished, self.context, self._hints, self.request.algorithm)
            before = self.context.runtime.host_seconds
            yield from (False for _ in self.backup.steps())
            self._look_ahead(self.unfinished, self.context.runtime.host_seconds - before)
            run = self._after(links, self.unfinished, self.context.limits.seconds - began)
            self.unfinished, self.backup, self.run = None, None, run
            yield True

    def _next_backup(self) -> Unfinished:
        if self.convergence:
            return self.convergence.next_backup(self.run)
        return Unfinished([self.run.stages[-1].vectors], self.request.epsilon)

    def _after(self, links: FaceLinks, state: Unfinished, seconds: float) -> Run:
        if self.convergence:
            return self.convergence.after(self.run, state, seconds)
        policy, loss = Policy(*state.done[0][:3]), state.done[0].loss
        return self.extended(policy, links.dynamics.contraction * self.run.error_bound + loss, loss, seconds)

    def _look_ahead(self, state: Unfinished, seconds: float) -> None:
        """Start the compiled kernels early, if the backups left would be long ones at this rate of growth."""
        if self.request.horizon is not None and len(state.source) == 1 and self.context.method == "auto":
            left = self.request.horizon - len(self.run.history) - 1
            growth = len(state.done[0].vectors) / len(state.source[0])
            ahead = sum(seconds * min(growth, 5) ** step for step in range(1, 1 + min(left, 3)))
            self.context.announce(ahead / 8)  # growth slows, and a needless start costs more than a late one

    def release(self) -> None:
        """Give up the backup under way, and its memory."""
        self.unfinished, self.backup, self._hints = None, None, {}

    def at_start(self) -> tuple[float, float, float]:
        """The value at the start belief, and bounds on the optimum there, all in reward sign."""
        value, error = best_at_start(self.request.model, self.run.stages[-1])[1], self.error_at_start()
        if not math.isfinite(value):
            return value, value, value if math.isfinite(error) else math.inf
        # Vectors that are the values of real plans exceed the optimum by rounding at most.
        are_plans = self.convergence is None or (self.convergence.from_below and self._has_begun)
        lower, upper = value - (min(error, self._rounding(value)) if are_plans else error), value + error
        if self.convergence is None:
            return value, lower, upper
        (low, high), slack = self.dynamics.value_range(), self._rounding(value)
        mass = float(self.request.model.start.sum())  # as written in the file, so not quite 1
        # Where actions are forbidden, no policy need reach even the worst reward.
        least = mass * low - slack if self.request.model.allowed.all() else -math.inf
        return value, max(lower, least), min(upper, mass * high + slack)

    def error_at_start(self) -> float:
        return self.run.error_bound

    def _model_after(self, backups: int) -> int:
        return self._numbers[id(self.request.model_after(backups))]

    def extended(self, stage: Policy, error_bound: float, loss: float, seconds: float) -> Run:
        """The run of a finite horizon, with one more stage."""
        history = self.run.history
        iteration = Iteration(len(history) + 1, len(stage.actions), error_bound, loss, seconds)
        return Run((*self.run.stages[: len(history)], stage), error_bound, (*history, iteration))

    def _rounding(self, value: float) -> float:
        """What the float64 arithmetic of all the backups can have added to `value`."""
        steps = len(self.run.history) if self.convergence is None else 1 / (1 - self.dynamics.contraction)
        size = np.full((1, self.request.model.num_states), abs(value) + steps * self._reward_scale)
        return steps * self.dynamics.rounding(size)

    def _start(self) -> Run:
        model, terminal = self.request.model, self.request.terminal_values
        vectors = np.zeros((1, model.num_states)) if terminal is None else terminal
        links = np.zeros((len(vectors), model.num_observations), np.int64)
        policy = Policy(vectors, links[:, 0].copy(), links)
        return self.convergence.start_at(policy) if self.convergence else Run((policy,), 0.0)
