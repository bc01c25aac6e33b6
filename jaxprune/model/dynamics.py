"""A model's dynamics, cut into one small operator for each action and observation."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from jaxprune.arrays import Floats, Ints
from jaxprune.limits import Limits
from jaxprune.model.pomdp import POMDP

_DENSE_CELLS = 1 << 17  # up to here a dense block is quicker than importing SciPy
_ALL_DENSE_CELLS = 1 << 24
_UNIT_ROUNDING = float(np.finfo(np.float64).eps)


@dataclass(frozen=True, eq=False)
class Branch:
    """discount * T(s, s') * O(s', z), on the only states where it is not zero."""

    observation: int
    sources: Ints  # [I] states from which the observation can follow
    targets: Ints  # [J] states in which it can be seen
    operator: Any  # [I, J] dense, or a SciPy `csr_array`

    def project(self, vectors: Floats) -> Floats:
        """Eq. 9 without its reward: vectors [K, S] as seen one step earlier, at the sources [K, I]."""
        return np.asarray(vectors[:, self.targets] @ self.operator.T)

    def advance(self, beliefs: Floats) -> Floats:
        """Eq. 1 without its normaliser: beliefs [n, S] one step later, at the targets [n, J]."""
        return np.asarray(beliefs[:, self.sources] @ self.operator)


class Dynamics:
    """What backups need of a model. Observations that an action cannot produce have no branch."""

    def __init__(self, model: POMDP, limits: Limits) -> None:
        self.model, self.gains = model, model.gains
        self._limits = limits
        sums = [
            moves.row_sums(likelihoods.sum(1)[moves.columns])
            for moves, likelihoods in zip(model.transitions, model.observations, strict=True)
        ]
        # Rows are used as written, so they may sum to a little more or less than 1.
        self.contraction = model.discount * float(np.max(sums))
        self.least_contraction = model.discount * float(np.min(sums))
        # The most pruning steps between a vector and its backup.
        self.steps = 2 * max(int(likelihoods.any(0).sum()) for likelihoods in model.observations)
        self._terms = self.steps + 4 + max(int(np.bincount(moves.rows).max()) for moves in model.transitions)

    @cached_property
    def branches(self) -> list[list[Branch]]:
        """For each action. Made on first use, where a limit can still end the solve cleanly."""
        model = self.model
        dense_cells = min(_DENSE_CELLS, _ALL_DENSE_CELLS // (model.num_actions * model.num_observations))
        return [_branches(model, action, dense_cells, self._limits) for action in range(model.num_actions)]

    def rounding(self, vectors: Floats) -> float:
        """The most that float64 arithmetic can move a backup of `vectors` [K, S]."""
        return self._terms * _UNIT_ROUNDING * float(np.abs(self.gains).max() + np.abs(vectors).max())

    def value_range(self) -> tuple[float, float]:
        """Bounds on the value of any policy, from earning the worst or the best reward for ever."""
        horizons = 1 / (1 - np.array([self.contraction, self.least_contraction]))
        return float((self.gains.min() * horizons).min()), float((self.gains.max() * horizons).max())

    def follow(self, actions: Ints, successors: Ints, vectors: Floats) -> Floats:
        """The values [K, S] of taking `actions` [K] and going on with the rows `successors` [K, Z] of `vectors`."""
        values = self.gains[actions]
        for action in np.flatnonzero(np.bincount(actions)):
            nodes = np.flatnonzero(actions == action)
            likelihoods = self.model.observations[action].T
            following = np.zeros((len(nodes), vectors.shape[1]))
            for branch in self.branches[action]:
                following += (
                    vectors.take(successors[nodes, branch.observation], axis=0) * likelihoods[branch.observation]
                )
            values[nodes] += self.model.discount * self.model.transitions[action].expect(following)
        return values


def _branches(model: POMDP, action: int, dense_cells: int, limits: Limits) -> list[Branch]:
    moves, branches = model.transitions[action], []
    for observation, likelihoods in enumerate(model.observations[action].T):
        weights = model.discount * moves.values * likelihoods[moves.columns]
        if not len(cells := np.flatnonzero(weights)):
            continue
        limits.reserve(64 * len(cells))
        (sources, rows), (targets, columns) = _compact(moves.rows[cells]), _compact(moves.columns[cells])
        shape = (len(sources), len(targets))
        if shape[0] * shape[1] <= max(dense_cells, 4 * len(cells)):
            operator = np.zeros(shape)
            operator[rows, columns] = weights[cells]
        else:
            from scipy.sparse import csr_array

            operator = csr_array((weights[cells], (rows, columns)), shape=shape)
        branches.append(Branch(observation, sources, targets, operator))
    return branches


def _compact(states: Ints) -> tuple[Ints, Ints]:
    """The distinct `states`, and the place of each among them."""
    distinct = np.flatnonzero(np.bincount(states))
    return distinct, np.searchsorted(distinct, states)
