"""The reward of a fixed number of steps, at any discount.

Each step has its own beliefs and vectors, so one pass from the last step to the first makes each bound exact for what
is known (Walraven & Spaan, JAIR 2019). Axis letters: H steps, S states, K terminal vectors.
"""

from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np

from jaxprune.arrays import Floats, Ints, spread
from jaxprune.bellman.beliefs.layout import different, groups, worth
from jaxprune.bellman.beliefs.space import BeliefSpace
from jaxprune.bellman.dynamics import Dynamics
from jaxprune.kernels.ops import NUMPY
from jaxprune.kernels.search.bounds import edge_drops
from jaxprune.model.pomdp import POMDP
from jaxprune.model.scale import penalised, reward_scale
from jaxprune.pruning.penalties.scale import competing_size
from jaxprune.runtime import costs
from jaxprune.runtime.context import Context
from jaxprune.signals import uninterrupted
from jaxprune.solvers.search.fixed_point import shortfall
from jaxprune.solvers.search.lower.controller import face_policies, links_of, nodes_of, on_all_states
from jaxprune.solvers.search.lower.vectors import Lower
from jaxprune.solvers.search.objectives.objective import Objective, Stages, start_value
from jaxprune.solvers.search.upper.graph import Upper
from jaxprune.solvers.search.upper.informed import Informed

_BORROWED = 32  # witnesses, or as many as a step has of its own


class Horizon(Objective):
    def __init__(self, steps: Sequence[Dynamics], terminal: Floats | None, context: Context) -> None:
        """`steps` are first to last, and the best of the `terminal` vectors [K, S] is earned after them."""
        self.models, self.model, self.context = [each.model for each in steps], steps[0].model, context
        self._terminal = terminal = np.zeros((1, self.model.num_states)) if terminal is None else terminal
        self.scale = max(map(reward_scale, set(self.models)))
        finite = terminal[terminal > -np.inf]
        self._has_penalties = bool(terminal.min() < -max(self.scale, competing_size(terminal)))

        @cache
        def extremes(model: POMDP) -> tuple[float, float, float, int]:
            """The least and the greatest reward, and the greatest that one action is sure of, with that action."""
            allowed, sure = model.signed_rewards[model.allowed], model.signed_rewards.min(1)
            return allowed.min(), allowed.max(), sure.max(), int(sure.argmax())

        worst, self.best, sure = float(finite.min(initial=0.0)), float(finite.max(initial=0.0)), terminal[0].min()
        self.worst, self.steps, is_barred = worst, 1.0, len(finite) < terminal.size
        self._crude: list[tuple[float, int, float]] = []  # last step first: a sure value, its action, and the floor
        for dynamics in reversed(steps):
            rates, (low, high, reward, action) = (
                {dynamics.contraction, dynamics.least_contraction},
                extremes(dynamics.model),
            )
            worst, self.best = low + min(rate * worst for rate in rates), high + max(rate * self.best for rate in rates)
            sure = reward + min(rate * sure if rate else 0.0 for rate in rates)
            self.worst, self.steps = min(self.worst, worst), 1 + dynamics.contraction * self.steps
            is_barred = is_barred or not dynamics.model.allowed.all()
            self._crude.append((sure, action, -np.inf if is_barred else worst))
        self._stale = np.zeros(len(steps) + 1, bool)  # whose beliefs have not yet seen the next corners fall
        self._informed = {model: Informed(model, self.least) for model in set(self.models)}

    @property
    def needs_corners(self) -> bool:
        return not all(informed.is_exact_at_corners for informed in self._informed.values())

    def crude_stages(self) -> Stages:
        """In each step, the action whose worst reward is best."""
        shape, count = (1, self.model.num_states), self.model.num_observations
        return tuple(on_all_states(np.broadcast_to(sure, shape), act, count, floor) for sure, act, floor in self._crude)

    def crude_bounds(self) -> tuple[float, float]:
        return self._range(self._crude[-1][0])

    def space(self, faces: Sequence[Ints] | None = None) -> BeliefSpace:
        space = super().space(faces)
        space.has_penalties |= self._has_penalties or any(penalised(model).any() for model in self._informed)
        return space

    def upper(self, space: BeliefSpace, stored: Floats | None = None) -> Upper:
        space.reserve(sum(informed.bytes for informed in self._informed.values()))
        following = np.maximum(self._terminal, self.least)
        values = [np.tile(following.max(0), (self.model.num_actions, 1))]
        following = following if len(following) <= self.model.num_actions else values[0]
        for model in reversed(self.models):
            self.context.advance()
            values.append(following := self._informed[model].sweep(following))
        upper = Upper(space, np.hstack(values[::-1]), self._look_ahead, self.least)
        upper.terminal = space.layout.on_faces(self._terminal)
        if len(self._terminal) == 1:  # then the informed bound is exact in the last step
            upper.branches[-2 * space.layout.period :] = False
        return upper

    def begin(self, lower: Lower, earlier: Stages = ()) -> None:
        """The terminal vectors, and from them backwards on each face: the crude policy, and a plan for any belief."""
        layout = lower.layout
        self._add_stages(lower, earlier)
        every = np.ones((layout.period, layout.num_actions), bool)
        steps = np.arange(layout.horizon * layout.period).reshape(-1, layout.period)[::-1]
        crude = np.arange(layout.period) * len(self._terminal)  # the node that follows on each face
        for faces, (_, action, _) in zip(steps, self._crude, strict=True):
            choices, first = layout.choices(faces, action), lower.table.count
            links = crude[layout.emission_faces[layout.link_emissions[choices]]]
            lower.add(faces, choices % layout.num_actions, links, lower.follow(choices, links))
            crude = first + np.arange(layout.period)
            choices, links, _ = lower.look_ahead(layout.uniform[faces], faces, every)
            lower.add(faces, choices % layout.num_actions, links, lower.follow(choices, links))
        lower.roots = crude[layout.root_faces]  # the search has already stated what they earn

    def close(self, lower: Lower, enough: float, seconds: float) -> None:
        """Back up at the witness of every active vector. Each step also borrows some from the other steps."""
        lower.prune()
        table, layout = lower.table, lower.layout
        nodes = np.flatnonzero(table.active & layout.acts[table.faces])
        beliefs, (steps, faces) = (
            table.witnesses[nodes].astype(np.float64),
            np.divmod(table.faces[nodes], layout.period),
        )
        pool = np.random.default_rng(table.count).permutation(different(beliefs, faces))
        pool = pool[: max(_BORROWED, len(nodes) // layout.horizon)]
        for own in reversed(groups(steps)):
            step, own = steps[own[0]], np.append(own, pool)
            every = np.ones((len(own), layout.num_actions), bool)
            lower.back_up(beliefs[own], step * layout.period + faces[own], every, enough / self.steps)

    def iterate(self, upper: Upper, enough: float = 0.0, seconds: float = 0.0) -> None:
        nodes, edges, layout, size = upper.nodes, upper.edges, upper.layout, self.model.num_states
        drops = upper.drops()
        for own in reversed(groups(nodes.faces // layout.period)):
            rows, offsets = spread(nodes.counts[own].ravel())
            numbers = nodes.firsts[own].ravel()[rows] + offsets
            upper.space.spend(2 * costs.EDGE * len(numbers))
            parts = edge_drops(NUMPY, drops, edges.terms.take(numbers, axis=0), edges.weights.take(numbers, axis=0))
            sums = np.bincount(rows, parts, len(own) * layout.num_actions).reshape(len(own), -1)
            step = int(nodes.faces[own[0]]) // layout.period
            on_corners = upper.on_corners[step * layout.period : (step + 1) * layout.period]
            faces, ceiling = nodes.faces[own] % layout.period, upper.ceiling[step * size : (step + 1) * size]
            with uninterrupted():
                if self._stale[step]:
                    nodes.bases[own] = worth(nodes.beliefs[own], faces, on_corners[:, 1:])
                nodes.actions[own] = np.minimum(nodes.bases[own] - sums, nodes.caps[own])
                nodes.values[own] = np.minimum(nodes.values[own], np.maximum(nodes.actions[own].max(1), self.least))
                known, self._stale[step] = own[nodes.corners[own] >= 0], False
                if (nodes.values[known] < upper.ceiling[nodes.corners[known]]).any():
                    np.minimum.at(upper.ceiling, nodes.corners[known], nodes.values[known])
                    on_corners[:, :1] = layout.on_faces(ceiling[None])
                    nodes.tops[own] = worth(nodes.beliefs[own], faces, on_corners[:, :1])[:, 0]
                    if step:
                        ahead = layout.on_faces(self._informed[self.models[step - 1]].look_ahead(ceiling))
                        upper.on_corners[(step - 1) * layout.period : step * layout.period, 1:] = ahead
                        self._stale[step - 1] = True
            drops[own] = nodes.tops[own] - nodes.values[own]

    def stages(self, lower: Lower) -> Stages:
        terminal = on_all_states(self._terminal, 0, 0, -np.inf)
        return tuple(face_policies(lower, [floor for _, _, floor in self._crude[::-1]], terminal)[::-1])

    def recheck(self, upper: Upper, stages: Stages, arrays: Mapping[str, Any]) -> tuple[float, float, Floats]:
        """Both bounds are computed again, from the last step to the first."""
        if len(stages) != len(self.models):
            raise ValueError(f"it has {len(stages)} stages for {len(self.models)} steps")
        if any((stage.floor > floor).any() for stage, (_, _, floor) in zip(stages, self._crude, strict=True)):
            raise ValueError("the policy's vectors are too high off their faces")
        upper.forget_values()
        self.iterate(upper)
        layout, lower = upper.layout, self.lower(upper.space)
        low = start_value(layout, *nodes_of(layout, stages[-1]))
        drop = self._add_stages(lower, stages, abs(low) + 2 * max(0.0, float(upper.ceiling.max()), self.best))
        low -= min(drop, 1e300) * layout.root_weights.sum()
        return *self.widened(upper, low, upper.at_start()), upper.ceiling

    def _extremes(self) -> tuple[float, float]:
        (least, most), finite = super()._extremes(), self._terminal[self._terminal > -np.inf]
        return float(finite.min(initial=least)), float(finite.max(initial=most))

    def _add_stages(self, lower: Lower, stages: Stages, size: float = 0.0) -> float:
        """Add the terminal vectors, and the true ones of `stages`. Returns their `shortfall` at that `size`, in all."""
        layout, first, drop = lower.layout, 0, 0.0
        following: Ints | int = len(self._terminal)
        faces, numbers = np.divmod(np.arange(layout.period * len(self._terminal)), len(self._terminal))
        lower.make_room(len(faces) + 2 * layout.num_faces + sum(len(stage.actions) for stage in stages))
        lower.add(faces + layout.horizon * layout.period, numbers, 0, layout.on_faces(self._terminal)[faces, numbers])
        for done, stage in enumerate(stages):
            faces, claimed = nodes_of(layout, stage, layout.horizon - 1 - done)
            links = first + links_of(layout, stage, faces, following)
            vectors, first = lower.follow(layout.choices(faces, stage.actions), links), lower.table.count
            lower.add(following := faces, stage.actions, links, vectors)
            drop += shortfall(claimed, vectors, size)
        return drop

    def _look_ahead(self, ceiling: Floats) -> Floats:
        """[A, (H + 1) * S] from the corners' values [(H + 1) * S]. At the end, every action leaves them as they are."""
        steps = ceiling.reshape(len(self.models) + 1, -1)
        ahead = [self._informed[model].look_ahead(after) for model, after in zip(self.models, steps[1:], strict=True)]
        return np.hstack([*ahead, np.tile(steps[-1], (self.model.num_actions, 1))])
