"""The fast informed bound (Hauskrecht, JAIR 2000): the optimum if each state were revealed one step late."""

from functools import cached_property

import numpy as np

from jaxprune.arrays import Floats, Ints
from jaxprune.kernels.search.moves import FORBIDDEN
from jaxprune.model.pomdp import POMDP

_MOST_CELLS = 1 << 22  # transitions times observations times actions: beyond it, states are revealed at once (QMDP)


class Informed:
    """Values here hold FORBIDDEN in place of -inf. A dead end is worth -inf, and `least` bounds that too."""

    def __init__(self, model: POMDP, least: float) -> None:
        self._model, self.least = model, least
        pairs = zip(model.transitions, model.likelihoods, strict=True)
        cells = sum(int(np.diff(likelihoods.starts)[moves.columns].sum()) for moves, likelihoods in pairs)
        self.bytes = cells * (80 + 16 * model.num_actions) * (cells * model.num_actions <= _MOST_CELLS)  # it will need

    @property
    def cells(self) -> int:
        """That a `sweep` works on, or 0 if it is no better than revealing the state."""
        return 0 if self.is_exact_at_corners or not self._branches else len(self._branches[0]) * self._model.num_actions

    def look_ahead(self, corners: Floats) -> Floats:
        """The values [A, S] of each action, if the next state is revealed and is worth `corners` [S]."""
        ahead = [
            np.bincount(moves.rows, moves.values * (seen * corners)[moves.columns], len(corners))
            for moves, seen in zip(self._model.transitions, self._seen, strict=True)
        ]
        return self._with_rewards(np.array(ahead))

    @cached_property
    def is_exact_at_corners(self) -> bool:
        """Whether a known state stays known."""
        if all(np.diff(moves.starts).max() <= 1 for moves in self._model.transitions):
            return True
        return self._branches is not None and len(self._branches[0]) == len(self._branches[2])

    @cached_property
    def _seen(self) -> list[Floats]:
        return [likelihoods.row_sums() for likelihoods in self._model.likelihoods]

    @cached_property
    def _branches(self) -> tuple[Ints, Floats, Ints, Ints] | None:
        """Each cell of T times O as its next state and chance; each branch's first cell, and its action and state."""
        model, parts = self._model, []
        if not self.bytes:
            return None
        for action, (moves, likelihoods) in enumerate(zip(model.transitions, model.likelihoods, strict=True)):
            owners, seen = likelihoods.cells_in(moves.columns)
            keys = (action * model.num_states + moves.rows[owners]) * model.num_observations + likelihoods.columns[seen]
            parts.append((keys, moves.columns[owners], moves.values[owners] * likelihoods.values[seen]))
        keys, targets, chances = map(np.concatenate, zip(*parts, strict=True))
        order = np.argsort(keys, kind="stable")
        firsts = np.flatnonzero(np.diff(keys[order], prepend=-1))
        return targets[order], chances[order], firsts, keys[order[firsts]] // model.num_observations

    def sweep(self, values: Floats) -> Floats:
        """The values [A, S] of each action, if the best of `values` [K, S] follows it."""
        if self._branches is None:
            return self.look_ahead(values.max(0))
        targets, chances, firsts, owners = self._branches
        best = np.add.reduceat(values.take(targets, axis=1) * chances, firsts, axis=1).max(0)
        return self._with_rewards(
            np.asarray(np.bincount(owners, best, self._model.signed_rewards.size), float).reshape(-1, values.shape[1])
        )

    def _with_rewards(self, ahead: Floats) -> Floats:
        values = np.maximum(self._model.signed_rewards + self._model.discount * ahead, self.least)
        return np.where(self._model.allowed, values, FORBIDDEN)
