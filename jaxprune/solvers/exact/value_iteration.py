"""The loop of value iteration, with its progress reports and checkpoints."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from jaxprune.errors import stop_status
from jaxprune.model.dynamics import Dynamics
from jaxprune.policy.records import Iteration, Progress
from jaxprune.policy.vectors import Policy
from jaxprune.pruning.context import Context
from jaxprune.solvers.exact.backup import Backup, Hints, Unfinished
from jaxprune.solvers.exact.convergence import Convergence
from jaxprune.solvers.exact.run import Request, Run

if TYPE_CHECKING:
    from jaxprune.solvers.exact.checkpoint import Checkpoint

_REPORT_SECONDS = 0.1
_SAVE_SECONDS = 20.0
_QUICK_SAVE_BYTES = 128 << 20  # what can be written between Ctrl-C and the exit


class Solver:
    """`run` is the last complete iteration at every moment."""

    def __init__(
        self,
        request: Request,
        dynamics: Dynamics,
        context: Context,
        checkpoint: "Checkpoint | None" = None,
        progress: Callable[[Progress], object] | None = None,
    ) -> None:
        self.request, self.dynamics, self.context = request, dynamics, context
        self.checkpoint, self.progress = checkpoint, progress
        self.convergence = None if request.tolerance is None else Convergence(request, dynamics, context)
        self.run = self._start()
        self.resumed_from: int | None = None
        self._unfinished: Unfinished | None = None
        self._backup: Backup | None = None
        self._hints: Hints = {}
        self._reported_at = self._saved_at = 0.0
        if checkpoint and (stored := checkpoint.load()):
            self._resume(*stored)
        if context.runtime.team:  # all must have read the checkpoint before process 0 may replace it
            steps_done = len(self._unfinished.parts) if self._unfinished else -1
            context.runtime.team.gather([], [dynamics.gains, self.run.stages[-1].vectors, [steps_done]])
            self.checkpoint = checkpoint if context.runtime.team.rank == 0 else None
        context.on_advance = self._report

    def finish(self) -> str:
        """Iterate until done or stopped, and return the status."""
        try:
            if self.convergence and self.resumed_from is None:
                self.run = self.convergence.better_start(self.run)
            while not (status := self._status()):
                self.step()
            return status
        except (Exception, KeyboardInterrupt) as error:
            if not (status := stop_status(error)):
                raise
        self.context.runtime.leave(status)
        if self._unfinished and self._unfinished.size < _QUICK_SAVE_BYTES:
            self._save()
        self._unfinished, self._backup, self._hints = None, None, {}  # room for writing the result
        return status

    def step(self) -> None:
        """One exact backup."""
        run, began = self.run, self.context.limits.seconds
        self.context.limits.check()
        if self._unfinished is None:
            plain = Unfinished(run.stages[-1].vectors, self.request.epsilon)
            self._unfinished = self.convergence.next_backup(run) if self.convergence else plain
        self._backup = Backup(self.dynamics, self._unfinished, self.context, self._hints, self._save_if_due)
        backed = self._backup.run()
        seconds = self.context.limits.seconds - began
        if self.convergence:
            run = self.convergence.after(run, self._unfinished, backed, seconds)
        else:
            bound = self.dynamics.contraction * run.error_bound + backed.loss
            iteration = Iteration(len(run.history) + 1, len(backed.policy.vectors), bound, backed.loss, seconds)
            run = Run((*run.stages[: len(run.history)], backed.policy), bound, (*run.history, iteration))
        self._unfinished, self._backup, self.run = None, None, run
        self._save()
        self._tell(len(run.history), 1.0, 0)

    def _start(self) -> Run:
        model, terminal = self.request.model, self.request.terminal_values
        vectors = np.zeros((1, model.num_states)) if terminal is None else terminal
        links = np.zeros((len(vectors), model.num_observations), np.int64)
        policy = Policy(vectors, links[:, 0].copy(), links)
        return self.convergence.start_at(policy) if self.convergence else Run((policy,), 0.0)

    def _resume(self, run: Run, unfinished: Unfinished | None) -> None:
        horizon = self.request.horizon
        if horizon is not None and len(run.history) >= horizon:
            # Nothing is left to do, so nothing is saved, and a longer run's file stays as it is.
            run, unfinished = (
                Run(run.stages[:horizon], run.history[horizon - 1].error_bound, run.history[:horizon]),
                None,
            )
        self.run, self._unfinished, self.resumed_from = run, unfinished, len(run.history)

    def _status(self) -> str | None:
        if self.convergence:
            return self.convergence.status(self.run)
        return "horizon" if len(self.run.history) == self.request.horizon else None

    def _save(self) -> None:
        if self.checkpoint:
            with self.context.tally.timing("checkpoints"):
                self.checkpoint.save(self.run, self._unfinished)
        self._saved_at = self.context.limits.seconds

    def _save_if_due(self) -> None:
        if self.context.limits.seconds - self._saved_at >= _SAVE_SECONDS:
            self._save()

    def _report(self, settled: int) -> None:
        fraction = self._backup.fraction_after(settled) if self._backup else 0.0
        if self.progress and self.context.limits.seconds - self._reported_at >= _REPORT_SECONDS:
            self._tell(len(self.run.history) + 1, fraction, self._backup.candidates if self._backup else 0)

    def _tell(self, iteration: int, fraction: float, candidates: int) -> None:
        self._reported_at = self.context.limits.seconds
        if self.progress:
            vectors = len(self.run.stages[-1].vectors)
            self.progress(Progress(iteration, fraction, vectors, candidates, self.run.error_bound, self._reported_at))
