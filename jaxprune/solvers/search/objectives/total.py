"""The total reward without a discount or a horizon, such as the chance of reaching a goal or the cost of doing so.

The bounds are about the model whose rows are rescaled to sum to 1 exactly. No sweep proves anything here, so the
search's values only steer it. The lower bound is what a controller earns by its own equations, and the upper bound is
a solution of the graph's decision process that passes a check. Axis letters: N known beliefs, S states, A actions.
"""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from jaxprune.arrays import Floats, Ints
from jaxprune.bellman.beliefs.layout import search_faces
from jaxprune.bellman.beliefs.space import BeliefSpace
from jaxprune.errors import InputError
from jaxprune.formats.saved.stages import stage_arrays, stored_stage
from jaxprune.kernels.search.moves import DOOMED
from jaxprune.model.names import quote
from jaxprune.model.pomdp import POMDP
from jaxprune.model.scale import reward_scale
from jaxprune.policy.faces import FacePolicy
from jaxprune.policy.vectors import best_at_start
from jaxprune.runtime import costs
from jaxprune.runtime.context import Context
from jaxprune.signals import uninterrupted
from jaxprune.solvers.search.lower.controller import face_policies, links_of, nodes_of, on_all_states
from jaxprune.solvers.search.lower.equations import PAIR_SECONDS, by_equations
from jaxprune.solvers.search.lower.vectors import Lower
from jaxprune.solvers.search.objectives.episodes import Episodes
from jaxprune.solvers.search.objectives.objective import EPSILON, Objective, Stages
from jaxprune.solvers.search.upper.graph import NEGLIGIBLE, Upper
from jaxprune.solvers.search.upper.informed import Informed
from jaxprune.solvers.search.upper.process import MARGIN, Explicit, Solved

_FIRST_LEAK, _LEAST_LEAK = 1e-3, 1e-9  # 1 - the discount that steers the lower bound, and breaks ties on free loops
_FINE = 1e-3  # of the value: a gap that is left for want of precision
_EVALUATION_CELLS = 2e9
_INFORMED_CELLS, _INFORMED_SWEEPS = 2e7, 400


class Total(Objective):
    least_progress = 0.005  # the bounds need not meet, and one can creep for ever

    def __init__(self, model: POMDP, context: Context) -> None:
        """Raises `InputError` if the fully observed problem can earn for ever."""
        self.context, self.scale, self._episodes = context, reward_scale(model), Episodes(model)
        self.model, rewards = self._episodes.cut, model.finite_rewards
        self.worst = 0.0 if rewards.min() >= 0 else -math.inf
        self._size = 1.0 if self._episodes.is_chance else math.inf  # of the total of any policy that is allowed
        self.best = 0.0 if rewards.max() <= 0 else self._size
        self._dearest = max(self.scale, -float(rewards.min()))  # a penalty may have to be paid
        self.steps = max(50.0, 2 * math.sqrt(model.num_states))
        self._informed = Informed(self.model, self.least)
        self._policy = self.crude_stages()[0]
        self._low, self._high = self.crude_bounds()
        self._ceiling = np.full(model.num_states, self.best)
        self._proof: dict[str, Any] = {}  # the graph as it was when it last passed the check
        self._value = math.inf  # its value at the start
        self._explicit: Explicit | None = None
        self._evaluated, self._bias = -math.inf, 0.0  # the steering value at the last evaluation, and its error
        self._due = self._risen = 0.0  # the work at which the next one is due, and at the last good rise

    @property
    def least(self) -> float:
        return -1e6 * self._dearest * self.steps

    @property
    def needs_corners(self) -> bool:
        return not self._informed.is_exact_at_corners

    def crude_stages(self) -> Stages:
        model, action = self._episodes.model, int(self._episodes.model.signed_rewards.min(1).argmax())
        values = np.where(self._episodes.ended | (model.signed_rewards[action].min() >= 0), 0.0, -np.inf)
        return (on_all_states(values[None], action, model.num_observations, self._episodes.floor),)

    def crude_bounds(self) -> tuple[float, float]:
        low = best_at_start(self.model, self.crude_stages()[0])[1]
        return low, -math.inf if self._episodes.is_doomed else self.best

    def space(self, faces: Sequence[Ints] | None = None) -> BeliefSpace:
        space = super().space(faces or search_faces(self.model, self.context.limits, hold_start=True))
        if space.layout.apart:
            raise ValueError("the start lies on none of the faces")
        return space

    def lower(self, space: BeliefSpace) -> Lower:
        lower = Lower(space, self.scale, self.worst, 1.0)
        lower.evaluate = lambda *asked: by_equations(space, self._episodes.at_least, lower.discount, *asked)
        lower.steer_by(1 - _FIRST_LEAK)
        return lower

    def upper(self, space: BeliefSpace, stored: Floats | None = None) -> Upper:
        """From the fully observed optimum, lowered by sweeps that each keep it a bound."""
        process, informed, size = self._episodes.revealed, self._informed, self.model.num_states
        space.reserve(informed.bytes)
        stops, slack = np.full(size, self.least), MARGIN * self.scale
        solved = (found[0] for found in process.upper_bounds(stops, np.zeros(size), slack, self.context.advance))
        for corners in solved if stored is None else stored[:1]:
            if not process.violations(corners).any():
                break
        else:
            raise InputError("no bound on the fully observed problem can be proven in float64: give a discount")
        self._corners, values = corners, self._raised(informed.look_ahead(corners))
        for _ in range(int(min(_INFORMED_SWEEPS, _INFORMED_CELLS / informed.cells)) if informed.cells else 0):
            self.context.advance()
            values, before = np.minimum(values, self._raised(informed.sweep(values))), values
            if np.array_equal(values, before):
                break
        upper = Upper(space, values, informed.look_ahead, self.least)
        self._explicit = Explicit(upper, self._episodes.exits, self.scale, self._episodes.given)
        return upper

    def begin(self, lower: Lower, earlier: Stages = ()) -> None:
        lower.add_blind(self.scale / 1000)
        for policy in earlier:
            faces, guess = nodes_of(lower.layout, policy)
            choices, links = lower.layout.choices(faces, policy.actions), links_of(lower.layout, policy, faces, faces)
            lower.add_controller(choices, links, guess, None, self.scale / 1000, 1.0)

    def close(self, lower: Lower, enough: float, seconds: float) -> None:
        lower.close_loops(enough, seconds)

    def iterate(self, upper: Upper, enough: float, seconds: float) -> None:
        assert self._explicit
        self._explicit.solve(enough, partial(self._accept, upper))

    def bounds(self, lower: Lower, upper: Upper) -> tuple[float, float]:
        if not self._proof:
            upper.forget_values()
            self._note(upper, np.zeros(upper.edges.count, np.int8))
        value, work = lower.start_value(), lower.space.work
        gap, rise = self._high - max(self._low, value), value - self._evaluated
        if value != self._evaluated and (work >= self._due or rise > gap / 2):
            self._bias, self._evaluated = abs(self._evaluate(lower) - value), value
            self._due = lower.space.work + 4 * (lower.space.work - work)
            self._risen = work if rise > gap / 100 else self._risen
        # The discount must not hide a better policy, which may take far longer than the one at hand.
        leak, gap = 1 - lower.discount, self._high - self._low
        is_biased = max(8 * self._bias, leak * self.steps * abs(value)) > gap or work > 3 * self._risen + 1
        if (is_biased or self._bias == math.inf) and leak > 2 * _LEAST_LEAK and value > DOOMED:
            lower.steer_by(1 - leak / 10)
            upper.nodes.lows[:] = lower.best_at(upper.nodes.beliefs, upper.nodes.faces)[1]
            self._bias, self._risen = 0.0, lower.space.work
        return self._low, self._high

    def stages(self, lower: Lower) -> Stages:
        return (self._policy,)

    def earned(self, stages: Stages, upper: Upper) -> float:
        return self._low

    def ceiling(self, upper: Upper) -> Floats:
        return self._ceiling

    def certificate(self, upper: Upper) -> dict[str, Any]:
        return self._proof

    def arrays(self, lower: Lower) -> dict[str, Any]:
        return stage_arrays(self._policy, "policy_") | {"steering": np.array(lower.discount)}

    def resume(self, lower: Lower, upper: Upper, arrays: Mapping[str, Any]) -> None:
        policy = stored_stage(arrays, "policy_")
        assert isinstance(policy, FacePolicy)
        self._policy, self._low = policy, self._start_value(policy)
        lower.steer_by(float(arrays["steering"]), again=False)
        self._note(upper, arrays["edge_uses"])

    def recheck(self, upper: Upper, stages: Stages, arrays: Mapping[str, Any]) -> tuple[float, float, Floats]:
        assert self._explicit
        nodes, (policy,) = upper.nodes, stages
        if ((nodes.beliefs > 0) & (nodes.beliefs < NEGLIGIBLE)).any() or (policy.floor > self._episodes.floor).any():
            raise ValueError("a belief is too faint, or a vector too high off its face")
        if (np.abs(nodes.beliefs.sum(1) - 1) > (upper.layout.width + 20) * EPSILON).any():
            raise ValueError("a belief does not sum to 1")
        upper.set_values(nodes.values.copy())
        process = self._explicit.process(self._explicit.tight(), arrays["edge_uses"])
        if process.violations(np.append(nodes.values, upper.action_values.max(0))).any():
            upper.forget_values()  # which leaves the informed bound
        self._note(upper, arrays["edge_uses"])
        true = self._episodes.evaluated(policy, MARGIN * self.scale, self.context)
        nodes_at_start = best_at_start(self.model, policy)[0]
        starts = zip(self.model.starts, true.rows(nodes_at_start), strict=True)
        earned = sum(start.probability * vector[start.states] @ start.weights for start, vector in starts)
        return earned - self.rounding(upper, earned), self._high, self._ceiling

    def rounding(self, upper: Upper, value: float) -> float:
        size = (abs(value) if math.isfinite(value) else 0.0) + max(0.0, float(upper.ceiling.max())) + self.scale
        return MARGIN * size

    def why_stalled(self, upper: Upper) -> str:
        if self._low == -math.inf:
            return "no policy was found that is sure to end its costs and to avoid every forbidden action"
        if self._low < self.least:
            return "the runs last so many millions of steps that the search cannot bound their cost on both sides"
        nodes, model = upper.nodes, self.model
        states = upper.layout.states[nodes.faces, nodes.beliefs.argmax(1)]
        looping = self._episodes.free[:, states].any(0) & (states >= 0) & (nodes.corners < 0)
        if not (gaps := looping * (nodes.values - nodes.lows)).max(initial=0.0) > (self._high - self._low) / 2:
            if self._high - self._low < _FINE * (abs(self._low) + self.scale):
                return "what is left of the gap is too fine for the search"
            return (
                "the search finds neither a better policy nor a closer proof, as when the optimum needs runs of "
                "billions of steps. With a discount or a horizon the bounds can always meet"
            )
        state = states[gaps.argmax()]
        return (
            f"action {quote(model.action_names[self._episodes.free[:, state].argmax()])} in state "
            f"{quote(model.state_names[state])} is on a loop that costs nothing, and the upper bound must allow that "
            "waiting there for ever reveals the state. A small cost for each step, a discount or a horizon removes that"
        )

    def _raised(self, values: Floats) -> Floats:
        """Beyond the rounding of one sweep."""
        matrices = *self.model.transitions, *self.model.likelihoods
        terms = 20 + max(int(np.diff(matrix.starts).max()) for matrix in matrices)
        return values + 4 * terms * EPSILON * (np.abs(values) + max(0.0, values.max()) + self.scale) * (values > DOOMED)

    def _accept(self, upper: Upper, found: Solved) -> bool:
        assert self._explicit
        tight = self._explicit.tight()
        if tight[~found.is_row].any() or found.process.violations(found.values)[tight[found.is_row]].any():
            return False
        self._note(upper, found.uses)
        return True

    def _note(self, upper: Upper, uses: Ints) -> None:
        """Keep values that are proven, if they are the lowest so far."""
        if (value := min(upper.at_start(), upper.informed_at_start())) <= self._value:
            proof = upper.arrays(uses=uses) | {"informed": np.broadcast_to(self._corners, upper.action_values.shape)}
            ceiling = np.where(self._episodes.reached, upper.ceiling + self.rounding(upper, 0.0), np.inf)
            high = -math.inf if value < 2 * self.worst - self.scale else value + self.rounding(upper, value)
            with uninterrupted():
                self._proof, self._value, self._ceiling, self._high = proof, value, ceiling, min(high, self._high)

    def _evaluate(self, lower: Lower) -> float:
        """What the search's controller earns. It becomes the answer if that is the most so far."""
        (steered,) = face_policies(lower, [self._episodes.floor], most_cells=0)
        lower.space.spend(PAIR_SECONDS * sum(block.size for block in steered.blocks) + 50 * costs.CALL)
        policy = self._episodes.evaluated(steered, MARGIN * self.scale, self.context, _EVALUATION_CELLS)
        if (earned := self._start_value(policy)) > self._low:
            with uninterrupted():
                self._policy, self._low = policy, earned
        return earned

    def _start_value(self, policy: FacePolicy) -> float:
        value = best_at_start(self.model, policy)[1]
        largest = max(float(block.max(initial=0.0)) for block in policy.blocks)
        value -= (self.model.num_states + 8) * EPSILON * (abs(value) + 2 * largest)
        return max(value, self.worst, -self._size) if value > -math.inf else value
