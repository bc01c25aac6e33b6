"""The decisions of a solve without a horizon: where to start, how finely to prune, and when to stop."""

import numpy as np

from jaxprune.model.dynamics import Dynamics
from jaxprune.policy.records import Iteration
from jaxprune.policy.vectors import Policy
from jaxprune.pruning.comparison import excess_over
from jaxprune.pruning.context import Context
from jaxprune.solvers.exact.backup import Backed, Unfinished
from jaxprune.solvers.exact.pointbased import blind_policy, improve
from jaxprune.solvers.exact.run import Request, Run

_PATIENCE = 8  # backups that may pass without a better bound
_COARSE_SHARE = 0.05  # of the last residual, which an early backup may lose


def finest_epsilon(tolerance: float, dynamics: Dynamics) -> float:
    """What one pruning step may lose if a backup's steps together are to use half the tolerance."""
    return tolerance * (1 - dynamics.contraction) / 2 / dynamics.steps


class Convergence:
    """The pruned backup V' of V has an error of at most (contraction * |V' - V| + loss) / (1 - contraction)."""

    def __init__(self, request: Request, dynamics: Dynamics, context: Context) -> None:
        assert request.tolerance is not None
        self.request, self.dynamics, self.context, self.tolerance = request, dynamics, context, request.tolerance
        self.budget = self.tolerance * (1 - dynamics.contraction)  # for the residual and the loss together
        self._finest_epsilon = max(request.epsilon, finest_epsilon(self.tolerance, dynamics))
        # From below, the optimum is above every iterate, and only a rise can show distance from it.
        self.from_below = request.accelerate and request.terminal_values is None

    def start_at(self, policy: Policy) -> Run:
        low, high = self.dynamics.value_range()
        return Run((policy,), max(high - float(policy.vectors.min(1).max()), float(policy.vectors.max()) - low))

    def better_start(self, run: Run) -> Run:
        return self.start_at(blind_policy(self.dynamics, self.context)) if self.from_below else run

    def next_backup(self, run: Run) -> Unfinished:
        epsilon, vectors = self._pruning_epsilon(run), run.stages[-1].vectors
        if self.request.accelerate and run.beliefs is not None:
            settled = max(0.1 * self.budget, 1e-3 * run.residual, self.dynamics.rounding(vectors))
            vectors = improve(self.dynamics, vectors, run.beliefs, settled, epsilon / 2, self.context)
        return Unfinished(vectors, epsilon)

    def after(self, run: Run, state: Unfinished, backed: Backed, seconds: float) -> Run:
        vectors, contraction = backed.policy.vectors, self.dynamics.contraction
        with self.context.tally.timing("residual"):
            rise = excess_over(vectors, state.source, self.context, backed.witnesses)
            residual = (
                rise.bound
                if self.from_below
                else max(rise.bound, excess_over(state.source, vectors, self.context).bound)
            )
        bound = (contraction * residual + backed.loss) / (1 - contraction)
        history = (*run.history, Iteration(len(run.history) + 1, len(vectors), bound, backed.loss, seconds))
        beliefs = np.concatenate([backed.witnesses, [rise.belief, self.request.model.start]])
        return Run((backed.policy,), bound, history, state.source, beliefs, residual, state.epsilon)

    def status(self, run: Run) -> str | None:
        """Why to stop now, if at all."""
        if not run.history:
            return None
        if run.error_bound <= self.tolerance:
            return "converged"
        if run.pruning_epsilon > self._finest_epsilon:
            return "epsilon_limit" if self._stalled(run, 4 * _PATIENCE) else None
        # More backups can shrink the residual, but not what pruning loses in each.
        loss = run.history[-1].loss
        spent = loss > self.budget and run.residual <= _COARSE_SHARE * min(loss, run.pruning_epsilon)
        return "epsilon_limit" if spent or self._stalled(run, _PATIENCE) else None

    def _stalled(self, run: Run, patience: int) -> bool:
        bounds = [iteration.error_bound for iteration in run.history]
        # Even plain value iteration gains the contraction in each backup; half that pace counts as progress.
        pace = (1 + self.dynamics.contraction**patience) / 2
        return len(bounds) > 2 * patience and min(bounds[-patience:]) > pace * min(bounds[-2 * patience : -patience])

    def _pruning_epsilon(self, run: Run) -> float:
        """Far from convergence pruning may be coarse, since only the last backup's loss counts."""
        residual = run.residual if run.history else (1 - self.dynamics.contraction) * run.error_bound
        share = _COARSE_SHARE if self.request.accelerate else 0.0
        return max(self._finest_epsilon, share * residual / self.dynamics.steps)
