"""The decisions of a solve without a horizon: where to start, how finely to prune, and when to stop."""

import math

import numpy as np

from jaxprune.arrays import Floats
from jaxprune.bellman.dynamics import Dynamics
from jaxprune.bellman.exact.backup import Unfinished
from jaxprune.model.scale import RELATIVE_TOLERANCE, backup_size, penalised, reward_scale
from jaxprune.policy.records import Iteration
from jaxprune.policy.vectors import Policy, best_at_start
from jaxprune.pruning.comparison import excess_over
from jaxprune.pruning.penalties.comparison import penalised_excess
from jaxprune.runtime.context import Context
from jaxprune.solvers.exact.pointbased import improve
from jaxprune.solvers.exact.run import Request, Run, finest_epsilon
from jaxprune.solvers.exact.start import starting_policy

_PATIENCE = 8  # backups that may pass without a better bound
_COARSE_SHARE = 0.05  # of the last residual, which an early backup may lose
_NEGLIGIBLE = 1e-8  # of the rewards, or of a value that holds a penalty: a change that may be only rounding


class Convergence:
    """The pruned backup V' of V has an error of at most (contraction * |V' - V| + loss) / (1 - contraction)."""

    def __init__(self, request: Request, dynamics: Dynamics, context: Context) -> None:
        assert request.tolerance is not None
        self.request, self.dynamics, self.context = request, dynamics, context
        self.tolerance = self._asked = request.tolerance  # a default one is widened as the values come to light
        self._scale = reward_scale(request.model)
        self._has_penalties = bool((penalised(request.model) & request.model.allowed).any())
        # From below, the optimum is above every iterate, and only a rise can show distance from it.
        self.from_below = request.accelerate and request.terminal_values is None

    def start_at(self, policy: Policy) -> Run:
        rewards, vectors = self.request.model.signed_rewards, policy.vectors
        # Repeating the action whose worst reward is best needs no penalty that can be avoided.
        worst = min(rewards[~penalised(self.request.model)].min(initial=np.inf), rewards.min(1).max())
        low = min(worst / (1 - self.dynamics.contraction), worst / (1 - self.dynamics.least_contraction))
        short = self.dynamics.value_range()[1] - float(vectors.min(1).max())
        return Run((policy,), float(max(short, float(vectors.max()) - low if low > -math.inf else math.inf)))

    def better_start(self, run: Run) -> Run:
        if self.from_below:
            return self.start_at(starting_policy(self.dynamics, self.context))
        policy = run.stages[-1]
        if np.isfinite(policy.vectors).all(1).any():
            return run
        # Backups may never raise a value of -inf, though the optimum is finite there.
        vectors = np.where(np.isfinite(policy.vectors), policy.vectors, self.dynamics.value_range()[0])
        return self.start_at(Policy(vectors, policy.actions, policy.successors))

    def next_backup(self, run: Run) -> Unfinished:
        epsilon, vectors = self._pruning_epsilon(run), run.stages[-1].vectors
        if self.request.accelerate and run.beliefs is not None and run.residual < math.inf:
            least_gain = max(0.1 * self._budget, 1e-3 * run.residual * min(1.0, 20 * (1 - self.dynamics.contraction)))
            vectors = improve(self.dynamics, vectors, run.beliefs, least_gain, epsilon / 2, self.context)
        return Unfinished([vectors], epsilon)

    def after(self, run: Run, state: Unfinished, seconds: float) -> Run:
        backed, source = state.done[0], state.source[0]
        vectors, contraction = backed.vectors, self.dynamics.contraction
        sides = [(vectors, source, backed.witnesses), (source, vectors, None)][: 2 - self.from_below]
        with self.context.tally.timing("residual"):
            changes = [excess_over(upper, lower, self.context, hints) for upper, lower, hints in sides]
            residual, belief = max(change.bound for change in changes), changes[0].belief
            bound = ((contraction * residual if contraction else 0.0) + backed.loss) / (1 - contraction)
            if self._has_penalties and bound > self.tolerance and self._meets_penalties(vectors):
                # The bound holds their rounding, which must not steer the work on the values that compete.
                nets = [
                    penalised_excess(upper, lower, self._scale, self.context, hints, _NEGLIGIBLE)
                    for upper, lower, hints in sides
                ]
                residual, belief = max(net.competing for net in nets), nets[0].belief
        history = (*run.history, Iteration(len(run.history) + 1, len(vectors), bound, backed.loss, seconds))
        beliefs = np.concatenate([backed.witnesses, [belief, self.request.model.start]])
        return Run(
            (Policy(vectors, backed.actions, backed.successors),),
            bound,
            history,
            source,
            beliefs,
            residual,
            state.epsilon,
        )

    def status(self, run: Run) -> str | None:
        """Why to stop now, if at all."""
        if not run.history:
            return None
        # What the start belief is proven to earn or pay in a step competes, though it looked like a penalty.
        value = abs(best_at_start(self.request.model, run.stages[-1])[1]) - run.error_bound
        meaningful = RELATIVE_TOLERANCE * value if self.request.tolerance_is_default and value < math.inf else 0.0
        self.tolerance = max(self._asked, meaningful * (1 - self.dynamics.contraction) * self._has_penalties)
        if run.error_bound <= self.tolerance:
            return "converged"
        if not self._is_spent(run):
            return None
        # Near a discount of 1, rounding alone may exceed the default, which is then a tiny share of the value.
        if run.error_bound <= meaningful and self.request.epsilon <= finest_epsilon(self.tolerance, self.dynamics):
            self.tolerance = run.error_bound
            return "converged"
        return "epsilon_limit"

    @property
    def _budget(self) -> float:
        """For the residual and the loss together."""
        return self.tolerance * (1 - self.dynamics.contraction)

    @property
    def _finest_epsilon(self) -> float:
        return max(self.request.epsilon, finest_epsilon(self.tolerance, self.dynamics))

    def _meets_penalties(self, vectors: Floats) -> bool:
        return (
            backup_size(self.request.model.signed_rewards, vectors) * (1 - self.dynamics.contraction) > 10 * self._scale
        )

    def _is_spent(self, run: Run) -> bool:
        if run.error_bound == math.inf:
            return False
        # More backups can shrink the residual, but not what pruning and rounding lose in each.
        loss = run.history[-1].loss
        is_mostly_loss = loss > max(self._budget, run.error_bound * (1 - self.dynamics.contraction) / 3)
        if is_mostly_loss and self._is_at_the_floor(run):
            return True
        patience = _PATIENCE
        if self._has_penalties and run.residual > max(self._budget, self.dynamics.steps * self._finest_epsilon):
            # Under a bound that rounding holds up, the values that compete may need this many backups still.
            hidden = math.log(run.error_bound / self.tolerance) / (1 - self.dynamics.contraction)
            patience = max(patience, math.ceil(hidden))
        if run.pruning_epsilon > self._finest_epsilon:
            return self._stalled(run, max(patience, 4 * _PATIENCE))
        spent = is_mostly_loss and run.residual <= _COARSE_SHARE * min(loss, run.pruning_epsilon)
        return spent or self._stalled(run, patience)

    def _is_at_the_floor(self, run: Run) -> bool:
        """Whether nothing changes any more, and the last two backups lost more than their epsilon explains."""
        explained = max(self._budget, self.dynamics.steps * run.pruning_epsilon)
        lost_more = len(run.history) > 1 and min(iteration.loss for iteration in run.history[-2:]) > explained
        return lost_more and run.residual <= _NEGLIGIBLE * self._scale

    def _stalled(self, run: Run, patience: int) -> bool:
        bounds = [iteration.error_bound for iteration in run.history]
        # Even plain value iteration gains the contraction in each backup; half that pace counts as progress.
        pace = (1 + self.dynamics.contraction**patience) / 2
        return len(bounds) > 2 * patience and min(bounds[-patience:]) > pace * min(bounds[-2 * patience : -patience])

    def _pruning_epsilon(self, run: Run) -> float:
        """Far from convergence pruning may be coarse, since only the last backup's loss counts."""
        residual = run.residual if run.history else (1 - self.dynamics.contraction) * run.error_bound
        share = _COARSE_SHARE if self.request.accelerate else 0.0
        return max(
            self._finest_epsilon, share * (residual if residual < math.inf else self._scale) / self.dynamics.steps
        )
