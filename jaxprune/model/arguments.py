"""The arguments of `POMDP`, from any of the forms that it takes to matrices and arrays in the model's order."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxprune.arrays import Floats, Mask, as_floats, as_reals, refuse_entries
from jaxprune.errors import InputError
from jaxprune.model.labels import NamedAxis, are_indices, by_name, depth, in_order, is_pandas, labels_on
from jaxprune.model.names import as_names, listing
from jaxprune.model.sparse import Distinct, SparseMatrix

_REWARD_AXES = ("action", "state", "next-state", "observation")


class Arguments:
    """Names that are not given come from the labels of the data, or else are the indices."""

    def __init__(
        self, transitions: Any, observations: Any, rewards: Any, start: Any, allowed: Any, names: Mapping[str, Any]
    ) -> None:
        transitions = _stacked(_grouped(transitions, []), "transitions", "action state next-state")
        if not len(transitions):
            raise InputError("a model needs at least one action and one state")
        state_labels = _state_labels(transitions)
        state_names = None if names["state"] is None else as_names(names["state"], None, "state")
        known = state_names or state_labels
        observations, self._rewards, self._allowed = (
            _grouped(part, known) for part in (observations, rewards, allowed)
        )
        shared = depth(observations) == 2
        sensors = [observations] if shared else observations

        # The labels that each argument has for the actions and for the states, those of the transitions first.
        found = [(labels_on(transitions, 0), state_labels), (labels_on(sensors, 0), labels_on(sensors, 1))]
        found += [_table_labels(table, *found[0], len(transitions)) for table in (self._rewards, self._allowed)]
        found.append(([], labels_on(start, 0) if is_pandas(start) else []))
        action_labels, state_labellings = zip(*found, strict=True)
        num_actions = None if isinstance(transitions, Mapping) else len(transitions)
        self.action_names = _names(names["action"], action_labels, num_actions, "action")
        self.state_names = _names(state_names, state_labellings, _length(transitions, 1), "state")
        self._states: NamedAxis = ("state", self.state_names)
        self.transitions = self._transitions(transitions)

        if observations is None:
            given = self.state_names if names["observation"] is None else names["observation"]
            self.observation_names = as_names(given, len(self.state_names), "observation")
            self.likelihoods = [SparseMatrix.identity(len(self.state_names))] * len(self.action_names)
        else:
            sensors = _stacked(sensors, "observations", "action next-state observation")
            self.observation_names = self._observation_names(names["observation"], sensors, shared)
            self.likelihoods = self._likelihoods(sensors, shared)

    def allowed(self) -> Mask:
        """[A, S]"""
        if self._allowed is None:
            return np.ones((len(self.action_names), len(self.state_names)), bool)
        mask = self._table(self._allowed, "allowed", 2, partial=False)
        refuse_entries(mask, (mask != 0) & (mask != 1), "allowed must be True or False", "action state")
        return mask == 1

    def rewards(self, allowed: Mask, forbidding: float) -> Any:
        """[A, S], [A, S, S'] or [A, S, S', Z], or SciPy's [S, S'] for each action. `forbidding` is the one infinity.

        An array has it wherever the action is not `allowed`.
        """
        rule = f"rewards must be finite, or {forbidding} to forbid an action"
        if tables := self._sparse_rewards():
            for action, table in enumerate(tables):
                bad = ~np.isfinite(table.data) & (table.data != forbidding)
                refuse_entries(table.data, bad, f"action {action}'s {rule}", "cell")
            return tables
        rewards = self._table(self._rewards, "rewards", min(max(depth(self._rewards), 2), 4), partial=True)
        if rewards.ndim == 2 or not allowed.all():
            rewards = np.where(np.expand_dims(allowed, tuple(range(2, rewards.ndim))), rewards, forbidding)
        axes = " ".join(_REWARD_AXES[: rewards.ndim])
        refuse_entries(rewards, ~np.isfinite(rewards) & (rewards != forbidding), rule, axes)
        return rewards

    def _sparse_rewards(self) -> list[Any]:
        """Rewards [S, S'] that are sparse for every action stay so. Otherwise the list is empty."""
        if not isinstance(self._rewards, Mapping | list | tuple):
            return []
        tables, shape = self._each_action(self._rewards, "rewards"), (len(self.state_names),) * 2
        fits = len(tables) == len(self.action_names) and all(hasattr(t, "tocsr") and t.shape == shape for t in tables)
        return [table.tocsr() for table in tables] if fits else []

    def _observation_names(self, given: Any, sensors: Any, shared: bool) -> tuple[str, ...]:
        height, width = _length(sensors, 1), _length(sensors, 2)
        if width == 0:
            raise InputError("a model needs at least one observation")
        if height is not None and width is not None and height != len(self.state_names):
            raise self._misshapen_observations((len(sensors), height, width), shared)
        return _names(given, [labels_on(sensors, 2)], width, "observation")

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
                raise self._misshapen_observations(shape, shared)
        return matrices

    def _matrices(self, given: Sequence[Any], what: str, columns: NamedAxis) -> list[SparseMatrix]:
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

    def _misshapen_observations(self, shape: tuple[int, ...], shared: bool) -> InputError:
        axes = ["action", "next state", "observation"]
        return self._misshapen("observations", ", ".join(axes[shared:]), shape[shared:])

    def _misshapen(self, what: str, axes: str, shape: tuple[int, ...]) -> InputError:
        sizes = f"the {len(self.action_names)} actions and {len(self.state_names)} states of the transitions"
        return InputError(f"{what} must have the axes [{axes}] for {sizes}, but has shape {shape}")


def _grouped(value: Any, states: Sequence[str]) -> Any:
    """A pandas object whose index is (action, state), or a Series by action, as a dict by action."""
    if not is_pandas(value):
        return value
    if value.index.nlevels > 1 and set(labels_on(value, 0)) != set(states):
        return {key: value.xs(key) for key in value.index.unique(0)}
    return value.to_dict() if value.ndim == 1 and value.index.is_unique else value


def _state_labels(transitions: Any) -> list[str]:
    """A state that no row names may still be named by a column, as in a dict that has no row for a last state."""
    rows, columns = labels_on(transitions, 1), labels_on(transitions, 2)
    if _length(transitions, 1) is None:
        return list(dict.fromkeys(rows + columns))
    return columns if are_indices(rows) else rows


def _table_labels(table: Any, actions: list[str], states: list[str], num_actions: int) -> tuple[list[str], list[str]]:
    """The labels for actions and for states of rewards or a mask. A DataFrame may have them either way round."""
    first, second = labels_on(table, 0), labels_on(table, 1)
    if not is_pandas(table) or table.ndim != 2:
        return first, [] if isinstance(_first(table), Mapping) else second  # a dict may leave out states
    turned = len(first) != num_actions or set(first) == set(states) != set(second)
    return (second, first) if turned or set(second) == set(actions) != set(first) else (first, second)


def _stacked(value: Any, what: str, axes: str) -> Any:
    """A dict or a list with one item for each action."""
    if isinstance(value, Mapping):
        return value
    if isinstance(value, list | tuple) or (getattr(value, "dtype", None) == np.dtype(object) and value.ndim == 1):
        return list(value)
    return list(as_floats(value, what, axes))


def _first(stack: Any) -> Any:
    items = stack.values() if isinstance(stack, Mapping) else stack if isinstance(stack, list | tuple) else ()
    return next(iter(items), None)


def _length(stack: Any, axis: int) -> int | None:
    """The length of axis 1 or 2 of a stack of matrices, judged by the first. None where a dict may leave names out."""
    matrix = _first(stack)
    if len(getattr(matrix, "shape", ())) == 2:
        return int(matrix.shape[axis - 1])
    line = _first(matrix) if axis == 2 else matrix
    return None if isinstance(line, Mapping) else len(line) if depth(line) else 0


def _names(given: Any, labellings: Sequence[list[str]], count: int | None, kind: str) -> tuple[str, ...]:
    """The `given` names, or those that the labels agree on. The first labelling, if it has names, sets their order."""
    named = [labels for labels in labellings if not are_indices(labels)]
    if given is not None:
        return as_names(given, count, kind)
    if not named:
        return as_names(None, len(labellings[0]) if count is None else count, kind)
    if named[0] is not labellings[0] and (other := next((labels for labels in named if labels != named[0]), None)):
        raise InputError(
            f"the transitions do not name their {kind}s, and the other arguments disagree about them "
            f"({listing(named[0])} against {listing(other)}); pass {kind}_names in the order of the transitions"
        )
    if count not in (None, len(named[0])):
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
