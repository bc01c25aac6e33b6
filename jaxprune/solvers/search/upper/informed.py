"""The fast informed bound (Hauskrecht, JAIR 2000): the optimum if each state were revealed one step late."""

from functools import cached_property

import numpy as np

from jaxprune.arrays import Floats, Ints
from jaxprune.bellman.dynamics import Dynamics
from jaxprune.kernels.search.moves import FORBIDDEN
from jaxprune.model.scale import reward_scale
from jaxprune.runtime.context import Context
from jaxprune.solvers.search.settle import ABOVE, overshoot, settle

_MOST_CELLS = 1 << 22  # transitions times observations times actions: beyond it, states are revealed at once (QMDP)
_CALL_CELLS = 3000  # what a sweep costs for each action, however small the model
_PRECISION = 1e-7  # of the largest value
_WORK, _SWEEPS = 2e7, 400


class Informed:
    """Values here hold FORBIDDEN in place of -inf."""

    def __init__(self, dynamics: Dynamics, context: Context) -> None:
        self._dynamics, self._model, self.context = dynamics, dynamics.model, context
        self.reward_scale = reward_scale(self._model)
        self.value_scale = self.reward_scale / (1 - dynamics.contraction)
        # A dead end is worth -inf. This bounds it too, and leaves room to compute.
        self.least = 1e6 * min(dynamics.value_range()[0], -self.value_scale)

    def bound(self) -> Floats:
        """[A, S], as close as a fixed amount of work allows, or some hundred sweeps of a large model."""
        model, contraction, enough = self._model, self._dynamics.contraction, _PRECISION * self.value_scale
        overhead = _CALL_CELLS * model.num_actions

        def revealed(values: Floats, count: int) -> tuple[Floats, Floats]:
            for _ in range(count):
                before, values = values, self.look_ahead(values).max(0)
            return before, values

        def informed(values: Floats, count: int) -> tuple[Floats, Floats]:
            for _ in range(count):
                before, values = values, self._sweep(values)
            return before, values

        cells = sum(len(moves.values) for moves in model.transitions) + overhead
        work = max(_WORK, _SWEEPS * cells)
        corners = settle(revealed, np.zeros(model.num_states), ABOVE, contraction, enough, work / 2 / cells)
        values = self.look_ahead(np.minimum(corners, self._dynamics.value_range()[1]))
        if self.is_exact_at_corners or self._branches is None:
            return values
        most = work / 2 / (len(self._branches[0]) * model.num_actions + overhead)
        return np.minimum(values, settle(informed, values, ABOVE, contraction, enough, most)) if most >= 2 else values

    def proven(self, values: Floats) -> Floats:
        """Any action `values` [A, S], raised as far as one sweep shows that they must be."""
        after = self.look_ahead(values.max(0)) if self._branches is None else self._sweep(values)
        return values + overshoot(values, after, ABOVE) / (1 - self._dynamics.contraction)

    def look_ahead(self, corners: Floats) -> Floats:
        """The values [A, S] of each action, if the next state is revealed and is worth `corners` [S]."""
        self.context.advance()
        ahead = [
            np.bincount(moves.rows, moves.values * (seen * corners)[moves.columns], len(corners))
            for moves, seen in zip(self._model.transitions, self._seen, strict=True)
        ]
        return self._with_gains(np.array(ahead))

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
        pairs = list(zip(model.transitions, model.likelihoods, strict=True))
        cells = sum(int(np.diff(likelihoods.starts)[moves.columns].sum()) for moves, likelihoods in pairs)
        if cells * model.num_actions > _MOST_CELLS:
            return None
        self.context.limits.reserve(cells * (80 + 16 * model.num_actions))
        for action, (moves, likelihoods) in enumerate(pairs):
            owners, seen = likelihoods.cells_in(moves.columns)
            keys = (action * model.num_states + moves.rows[owners]) * model.num_observations + likelihoods.columns[seen]
            parts.append((keys, moves.columns[owners], moves.values[owners] * likelihoods.values[seen]))
        keys, targets, chances = map(np.concatenate, zip(*parts, strict=True))
        order = np.argsort(keys, kind="stable")
        firsts = np.flatnonzero(np.diff(keys[order], prepend=-1))
        return targets[order], chances[order], firsts, keys[order[firsts]] // model.num_observations

    def _sweep(self, values: Floats) -> Floats:
        assert self._branches is not None
        self.context.advance()
        targets, chances, firsts, owners = self._branches
        best = np.add.reduceat(values.take(targets, axis=1) * chances, firsts, axis=1).max(0)
        return self._with_gains(np.asarray(np.bincount(owners, best, values.size), float).reshape(values.shape))

    def _with_gains(self, ahead: Floats) -> Floats:
        values = np.maximum(self._model.gains + self._model.discount * ahead, self.least)
        return np.where(self._model.allowed, values, FORBIDDEN)
