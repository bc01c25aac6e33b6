"""A model's dynamics, cut into one small operator for each action and observation."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from jaxprune.arrays import Floats, Ints
from jaxprune.model.faces import distinct
from jaxprune.model.pomdp import POMDP
from jaxprune.model.scale import backup_size
from jaxprune.model.sparse import SparseMatrix
from jaxprune.pruning.penalties.values import values_at
from jaxprune.runtime.limits import Limits

_DENSE_CELLS = 1 << 12  # up to here a block of a sparse matrix is made dense
_KEPT_CELLS = 1 << 24  # in the blocks of all the branches together
_BLOCK_CELLS = 1 << 21  # of one block of beliefs times vectors
_UNIT_ROUNDING = float(np.finfo(np.float64).eps)


@dataclass(frozen=True, eq=False)
class Branch:
    """discount * T(s, s') * O(s', z), on the only states where it is not zero."""

    observation: int
    sources: Ints  # [I] states from which the observation can follow
    targets: Ints  # [J] states in which it can be seen
    likelihoods: Floats  # [J] times the discount
    moves: SparseMatrix  # all of T, which the branches of an action share
    states: tuple[Ints, Ints]  # the sources and targets as T numbers them
    keeps_block: bool

    def project(self, vectors: Floats, states: int | None = None) -> Floats:
        """Eq. 9 without its reward: vectors [K, S] as seen one step earlier, at the sources or at all `states`."""
        short = _weighted(vectors[:, self.targets] * self.likelihoods, self._block)
        if states in (None, len(self.sources)):
            return short
        projected = np.zeros((len(vectors), states or 0))
        projected[:, self.sources] = short
        return projected

    def cells(self) -> tuple[Ints, Ints, Floats]:
        """The source, target and weight of each."""
        columns, rows = (block := self._block).nonzero()
        return self.sources[rows], self.targets[columns], block[columns, rows] * self.likelihoods[columns]

    def between(self, before: Ints, after: Ints) -> "Branch":
        """Cut down to two ascending lists of states, and numbered as they are."""
        (sources, rows), (targets, columns) = _shared(before, self.sources), _shared(after, self.targets)
        states = self.sources[rows], self.targets[columns]
        return replace(self, sources=sources, targets=targets, likelihoods=self.likelihoods[columns], states=states)

    @property
    def _block(self) -> Any:
        """[J, I] of T, dense or SciPy's."""
        if (block := vars(self).get("_kept")) is None:
            block = self.moves.transposed.operator
            block = block if len(self.targets) == block.shape[0] else block[self.states[1]]
            block = block if len(self.sources) == block.shape[1] else block[:, self.states[0]]
            if not isinstance(block, np.ndarray) and math.prod(block.shape) <= max(_DENSE_CELLS, 4 * block.nnz):
                block = block.toarray()
            vars(self)["_kept"] = block if self.keeps_block else None
        return block


class Dynamics:
    """What backups need of a model. Only the states where an action is allowed count."""

    def __init__(self, model: POMDP, limits: Limits) -> None:
        self.model, self.signed_rewards = model, model.signed_rewards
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
        rewards = self.signed_rewards[model.allowed]
        self._worst, self._best = float(rewards.min()), float(rewards.max())

    @cached_property
    def branches(self) -> list[list[Branch]]:
        """For each action, one for each observation that it can produce.

        Made on first use, where a limit can still end the solve cleanly.
        """
        return [_branches(self.model, action, self._limits) for action in range(self.model.num_actions)]

    def rounding(self, vectors: Floats) -> float:
        """The most that float64 arithmetic can move a backup of `vectors` [K, S]."""
        return self._terms * _UNIT_ROUNDING * backup_size(self.signed_rewards, vectors)

    def value_range(self) -> tuple[float, float]:
        """Bounds on the value of any policy, from earning the worst or the best reward for ever."""
        horizons = 1 / (1 - np.array([self.contraction, self.least_contraction]))
        return float((self._worst * horizons).min()), float((self._best * horizons).max())

    def follow(self, actions: Ints, successors: Ints, vectors: Floats) -> Floats:
        """The values [K, S] of taking `actions` [K] and going on with the rows `successors` [K, Z] of `vectors`."""
        model, values, finite = self.model, self.signed_rewards[actions], vectors.min(initial=0) > -np.inf
        for action in np.flatnonzero(np.bincount(actions)) if model.discount else ():
            nodes, emissions = np.flatnonzero(actions == action), model.likelihoods[action].transposed
            following = np.zeros((len(nodes), model.num_states))
            for observation in model.possible_observations[action]:
                rows, (first, end) = successors[nodes, observation], emissions.starts[observation : observation + 2]
                if finite and 4 * (end - first) > model.num_states:
                    following += vectors.take(rows, axis=0) * model.likelihoods[action].column(observation)
                else:
                    states = emissions.columns[first:end]
                    following[:, states] += vectors[rows[:, None], states] * emissions.values[first:end]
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
    arrivals, emissions, observations = moves.transposed, likelihoods.transposed, model.possible_observations[action]
    ways_in = np.diff(arrivals.starts)
    every_source, every_target = np.flatnonzero(np.diff(moves.starts)), np.flatnonzero(ways_in)
    sizes = np.diff(emissions.starts) * len(every_source), ways_in * np.diff(likelihoods.starts)
    keeps_block = sizes[not isinstance(arrivals.operator, np.ndarray)].sum() <= _KEPT_CELLS / model.num_actions
    branches = []
    for observation in observations.tolist() if model.discount else ():
        cells = slice(*emissions.starts[observation : observation + 2])
        targets, chances = emissions.columns[cells], model.discount * emissions.values[cells]
        if not (reached := ways_in[targets] > 0).all():
            targets, chances = targets[reached], chances[reached]
        limits.reserve(16 * int(ways_in[targets].sum()))
        targets, sources = every_target if len(targets) == len(every_target) else targets, every_source
        if targets is not every_target and ways_in[targets].max() < len(every_source):
            sources = distinct(arrivals.columns[arrivals.cells_in(targets)[1]])
        branches.append(Branch(observation, sources, targets, chances, moves, (sources, targets), keeps_block))
    return branches


def _shared(states: Ints, others: Ints) -> tuple[Ints, Ints]:
    """The places, in each of two ascending lists, of the states that are in both."""
    places = np.minimum(np.searchsorted(others, states), len(others) - 1)
    own = np.flatnonzero(others[places] == states)
    return own, places[own]
