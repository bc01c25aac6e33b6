"""The search itself: rounds of work on either bound, which are both proven whenever it stops."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jaxprune.arrays import Floats
from jaxprune.model.dynamics import Dynamics
from jaxprune.model.scale import penalised, reward_scale
from jaxprune.policy.faces import FacePolicy
from jaxprune.policy.vectors import Policy
from jaxprune.pruning.context import Context
from jaxprune.signals import uninterrupted
from jaxprune.solvers.search import certificate
from jaxprune.solvers.search.controller import add_policy, crude_policy, face_policy
from jaxprune.solvers.search.dives import back_up_along, dive
from jaxprune.solvers.search.frontier import Frontier
from jaxprune.solvers.search.informed import Informed
from jaxprune.solvers.search.launcher import Launcher
from jaxprune.solvers.search.layout import Layout, search_faces
from jaxprune.solvers.search.lower import Lower
from jaxprune.solvers.search.tables import Full
from jaxprune.solvers.search.upper import Upper

_HISTORY = 400


class Search:
    """`lower` and `upper` enclose the optimum at the start. Only `step` and `run` look at the limits."""

    def __init__(self, dynamics: Dynamics, context: Context, stored: Mapping[str, Any] | None = None) -> None:
        self.dynamics, self.context, self.model = dynamics, context, dynamics.model
        self.rounds, self._earlier = 0, 0.0
        self._seed: Policy | None = None
        self._scale, self._rng = reward_scale(self.model), np.random.default_rng(0)
        self.lower, self.upper = certificate.crude_bounds(dynamics)
        self.history: list[tuple[float, float, float]] = []
        self._frontier: Frontier | None = None
        self._spent, self._rates, self._full = dict.fromkeys("DUL", 0.0), dict.fromkeys("DUL", math.inf), set()
        self._last_gain = 0.0
        self._turns = dict.fromkeys("DUL", 0)
        if stored is not None and "states" in stored:
            certificate.check_version(stored)
            upper = certificate.restore_upper(dynamics, stored, Context())  # which has no limits
            self._frontier = Frontier(upper, certificate.restore_lower(upper.launcher, dynamics, stored))
            upper.launcher.context = upper.informed.context = context
        if stored is not None:
            self.history = [tuple(row) for row in stored["history"].tolist()]
            self._earlier, self.lower, self.upper = self.history[-1]
            self.rounds = int(stored["rounds"])

    @property
    def gap(self) -> float:
        return 0.0 if self.upper == self.lower else self.upper - self.lower

    @property
    def num_vectors(self) -> int:
        return 1 if self._frontier is None else int(self._frontier.lower.table.active.sum())

    @property
    def num_beliefs(self) -> int:
        return 0 if self._frontier is None else self._frontier.upper.nodes.count

    @property
    def ceiling(self) -> Floats:
        """[S] at least the optimum in each state."""
        if self._frontier is None:
            return np.full(self.model.num_states, self.dynamics.value_range()[1])
        return self._frontier.upper.ceiling

    def seed(self, policy: Policy) -> None:
        """Have the next step evaluate a closed controller, and keep what it earns."""
        self._seed = policy if policy.successors is not None else None

    def run(self, tolerance: float, after_step: Callable[[], None] = lambda: None) -> bool:
        """Whether the bounds came within `tolerance`, before steps ceased to help."""
        while self.gap > tolerance:
            helps = self.step(tolerance)
            after_step()
            if not helps:
                break
        return self.gap <= tolerance

    def step(self, tolerance: float) -> bool:
        """One round. Returns whether more can help."""
        if self._frontier is None:
            self._begin(tolerance)
            return True
        frontier = self._frontier
        launcher, lower, upper = frontier.upper.launcher, frontier.lower, frontier.upper
        gap = min(self.gap, self._scale / (1 - self.dynamics.contraction))
        if self._seed is not None:
            add_policy(lower, self._seed, gap * 1e-3)
            self._seed = None
        size = max(abs(self.upper), self._scale)
        if gap * (1 - self.dynamics.contraction) < 1e-5 * size:
            lower.precision = upper.precision = np.float64
        launcher.choose_backend()
        kind, before, work = self._next_kind(), self.gap, launcher.work
        try:
            if kind == "D":
                self._dive(gap, tolerance)
            elif kind == "L":
                lower.close_loops(gap * 0.01, 0.02 + work * 0.05)
            else:
                if not len(upper.roots):
                    frontier.plant()
                per_node = (self._spent["U"] + 1e-3) / (upper.nodes.count + 16)
                count = int(max(1, min(16 + 0.08 * upper.nodes.count, 0.3 / per_node)))
                frontier.grow(count, tolerance / 2)
                upper.spread_gains(gap * 0.02, (launcher.work - work) * 0.5)
        except Full:
            self._full.add(kind)
            if len(self._full) == 3:
                raise
        self._record()
        spent = launcher.work - work
        self._spent[kind] += spent
        self._turns[kind] += 1
        rate = (before - self.gap) / spent if before < math.inf else math.inf
        self._rates[kind] = rate if self._rates[kind] == math.inf else (self._rates[kind] + rate) / 2
        if before - self.gap > self._margin(self.upper) or (before == math.inf and self.gap < math.inf):
            self._last_gain = launcher.work
        return self.gap > 4 * self._margin(self.upper) and launcher.work < 4 * self._last_gain + 30

    def policy(self) -> FacePolicy:
        """A closed controller that earns `lower`, as does acting on its best vector."""
        return (
            crude_policy(self.dynamics) if self._frontier is None else face_policy(self._frontier.lower, self.dynamics)
        )

    def error_bound(self) -> float:
        """The most that the vectors of `policy` lie below the optimum, at any belief."""
        return certificate.bound_everywhere(self.policy(), self.ceiling)

    def arrays(self) -> dict[str, Any]:
        """All that a later search needs to go on, and `recheck` to prove the bounds."""
        history = np.array(self.history or [(0.0, self.lower, self.upper)])
        found = {"version": np.array(1), "rounds": np.array(self.rounds), "history": history}
        if self._frontier is not None:
            found |= certificate.upper_arrays(self._frontier.upper) | certificate.lower_arrays(self._frontier.lower)
        return found

    def certificate(self) -> dict[str, Any]:
        """The part of `arrays` that, with the policy, proves the bounds."""
        return {name: array for name, array in self.arrays().items() if "vector" not in name}

    def visited(self, count: int) -> tuple[Floats, Floats]:
        """At most `count` beliefs [n, S] that the search's policies reach, and their discounted weights [n]."""
        if self._frontier is None:
            return self.model.start[None], np.ones(1)
        lower, layout = self._frontier.lower, self._frontier.layout
        roots = self._rng.choice(len(layout.root_faces), 16, p=layout.root_weights / layout.root_weights.sum())
        visits = dive(
            lower,
            self._frontier.upper.caps,
            layout.root_beliefs[roots],
            layout.root_faces[roots],
            -(-count // 16),
            -math.inf,
            self._rng,
        )
        beliefs, faces, _ = map(np.concatenate, zip(*visits, strict=True))
        weights = np.concatenate(
            [np.full(len(visit.faces), self.model.discount**step) for step, visit in enumerate(visits)]
        )
        full = np.zeros((len(faces), self.model.num_states + 1))
        full[np.arange(len(faces))[:, None], layout.states[faces]] = beliefs
        full[faces == len(layout.faces), :-1] = self.model.start
        return full[:count, :-1], weights[:count]

    def _begin(self, tolerance: float) -> None:
        dynamics, context = self.dynamics, self.context
        layout = Layout(self.model, search_faces(self.model, context.limits), context.limits)
        launcher, informed = Launcher(layout, context), Informed(dynamics, context)
        cells = sum(len(moves.values) for moves in self.model.transitions)
        values = informed.bound(max(2e7, 400 * cells), 1e-6)
        upper, lower = Upper(launcher, informed, values, dynamics.contraction), Lower(launcher, dynamics)
        lower.add_blind(1e-3 * self._scale / (1 - dynamics.contraction))
        lower.at_start()
        self._frontier = Frontier(upper, lower)
        self._record()

    def _next_kind(self) -> str:
        total = sum(self._spent.values())
        kinds = [kind for kind in "DUL" if kind not in self._full]
        for kind in kinds:
            if self._spent[kind] <= total * (0.03 if kind == "L" else 0.15):
                return kind
        return max(kinds, key=self._rates.get)

    def _dive(self, gap: float, tolerance: float) -> None:
        frontier, rng = self._frontier, self._rng
        lower, upper, layout = frontier.lower, frontier.upper, frontier.layout
        lanes = int(min(64, 8 * 1.2 ** min(self._turns["D"], 50)))
        lower.rare = 0.03 / layout.spans.sights * min(1.0, gap / self._scale * 10) * (not penalised(self.model).any())
        roots = rng.choice(len(layout.root_faces), lanes, p=layout.root_weights / layout.root_weights.sum())
        beliefs, faces = layout.root_beliefs[roots], layout.root_faces[roots]
        weights = frontier.occupancy.sum(1)
        if weights.any():
            own = rng.choice(len(weights), int(lanes * 0.5), p=weights / weights.sum())
            beliefs[: len(own)], faces[: len(own)] = upper.nodes.beliefs[own], upper.nodes.faces[own]
        depth = int(min(2 / (1 - self.dynamics.contraction) + 1, 30 * 1.3 ** min(self._turns["D"], 50)))
        visits = dive(lower, upper.caps, beliefs, faces, depth, gap * 0.1, rng)
        least = gap * (1 - self.dynamics.contraction) * 0.1
        back_up_along(lower, visits, 32, least)
        lower.back_up(
            layout.root_beliefs, layout.root_faces, np.ones((len(layout.root_faces), layout.num_actions), bool), 0.0
        )

    def _margin(self, value: float) -> float:
        return certificate.rounding(self.dynamics, self._frontier.upper, value)

    def _record(self) -> None:
        lower, upper = self._frontier.lower, self._frontier.upper
        low, high = certificate.proven_bounds(self.dynamics, upper, lower.at_start(), upper.at_start())
        with uninterrupted():
            self.lower, self.upper, self.rounds = max(self.lower, low), min(self.upper, high), self.rounds + 1
            self.history.append((self._earlier + self.context.limits.seconds, self.lower, self.upper))
            if len(self.history) > _HISTORY:
                del self.history[1:-1:2]
