"""Value iteration on the whole simplex, one exact backup at a time."""

import math
from collections.abc import Generator
from functools import cached_property

import numpy as np

from jaxprune.bellman.exact.backup import Backup, Hints, Unfinished
from jaxprune.bellman.exact.links import FaceLinks, whole_simplex
from jaxprune.model.pomdp import POMDP
from jaxprune.model.scale import reward_scale
from jaxprune.policy.records import Iteration
from jaxprune.policy.vectors import Policy, best_at_start
from jaxprune.runtime.context import Context
from jaxprune.solvers.exact.horizon import HorizonError
from jaxprune.solvers.exact.run import ByModel, Request, Run, range_at_start, rounding_of


class ValueIteration:
    """`run` is the last complete iteration at every moment, and `unfinished` holds what is done of the next."""

    solved_by = "exact"

    def __init__(self, request: Request, by_model: ByModel, context: Context) -> None:
        self.request, self.by_model, self.dynamics, self.context = request, by_model, by_model[request.model], context
        self._reward_scale = max(map(reward_scale, by_model))
        self.convergence = None
        if request.tolerance is not None:
            from jaxprune.solvers.exact.convergence import Convergence

            self.convergence = Convergence(request, self.dynamics, context)
        self.run = self._start()
        self._error = HorizonError(self.run.stages[0].vectors, self.dynamics)  # with a horizon, of the last stage
        self.unfinished: Unfinished | None = None
        self.backup: Backup | None = None  # while one runs
        self._hints: Hints = {}
        self._has_begun = False

    @cached_property
    def links(self) -> dict[POMDP, FaceLinks]:
        return {model: whole_simplex(each, self.context.limits) for model, each in self.by_model.items()}

    def resume(self, run: Run, unfinished: Unfinished | None) -> None:
        horizon = self.request.horizon
        if horizon is not None and len(run.history) >= horizon:
            run = Run(run.stages[:horizon], run.history[horizon - 1].error_bound, run.history[:horizon])
            unfinished = None
        self.run, self.unfinished, self._has_begun = run, unfinished, bool(run.history or unfinished)
        for done, iteration in enumerate(run.history if horizon else ()):
            self._error = self._error.after(self.by_model[self.request.model_after(done)], iteration.loss)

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
            began, links = self.context.limits.seconds, self.links[self.request.model_after(len(self.run.history))]
            self.unfinished = self.unfinished or self._next_backup()
            self.backup = Backup(links, self.unfinished, self.context, self._hints, self.request.algorithm)
            before = self.context.runtime.host_seconds
            yield from (False for _ in self.backup.steps())
            self._look_ahead(self.unfinished, self.context.runtime.host_seconds - before)
            run, error = self._after(links, self.unfinished, self.context.limits.seconds - began)
            self.unfinished, self.backup, self.run, self._error = None, None, run, error
            yield True

    def _next_backup(self) -> Unfinished:
        if self.convergence:
            return self.convergence.next_backup(self.run)
        return Unfinished([self.run.stages[-1].vectors], self.request.epsilon)

    def _after(self, links: FaceLinks, state: Unfinished, seconds: float) -> tuple[Run, HorizonError]:
        if self.convergence:
            return self.convergence.after(self.run, state, seconds), self._error
        stage, loss = self._stage(links, state), max(backed.loss for backed in state.done.values())
        error, history = self._error.after(links.dynamics, loss), self.run.history
        iteration = Iteration(len(history) + 1, len(stage.actions), error.everywhere(stage), loss, seconds)
        return Run((*self.run.stages[: len(history)], stage), iteration.error_bound, (*history, iteration)), error

    def _stage(self, links: FaceLinks, state: Unfinished) -> Policy:
        return Policy(*state.done[0][:3])

    def _look_ahead(self, state: Unfinished, seconds: float) -> None:
        """Start the compiled kernels early, if the backups left would be long ones at this rate of growth."""
        if self.request.horizon is not None and len(state.source) == 1 and self.context.method == "auto":
            left = self.request.horizon - len(self.run.history) - 1
            growth = len(state.done[0].vectors) / len(state.source[0])
            ahead = sum(seconds * min(growth, 5) ** step for step in range(1, 1 + min(left, 3)))
            self.context.announce(ahead / 2)  # growth slows, and a needless start costs more than a late one

    def release(self) -> None:
        """Give up the backup under way, and its memory."""
        self.unfinished, self.backup, self._hints = None, None, {}

    def at_start(self) -> tuple[float, float, float]:
        """The value at the start belief, and bounds on the optimum there, all in reward sign."""
        value, error = best_at_start(self.request.model, self.run.stages[-1])[1], self.run.error_bound
        if self.convergence is None:  # vectors that are the values of real plans exceed the optimum by rounding at most
            slack = min(self._error.on_faces, self._rounding(value)) if math.isfinite(value) else 0.0
            return value, value - slack, self._error.upper_bound(value)
        if not math.isfinite(value):
            return value, value, value if math.isfinite(error) else range_at_start(self.dynamics)[1]
        are_plans, (least, most) = self.convergence.from_below and self._has_begun, range_at_start(self.dynamics)
        lower = value - (min(error, self._rounding(value)) if are_plans else error)
        return value, max(lower, least), min(value + error, most)

    @property
    def error_bound(self) -> float:
        """That of the last backup, or of the range of the rewards if that is less."""
        if self.convergence is None:
            return self.run.error_bound
        crude = self.convergence.start_at(self.run.stages[-1]).error_bound
        return min(self.run.error_bound, max(crude, self._rounding(0.0)))

    def _rounding(self, value: float) -> float:
        steps = len(self.run.history) if self.convergence is None else 1 / (1 - self.dynamics.contraction)
        return rounding_of(value, steps, self._reward_scale, self.dynamics)

    def _start(self) -> Run:
        model, terminal = self.request.model, self.request.terminal_values
        vectors = np.zeros((1, model.num_states)) if terminal is None else terminal
        links = np.zeros((len(vectors), model.num_observations), np.int64)
        policy = Policy(vectors, links[:, 0].copy(), links)
        return self.convergence.start_at(policy) if self.convergence else Run((policy,), 0.0)
