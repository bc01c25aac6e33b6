"""Models that end in some of their states, such as a goal or a trap."""

from collections.abc import Mapping, Sequence, Set
from typing import Any

import numpy as np

from jaxprune.arrays import Floats, Ints, Mask
from jaxprune.errors import InputError
from jaxprune.model.labels import by_name, is_pandas
from jaxprune.model.names import index_of
from jaxprune.model.probabilities import rescaled
from jaxprune.model.sparse import SparseMatrix


def as_states(states: Any, names: Sequence[str], what: str) -> Mask:
    """A mask [S] from a state's name or index, a list of those, or a mask."""
    if isinstance(states, Mapping) or (is_pandas(states) and np.asarray(states).dtype == bool):
        states = np.asarray(by_name(states, what, ("state", names))).astype(bool)
    keys = list(states) if isinstance(states, Set | list | tuple) else np.atleast_1d(np.asarray(states)).tolist()
    is_mask = len(keys) == len(names) > 2 and all(isinstance(key, int | float) and key in (0, 1) for key in keys)
    if is_mask or (keys and all(isinstance(key, bool | np.bool_) for key in keys)):
        if len(keys) != len(names):
            raise InputError(f"as a mask, {what} must have {len(names)} entries, one per state, but has {len(keys)}")
        return np.array(keys, bool)
    mask, places = np.zeros(len(names), bool), {name: place for place, name in enumerate(names)}
    try:
        mask[[places[k] if isinstance(k, str) and k in places else index_of(k, names, "state") for k in keys]] = True
    except InputError as error:
        raise InputError(f"{what} does not match the model: {error}") from None
    return mask


def probability_of(model: Any, goal: Mask, avoid: Mask, minimise: bool = False) -> Any:
    """A model whose total reward, or cost, is the probability of entering `goal` [S] before `avoid` [S]."""
    chances = np.array([moves.dot(goal.astype(np.float64)) for moves in rescaled(model.transitions, "transitions")])
    return ending_in(model, goal | avoid, chances, model.allowed, minimise, np.flatnonzero(goal & (model.start > 0)))


def ending_in(model: Any, ends: Mask, rewards: Floats, allowed: Mask, cost: bool, won: Ints | None = None) -> Any:
    """An undiscounted model in which the `ends` [S] allow every action, pay nothing and are never left.

    A start in one of the ends `won` [n] is moved to a further state, which pays 1 on its way there.
    """
    won = np.zeros(0, np.int64) if won is None else won
    original = np.append(np.arange(model.num_states), won)  # [S + n] what each state stands for
    size, ended = len(original), np.flatnonzero(ends[original])
    start = model.start[original]
    start[won] = 0

    live = map(SparseMatrix.keeping_rows, model.transitions, allowed & ~ends)
    likelihoods, observation_names = _observations(model, original, ended)
    more = (model.num_actions, len(won))
    result = type(model)(
        [moves.with_cells(ended, original[ended], (size, size)) for moves in live],
        likelihoods,
        np.hstack([np.where(ends, 0.0, rewards), np.ones(more)]),
        1.0,
        start,
        cost,
        state_names=_extended(model.state_names, [f"{model.state_names[state]}-at-start" for state in won]),
        action_names=model.action_names,
        observation_names=observation_names,
        normalize=True,  # without a discount, what a row has too much or too little would add up for ever
        allowed=np.hstack([allowed | ends, np.ones(more, bool)]),
        visible=None if model.visible is None else model.visible[original],
    )
    result.visible_names = model.visible_names
    return result


def _observations(model: Any, original: Ints, ended: Ints) -> tuple[list[SparseMatrix], list[str]]:
    """A forbidden action may have no observation in a state that now allows it. It gets one for each visible value."""
    distinct = {matrix: matrix for matrix in model.likelihoods}
    silent = {matrix: ended[np.diff(matrix.starts)[original[ended]] == 0] for matrix in distinct}
    visible = np.zeros_like(original) if model.visible is None else model.visible[original]
    values = np.unique(visible[np.concatenate(list(silent.values()))])
    shape = (len(original), model.num_observations + len(values))
    for matrix, states in silent.items():
        rows, cells = matrix.cells_in(original)
        copied = SparseMatrix(shape, rows, matrix.columns[cells], matrix.values[cells])
        distinct[matrix] = copied.with_cells(states, model.num_observations + np.searchsorted(values, visible[states]))
    names = _extended(model.observation_names, ["ended"] * len(values))
    return [distinct[matrix] for matrix in model.likelihoods], names


def _extended(names: Sequence[str], more: Sequence[str]) -> list[str]:
    """`names` and then `more`, which are numbered where they would repeat."""
    result, taken = list(names), set(names)
    for name in more:
        while name in taken:
            name += f"-{len(result)}"
        result.append(name)
        taken.add(name)
    return result
