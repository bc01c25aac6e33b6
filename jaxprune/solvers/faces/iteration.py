"""Value iteration to a horizon, on the faces of the simplex that the start belief can reach."""

from collections.abc import Callable

import numpy as np

from jaxprune.bellman.dynamics import Dynamics
from jaxprune.policy.faces import FacePolicy
from jaxprune.runtime.context import Context
from jaxprune.solvers.exact.backup import Unfinished
from jaxprune.solvers.exact.run import Request, Run
from jaxprune.solvers.exact.value_iteration import ValueIteration
from jaxprune.solvers.faces.backups import FaceBackups, bound_everywhere, ceiling_after


class FaceIteration(ValueIteration):
    """What pruning loses bounds the error on the faces. Off them, only the fully observed values do."""

    solved_by = "faces"

    def __init__(self, request: Request, dynamics: list[Dynamics], context: Context) -> None:
        super().__init__(request, dynamics, context)
        terminal = request.terminal_values
        self._backups = FaceBackups(dynamics, context, terminal, request.algorithm)
        self._ceiling = np.zeros(request.model.num_states) if terminal is None else terminal.max(0)  # [S]
        self._errors_on_faces = [0.0]  # after each number of backups

    def resume(self, run: Run, unfinished: Unfinished | None) -> None:
        super().resume(run, unfinished)
        for backups, iteration in enumerate(self.run.history):
            self._account(self.dynamics_after(backups), iteration.loss)

    def step(self, on_pruned: Callable[[], None]) -> None:
        self.context.limits.check()
        last, began = self.run.stages[-1], self.context.limits.seconds
        dynamics = self.dynamics_after(len(self.run.history))
        stage, loss = self._backups.step(dynamics, last if isinstance(last, FacePolicy) else None, self.request.epsilon)
        self._account(dynamics, loss)
        bound = bound_everywhere(stage, self._ceiling, self._errors_on_faces[-1])
        self.run = self.extended(stage, bound, loss, self.context.limits.seconds - began)

    def work_after(self, settled: int) -> tuple[float, int]:
        return min(self._backups.fraction, 0.999), self._backups.candidates

    def error_at_start(self) -> float:
        return self._errors_on_faces[len(self.run.history)]

    def _account(self, dynamics: Dynamics, loss: float) -> None:
        self._ceiling = ceiling_after(dynamics, self._ceiling)
        self._errors_on_faces.append(dynamics.contraction * self._errors_on_faces[-1] + loss)
