"""A POMDP: validated arrays with names."""

import copy
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np

from jaxprune.arrays import Floats, as_floats
from jaxprune.errors import InputError
from jaxprune.model.names import as_names, index_of, quote
from jaxprune.model.transitions import Transitions

# How far probabilities may sum from 1. The last term admits 0.33333 three times, whatever the rounding.
SUM_TOLERANCE = 1e-5 + 1e-12
# Beliefs that come from an LP or a subtraction can be this far below zero.
_BELIEF_ROUNDING = 1e-12


class RowError(InputError):
    """A bad row of probabilities. A reader uses `table` and `row` to find the line that set it."""

    def __init__(self, message: str, table: str = "", row: tuple[int, ...] = ()) -> None:
        super().__init__(message)
        self.table, self.row = table, row


class POMDP:
    """A finite POMDP from transitions [A, S, S'], observations [A, S', Z] and rewards [A, S].

    `transitions` may also be a list of SciPy sparse matrices, which stay sparse. With `cost=True` the rewards are
    costs to minimise. `start` [S] is uniform by default. A row of probabilities within 1e-5 of summing to 1 is used as
    given and any other is refused, unless `normalize=True` rescales them all. The model keeps read-only copies.
    """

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
        if not isinstance(cost, bool | np.bool_ | int):
            raise InputError(f"cost must be True or False, but is {cost!r}")
        self.discount, self.cost = as_discount(discount), bool(cost)
        matrices = _as_transitions(transitions)
        likelihoods = _as_observations(observations)
        self.rewards = _frozen(as_floats(rewards, "rewards", "action state").copy())  # costs when `cost` is set
        self.num_actions, self.num_states = len(matrices), matrices[0].size
        self.num_observations = likelihoods.shape[2]
        start = np.full(self.num_states, 1 / self.num_states) if start is None else as_floats(start, "start", "state")
        self._check_shapes(likelihoods, start)

        self.state_names = as_names(state_names, self.num_states, "state")
        self.action_names = as_names(action_names, self.num_actions, "action")
        self.observation_names = as_names(observation_names, self.num_observations, "observation")

        self.transitions = tuple(self._checked_matrix(*pair, normalize) for pair in enumerate(matrices))
        self.observations = self._checked_rows("observations", likelihoods, normalize)
        self.start = self._checked_rows("start", start, normalize)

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
    def gains(self) -> Floats:
        """Rewards [A, S] to maximise: costs are negated."""
        return self.sign * self.rewards

    def with_discount(self, discount: float) -> "POMDP":
        """The same model with another discount."""
        model = copy.copy(self)
        model.discount = as_discount(discount)
        return model

    def state_index(self, state: str | int) -> int:
        """The index of a state, given by name or by index."""
        return index_of(state, self.state_names, "state")

    def action_index(self, action: str | int) -> int:
        """The index of an action, given by name or by index."""
        return index_of(action, self.action_names, "action")

    def observation_index(self, observation: str | int) -> int:
        """The index of an observation, given by name or by index."""
        return index_of(observation, self.observation_names, "observation")

    def check_beliefs(self, belief: Any) -> Floats:
        """One belief [S] or a batch [n, S] as a batch [n, S] of distributions over this model's states."""
        single = _is_flat(belief)
        beliefs = np.atleast_2d(as_floats(belief, "belief", "state" if single else "row state"))
        if beliefs.shape[1] != self.num_states:
            raise InputError(f"a belief must have {self.num_states} entries, one per state, but has {beliefs.shape[1]}")
        sums = _sums(beliefs)
        bad = (beliefs.min(axis=1) < -_BELIEF_ROUNDING) | (np.abs(sums - 1) > SUM_TOLERANCE)
        if bad.any():
            row = int(bad.argmax())
            which, state = "the belief" if single else f"belief {row}", int(beliefs[row].argmin())
            if (least := beliefs[row, state]) < -_BELIEF_ROUNDING:
                raise InputError(f"{which} is negative in state {quote(self.state_names[state])}: {least:.10g}")
            raise InputError(f"{which} must sum to 1, but sums to {sums[row]:.10g}")
        return np.maximum(beliefs, 0.0)

    def update(self, belief: Any, action: str | int, observation: str | int) -> Floats:
        """The belief [S], or batch [n, S], after an action and an observation (Eq. 1)."""
        a, z = self.action_index(action), self.observation_index(observation)
        joint = self.transitions[a].advance(self.check_beliefs(belief)) * self.observations[a, :, z]
        chances = joint.sum(axis=1, keepdims=True)
        if not chances.all():
            which = "this belief" if _is_flat(belief) else f"belief {chances.argmin()}"
            raise InputError(
                f"observation {quote(self.observation_names[z])} is impossible after action "
                f"{quote(self.action_names[a])} from {which}: its probability is 0"
            )
        return (joint / chances)[0] if _is_flat(belief) else joint / chances

    def _check_shapes(self, likelihoods: Floats, start: Floats) -> None:
        actions, states = self.num_actions, self.num_states
        for name, axes, found, expected in [
            ("observations", "action, next state, observation", likelihoods, (actions, states, self.num_observations)),
            ("rewards", "action, state", self.rewards, (actions, states)),
            ("start", "state", start, (states,)),
        ]:
            if found.shape != expected:
                raise InputError(
                    f"{name} must have the axes [{axes}] for the {actions} actions and {states} states "
                    f"of the transitions, but has shape {found.shape}"
                )
        if not self.num_observations:
            raise InputError("a model needs at least one observation")

    def _checked_matrix(self, action: int, matrix: Transitions, normalize: bool) -> Transitions:
        if (matrix.values < 0).any():
            cell = matrix.values.argmin()
            raise self._negative("transitions", (action, matrix.rows[cell], matrix.columns[cell]), matrix.values[cell])
        sums = matrix.row_sums()
        self._check_sums("transitions", sums, normalize, (action,))
        values = matrix.values / sums[matrix.rows] if normalize else matrix.values
        return Transitions(matrix.size, _frozen(matrix.rows), _frozen(matrix.columns), _frozen(values))

    def _checked_rows(self, table: str, rows: Floats, normalize: bool) -> Floats:
        if rows.min() < 0:
            raise self._negative(table, np.unravel_index(rows.argmin(), rows.shape), rows.min())
        sums = _sums(rows)
        self._check_sums(table, sums, normalize)
        return _frozen(np.divide(rows, sums[..., None], order="C") if normalize else rows.copy())

    def _check_sums(self, table: str, sums: Floats, normalize: bool, prefix: tuple[int, ...] = ()) -> None:
        bad = (sums == 0) | np.isinf(sums) if normalize else np.abs(sums - 1) > SUM_TOLERANCE
        if bad.any():
            at = tuple(map(int, np.unravel_index(bad.argmax(), bad.shape)))
            row = prefix + at
            raise RowError(bad_sum(self._describe(table, row), float(sums[at])), table, row)

    def _negative(self, table: str, cell: tuple[Any, ...], value: float) -> RowError:
        outcome = quote((self.observation_names if table == "observations" else self.state_names)[cell[-1]])
        message = f"{self._describe(table, cell[:-1])} must not be negative, but give {value:.10g} to {outcome}"
        return RowError(message, table, cell[:-1])

    def _describe(self, table: str, row: tuple[int, ...]) -> str:
        if table == "start":
            return "the start probabilities"
        action, state = quote(self.action_names[row[0]]), quote(self.state_names[row[1]])
        if table == "transitions":
            return f"the transition probabilities for action {action} from state {state}"
        return f"the observation probabilities for action {action} in next state {state}"


def check_model(model: Any) -> None:
    if not isinstance(model, POMDP):
        raise InputError(f"model must be a POMDP, such as read_model(path) returns, but is a {type(model).__name__}")


def bad_sum(probabilities: str, total: float) -> str:
    """The message for a row whose sum is not 1."""
    if total == 0:
        return f"{probabilities} sum to 0, not 1: they are missing or all zero"
    advice = "; correct them, or rescale every row with --normalize (normalize=True in Python)"
    return f"{probabilities} sum to {total:.10g}, not 1{advice if np.isfinite(total) else ''}"


def as_discount(value: Any) -> float:
    """`value` as a float from 0 to 1."""
    number: Any = value.item() if getattr(value, "shape", None) == () else value
    if isinstance(number, bool) or not isinstance(number, Real) or not (number <= 1 and not number < 0):
        raise InputError(f"the discount must be a number from 0 to 1, but is {number!r}")
    return float(number)


def _as_transitions(transitions: Any) -> list[Transitions]:
    """One matrix per action, sharing no memory that the caller can change."""
    if not isinstance(transitions, list | tuple):
        if getattr(transitions, "dtype", None) != np.dtype(object) or transitions.ndim != 1:
            transitions = as_floats(transitions, "transitions", "action state next-state")
        transitions = list(transitions)
    matrices = [_as_matrix(matrix, f"transitions[{action}]") for action, matrix in enumerate(transitions)]
    if not matrices or not matrices[0].size:
        raise InputError("a model needs at least one action and one state")
    for action, matrix in enumerate(matrices):
        if matrix.size != matrices[0].size:
            raise InputError(f"transitions[{action}] has {matrix.size} states and transitions[0] {matrices[0].size}")
    return matrices


def _as_matrix(matrix: Any, name: str) -> Transitions:
    if isinstance(matrix, Transitions):
        return matrix
    sparse = hasattr(matrix, "tocoo")
    matrix = matrix.tocoo() if sparse else as_floats(matrix, name, "state next-state")
    if matrix.shape != (matrix.shape[0],) * 2:
        raise InputError(f"{name} must be square, with the axes [state, next-state], but has shape {matrix.shape}")
    if not sparse:
        return Transitions.from_dense(matrix)
    if not (finite := np.isfinite(matrix.data)).all():
        at = finite.argmin()
        place = f"state {matrix.row[at]}, next-state {matrix.col[at]}"
        raise InputError(f"{name} must be finite, but holds {matrix.data[at]} at {place}")
    return Transitions.from_cells(matrix.shape[0], matrix.row, matrix.col, as_floats(matrix.data, name, "cell"))


def _as_observations(observations: Any) -> Floats:
    if isinstance(observations, list | tuple):
        observations = [matrix.toarray() if hasattr(matrix, "toarray") else matrix for matrix in observations]
    return as_floats(observations, "observations", "action next-state observation")


def _is_flat(belief: Any) -> bool:
    try:
        return np.ndim(belief) < 2
    except ValueError:  # ragged
        return False


def _sums(rows: Floats) -> Floats:
    with np.errstate(over="ignore"):
        return np.asarray(rows.sum(axis=-1))


def _frozen(array: Any) -> Any:
    array.flags.writeable = False
    return array
