"""Discount 1 with no horizon: the values may converge, but where they do not the run must still end."""

import math

import numpy as np

from jaxprune.arrays import Floats, Mask
from jaxprune.cli.pomdp_solve.stopping import change_at
from jaxprune.errors import InputError
from jaxprune.formats.models.storm.loops import Choices
from jaxprune.model.pomdp import POMDP
from jaxprune.model.scale import reward_scale
from jaxprune.model.sparse import SparseMatrix
from jaxprune.policy.vectors import best_vectors

_STEPS = 64  # that a check on the model alone looks ahead
_GAIN = 1e-6  # of the largest reward: more than rounding, in a file or in a sum, can gain
_NO_CHANGE = 1e-10  # the same for values that no longer change
_PATIENCE = 4096  # epochs for which values may change at an undiminished rate
_BELIEFS = 64


def check_may_converge(model: POMDP) -> None:
    """Refuse a model where one action gains for ever, or where even an agent who sees the state loses for ever."""
    least, moves = _GAIN * reward_scale(model), model.transitions
    blind, informed = np.zeros(model.signed_rewards.shape), np.zeros(model.num_states)
    for _ in range(_STEPS):
        blind = model.finite_rewards + [matrix.expect(row[None])[0] for matrix, row in zip(moves, blind, strict=True)]
        informed = np.max(model.signed_rewards + [matrix.expect(informed[None])[0] for matrix in moves], axis=0)
    for action, matrix in enumerate(moves):
        if _has_trap((blind[action] > least) & model.allowed[action], [matrix]):
            raise _diverging("grow")
    if _has_trap(informed < -least, list(moves)):
        raise _diverging("fall")


class Watch:
    """Compares each epoch whose number is a power of two with the one half as far."""

    def __init__(self, model: POMDP, start: Floats) -> None:
        self._scale, self._patience = reward_scale(model), max(_PATIENCE, 4 * model.num_states)
        self._anchor, self._rate = start, math.inf
        scattered = np.random.default_rng(0).dirichlet(np.full(model.num_states, 0.2), _BELIEFS)
        self._beliefs = np.vstack([model.start, scattered])

    def status(self, number: int, vectors: Floats, previous: Floats) -> str | None:
        """How the run ends after this epoch, if it does. Raises `InputError` when the values provably diverge."""
        if number & (number - 1):
            return None
        anchor, earlier_rate = self._anchor, self._rate
        self._anchor, self._rate = vectors, change_at(self._beliefs, vectors, previous)
        # A backup keeps a lead that holds at every belief, so such a lead is gained again and again.
        for upper, lower, way in [(vectors, anchor, "grow"), (anchor, vectors, "fall")]:
            if _is_above(upper, lower + _GAIN * self._scale):
                raise _diverging(way)
        least = _NO_CHANGE * max(self._scale, abs(float(best_vectors(vectors, self._beliefs[:1])[1][0])))
        if number >= _STEPS and max(self._rate, change_at(self._beliefs, vectors, anchor)) <= least < math.inf:
            return "epsilon_limit"
        return "unsettled" if number >= self._patience and self._rate > 0.99 * earlier_rate else None


def _has_trap(states: Mask, moves: list[SparseMatrix]) -> bool:
    """Whether some of `states` [S] can never be left by any of `moves`."""
    return not Choices(moves).reached(~states, np.ones((len(moves), len(states)), bool), backwards=True).all()


def _is_above(upper: Floats, lower: Floats) -> bool:
    """Whether each of lower [L, S] lies below one of upper [K, S] at every state."""
    return all((upper > vector).all(axis=1).any() for vector in lower)


def _diverging(way: str) -> InputError:
    return InputError(f"with discount 1 these values {way} without end: give -horizon, or a lower -discount")
