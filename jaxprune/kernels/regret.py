"""Dominance tests as matrix games, played by regret matching (Brown & Sandholm's discounted form).

One player picks a belief and the other a mixture of kept vectors. A step is two matrix products and needs no step
size. It settles in a few steps the tests whose proofs have hundreds of terms, where a simplex needs a pivot for each.
Axis letters: L lanes, K kept vectors, W columns.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from jaxprune.kernels.simplex import COVERED, RUNNING, WITNESS, Array


class Game(NamedTuple):
    """The state of L tests, in float32."""

    excluded: Array  # [L] as in `Lanes`
    limits: Array  # [L, 2] as in `Lanes`
    played: Array  # [L] steps so far
    state_regrets: Array  # [L, W]
    row_regrets: Array  # [L, K]


class Outcome(NamedTuple):
    game: Game
    status: Array  # [L]
    beliefs: Array  # [L, W]
    mixtures: Array  # [L, K]


def play(
    xp: Any,
    game: Game,
    candidates: Array,  # [L, W]
    kept: Array,  # [K, W]
    real: Array,  # [K] rows that are not padding
    steps: Any,
    product: Callable[[Array, Array], Array],
    repeat: Callable[[Any, Callable[[Any], Any], Any], Any],
) -> Outcome:
    """Play `steps` more. Each player proposes the better of its last strategy and its average over these steps."""
    allowed = (real & (xp.arange(len(real)) != game.excluded[:, None])).astype(kept.dtype)

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        game, _, averages, done = state
        age = (game.played[:, None] + done + 1).astype(kept.dtype) ** 1.5
        memory = age / (age + 1)
        mixture = _strategy(game.row_regrets + 1e-20 * allowed)
        excess = candidates - product(mixture, kept)
        state_regrets = _regrets(xp, memory * game.state_regrets, _strategy(game.state_regrets + 1e-20), excess)
        belief = _strategy(state_regrets + 1e-20)
        leads = product(belief, kept.T) - (belief * candidates).sum(1, keepdims=True)
        row_regrets = allowed * _regrets(xp, memory * game.row_regrets, mixture, leads)
        last, share = (belief, leads, mixture, excess), xp.asarray(2 / (done + 2), kept.dtype)
        averages = tuple(average + share * (now - average) for average, now in zip(averages, last, strict=True))
        return game._replace(state_regrets=state_regrets, row_regrets=row_regrets), last, averages, done + 1

    zeros = (0 * candidates, 0 * allowed, 0 * allowed, 0 * candidates)
    game, last, average, _ = repeat(steps, step, (game, zeros, zeros, 0))
    beliefs, lead = _better(xp, last[0], average[0], last[1] + (allowed - 1), average[1] + (allowed - 1))
    mixtures, gap = _better(xp, last[2], average[2], last[3], average[3])
    status = xp.where(-lead > game.limits[:, 0], WITNESS, xp.where(gap <= game.limits[:, 1], COVERED, RUNNING))
    return Outcome(game._replace(played=game.played + steps), status, beliefs, mixtures)


def _strategy(regrets: Array) -> Array:
    return regrets / regrets.sum(1, keepdims=True)


def _regrets(xp: Any, regrets: Array, strategy: Array, payoffs: Array) -> Array:
    return xp.maximum(regrets + payoffs - (strategy * payoffs).sum(1, keepdims=True), 0)


def _better(xp: Any, first: Array, second: Array, against_first: Array, against_second: Array) -> tuple[Array, Array]:
    """The strategy that leaves the opponent less, and how much that is."""
    one, other = against_first.max(1), against_second.max(1)
    return xp.where((one <= other)[:, None], first, second), xp.minimum(one, other)
