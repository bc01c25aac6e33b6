"""The answer of a solve."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from jaxprune.arrays import Floats, Ints, as_count
from jaxprune.errors import InputError
from jaxprune.model.pomdp import POMDP
from jaxprune.policy.controller import start_value
from jaxprune.policy.faces import best_of
from jaxprune.policy.records import Bounds, Iteration
from jaxprune.policy.vectors import Policy, as_beliefs, look_ahead
from jaxprune.pruning.stats import Stats


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """A value function, its policy, and a proven bound on its error.

    A `belief` is probabilities [S], a batch [n, S], a state's name or {state: probability}; None is the start belief.
    With a horizon, `steps_to_go` picks an earlier stage than the last. For a cost model every value is a cost.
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

    @cached_property
    def policy_value(self) -> float:
        """The exact value at the start belief of following the policy graph from its start node."""
        if self.horizon is not None:
            return self.value()  # each vector of a stage is the exact value of the tree below it
        return self.model.sign * start_value(self.model, self.policy) + 0.0

    def value(self, belief: Any = None, *, steps_to_go: int | None = None) -> Any:
        """The value at one belief as a float, or at a batch as an array [n]."""
        beliefs, single = as_beliefs(self.model, belief)
        _, values = best_of(self.stages[self._stage(steps_to_go)], beliefs)
        return self._reported(values, single)

    def action(self, belief: Any = None, *, steps_to_go: int | None = None) -> Any:
        """The index of the best action at one belief as an int, or at a batch as an array [n]."""
        beliefs, single = as_beliefs(self.model, belief)
        stage = self.stages[self._stage(steps_to_go)]
        actions = stage.actions[best_of(stage, beliefs)[0]]
        return int(actions[0]) if single else actions

    def action_name(self, belief: Any = None, *, steps_to_go: int | None = None) -> Any:
        """The name of the best action at one belief, or a list of names for a batch."""
        action, names = self.action(belief, steps_to_go=steps_to_go), self.model.action_names
        return names[action] if isinstance(action, int) else [names[index] for index in action]

    def action_values(self, belief: Any = None, *, steps_to_go: int | None = None) -> dict[str, Any]:
        """By action name, the value of taking that action now and acting on the solution afterwards."""
        beliefs, single = as_beliefs(self.model, belief)
        stage = self._stage(steps_to_go)
        if self.horizon is None or self.iterations == 0:
            following = self.vectors
        elif stage > 0:
            following = self.stages[stage - 1].vectors
        else:
            following = np.zeros((1, self.model.num_states)) if self.terminal_values is None else self.terminal_values
        values = look_ahead(self.model_at(steps_to_go), following, beliefs)
        return {name: self._reported(values[:, action], single) for action, name in enumerate(self.model.action_names)}

    def __repr__(self) -> str:
        return (
            f"Solution(status={self.status!r}, {'cost' if self.model.cost else 'value'}={self.value():.6g}, "
            f"error_bound={self.error_bound:.3g}, vectors={len(self.actions)}, iterations={self.iterations})"
        )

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
