"""The search itself: rounds of work on either bound, which are both proven whenever it stops."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from jaxprune.arrays import Floats
from jaxprune.bellman.dynamics import Dynamics
from jaxprune.errors import InputError
from jaxprune.policy.faces import FacePolicy
from jaxprune.policy.solution import Solution
from jaxprune.policy.vectors import Policy
from jaxprune.runtime.context import Context
from jaxprune.signals import uninterrupted
from jaxprune.solvers.search import stored as storage
from jaxprune.solvers.search.lower.controller import add_policy
from jaxprune.solvers.search.objectives.discounted import FIRST_PRECISION, Discounted
from jaxprune.solvers.search.objectives.horizon import Horizon
from jaxprune.solvers.search.objectives.objective import Objective, Stages
from jaxprune.solvers.search.rounds import Rounds

_HISTORY = 400
_STAGE_BYTES = 4000  # at least


def objective_of(
    dynamics: Dynamics | Sequence[Dynamics], context: Context, horizon: int | None, terminal: Floats | None
) -> Objective:
    """A list has the steps of the `horizon`, first to last, and the `terminal` vectors [K, S] follow it."""
    if horizon is None:
        assert isinstance(dynamics, Dynamics)
        if dynamics.model.discount < 1:
            return Discounted(dynamics, context)
        from jaxprune.solvers.search.objectives.total import Total  # which needs SciPy

        return Total(dynamics.model, context)
    if horizon * _STAGE_BYTES > context.limits.memory_limit:
        raise InputError(f"the search keeps a stage for every step, and {horizon:,} stages do not fit in the memory")
    return Horizon([dynamics] * horizon if isinstance(dynamics, Dynamics) else dynamics, terminal, context)


class Search:
    """`lower` and `upper` enclose the optimum at the start. Only `step` looks at the limits."""

    def __init__(
        self,
        dynamics: Dynamics | Sequence[Dynamics],
        context: Context,
        stored: Mapping[str, Any] | None = None,
        horizon: int | None = None,
        terminal: Floats | None = None,
    ) -> None:
        """`stored` are the `arrays` of an earlier search of the same model. The rest is as for `objective_of`."""
        self.objective = objective = objective_of(dynamics, context, horizon, terminal)
        self.context, self.model = context, objective.model
        self.lower, self.upper = objective.crude_bounds()
        self.rounds, self._earlier_seconds = 0, 0.0
        self.history: list[tuple[float, float, float]] = []  # seconds, lower, upper
        self._seed: Policy | None = None
        self._earlier: Solution | None = None
        self._rounds: Rounds | None = None
        if stored is None:
            return
        storage.check_version(stored)
        self.rounds, self.history = int(stored["rounds"]), list(map(tuple, stored["history"].tolist()))
        self._earlier_seconds, self.lower, self.upper = self.history[-1]
        if storage.has_begun(stored):
            objective.context = Context()  # no limit may leave it half restored
            upper = storage.restore_upper(objective, stored)
            lower = storage.restore_lower(objective.lower(upper.space), stored)
            objective.resume(lower, upper, stored)
            upper.space.context = objective.context = context
            self._rounds = Rounds(upper, lower, objective)

    @property
    def gap(self) -> float:
        """Zero too if both bounds are -inf, when every plan meets a forbidden action."""
        return 0.0 if self.upper == self.lower else self.upper - self.lower

    @property
    def num_vectors(self) -> int:
        return int(self._rounds.lower.table.active.sum()) if self._rounds else 1

    @property
    def num_beliefs(self) -> int:
        return self._rounds.upper.nodes.count if self._rounds else 0

    @property
    def ceiling(self) -> Floats:
        """[S] at least the optimum in each state."""
        rounds, objective = self._rounds, self.objective
        return objective.ceiling(rounds.upper) if rounds else np.full(self.model.num_states, objective.best)

    @property
    def why_stalled(self) -> str:
        """The cause, if it is known and is not the memory, once more rounds cannot help."""
        rounds = self._rounds
        return self.objective.why_stalled(rounds.upper) if rounds and not rounds.schedule.is_cramped else ""

    def begin_from(self, solution: Solution) -> None:
        """Have the first step take over what fits of another solve's policy and beliefs. No value of theirs counts."""
        self._earlier = solution

    def seed(self, policy: Policy) -> None:
        """Have a coming step evaluate a closed controller, and keep what it earns."""
        self._seed = policy if policy.successors is not None else None

    def step(self, tolerance: float) -> bool:
        """One round. Returns whether more can help."""
        if (rounds := self._rounds) is None:
            self._record(self._begin())
            return True
        if self._seed is not None:
            seed, self._seed = self._seed, None
            add_policy(rounds.lower, seed, FIRST_PRECISION * min(self.gap, self.objective.scale * self.objective.steps))
        (lower, upper), proven = rounds.values, self.upper
        task, work = rounds.run(gap := max(upper - lower, self.gap if self.gap < np.inf else 0.0), tolerance)
        risen = rounds.values[0]
        self._record(rounds)
        gain = sum(high - low for low, high in [(lower, risen), (self.upper, proven)] if high > low)
        rounding = self.objective.rounding(rounds.upper, self.upper)
        rounds.schedule.note(task, work, gain if gain > rounding else 0.0, min(gap, -self.objective.least))
        return self.gap > 4 * rounding and not rounds.schedule.is_stalled

    def stages(self) -> Stages:
        """A closed controller, or one stage for each step of a horizon, that earns `lower`."""
        return self.objective.stages(self._rounds.lower) if self._rounds else self.objective.crude_stages()

    def policy(self) -> FacePolicy:
        return self.stages()[-1]

    def earned_by(self, stages: Stages) -> float:
        """What `stages()` are proven to earn. After a stop inside a round, that can be more than `lower`."""
        return max(self.lower, self.objective.earned(stages, self._rounds.upper)) if self._rounds else self.lower

    def certificate(self) -> dict[str, Any]:
        """What, with the policy, proves the bounds."""
        history = np.array(self.history or [(0.0, self.lower, self.upper)])
        version = 1 if isinstance(self.objective, Discounted) else storage.VERSION
        found = {"version": np.array(version), "rounds": np.array(self.rounds), "history": history}
        return found | (self.objective.certificate(self._rounds.upper) if self._rounds else {})

    def arrays(self) -> dict[str, Any]:
        """The certificate, and all else that a later search needs to go on."""
        if (rounds := self._rounds) is None:
            return self.certificate()
        return self.certificate() | storage.lower_arrays(rounds.lower) | self.objective.arrays(rounds.lower)

    def _begin(self) -> Rounds:
        objective, earlier = self.objective, self._earlier
        if earlier and earlier.certificate and storage.has_begun(earlier.certificate):
            with suppress(InputError, IndexError, ValueError):  # it has other faces, or another horizon
                self._rounds = self._warm_rounds(earlier)
        if self._rounds is None:
            upper = objective.upper(space := objective.space())
            objective.begin(lower := objective.lower(space))
            lower.at_start()
            self._rounds = Rounds(upper, lower, objective)
            if earlier and earlier.horizon is None and not objective.models:
                self.seed(earlier.policy)
        return self._rounds

    def _warm_rounds(self, earlier: Solution) -> Rounds:
        assert earlier.certificate
        objective, stages = self.objective, tuple(stage for stage in earlier.stages if isinstance(stage, FacePolicy))
        if (earlier.horizon or 0) != len(objective.models):
            raise ValueError("another horizon")
        upper = storage.restore_upper(objective, earlier.certificate, afresh=True)
        upper.fit()
        upper.roots = upper.roots[:0]
        objective.begin(lower := objective.lower(upper.space), stages)
        lower.witness(upper.nodes.beliefs, upper.nodes.faces, upper.nodes.lows)
        lower.at_start()
        rounds = Rounds(upper, lower, objective)
        rounds.warm_up()
        return rounds

    def _record(self, rounds: Rounds) -> None:
        lower, upper = self.objective.bounds(rounds.lower, rounds.upper)
        with uninterrupted():
            self.lower, self.upper, self.rounds = max(self.lower, lower), min(self.upper, upper), self.rounds + 1
            self.history.append((self._earlier_seconds + self.context.limits.seconds, self.lower, self.upper))
            if len(self.history) > _HISTORY:
                del self.history[1:-1:2]
