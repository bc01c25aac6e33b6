"""Running a policy one step at a time."""

import warnings
from typing import Any

import numpy as np

from jaxprune.arrays import Floats, as_count
from jaxprune.errors import InputError, JaxpruneWarning
from jaxprune.policy.running.beliefs import keeping_states
from jaxprune.policy.running.forms import ask
from jaxprune.policy.running.plan import Models, Plan, Runnable, make_plans
from jaxprune.policy.running.sampling import Sampler
from jaxprune.policy.vectors import Policy, as_beliefs


class Agent:
    """Runs a policy from `belief`, by default the start belief: `act`, `observe`, `act`, and so on.

    It tracks its belief and takes the action of the best vector there. With `graph`, it follows the policy's
    successors instead. With a horizon it steps down through the stages until `steps_to_go` is 0. A controller, a
    mixture and a solution with neither a discount nor a horizon are always followed, with random draws from `seed`.
    `visible` is what the model's fully observed variables show.
    """

    _plan: Plan
    _belief: Floats
    _steps: int
    _node: int | None
    _choice: int | None  # drawn by `act`
    _is_guessing: bool  # which of several visible starts this is

    def __init__(
        self,
        model: Models,
        policy: Runnable,
        belief: Any = None,
        *,
        graph: bool = False,
        visible: str | int | None = None,
        seed: int = 0,
    ) -> None:
        self._plans, self._weights = make_plans(model, policy, bool(graph))
        self._model, self._sampler = self._plans[0].models[0], Sampler(as_count(seed, "seed", least=0))
        self.reset(belief, visible=visible)

    @property
    def belief(self) -> Floats:
        """[S] the probability of each state, given everything observed."""
        return self._belief.copy()

    @property
    def node(self) -> int | None:
        """The number of the vector that decides now, or None once the horizon has ended."""
        return self._node

    @property
    def steps_to_go(self) -> int | None:
        """How many actions are left, or None without a horizon."""
        return None if self._plan.horizon is None else self._plan.horizon - self._steps

    @property
    def action_name(self) -> str:
        """The name of the action that `act` returns."""
        return self._model.action_names[self.act()]

    def act(self) -> int:
        """The index of the action to take now. It stays the same until `observe` is called."""
        if self._is_guessing:
            warnings.warn(
                "the agent acts for the likeliest start, since it was not told what the fully observed variables "
                "show: pass `visible` to it, or to reset()",
                JaxpruneWarning,
                stacklevel=2,
            )
        return self._action()

    def observe(self, observation: str | int, *, action: str | int | None = None) -> None:
        """Take in what followed the action. Give `action` when the one taken was not the one that `act` chose.

        An unknown or impossible observation raises `InputError` and leaves the agent as it was.
        """
        stage, chosen, drawn = self._stage(), self._action(), self._plan.drawn
        taken = chosen if action is None else self._model.action_index(action)
        observed = self._model.observation_index(observation)
        self._belief = keeping_states(self._plan.model_at(self._steps).update(self._belief, taken, observed))
        self._steps += 1
        # The graph has links only for its own action and start, so after any other the belief picks the node.
        follows = ((taken == chosen and not self._is_guessing) or not self._plan.has_values) and self.steps_to_go != 0
        if follows and drawn is not None:
            self._node = int(self._sampler.targets(drawn, np.array([self._choice]), np.array([observed]))[0])
        elif follows and self._plan.follows and stage.successors is not None:
            self._node = int(stage.successors[self._node][observed])
        else:
            self._node = self._best_node(self._belief)
        self._choice, self._is_guessing = None, False

    def reset(self, belief: Any = None, *, visible: str | int | None = None) -> None:
        """Begin a new episode at `belief`, by default the start belief, given that `visible` is seen.

        A mixture draws its policy anew.
        """
        model, (beliefs, single) = self._model, as_beliefs(self._model, belief)
        if not single:
            raise InputError(f"an agent starts from one belief, but was given a batch of {len(beliefs)}")
        first = beliefs[0].copy()
        if visible is not None:
            if model.visible is None:
                raise InputError(f"visible is {visible!r}, but the model has no fully observed variables")
            first *= model.visible == model.visible_index(visible)
            if not first.any():
                raise InputError(f"visible is {visible!r}, which is impossible at the start: its probability is 0")
            first /= first.sum()
        self._plan = self._plans[self._sampler.components(self._weights, 1)[0]]
        needs_start = self._plan.has_values or not self._plan.follows
        self._is_guessing = belief is None and visible is None and len(model.starts) > 1 and needs_start
        self._belief, self._steps, self._choice = first, 0, None
        self._node = self._best_node(model.starts[0].belief(model.num_states) if self._is_guessing else first)

    def __repr__(self) -> str:
        names = self._model.action_names
        action = "finished" if self._node is None else f"action={names[self._action()]!r}, node={self._node}"
        return f"Agent({action}, steps_to_go={self.steps_to_go})"

    def _action(self) -> int:
        stage, drawn = self._stage(), self._plan.drawn
        if (rule := self._plan.rule) is not None:
            if self._choice is None:
                model = self._plan.model_at(self._steps)
                belief = model.starts[0].belief(model.num_states) if self._is_guessing else self._belief
                self._choice = int(ask(rule, model, belief[None], self._steps)[0])
            return self._choice
        if drawn is None:
            return int(stage.actions[self._node])
        if self._choice is None:
            self._choice = int(self._sampler.choices(drawn, np.array([self._node]))[0])
        return int(drawn.choices.columns[self._choice])

    def _best_node(self, belief: Floats) -> int | None:
        return None if self.steps_to_go == 0 else int(self._stage().best(belief[None])[0][0])

    def _stage(self) -> Policy:
        if self.steps_to_go == 0:
            raise InputError(f"the horizon of {self._plan.horizon} steps has ended; reset() begins a new episode")
        return self._plan.at(self._steps)
