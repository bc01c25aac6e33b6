"""The beliefs of many episodes at once. Where observations confine them to few of the states, they are sparse."""

from collections.abc import Sequence

import numpy as np

from jaxprune.arrays import Ints
from jaxprune.bellman.chain import dense_rows, rows_by_action
from jaxprune.model.pomdp import POMDP
from jaxprune.model.sparse import SparseMatrix
from jaxprune.policy.vectors import Policy, start_beliefs

_BATCH_CELLS = 1 << 20  # of the beliefs of the episodes that run together
_SPARSE_STATES = 2048
_SPARSE_SHARE = 1 / 16


class DenseBeliefs:
    """Begins at `model.starts[i]` for each i of starts [n]."""

    def __init__(self, model: POMDP, starts: Ints) -> None:
        self.rows = np.zeros((len(starts), model.num_states))
        for start in np.flatnonzero(np.bincount(starts)):
            self.rows[starts == start] = model.starts[start].belief(model.num_states)

    def best(self, policy: Policy, episodes: Ints) -> Ints:
        """The best node [m] for each of episodes [m]."""
        return policy.best(self.rows if len(episodes) == len(self.rows) else self.rows[episodes])[0]

    def update(self, model: POMDP, episodes: Ints, actions: Ints, observations: Ints) -> None:
        """Eq. 1 for episodes [m], with their actions [m] and observations [m]. The others are not asked for again."""
        for action in np.flatnonzero(np.bincount(actions)).tolist():
            own = np.flatnonzero(actions == action)
            likelihoods = dense_rows(model.likelihoods[action].transposed, observations[own])
            after = model.transitions[action].advance(self.rows[episodes[own]]) * likelihoods
            # The true state's probability can underflow in a long episode; then only the observation is left to go by.
            lost = ~after.any(1)
            after[lost] = likelihoods[lost]
            sums = after.sum(1, keepdims=True)
            self.rows[episodes[own]] = after / np.where(sums > 0, sums, 1.0)


class SparseBeliefs:
    """The same, and episodes with one history share one belief."""

    def __init__(self, model: POMDP, starts: Ints) -> None:
        self._distinct = start_beliefs(model)
        self._rows = starts.copy()  # of each episode

    def best(self, policy: Policy, episodes: Ints) -> Ints:
        return policy.best_sparse(self._distinct)[0][self._rows[episodes]]

    def update(self, model: POMDP, episodes: Ints, actions: Ints, observations: Ints) -> None:
        # Sorted by action first, the cells come out nearly in order.
        histories, rows = np.unique([actions, self._rows[episodes], observations], axis=1, return_inverse=True)
        (actions, parents, observations), self._rows[episodes] = histories, rows.ravel()
        rows, cells = self._distinct.cells_in(parents)
        owners, states, chances = rows_by_action(model.transitions, actions[rows], self._distinct.columns[cells])
        rows, weights = rows[owners], chances * self._distinct.values[cells[owners]]
        owners, seen, likelihoods = rows_by_action(model.likelihoods, actions[rows], states)
        fitting = np.flatnonzero(seen == observations[rows[owners]])
        owners, weights = owners[fitting], weights[owners[fitting]] * likelihoods[fitting]
        rows, states = rows[owners], states[owners]
        if len(lost := np.flatnonzero(np.bincount(rows, weights, len(parents)) == 0)):
            by_observation = [matrix.transposed for matrix in model.likelihoods]
            owners, shown, likelihoods = rows_by_action(by_observation, actions[lost], observations[lost])
            rows, states = np.append(rows, lost[owners]), np.append(states, shown)
            weights = np.append(weights, likelihoods)
        weights = weights / np.bincount(rows, weights)[rows]
        self._distinct = SparseMatrix.from_cells((len(parents), model.num_states), rows, states, weights)


def choose_beliefs(models: Sequence[POMDP]) -> tuple[type[DenseBeliefs] | type[SparseBeliefs], int]:
    """The form that suits `models`, and how many episodes to run together."""
    states = models[0].num_states
    if states > _SPARSE_STATES:
        cells = max(len(start.states) for start in models[0].starts)
        for model in dict.fromkeys(models):
            for moves, likelihoods in zip(model.transitions, model.likelihoods, strict=True):
                spread = max(1, len(moves.values) // states) * max(1, len(likelihoods.values) // states)
                cells = max(cells, spread * int(np.bincount(likelihoods.columns, minlength=1).max()))
        if cells <= _SPARSE_SHARE * states:
            return SparseBeliefs, max(1, 4 * _BATCH_CELLS // cells)
    return DenseBeliefs, max(1, _BATCH_CELLS // max(states, 16))
