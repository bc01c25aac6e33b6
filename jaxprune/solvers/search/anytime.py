"""The search itself: rounds of work on either bound, which are both proven whenever it stops."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxprune.arrays import Floats
from jaxprune.bellman.beliefs.layout import Layout, search_faces
from jaxprune.bellman.beliefs.space import BeliefSpace
from jaxprune.bellman.dynamics import Dynamics
from jaxprune.policy.faces import FacePolicy
from jaxprune.policy.vectors import Policy, best_at_start
from jaxprune.runtime.context import Context
from jaxprune.signals import uninterrupted
from jaxprune.solvers.search import certificate
from jaxprune.solvers.search import stored as storage
from jaxprune.solvers.search.lower.controller import add_policy, crude_policy, face_policy
from jaxprune.solvers.search.lower.vectors import Lower
from jaxprune.solvers.search.rounds import Rounds
from jaxprune.solvers.search.upper.graph import Upper
from jaxprune.solvers.search.upper.informed import Informed

_HISTORY = 400
_FIRST_PRECISION = 1e-3  # of the largest value, for the first vectors


class Search:
    """`lower` and `upper` enclose the optimum at the start. Only `step` looks at the limits."""

    def __init__(self, dynamics: Dynamics, context: Context, stored: Mapping[str, Any] | None = None) -> None:
        """`stored` are the `arrays` of an earlier search of the same model."""
        self.dynamics, self.context, self.model = dynamics, context, dynamics.model
        self.lower, self.upper = certificate.crude_bounds(dynamics)
        self.rounds, self._earlier_seconds = 0, 0.0
        self.history: list[tuple[float, float, float]] = []  # seconds, lower, upper
        self._seed: Policy | None = None
        self._rounds: Rounds | None = None
        if stored is None:
            return
        storage.check_version(stored)
        self.rounds, self.history = int(stored["rounds"]), list(map(tuple, stored["history"].tolist()))
        self._earlier_seconds, self.lower, self.upper = self.history[-1]
        if storage.has_begun(stored):
            upper = storage.restore_upper(dynamics, stored, Context())  # no limit may leave it half restored
            lower = storage.restore_lower(upper.space, dynamics, stored)
            upper.space.context = upper.informed.context = context
            self._rounds = Rounds(upper, lower, dynamics)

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
        return self._rounds.upper.ceiling if self._rounds else certificate.crude_ceiling(self.dynamics)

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
            add_policy(rounds.lower, seed, _FIRST_PRECISION * min(self.gap, rounds.upper.informed.value_scale))
        lower, upper = self.lower, self.upper
        task, work = rounds.run(self.gap, tolerance)
        self._record(rounds)
        gain = sum(high - low for low, high in [(lower, self.lower), (self.upper, upper)] if high > low)
        rounding = certificate.rounding(self.dynamics, rounds.upper, self.upper)
        rounds.schedule.note(task, work, gain if gain > rounding else 0.0)
        return self.gap > 4 * rounding and not rounds.schedule.is_stalled

    def policy(self) -> FacePolicy:
        """A closed controller that earns `lower`, as does acting on its best vector."""
        return face_policy(self._rounds.lower, self.dynamics) if self._rounds else crude_policy(self.dynamics)

    def earned_by(self, policy: FacePolicy) -> float:
        """What `policy()` is proven to earn. After a stop inside a round, that can be more than `lower`."""
        if self._rounds is None:
            return self.lower
        value = best_at_start(self.model, policy)[1]
        return max(self.lower, certificate.proven_bounds(self.dynamics, self._rounds.upper, value, self.upper)[0])

    def certificate(self) -> dict[str, Any]:
        """What, with the policy, proves the bounds."""
        history = np.array(self.history or [(0.0, self.lower, self.upper)])
        found = {"version": np.array(storage.VERSION), "rounds": np.array(self.rounds), "history": history}
        return found | (storage.upper_arrays(self._rounds.upper) if self._rounds else {})

    def arrays(self) -> dict[str, Any]:
        """The certificate, and all else that a later search needs to go on."""
        return self.certificate() | (storage.lower_arrays(self._rounds.lower) if self._rounds else {})

    def _begin(self) -> Rounds:
        dynamics, context = self.dynamics, self.context
        space = BeliefSpace(Layout(self.model, search_faces(self.model, context.limits), context.limits), context)
        informed, lower = Informed(dynamics, context), Lower(space, dynamics)
        upper = Upper(space, informed, informed.bound(), dynamics.contraction)
        lower.add_blind(_FIRST_PRECISION * informed.value_scale)
        lower.at_start()
        self._rounds = Rounds(upper, lower, dynamics)
        return self._rounds

    def _record(self, rounds: Rounds) -> None:
        values = rounds.lower.at_start(), rounds.upper.at_start()
        lower, upper = certificate.proven_bounds(self.dynamics, rounds.upper, *values)
        with uninterrupted():
            self.lower, self.upper, self.rounds = max(self.lower, lower), min(self.upper, upper), self.rounds + 1
            self.history.append((self._earlier_seconds + self.context.limits.seconds, self.lower, self.upper))
            if len(self.history) > _HISTORY:
                del self.history[1:-1:2]
