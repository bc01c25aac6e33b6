"""The arguments of `POMDP`, from any of the forms that it takes to matrices and arrays in the model's order."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxprune.arrays import Floats, Mask, as_floats, as_reals, refuse_entries
from jaxprune.errors import InputError
from jaxprune.model.labels import Axis, are_indices, by_name, depth, in_order, is_pandas, labels_on
from jaxprune.model.names import as_names, listing
from jaxprune.model.sparse import Distinct, SparseMatrix

_REWARD_AXES = ("action", "state", "next-state", "observation")


class Arguments:
    """Names that are not given come from the labels of the data, or else are the indices."""

    def __init__(
        self, transitions: Any, observations: Any, rewards: Any, start: Any, allowed: Any, names: Mapping[str, Any]
    ) -> None:
        transitions, observations, rewards, allowed = map(_grouped, (transitions, observations, rewards, allowed))
        transitions = _stacked(transitions, "transitions", "action state next-state")
        if not len(transitions):
            raise InputError("a model needs at least one action and one state")
        shared = depth(observations) == 2
        sensors = [observations] if shared else observations
        self._rewards, self._allowed = rewards, allowed

        by_action = [value for value in (sensors, rewards, allowed) if not (is_pandas(value) and depth(value) == 2)]
        action_labels = [labels_on(value, 0) for value in (transitions, *by_action)]
        state_labels = [labels_on(transitions, 1), labels_on(sensors, 1), labels_on(start, 0) * is_pandas(start)]
        state_labels[0] += [label for label in labels_on(transitions, 2) if _is_nested(transitions)]
        state_labels[0] = list(dict.fromkeys(state_labels[0]))
        num_states = _length(transitions, 1)
        for table in (rewards, allowed):
            if is_pandas(table) and table.ndim == 2:
                index, columns = labels_on(table, 0), labels_on(table, 1)
                turned = table.shape[0] != len(transitions) or set(index) == set(state_labels[0]) != set(columns)
                turned |= set(columns) == set(action_labels[0]) != set(index)
                action_labels.append(columns if turned else index)
                state_labels.append(index if turned else columns)
            elif len(labels := labels_on(table, 1)) == num_states:
                state_labels.append(labels)
        self.action_names = _names(names["action"], action_labels, len(transitions), "action")
        if _is_nested(transitions):
            num_states = len(state_labels[0]) if names["state"] is None else len(names["state"])
        self.state_names = _names(names["state"], state_labels, num_states, "state")
        self._states: Axis = ("state", self.state_names)
        self.transitions = self._transitions(transitions)

        if observations is None:
            given = self.state_names if names["observation"] is None else names["observation"]
            self.observation_names = as_names(given, num_states, "observation")
            self.likelihoods = [SparseMatrix.identity(num_states)] * len(transitions)
            return
        sensors = _stacked(sensors, "observations", "action next-state observation")
        labels = labels_on(sensors, 2)
        count = _length(sensors, 2)
        if _is_nested(sensors):
            count = len(labels if names["observation"] is None else names["observation"])
        elif not count:
            raise InputError("a model needs at least one observation")
        elif (rows := _length(sensors, 1)) != num_states and not isinstance(_first(sensors), Mapping):
            shape = (rows, count) if shared else (len(sensors), rows, count)
            raise self._misshapen("observations", "action, next state, observation", shape)
        self.observation_names = _names(names["observation"], [labels], count, "observation")
        self.likelihoods = self._likelihoods(sensors, shared)

    def allowed(self) -> Mask:
        """[A, S]"""
        if self._allowed is None:
            return np.ones((len(self.action_names), len(self.state_names)), bool)
        mask = self._table(self._allowed, "allowed", 2, partial=False)
        refuse_entries(mask, (mask != 0) & (mask != 1), "allowed must be True or False", "action state")
        return mask == 1

    def rewards(self, allowed: Mask, forbidding: float) -> Floats:
        """[A, S], [A, S, S'] or [A, S, S', Z], with the infinity `forbidding` wherever the action is not `allowed`."""
        rewards = self._table(self._rewards, "rewards", min(max(depth(self._rewards), 2), 4), partial=True)
        if rewards.ndim == 2 or not allowed.all():
            rewards = np.where(np.expand_dims(allowed, tuple(range(2, rewards.ndim))), rewards, forbidding)
        rule = f"rewards must be finite, or {forbidding} to forbid an action"
        axes = " ".join(_REWARD_AXES[: rewards.ndim])
        refuse_entries(rewards, ~np.isfinite(rewards) & (rewards != forbidding), rule, axes)
        return rewards

    def _transitions(self, transitions: Any) -> list[SparseMatrix]:
        matrices = self._matrices(self._each_action(transitions, "transitions"), "transitions", self._states)
        for action, matrix in enumerate(matrices):
            name, size = f"transitions[{action}]", len(self.state_names)
            if matrix.shape[0] != matrix.shape[1]:
                axes = "with the axes [state, next-state]"
                raise InputError(f"{name} must be square, {axes}, but has shape {matrix.shape}")
            if matrix.shape[0] != size:
                raise InputError(f"{name} has {matrix.shape[0]} states and transitions[0] {size}")
        if not self.state_names:
            raise InputError("a model needs at least one action and one state")
        return matrices

    def _likelihoods(self, sensors: Any, shared: bool) -> list[SparseMatrix]:
        sensors = sensors * len(self.action_names) if shared else self._each_action(sensors, "observations")
        matrices = self._matrices(sensors, "observations", ("observation", self.observation_names))
        expected = (len(self.action_names), len(self.state_names), len(self.observation_names))
        for shape in [(len(matrices), *matrix.shape) for matrix in matrices]:
            if shape != expected:
                axes = "next state, observation" if shared else "action, next state, observation"
                raise self._misshapen("observations", axes, shape[shared:])
        return matrices

    def _matrices(self, given: Sequence[Any], what: str, columns: Axis) -> list[SparseMatrix]:
        axes = "state next-state" if columns is self._states else "next-state observation"
        distinct, made = Distinct(), {}
        for action, matrix in enumerate(given):
            if id(matrix) not in made:
                name = f"{what}[{action}]"
                made[id(matrix)] = distinct(_matrix(by_name(matrix, name, self._states, columns), name, axes))
        return [made[id(matrix)] for matrix in given]

    def _each_action(self, value: Any, what: str) -> list[Any]:
        return in_order(value, self.action_names, "action", what) if isinstance(value, Mapping) else list(value)

    def _table(self, value: Any, what: str, rank: int, partial: bool) -> Floats:
        """An array with the first `rank` of the axes action, state, next state and observation."""
        axes = [("action", self.action_names), self._states, self._states, ("observation", self.observation_names)]
        expected = tuple(len(axis[1]) for axis in axes[:rank] if axis)
        if isinstance(value, Mapping | list | tuple):
            rows = [by_name(row, what, *axes[1:rank], partial=partial) for row in self._each_action(value, what)]
            rows = [row.toarray() if hasattr(row, "toarray") else row for row in rows]
            if isinstance(value, Mapping):  # an action may have one number for all its states
                rows = [np.full(expected[1:], row) if depth(row) == 0 else row for row in rows]
            value = rows
        table = as_reals(by_name(value, what, *axes[:rank]), what, " ".join(_REWARD_AXES[:rank]))
        if table.shape != expected:
            raise self._misshapen(what, ", ".join(_REWARD_AXES[:rank]), table.shape)
        return table

    def _misshapen(self, what: str, axes: str, shape: tuple[int, ...]) -> InputError:
        sizes = f"the {len(self.action_names)} actions and {len(self.state_names)} states of the transitions"
        return InputError(f"{what} must have the axes [{axes}] for {sizes}, but has shape {shape}")


def _grouped(value: Any) -> Any:
    """A pandas object whose index is (action, state), or a Series of tables, as a dict by action."""
    if is_pandas(value) and value.index.nlevels > 1:
        return {key: _grouped(value.xs(key)) for key in value.index.unique(0)}
    return value.to_dict() if is_pandas(value) and value.ndim == 1 and value.index.is_unique else value


def _stacked(value: Any, what: str, axes: str) -> Any:
    """A dict or a list with one item for each action."""
    if isinstance(value, Mapping):
        return value
    if isinstance(value, list | tuple) or (getattr(value, "dtype", None) == np.dtype(object) and value.ndim == 1):
        return list(value)
    return list(as_floats(value, what, axes))


def _first(stack: Any) -> Any:
    return next(iter(stack.values() if isinstance(stack, Mapping) else stack), None)


def _is_nested(stack: Any) -> bool:
    """Whether the first matrix has dicts for rows, whose lengths say nothing."""
    matrix = _first(stack)
    return isinstance(matrix, Mapping | list | tuple) and isinstance(_first(matrix), Mapping)


def _length(stack: Any, axis: int) -> int:
    """The length of axis 1 or 2 of a stack of matrices, judged by the first."""
    matrix = _first(stack)
    if len(getattr(matrix, "shape", ())) == 2:
        return int(matrix.shape[axis - 1])
    line = _first(matrix) if axis == 2 and depth(matrix) else matrix
    return len(line) if depth(line) else 0


def _names(given: Any, labellings: list[list[str]], count: int, kind: str) -> tuple[str, ...]:
    named = [labels for labels in labellings if not are_indices(labels)]
    if given is not None or not named:
        return as_names(given, count, kind)
    if named[0] is not labellings[0] and any(labels != named[0] for labels in named):
        other = next(labels for labels in named if labels != named[0])
        raise InputError(
            f"the transitions do not name their {kind}s, and the other arguments disagree about them "
            f"({listing(named[0])} against {listing(other)}); pass {kind}_names in the order of the transitions"
        )
    if len(named[0]) != count:
        raise InputError(f"the model has {count} {kind}s, but its labels name {len(named[0])}: {listing(named[0])}")
    return as_names(named[0], count, kind)


def _matrix(matrix: Any, name: str, axes: str) -> SparseMatrix:
    """A matrix that shares no memory which the caller can change."""
    if isinstance(matrix, SparseMatrix):
        return matrix
    if not hasattr(matrix, "tocoo") or len(matrix.shape) != 2:
        return SparseMatrix.from_dense(as_floats(matrix, name, axes))
    matrix = matrix.tocoo()
    if not (finite := np.isfinite(matrix.data)).all():
        at, (rows, columns) = finite.argmin(), axes.split()
        place = f"{rows} {matrix.row[at]}, {columns} {matrix.col[at]}"
        raise InputError(f"{name} must be finite, but holds {matrix.data[at]} at {place}")
    shape = (int(matrix.shape[0]), int(matrix.shape[1]))
    return SparseMatrix.from_cells(shape, matrix.row, matrix.col, as_floats(matrix.data, name, "cell"))
