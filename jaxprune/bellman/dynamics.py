"""A model's dynamics, cut into one small operator for each action and observation."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from jaxprune.arrays import Floats, Ints
from jaxprune.model.pomdp import POMDP
from jaxprune.model.scale import backup_size
from jaxprune.model.sparse import SparseMatrix
from jaxprune.pruning.penalties.values import values_at
from jaxprune.runtime.limits import Limits

_DENSE_CELLS = 1 << 17  # up to here a dense block is quicker than importing SciPy
_ALL_DENSE_CELLS = 1 << 24  # in the operators of all the branches together
_BLOCK_CELLS = 1 << 21  # of one block of beliefs times vectors
_UNIT_ROUNDING = float(np.finfo(np.float64).eps)


@dataclass(frozen=True, eq=False)
class Branch:
    """discount * T(s, s') * O(s', z), on the only states where it is not zero."""

    observation: int
    sources: Ints  # [I] states from which the observation can follow
    targets: Ints  # [J] states in which it can be seen
    operator: Any  # [I, J] dense, a SciPy `csr_array`, or `Factored`

    def project(self, vectors: Floats) -> Floats:
        """Eq. 9 without its reward: vectors [K, S] as seen one step earlier, at the sources [K, I]."""
        return _weighted(vectors[:, self.targets], self.operator.T)

    def advance(self, beliefs: Floats) -> Floats:
        """Eq. 1 without its normaliser: beliefs [n, S] one step later, at the targets [n, J]."""
        return np.asarray(beliefs[:, self.sources] @ self.operator)

    def dense(self) -> Floats:
        """The operator [I, J]."""
        return self.operator if isinstance(self.operator, np.ndarray) else self.operator.toarray()


@dataclass(frozen=True, eq=False)
class Factored:
    """A branch's operator that is never multiplied out, so that many observations share one transition matrix."""

    moves: SparseMatrix
    sources: Ints  # [I]
    targets: Ints  # [J]
    likelihoods: Floats  # [J]
    discount: float
    turned: bool = False

    __array_ufunc__ = None  # makes NumPy leave `array @ self` to `__rmatmul__`

    @property
    def T(self) -> "Factored":
        return replace(self, turned=not self.turned)

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.sources), len(self.targets))[:: -1 if self.turned else 1]

    @property
    def size(self) -> int:
        """About the terms in a product with one row."""
        return len(self.moves.values) * len(self.targets) // self.moves.shape[1]

    def __rmatmul__(self, rows: Floats) -> Floats:
        weights = self.discount * self.likelihoods
        return (rows * weights) @ self._block().T if self.turned else (rows @ self._block()) * weights

    def toarray(self) -> Floats:
        block = self._block()
        matrix = (block if isinstance(block, np.ndarray) else block.toarray()) * (self.discount * self.likelihoods)
        return matrix.T if self.turned else matrix

    def _block(self) -> Any:
        block, size = self.moves.operator, self.moves.shape[0]
        if len(self.targets) < size:  # whole rows are quicker to pick than columns
            block = self.moves.transposed.operator[self.targets].T
        return block if len(self.sources) == size else block[self.sources]


class Dynamics:
    """What backups need of a model. Only the states where an action is allowed count."""

    def __init__(self, model: POMDP, limits: Limits) -> None:
        self.model, self.gains = model, model.gains
        self._limits = limits
        seen = {matrix: matrix.row_sums() for matrix in set(model.likelihoods)}
        sums = np.concatenate(
            [
                moves.dot(seen[likelihoods])[allowed]
                for moves, likelihoods, allowed in zip(model.transitions, model.likelihoods, model.allowed, strict=True)
            ]
        )
        # Rows are used as written, so they may sum to a little more or less than 1.
        self.contraction = model.discount * float(sums.max())
        self.least_contraction = model.discount * float(sums.min())
        # The most pruning steps between a vector and its backup.
        self.steps = 2 * max(map(len, model.possible_observations))
        self._terms = self.steps + 4 + max(int(np.diff(moves.starts).max()) for moves in model.transitions)
        gains = self.gains[model.allowed]
        self._worst, self._best = float(gains.min()), float(gains.max())

    @cached_property
    def branches(self) -> list[list[Branch]]:
        """For each action, one for each observation that it can produce.

        Made on first use, where a limit can still end the solve cleanly.
        """
        return [_branches(self.model, action, self._limits) for action in range(self.model.num_actions)]

    def rounding(self, vectors: Floats) -> float:
        """The most that float64 arithmetic can move a backup of `vectors` [K, S]."""
        return self._terms * _UNIT_ROUNDING * backup_size(self.gains, vectors)

    def value_range(self) -> tuple[float, float]:
        """Bounds on the value of any policy, from earning the worst or the best reward for ever."""
        horizons = 1 / (1 - np.array([self.contraction, self.least_contraction]))
        return float((self._worst * horizons).min()), float((self._best * horizons).max())

    def follow(self, actions: Ints, successors: Ints, vectors: Floats) -> Floats:
        """The values [K, S] of taking `actions` [K] and going on with the rows `successors` [K, Z] of `vectors`."""
        model, values, finite = self.model, self.gains[actions], vectors.min(initial=0) > -np.inf
        for action in np.flatnonzero(np.bincount(actions)) if model.discount else ():
            nodes, sightings = np.flatnonzero(actions == action), model.likelihoods[action].transposed
            following = np.zeros((len(nodes), model.num_states))
            for observation in model.possible_observations[action]:
                rows, (first, end) = successors[nodes, observation], sightings.starts[observation : observation + 2]
                if finite and 4 * (end - first) > model.num_states:
                    following += vectors.take(rows, axis=0) * model.likelihoods[action].column(observation)
                else:
                    states = sightings.columns[first:end]
                    following[:, states] += vectors[rows[:, None], states] * sightings.values[first:end]
            values[nodes] += model.discount * _weighted(following, model.transitions[action].operator.T)
        return values


def best_vectors(vectors: Floats, beliefs: Floats) -> tuple[Ints, Floats]:
    """The number [n] and the value [n] of the best of vectors [K, S] at each of beliefs [n, S]."""
    numbers, values = np.empty(len(beliefs), np.int64), np.empty(len(beliefs))
    step = max(1, _BLOCK_CELLS // len(vectors))
    for start in range(0, len(beliefs), step):
        block = slice(start, start + step)
        with np.errstate(invalid="ignore"):
            scores = beliefs[block] @ vectors.T
        if np.isnan(scores.max()):  # an entry of -inf met a weight of zero
            scores = values_at(beliefs[block], vectors)
        numbers[block] = scores.argmax(1)
        values[block] = scores[np.arange(len(scores)), numbers[block]]
    return numbers, values


def _weighted(values: Floats, weights: Any) -> Floats:
    """`values @ weights`, where a weight of 0 ignores a value of -inf."""
    if values.min(initial=0) > -np.inf:
        return np.asarray(values @ weights)
    forbidden = np.isneginf(values)
    return np.where(forbidden.astype(np.float64) @ weights > 0, -np.inf, np.where(forbidden, 0.0, values) @ weights)


def _branches(model: POMDP, action: int, limits: Limits) -> list[Branch]:
    moves, likelihoods = model.transitions[action].keeping_rows(model.allowed[action]), model.likelihoods[action]
    limits.reserve(32 * (len(moves.values) + len(likelihoods.values)))
    arrivals, sightings, observations = moves.transposed, likelihoods.transposed, model.possible_observations[action]
    ways_in = np.diff(arrivals.starts)
    share = _ALL_DENSE_CELLS // model.num_actions
    factored = ways_in @ np.diff(likelihoods.starts) > max(share, 4 * len(moves.values))
    every_source, every_target = np.flatnonzero(np.diff(moves.starts)), np.flatnonzero(ways_in)

    branches = []
    for observation in observations.tolist():
        cells = slice(*sightings.starts[observation : observation + 2])
        targets, chances = sightings.columns[cells], sightings.values[cells]
        if not (reached := ways_in[targets] > 0).all():
            targets, chances = targets[reached], chances[reached]
        targets = every_target if len(targets) == len(every_target) else targets
        if factored and (targets is every_target or ways_in[targets].max() == len(every_source)):
            limits.check()
            sources = every_source
        else:
            limits.reserve(64 * int(ways_in[targets].sum()))
            columns, entries = arrivals.cells_in(targets)
            sources, rows = _compact(arrivals.columns[entries])
            sources = every_source if len(sources) == len(every_source) else sources
        if factored:
            operator: Any = Factored(moves, sources, targets, chances, model.discount)
        else:
            weights = model.discount * arrivals.values[entries] * chances[columns]
            operator = _operator((len(sources), len(targets)), rows, columns, weights, share // len(observations))
        branches.append(Branch(observation, sources, targets, operator))
    return branches if model.discount else []


def _operator(shape: tuple[int, int], rows: Ints, columns: Ints, weights: Floats, dense_cells: int) -> Any:
    if shape[0] * shape[1] > max(min(_DENSE_CELLS, dense_cells), 4 * len(weights)):
        from scipy.sparse import csr_array

        return csr_array((weights, (rows, columns)), shape=shape)
    operator = np.zeros(shape)
    operator[rows, columns] = weights
    return operator


def _compact(states: Ints) -> tuple[Ints, Ints]:
    """The distinct `states`, and the place of each among them."""
    lowest = states.min()
    distinct = np.flatnonzero(np.bincount(states - lowest)) + lowest
    return distinct, np.searchsorted(distinct, states)
