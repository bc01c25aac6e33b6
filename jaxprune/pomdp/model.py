"""A POMDP: validated arrays with names."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxprune.arrays import Floats, as_floats
from jaxprune.pomdp.transitions import Transitions


class POMDP:
    """A finite POMDP from transitions [A, S, S'], observations [A, S', Z] and rewards [A, S]."""

    def __init__(
        self,
        transitions: Any,
        observations: Any,
        rewards: Any,
        discount: float,
        start: Any = None,
        cost: bool = False,
        *,
        state_names: Sequence[str] | None = None,
        action_names: Sequence[str] | None = None,
        observation_names: Sequence[str] | None = None,
        normalize: bool = False,
    ) -> None:
        self.transitions = tuple(
            t if isinstance(t, Transitions) else Transitions.from_dense(as_floats(t, "transitions", "state next-state"))
            for t in transitions
        )
        self.observations = as_floats(observations, "observations", "action state observation")
        self.rewards = as_floats(rewards, "rewards", "action state")  # costs when `cost` is set
        self.num_actions, self.num_states, self.num_observations = self.observations.shape
        self.discount, self.cost = float(discount), bool(cost)
        uniform = np.full(self.num_states, 1 / self.num_states)
        self.start = uniform if start is None else as_floats(start, "start", "state")
        self.state_names = tuple(state_names or map(str, range(self.num_states)))
        self.action_names = tuple(action_names or map(str, range(self.num_actions)))
        self.observation_names = tuple(observation_names or map(str, range(self.num_observations)))

    @property
    def sign(self) -> float:
        """Turns a value in reward sign into the number that users see."""
        return -1.0 if self.cost else 1.0

    @property
    def gains(self) -> Floats:
        """Rewards [A, S] to maximise: costs are negated."""
        return self.sign * self.rewards
