"""A discounted reward without end. The backup is a contraction, so one sweep proves each bound."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from jaxprune.arrays import Floats, Ints
from jaxprune.bellman.beliefs.layout import search_faces
from jaxprune.bellman.beliefs.space import BeliefSpace
from jaxprune.bellman.dynamics import Dynamics
from jaxprune.model.scale import reward_scale
from jaxprune.runtime.context import Context
from jaxprune.solvers.search.fixed_point import ABOVE, Sweeps, fixed_point, overshoot, shortfall
from jaxprune.solvers.search.lower.controller import face_policies, links_of, nodes_of, on_all_states
from jaxprune.solvers.search.lower.equations import at_least, by_equations
from jaxprune.solvers.search.lower.vectors import Lower
from jaxprune.solvers.search.objectives.objective import Objective, Stages, start_value
from jaxprune.solvers.search.upper.graph import Upper
from jaxprune.solvers.search.upper.informed import Informed
from jaxprune.solvers.search.upper.supports import bounds_by_support

FIRST_PRECISION = 1e-3  # of the largest value, for the first vectors
_PRECISION = 1e-7  # and for the informed bound
_UNSETTLED = 1e4  # times that: sweeps that end further off give way to policy iteration
_SLOW = 0.998  # a contraction at which they do so in the graph too, since its corners fall only once a round
_CHAIN_CELLS = 2e6  # of a controller that is then solved for
_CALL_CELLS = 3000  # what a sweep costs for each action, however small the model
_WORK, _SWEEPS = 2e7, 400  # the informed bound gets whichever is more


class Discounted(Objective):
    def __init__(self, dynamics: Dynamics, context: Context) -> None:
        self.model, self.context, self._dynamics = dynamics.model, context, dynamics
        self.contraction, self.steps = dynamics.contraction, 1 / (1 - dynamics.contraction)
        self.scale, (self.worst, self.best) = reward_scale(self.model), dynamics.value_range()
        self._floor = self.worst if self.model.allowed.all() else -np.inf
        least = self.model.signed_rewards.min(1)
        self._sure = np.minimum(least * self.steps, least / (1 - dynamics.least_contraction))  # by repeating an action
        self._informed = Informed(self.model, self.least)
        self._explicit: Any = None

    @property
    def needs_corners(self) -> bool:
        return not self._informed.is_exact_at_corners

    def crude_stages(self) -> Stages:
        """Repeat the action whose worst reward is best."""
        model, action = self.model, int(self._sure.argmax())
        values = np.full((1, model.num_states), self._sure[action])
        return (on_all_states(values, action, model.num_observations, self._floor),)

    def space(self, faces: Sequence[Ints] | None = None) -> BeliefSpace:
        return super().space(faces or search_faces(self.model, self.context.limits, self.contraction > _SLOW))

    def lower(self, space: BeliefSpace) -> Lower:
        lower, model = super().lower(space), self.model
        cells = sum(len(matrix.values) for matrix in (*model.transitions, *model.likelihoods)) / model.allowed.size

        def evaluate(choices: Ints, *asked: Any) -> Floats:
            if len(choices) * space.layout.width * cells > _CHAIN_CELLS:
                return lower.by_sweeps(choices, *asked)
            return by_equations(space, partial(at_least, model), model.discount, choices, *asked)

        if self.contraction > _SLOW and not space.layout.apart:
            lower.evaluate = evaluate
        return lower

    def upper(self, space: BeliefSpace, stored: Floats | None = None) -> Upper:
        space.reserve(self._informed.bytes)
        if stored is None:
            values = self._informed_bound()
        else:
            values = stored + overshoot(stored, self._informed.sweep(stored), ABOVE) * self.steps
        upper, allowed = Upper(space, values, self._informed.look_ahead, self.least), self.model.allowed
        if not allowed.all() and any((allowed[:, own] != allowed[:, own[:1]]).any() for own in space.layout.faces):
            enough = _PRECISION * self.scale * self.steps
            upper.by_support = bounds_by_support(
                self.model, values, self.least, self.contraction, enough, self.context.advance
            )
        return upper

    def begin(self, lower: Lower, earlier: Stages = ()) -> None:
        lower.add_blind(enough := FIRST_PRECISION * self.scale * self.steps, self._sure)
        for policy in earlier:
            faces, guess = nodes_of(lower.layout, policy)
            choices, links = lower.layout.choices(faces, policy.actions), links_of(lower.layout, policy, faces, faces)
            lower.add_controller(choices, links, guess, None, enough / 100, 1.0)

    def close(self, lower: Lower, enough: float, seconds: float) -> None:
        lower.close_loops(enough, seconds)

    def iterate(self, upper: Upper, enough: float, seconds: float) -> None:
        if self.contraction > _SLOW and not upper.layout.apart and len(upper.roots):
            self._solve(upper, enough)
        upper.iterate(self.contraction, enough, seconds)

    def stages(self, lower: Lower) -> Stages:
        return tuple(face_policies(lower, [self._floor]))

    def recheck(self, upper: Upper, stages: Stages, arrays: Mapping[str, Any]) -> tuple[float, float, Floats]:
        """Move all the values of each bound by the most that one sweep shows them to be wrong, repeated for ever."""
        space, layout, values, (policy,) = upper.space, upper.layout, upper.nodes.values, stages
        lift = overshoot(values, upper.sweeps(upper.graph(), values, 1)[1], ABOVE) * self.steps
        if (policy.floor > self._floor).any():
            raise ValueError("the policy's vectors are too high off their faces")
        faces, vectors = nodes_of(layout, policy)
        space.expect(2 * space.follow_seconds(len(faces)))
        links = links_of(layout, policy, faces, faces)
        after = space.evaluate(layout.choices(faces, policy.actions), links, vectors, 2)[0]
        low, mass = start_value(layout, faces, vectors), float(layout.root_weights.sum())
        low -= min(shortfall(vectors, after, abs(low) + 2 * max(0.0, self.best)) * self.steps, 1e300) * mass
        high = upper.at_start() + lift * mass
        return *self.widened(upper, low, high), upper.ceiling + lift

    def _solve(self, upper: Upper, enough: float) -> None:
        """Policy iteration on the known beliefs and the corners together, proven by one sweep."""
        from jaxprune.solvers.search.upper.process import Explicit

        if self._explicit is None or self._explicit.upper is not upper:
            self._explicit = Explicit(upper, self._exits, self.scale, None)
        before = upper.nodes.values.copy()

        def proven(_: Any) -> bool:
            values, after = upper.nodes.values, np.minimum(upper.uncapped_values(), upper.nodes.caps).max(1)
            upper.set_values(np.minimum(before, values + overshoot(values, after, ABOVE) * self.steps))
            return True

        self._explicit.solve(enough, proven)

    @cached_property
    def _exits(self) -> Floats:
        """[A, S] what the discount takes of each step."""
        pairs = zip(self.model.transitions, self.model.likelihoods, strict=True)
        return 1 - self.model.discount * np.array([moves.dot(seen.row_sums()) for moves, seen in pairs])

    def _revealed_optimum(self, guess: Floats) -> Floats:
        """About the values [S] of the fully observed problem."""
        from jaxprune.bellman.decisions import Process

        process, stops = Process.of(self.model, self.scale, self._exits), np.full(len(guess), self.least)
        return next(process.upper_bounds(stops, guess, 1e-12 * self.scale, self.context.advance), (guess,))[0]

    def _informed_bound(self) -> Floats:
        """[A, S], as close as a fixed amount of work allows, or some hundred sweeps of a large model."""
        model, informed, enough = self.model, self._informed, _PRECISION * self.scale * self.steps

        def repeated(sweep: Callable[[Floats], Floats]) -> Sweeps:
            def sweeps(values: Floats, count: int) -> tuple[Floats, Floats]:
                for _ in range(count):
                    self.context.advance()
                    before, values = values, sweep(values)
                return before, values

            return sweeps

        overhead = _CALL_CELLS * model.num_actions
        cells = sum(len(moves.values) for moves in model.transitions) + overhead
        work, revealed = max(_WORK, _SWEEPS * cells) / 2, repeated(lambda values: informed.look_ahead(values).max(0))
        corners = fixed_point(revealed, np.zeros(model.num_states), ABOVE, self.contraction, enough, work / cells)
        if np.abs(revealed(corners, 1)[1] - corners).max() * self.steps > _UNSETTLED * enough:
            corners = np.minimum(
                corners, fixed_point(revealed, self._revealed_optimum(corners), ABOVE, self.contraction, enough, 12)
            )
        values = informed.look_ahead(np.minimum(corners, self.best))
        if not informed.cells or (most := work / (informed.cells + overhead)) < 2:
            return values
        return np.minimum(values, fixed_point(repeated(informed.sweep), values, ABOVE, self.contraction, enough, most))
