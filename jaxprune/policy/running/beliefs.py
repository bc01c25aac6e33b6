"""The beliefs of many episodes at once. Where observations confine them to few of the states, they are sparse."""

from collections.abc import Sequence

import numpy as np

from jaxprune.arrays import Floats, Ints
from jaxprune.bellman.forward import moved
from jaxprune.model.pomdp import POMDP
from jaxprune.model.sparse import SparseMatrix
from jaxprune.policy.vectors import Policy, start_beliefs

_BATCH_CELLS = 1 << 20  # of the beliefs of the episodes that run together
_TRACE = 1e-250
_SPARSE_STATES = 2048
_SPARSE_SHARE = 1 / 16


def keeping_states(beliefs: Floats) -> Floats:
    """In place, a possible state stays so. Lost to underflow, it would unlock the actions that are forbidden there."""
    return np.maximum(beliefs, _TRACE, out=beliefs, where=beliefs > 0)


class DenseBeliefs:
    def __init__(self, rows: Floats) -> None:
        self.rows = rows  # [n, S]

    def best(self, policy: Policy, episodes: Ints) -> Ints:
        """The best node [m] for each of episodes [m]."""
        return policy.best(self.rows if len(episodes) == len(self.rows) else self.rows[episodes])[0]

    def dense(self, episodes: Ints) -> Floats:
        """[m, S]"""
        return self.rows[episodes]

    def update(self, model: POMDP, episodes: Ints, actions: Ints, observations: Ints) -> "DenseBeliefs":
        """Eq. 1 for episodes [m], with their actions [m] and observations [m]. The others are not asked for again."""
        for action in np.flatnonzero(np.bincount(actions)).tolist():
            own = np.flatnonzero(actions == action)
            likelihoods = model.likelihoods[action].transposed.dense_rows(observations[own])
            after = model.transitions[action].advance(self.rows[episodes[own]]) * likelihoods
            # After a forbidden action, only the observation is left to go by.
            lost = ~after.any(1)
            after[lost] = likelihoods[lost]
            sums = after.sum(1, keepdims=True)
            self.rows[episodes[own]] = keeping_states(after / np.where(sums > 0, sums, 1.0))
        return self


class SparseBeliefs:
    """The same, and episodes with one history share one belief. They turn dense if they spread."""

    def __init__(self, distinct: SparseMatrix, rows: Ints) -> None:
        self._distinct, self._rows = distinct, rows.copy()  # the row of each episode
        self._keys: dict[SparseMatrix, Ints] = {}

    def best(self, policy: Policy, episodes: Ints) -> Ints:
        return policy.best_sparse(self._distinct)[0][self._rows[episodes]]

    def dense(self, episodes: Ints) -> Floats:
        return self._distinct.dense_rows(self._rows[episodes])

    def update(self, model: POMDP, episodes: Ints, actions: Ints, observations: Ints) -> "Beliefs":
        sizes = model.num_actions, max(1, len(self._distinct)), model.num_observations
        histories = np.ravel_multi_index((actions, self._rows[episodes], observations), sizes)
        histories, rows = np.unique(histories, return_inverse=True)
        actions, parents, observations = np.unravel_index(histories, sizes)
        self._rows[:], self._rows[episodes] = 0, rows
        parts = [(rows[:0], rows[:0], np.zeros(0))]
        for action in np.flatnonzero(np.bincount(actions)).tolist():
            own, seen = np.flatnonzero(actions == action), model.likelihoods[action]
            after = moved(model.transitions[action], self._distinct, parents[own])
            weights = after.values * self._entries(seen, after.columns, observations[own][after.rows])
            parts.append((own[after.rows], after.columns, weights))
            if len(lost := own[np.bincount(after.rows, weights, len(own)) == 0]):
                owners, cells = seen.transposed.cells_in(observations[lost])
                parts.append((lost[owners], seen.transposed.columns[cells], seen.transposed.values[cells]))
        rows, states, weights = map(np.concatenate, zip(*parts, strict=True))
        weights = keeping_states(weights / np.maximum(np.bincount(rows, weights), _TRACE)[rows])
        self._distinct = SparseMatrix.from_cells((len(parents), model.num_states), rows, states, weights)
        is_spread = len(self._distinct.values) > _SPARSE_SHARE * len(self._rows) * model.num_states
        return DenseBeliefs(self.dense(np.arange(len(self._rows)))) if is_spread else self

    def _entries(self, matrix: SparseMatrix, rows: Ints, columns: Ints) -> Floats:
        if matrix not in self._keys:
            self._keys[matrix] = np.append(matrix.rows * matrix.shape[1] + matrix.columns, np.iinfo(np.int64).max)
        keys = rows * matrix.shape[1] + columns
        cells = np.searchsorted(self._keys[matrix], keys)
        found, entries = self._keys[matrix][cells] == keys, np.zeros(len(keys))
        entries[found] = matrix.values[cells[found]]
        return entries


Beliefs = DenseBeliefs | SparseBeliefs


def first_beliefs(model: POMDP, starts: Ints) -> Beliefs:
    """At `model.starts[i]` for each i of starts [n]."""
    beliefs = SparseBeliefs(start_beliefs(model), starts)
    return beliefs if model.num_states > _SPARSE_STATES else DenseBeliefs(beliefs.dense(np.arange(len(starts))))


def batch_size(models: Sequence[POMDP]) -> int:
    """How many episodes have room together. A belief holds only states that show the last observation."""
    if models[0].num_states <= _SPARSE_STATES:
        return _BATCH_CELLS // max(models[0].num_states, 16)
    seen = {matrix for model in set(models) for matrix in model.likelihoods}
    widest = max(int(np.bincount(matrix.columns, minlength=1).max()) for matrix in seen)
    return max(1, 2 * _BATCH_CELLS // max(widest, *(len(start.states) for start in models[0].starts)))
