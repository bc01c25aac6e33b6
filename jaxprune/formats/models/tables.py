"""The matrices and rewards of a model, from the rules that its file gives."""

from collections import Counter
from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np

from jaxprune.arrays import Floats, Ints
from jaxprune.errors import InputError
from jaxprune.formats import sizes
from jaxprune.formats.models.rules import Rules
from jaxprune.model.probabilities import dense_row_sums, rescaled
from jaxprune.model.sparse import Distinct, SparseMatrix

_BLOCK = 1 << 18  # terms of the expected reward that are held at once
_BATCH = 1 << 14  # cells of small matrices, whose actions are averaged together
_FEW_CELLS = 1000
_CELLS_AT_ONCE = 1 << 20  # a larger table is expanded one action at a time

# R(a, s, s', z) for index arrays that broadcast.
Reward = Callable[[Ints, Ints, Ints | int, Ints | int], Floats]


def matrices_of(rules: Rules, limit: int, what: str) -> list[SparseMatrix]:
    """One matrix per action from a table [A, rows, columns] with at most `limit` non-zero cells."""
    actions, height, width = rules.shape
    sizes.check_size(rules.filled(), limit, f"non-zero {what}")

    def expanded(part: Rules, count: int) -> list[SparseMatrix]:
        flat, values = part.nonzero(what, limit)
        return split_actions(*np.divmod(flat, width), values, count, (height, width))

    if rules.filled() <= _CELLS_AT_ONCE:
        return expanded(rules, actions)
    named, distinct = set(rules.patterns[0].tolist()), Distinct()
    keys = [action if action in named else None for action in range(actions)]  # the others have the same rules
    made = {
        key: distinct(*expanded(rules.part(action), 1))
        for key, action in dict(zip(keys, range(actions), strict=True)).items()
    }
    return [made[key] for key in keys]


def split_actions(
    rows: Ints, columns: Ints, values: Floats, actions: int, shape: tuple[int, int]
) -> list[SparseMatrix]:
    """One matrix per action, from cells [E] whose `rows` are ascending flat indices into [A, S]."""
    sizes.reserve(32 * len(rows), f"{len(rows):,} non-zero probabilities")
    bounds, distinct, made, matrices = (
        np.searchsorted(rows, np.arange(actions + 1) * shape[0]).tolist(),
        Distinct(),
        {},
        [],
    )
    for action, (first, end) in enumerate(pairwise(bounds)):
        cells = rows[first:end] - action * shape[0], columns[first:end], values[first:end]
        # Small matrices are compared before they are built, since there can be very many.
        key = tuple(part.tobytes() for part in cells) if end - first < _FEW_CELLS else action
        if key not in made:
            made[key] = distinct(SparseMatrix.from_cells(shape, *cells))
        matrices.append(made[key])
    return matrices


class Outcomes:
    """The outcomes (s', z) that can follow each action and state, over which a file's rewards are averaged."""

    def __init__(
        self, transitions: Sequence[SparseMatrix], likelihoods: Sequence[SparseMatrix], normalize: bool = False
    ) -> None:
        if normalize:
            cells = sum(len(matrix.values) for matrix in {*transitions, *likelihoods})
            sizes.reserve(32 * cells, f"rescaling {cells:,} probabilities")
            transitions, likelihoods = rescaled(transitions, "transitions"), rescaled(likelihoods, "observations")
        self._pairs = list(zip(transitions, likelihoods, strict=True))
        self._seen = {matrix: dense_row_sums(matrix) for matrix in set(likelihoods)}
        self._states = np.arange(len(transitions[0]))

    def total_probability(self) -> Floats:
        """[A, S]: 1, unless the model's numbers were rounded or the action is forbidden."""
        totals = {(moves, likelihoods): moves.dot(self._seen[likelihoods]) for moves, likelihoods in set(self._pairs)}
        total = np.array([totals[pair] for pair in self._pairs])
        return np.where(np.abs(total - 1) < 1e-14, 1.0, total)

    def mean(self, reward: Reward, on_next_state: bool, on_observation: bool) -> Floats:
        """The mean [A, S] of R(a, s, s', z). An infinity that can happen, or where nothing can, stays."""
        counts = np.cumsum([len(self._states) + len(a.values) + len(b.values) for a, b in self._pairs])
        batches = np.split(np.arange(len(counts)), np.flatnonzero(np.diff(counts // _BATCH)) + 1)
        batches = [part for batch in batches for part in (batch[:1], batch[1:]) if len(part)]  # a large one is alone
        total = self.total_probability()
        if on_observation:
            pairs = Counter(self._pairs).items()
            terms = sum(repeats * np.diff(seen.starts)[moves.columns].sum() for (moves, seen), repeats in pairs)
            sizes.check_size(int(terms), sizes.REWARD_TERMS, "outcomes with a reward that depends on the observation")
        with np.errstate(over="ignore", invalid="ignore"):
            staying = np.vstack([reward(batch[:, None], self._states, self._states, 0) for batch in batches])
            if on_observation or on_next_state:
                means = np.vstack([self._mean(reward, batch, on_observation) for batch in batches])
                settled = total == 0
            else:
                means, settled = staying * total, np.ones_like(total, bool)
                _check_finite(means[np.isfinite(staying)])
        return np.where(settled & np.isinf(staying), staying, means)

    def _mean(self, reward: Reward, actions: Ints, on_observation: bool) -> Floats:
        """[n, S] for some `actions` [n], whose matrices are stacked."""
        pairs, size = [self._pairs[action] for action in actions.tolist()], len(self._states)
        moves, likelihoods = map(SparseMatrix.stacked, zip(*pairs, strict=True))
        sums = np.concatenate([self._seen[matrix] for _, matrix in pairs])
        sizes.reserve(8 * len(moves.values), "the expected rewards")
        means = np.empty(len(moves.values))  # [E] over the observations after each cell
        infinite = np.zeros(len(moves))
        step = max(1, _BLOCK // max(1, np.diff(likelihoods.starts).max())) if on_observation else _BLOCK
        for first in range(0, len(means), step):
            rows, after = moves.rows[first : first + step], moves.columns[first : first + step]
            places, before = np.divmod(rows, size)
            if on_observation:
                owners, cells = likelihoods.cells_in(places * size + after)
                chances, seen = likelihoods.values[cells], likelihoods.columns[cells]
                rewards = reward(actions[places[owners]], before[owners], after[owners], seen)
            else:
                owners, chances = np.arange(len(after)), sums[places * size + after]
                rewards = reward(actions[places], before, after, 0)
            rewards = np.broadcast_to(rewards, owners.shape)
            barred = np.isinf(rewards)
            infinite[rows[owners[barred]]] = rewards[barred]
            means[first : first + step] = np.bincount(owners, chances * np.where(barred, 0.0, rewards), len(after))
        return (_check_finite(moves.row_sums(means)) + infinite).reshape(-1, size)


def _check_finite(means: Floats) -> Floats:
    if not np.isfinite(means).all():
        raise InputError("the rewards are too large: their expected value overflows")
    return means
