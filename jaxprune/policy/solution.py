"""The answer of a solve."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from jaxprune.arrays import Floats, Ints, as_count
from jaxprune.errors import InputError
from jaxprune.model.pomdp import POMDP
from jaxprune.policy.controller import start_value_range
from jaxprune.policy.lines import action_changes, line_ends
from jaxprune.policy.records import Bounds, Iteration
from jaxprune.policy.vectors import Policy, as_beliefs, best_at_start, look_ahead
from jaxprune.runtime.stats import Stats

_EVALUATED_ENTRIES = 20_000  # vectors times states, of a graph from the search


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """A value function, its policy, and a proven bound on its error.

    A `belief` is probabilities [S], a batch [n, S], a state's name or {state: probability}; None is the start belief.
    With a horizon, `steps_to_go` picks an earlier stage than the last. For a cost model every value is a cost.
    If the agent can tell several starts apart, the value at None is their average, and the action the likeliest's.
    """

    model: POMDP
    # With a horizon, stages[k] has k + 1 steps to go and its successors number stages[k - 1] (the terminal vectors
    # for k = 0). Without one there is a single stage, a closed controller.
    stages: tuple[Policy, ...]
    horizon: int | None  # as asked for; a limit may have stopped the solve at `iterations` steps
    epsilon: float
    tolerance: float | None
    error_bound: float
    iterations: int
    status: str
    stats: Stats
    history: tuple[Iteration, ...]
    seconds: float
    advice: str = ""  # what to try next, unless the status is `horizon` or `converged`
    resumed_from: int | None = None
    terminal_values: Floats | None = None  # [L, S] in reward sign, what stages[0] links to; None is the zero vector
    # These enclose the optimum at the start belief. When left out, they follow from `error_bound`.
    lower_bound: float = math.nan
    upper_bound: float = math.nan
    bounds_history: tuple[Bounds, ...] = ()
    scope: str = "all"
    algorithm: str = "incremental"
    solved_by: str = "exact"  # backups on the whole simplex; or on its reachable "faces"; or the "search"
    stage_models: tuple[POMDP, ...] = ()  # if the model changes with time, the one that each stage acts in
    certificate: dict[str, np.ndarray] | None = None  # after a search, what `verify` needs to prove the bounds again

    def __post_init__(self) -> None:
        if math.isnan(self.lower_bound) or math.isnan(self.upper_bound):
            value = self.value()
            vars(self).update(lower_bound=value - self.error_bound, upper_bound=value + self.error_bound)

    @property
    def about_start(self) -> bool:
        """Whether the run was about the start belief, so that the two bounds say more than `error_bound`."""
        return self.solved_by != "exact"

    def model_at(self, steps_to_go: int | None = None) -> POMDP:
        """The model of the step with so many steps to go; by default, of the first step that the solution covers."""
        stage = self._stage(steps_to_go)
        return self.stage_models[stage] if self.stage_models else self.model

    @property
    def policy(self) -> Policy:
        """The closed controller, or with a horizon the stage that has the most steps to go."""
        return self.stages[-1]

    @property
    def vectors(self) -> Floats:
        """[K, S] in reward sign: the best one at a belief has the largest dot product."""
        return self.policy.vectors

    @property
    def actions(self) -> Ints:
        """[K] the index of each vector's action."""
        return self.policy.actions

    @property
    def policy_value(self) -> float:
        """The value at the start belief of following the policy graph: the worse end of `policy_value_range`."""
        return self.policy_value_range[self.model.cost]

    @cached_property
    def policy_value_range(self) -> tuple[float, float]:
        """Proven bounds on `policy_value`. They are equal, unless the graph is too large to evaluate quickly."""
        if self.horizon is not None:
            return self.value(), self.value()  # each vector of a stage is the exact value of the tree below it
        if self.solved_by == "search" and len(self.actions) * self.model.num_states > _EVALUATED_ENTRIES:
            return self.lower_bound, self.upper_bound  # the search has proven that its graph earns its bound
        return as_reported(self.model, *start_value_range(self.model, self.policy))

    @cached_property
    def node_beliefs(self) -> Floats:
        """[K, S] the average belief in each node of the controller; zeros for a node that is never reached."""
        if self.horizon is not None:
            raise InputError("node_beliefs needs a solution without a horizon, whose policy is a closed controller")
        from jaxprune.policy.occupancy import typical_beliefs

        return typical_beliefs(self.model, self.policy)

    def value(self, belief: Any = None, *, steps_to_go: int | None = None) -> Any:
        """The value at one belief as a float, or at a batch as an array [n]."""
        stage = self.stages[self._stage(steps_to_go)]
        if belief is None:
            return self.model.sign * best_at_start(self.model, stage)[1] + 0.0
        beliefs, single = as_beliefs(self.model, belief)
        return self._reported(stage.best(beliefs)[1], single)

    def action(self, belief: Any = None, *, steps_to_go: int | None = None) -> Any:
        """The index of the best action at one belief as an int, or at a batch as an array [n]."""
        beliefs, single = self._deciding_beliefs(belief)
        stage = self.stages[self._stage(steps_to_go)]
        actions = stage.actions[stage.best(beliefs)[0]]
        return int(actions[0]) if single else actions

    def action_name(self, belief: Any = None, *, steps_to_go: int | None = None) -> Any:
        """The name of the best action at one belief, or a list of names for a batch."""
        action, names = self.action(belief, steps_to_go=steps_to_go), self.model.action_names
        return names[action] if isinstance(action, int) else [names[index] for index in action]

    def action_values(self, belief: Any = None, *, steps_to_go: int | None = None) -> dict[str, Any]:
        """By action name, the value of taking that action now and acting on the solution afterwards."""
        beliefs, single = self._deciding_beliefs(belief)
        stage = self._stage(steps_to_go)
        following: Policy | Floats
        if self.horizon is None or self.iterations == 0:
            following = self.policy
        elif stage > 0:
            following = self.stages[stage - 1]
        else:
            following = np.zeros((1, self.model.num_states)) if self.terminal_values is None else self.terminal_values
        values = look_ahead(self.model_at(steps_to_go), following, beliefs)
        return {name: self._reported(values[:, action], single) for action, name in enumerate(self.model.action_names)}

    def thresholds(self, between: Any, steps_to_go: int | None = None) -> list[tuple[float, str]]:
        """Along the line `between` two states or beliefs: each share of the second from which another action is best.

        The first share is 0. Only plans that are allowed on the whole line count, so the list may be empty.
        """
        shares, actions = action_changes(self.stages[self._stage(steps_to_go)], line_ends(self.model, between))
        return [(float(share), self.model.action_names[action]) for share, action in zip(shares, actions, strict=True)]

    def __repr__(self) -> str:
        bounds = f"lower_bound={self.lower_bound:.6g}, upper_bound={self.upper_bound:.6g}"
        proven = bounds if self.about_start else f"error_bound={self.error_bound:.3g}"
        of_horizon = f" of {self.horizon}" if self.iterations < (self.horizon or 0) else ""
        return (
            f"Solution(status={self.status!r}, {'cost' if self.model.cost else 'value'}={self.value():.6g}, "
            f"{proven}, vectors={len(self.actions)}, iterations={self.iterations}{of_horizon})"
        )

    def _deciding_beliefs(self, belief: Any) -> tuple[Floats, bool]:
        if belief is None:
            return self.model.starts[0].belief(self.model.num_states)[None], True
        return as_beliefs(self.model, belief)

    def _stage(self, steps_to_go: int | None) -> int:
        if steps_to_go is None:
            return len(self.stages) - 1
        if self.horizon is None:
            raise InputError("steps_to_go needs a solution with a horizon; this one is the same at every step")
        if as_count(steps_to_go, "steps_to_go") > self.iterations:
            raise InputError(f"steps_to_go is {steps_to_go}, but the solution covers {self.iterations} steps")
        return steps_to_go - 1

    def _reported(self, values: Floats, single: bool) -> Any:
        values = self.model.sign * values + 0.0  # adding zero turns a cost of -0.0 into 0.0
        return float(values[0]) if single else values


def as_reported(model: POMDP, lower: float, upper: float) -> tuple[float, float]:
    """Bounds in reward sign, as the bounds that users see."""
    return (0.0 - float(upper), 0.0 - float(lower)) if model.cost else (float(lower), float(upper))
