"""The simplex on a short list of rivals, for a candidate that lies under a mixture of a few unrelated vectors.

At a belief on a few states, hundreds of rivals look as good as the ones that the proof needs. Over all states those
stand out, by their correlation with what the current mixture leaves unexplained (matching pursuit).
Axis letters: L lanes, M slots, K kept vectors, W columns.
"""

from typing import Any

from jaxprune.kernels.simplex import EMPTY, Array, KeptSet, Lanes, Pricing, mixture_weights

SHORTLIST = 8  # rivals added in one round
STEPS = 12


def residuals(xp: Any, lanes: Lanes, candidates: Array, kept: KeptSet, centre: Array) -> Array:
    """What the mixtures leave unexplained [L, W]. Before a lane has one, `centre` [W] stands in."""
    weights = mixture_weights(xp, lanes)
    mixed, _ = kept.mix(xp.maximum(lanes.rows, 0), weights, weights)
    left = candidates - mixed - (1 - weights.sum(1, keepdims=True)) * centre
    return left - left.mean(1, keepdims=True)


def shortlist(xp: Any, lanes: Lanes, best: Array) -> Array:
    """The `best` rows [L, n], and those of the mixtures, which may leave a basis and return."""
    return xp.concatenate([best, xp.where(lanes.rows == EMPTY, best[:, :1], lanes.rows)], axis=1)


def among(xp: Any, kept: KeptSet, rows: Array) -> Pricing:
    """Prices only `rows` [L, n]. A lane that beats them all claims a witness, which here means no more than that."""

    def best_rival(states: Array, weights: Array, bars: Array, needed: Array) -> Array:
        lanes, slots = states.shape
        entries = kept.entries(xp.repeat(rows, slots, axis=1), xp.tile(states, rows.shape[1]))
        return rows[xp.arange(lanes), (entries.reshape(lanes, -1, slots) * weights[:, None]).sum(2).argmax(1)]

    return best_rival
