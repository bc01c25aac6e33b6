"""Running a policy one step at a time."""

from typing import Any

from jaxprune.arrays import Floats
from jaxprune.errors import InputError
from jaxprune.model.pomdp import POMDP
from jaxprune.policy.plan import Runnable, make_plan
from jaxprune.policy.vectors import Policy, as_beliefs


class Agent:
    """Runs a policy from `belief`, by default the start belief: `act`, `observe`, `act`, and so on.

    It tracks its belief and takes the action of the best vector there. With `graph`, it follows the policy's
    successors instead. With a horizon it steps down through the stages until `steps_to_go` is 0.
    """

    _belief: Floats
    _steps: int
    _node: int | None

    def __init__(self, model: POMDP, policy: Runnable, belief: Any = None, *, graph: bool = False) -> None:
        self._model, self._plan, self._graph = model, make_plan(model, policy, graph), graph
        self.reset(belief)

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
        return int(self._stage().actions[self._node])

    def observe(self, observation: str | int, *, action: str | int | None = None) -> None:
        """Take in what followed the action. Give `action` when the one taken was not the one that `act` chose.

        An unknown or impossible observation raises `InputError` and leaves the agent as it was.
        """
        stage, chosen = self._stage(), self.act()
        taken = chosen if action is None else self._model.action_index(action)
        observed = self._model.observation_index(observation)
        self._belief = self._model.update(self._belief, taken, observed)
        self._steps += 1
        # The graph has links only for its own action, so after any other the belief picks the node.
        if self._graph and taken == chosen and stage.successors is not None and self.steps_to_go != 0:
            self._node = int(stage.successors[self._node][observed])
        else:
            self._node = self._best_node()

    def reset(self, belief: Any = None) -> None:
        """Begin a new episode at `belief`, by default the start belief."""
        beliefs, single = as_beliefs(self._model, belief)
        if not single:
            raise InputError(f"an agent starts from one belief, but was given a batch of {len(beliefs)}")
        self._belief, self._steps = beliefs[0].copy(), 0
        self._node = self._best_node()

    def __repr__(self) -> str:
        action = "finished" if self._node is None else f"action={self.action_name!r}, node={self._node}"
        return f"Agent({action}, steps_to_go={self.steps_to_go})"

    def _best_node(self) -> int | None:
        return None if self.steps_to_go == 0 else int((self._stage().vectors @ self._belief).argmax())

    def _stage(self) -> Policy:
        if self.steps_to_go == 0:
            raise InputError(f"the horizon of {self._plan.horizon} steps has ended; reset() begins a new episode")
        return self._plan.at(self._steps)
