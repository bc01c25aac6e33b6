"""A POMDP: validated arrays with names."""

import copy
import math
from collections.abc import Sequence
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from jaxprune.arrays import Floats, Ints, Mask, as_floats, frozen
from jaxprune.errors import InputError
from jaxprune.model.arguments import Arguments
from jaxprune.model.beliefs import Start, as_beliefs, as_visible, split_start, unrevealing
from jaxprune.model.beliefs import is_single as is_single
from jaxprune.model.goals import as_states, probability_of
from jaxprune.model.labels import by_name
from jaxprune.model.names import index_of, quote
from jaxprune.model.probabilities import Checker, rescaled
from jaxprune.model.sparse import ByAction, SparseMatrix

_AS_GOOD_AS_FORBIDDEN = -1e290


class POMDP:
    """A finite POMDP from transitions [A, S, S'], observations [A, S', Z] and rewards [A, S] or [A, S, S'].

    Each may be a list or a dict with an item for each action: an array, a SciPy sparse matrix or a pandas object,
    which is matched by its labels. One matrix of observations serves every action, and None means that the state is
    seen. With `cost=True` the rewards are costs to minimise. `start` is a belief or a state's name, and uniform by
    default. `allowed` [A, S] forbids actions, as a reward of -inf does; their rows of transitions may then be zero.
    `visible` [S] is a part of the state that the agent knows at the start and that every observation reveals.

    A row of probabilities within 1e-5 of summing to 1 is used as given and any other is refused, unless
    `normalize=True` rescales them all. The model keeps read-only copies, of the non-zero probabilities only.
    """

    terminal_rewards: Floats | None = None  # [S] from a POMDPX file: the default terminal values under a horizon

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
        allowed: Any = None,
        visible: Any = None,
    ) -> None:
        if not isinstance(cost, bool | np.bool_ | int):
            raise InputError(f"cost must be True or False, but is {cost!r}")
        self.discount, self.cost = as_discount(discount), bool(cost)
        names = {"state": state_names, "action": action_names, "observation": observation_names}
        given = Arguments(transitions, observations, rewards, start, allowed, names)
        self.state_names, self.num_states = given.state_names, len(given.state_names)
        self.action_names, self.num_actions = given.action_names, len(given.action_names)
        self.observation_names, self.num_observations = given.observation_names, len(given.observation_names)

        check = Checker(self.action_names, self.state_names, self.observation_names)
        self.transitions = self._by_action(given.transitions, "transitions", check, normalize)
        self.likelihoods = self._by_action(given.likelihoods, "observations", check, normalize)
        allowed = given.allowed()
        rewards = self._expected(given.rewards(allowed, -self.sign * np.inf), allowed)
        self.rewards: Floats = frozen(self._without_overflow(rewards))  # costs when `cost` is set
        self.allowed: Mask = frozen(np.isfinite(self.rewards))
        check.sums("transitions", self.transitions, lambda action: ~self.allowed[action])
        check.sums("observations", self.likelihoods, self._never_reached)
        if (stuck := ~self.allowed.any(axis=0)).any():
            raise InputError(f"every action is forbidden in state {quote(self.state_names[stuck.argmax()])}")
        self.start = check.start(self._as_start(start), normalize)

        fully_observed = observations is None and visible is None
        self.visible, self.visible_names = as_visible(self.state_names if fully_observed else visible, self.state_names)
        self._check_visible()

    def __repr__(self) -> str:
        return (
            f"POMDP(states={self.num_states}, actions={self.num_actions}, observations={self.num_observations}, "
            f"discount={self.discount}{', cost=True' if self.cost else ''})"
        )

    @property
    def sign(self) -> float:
        """Turns a value in reward sign into the number that users see."""
        return -1.0 if self.cost else 1.0

    @property
    def signed_rewards(self) -> Floats:
        """Rewards [A, S] to maximise: costs are negated, and a forbidden action has -inf."""
        return frozen(-self.rewards) if self.cost else self.rewards

    @property
    def finite_rewards(self) -> Floats:
        """`signed_rewards` with 0 for a forbidden action, which is safe to multiply by a probability of 0."""
        return self.signed_rewards if self.allowed.all() else np.where(self.allowed, self.signed_rewards, 0.0)

    gains, finite_gains = signed_rewards, finite_rewards  # their earlier names

    @cached_property
    def observations(self) -> Floats:
        """The `likelihoods` as one dense array [A, S', Z]."""
        return frozen(np.asarray(self.likelihoods))

    @cached_property
    def possible_observations(self) -> tuple[Ints, ...]:
        """For each action, the observations that it can produce from a state where it is allowed."""
        return tuple(np.flatnonzero(matrix.reached(self._reached(a))) for a, matrix in enumerate(self.likelihoods))

    @cached_property
    def starts(self) -> tuple[Start, ...]:
        """The beliefs that the agent can start with, once it has seen what is `visible`. The likeliest is first."""
        return split_start(self.start, self.visible)

    def with_discount(self, discount: float) -> "POMDP":
        """The same model with another discount."""
        model = copy.copy(self)
        model.discount = as_discount(discount)
        return model

    def reaching(self, goal: Any, avoid: Any = None) -> "POMDP":
        """An undiscounted model whose value is the greatest probability of reaching `goal` before `avoid`.

        Each is a state's name or index, a list of those, or a mask [S]. Those states are never left, and a step pays
        its chance of entering the goal. A goal state in which a run can start gets a copy at the end, which pays 1.
        """
        goal = as_states(goal, self.state_names, "goal")
        avoid = as_states([] if avoid is None else avoid, self.state_names, "avoid")
        if not goal.any():
            raise InputError("goal must name at least one state")
        if (both := goal & avoid).any():
            raise InputError(f"state {quote(self.state_names[both.argmax()])} is in both goal and avoid")
        return probability_of(self, goal, avoid)

    def state_index(self, state: str | int) -> int:
        """The index of a state, given by name or by index."""
        return index_of(state, self.state_names, "state")

    def action_index(self, action: str | int) -> int:
        """The index of an action, given by name or by index."""
        return index_of(action, self.action_names, "action")

    def observation_index(self, observation: str | int) -> int:
        """The index of an observation, given by name or by index."""
        return index_of(observation, self.observation_names, "observation")

    def visible_index(self, value: str | int) -> int:
        """The index of a value of the fully observed variables, given by name or by index."""
        if self.visible is None:
            raise InputError("the model has no fully observed variables")
        return index_of(value, self.visible_names, "visible value")

    def check_beliefs(self, belief: Any) -> Floats:
        """One belief [S] or a batch [n, S] as a batch [n, S]. Dicts and pandas objects are matched by state name."""
        return as_beliefs(belief, self.state_names)

    def update(self, belief: Any, action: str | int, observation: str | int) -> Floats:
        """The belief [S], or batch [n, S], after an action and an observation (Eq. 1)."""
        a, z, beliefs = self.action_index(action), self.observation_index(observation), self.check_beliefs(belief)
        single, action = is_single(belief), quote(self.action_names[a])
        if (barred := (beliefs > 0) & ~self.allowed[a]).any():
            row, state = np.argwhere(barred)[0]
            raise InputError(
                f"action {action} is forbidden in state {quote(self.state_names[state])}, to which "
                f"{'this belief' if single else f'belief {row}'} gives probability {beliefs[row, state]:.3g}"
            )
        joint = self.transitions[a].advance(beliefs) * self.likelihoods[a].column(z)
        chances = joint.sum(axis=1, keepdims=True)
        if not chances.all():
            raise InputError(
                f"observation {quote(self.observation_names[z])} is impossible after action {action} "
                f"from {'this belief' if single else f'belief {chances.argmin()}'}: its probability is 0"
            )
        return (joint / chances)[0] if single else joint / chances

    def _by_action(self, matrices: list[SparseMatrix], table: str, check: Checker, normalize: bool) -> ByAction:
        check.signs(table, matrices)
        stack = ByAction(rescaled(matrices, table) if normalize else matrices)
        stack.action_names = self.action_names
        return stack

    def _expected(self, rewards: Any, allowed: Mask) -> Floats:
        """The mean [A, S] over the outcomes that can happen. Where none can, any infinite reward forbids the action."""
        if getattr(rewards, "ndim", None) == 2:
            return rewards
        means = np.empty(allowed.shape)
        for action, (moves, table) in enumerate(zip(self.transitions, rewards, strict=True)):
            terms = table[moves.rows, moves.columns] if len(moves.rows) else np.zeros((0, *table.shape[2:]))
            if table.ndim == 3:
                likelihoods = self.likelihoods[action][moves.columns]
                terms = (np.where(likelihoods > 0, terms, 0.0) * likelihoods).sum(axis=1)
            means[action] = moves.row_sums(np.ravel(terms))
            infinite = np.ravel((abs(table) == np.inf).reshape((self.num_states, -1)).sum(axis=1))
            enough = np.where(np.diff(moves.starts) == 0, 1, math.prod(table.shape[1:]))
            means[action, (infinite >= enough) | ~allowed[action]] = -self.sign * np.inf
        return means

    def _without_overflow(self, rewards: Floats) -> Floats:
        """A penalty near the end of float64 cannot be added up, and is how some people write infinity."""
        signed = -rewards if self.cost else rewards
        if signed.min() > _AS_GOOD_AS_FORBIDDEN:
            return rewards
        avoidable = signed.max(axis=0) > _AS_GOOD_AS_FORBIDDEN * 1e-40
        return np.where((signed <= _AS_GOOD_AS_FORBIDDEN) & avoidable, -self.sign * np.inf, rewards)

    def _reached(self, action: int) -> Mask:
        """The states [S'] that the action can lead to from one where it is allowed."""
        return self.transitions[action].reached(self.allowed[action])

    def _never_reached(self, action: int) -> Mask:
        """Where an action that is forbidden somewhere needs no observations [S']."""
        return ~self._reached(action) & ~self.allowed[action].all()

    def _as_start(self, start: Any) -> Floats:
        if start is None:
            return np.full(self.num_states, 1 / self.num_states)
        start = {start: 1.0} if isinstance(start, str) else start
        start = as_floats(by_name(start, "start", ("state", self.state_names)), "start", "state")
        if len(start) != self.num_states:
            raise InputError(f"start must have {self.num_states} entries, one per state, but has {len(start)}")
        return start

    def _check_visible(self) -> None:
        if self.visible is None:
            return
        for matrix, action in dict(zip(self.likelihoods, self.action_names, strict=True)).items():
            if (observation := unrevealing(matrix, self.visible)) is not None:
                raise InputError(
                    f"every observation must reveal what is visible, but {quote(self.observation_names[observation])} "
                    f"can follow action {quote(action)} in states that differ in it"
                )


def with_signed_rewards(model: POMDP, rewards: Floats) -> POMDP:
    """`model` with other unchecked `rewards` [A, S] in reward sign. It shares the tables of probabilities."""
    other = copy.copy(model)
    other.rewards, other.allowed = frozen(model.sign * rewards + 0.0), frozen(np.isfinite(rewards))
    if (other.allowed != model.allowed).any():
        vars(other).pop("possible_observations", None)
    return other


def check_model(model: Any) -> None:
    if not isinstance(model, POMDP):
        raise InputError(f"model must be a POMDP, such as read_model(path) returns, but is a {type(model).__name__}")


def as_discount(value: Any) -> float:
    """`value` as a float from 0 to 1."""
    number: Any = value.item() if getattr(value, "shape", None) == () else value
    if isinstance(number, bool) or not isinstance(number, Real) or not (number <= 1 and not number < 0):
        raise InputError(f"the discount must be a number from 0 to 1, but is {number!r}")
    return float(number)
