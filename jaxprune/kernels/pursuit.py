"""The simplex on a short list of rivals, for a candidate that lies under a mixture of a few unrelated vectors.

At a belief on a few states, hundreds of rivals look as good as the ones that the proof needs. Over all states those
stand out, by their correlation with what the current mixture leaves unexplained (matching pursuit).
Axis letters: L lanes, M slots, K kept vectors, W columns.
"""

from typing import Any

from jaxprune.kernels.simplex import Array, KeptSet, Lanes, mixture_weights

SHORTLIST = 8  # rivals added in one round
STEPS = 12


def residuals(xp: Any, lanes: Lanes, candidates: Array, kept: KeptSet, centre: Array) -> Array:
    """What the mixtures leave unexplained [L, W]. Before a lane has one, `centre` [W] stands in."""
    weights = mixture_weights(xp, lanes)
    mixed, _ = kept.mix(xp.maximum(lanes.rows, 0), weights, weights)
    left = candidates - mixed - (1 - weights.sum(1, keepdims=True)) * centre
    return left - left.mean(1, keepdims=True)


class Shortlist:
    """A `KeptSet` whose rivals are only `rows` [L, n]. A lane that beats them all claims a witness."""

    def __init__(self, xp: Any, kept: KeptSet, rows: Array) -> None:
        self.xp, self.rows = xp, rows
        self.entries, self.mix, self.most_urgent = kept.entries, kept.mix, kept.most_urgent

    def best_rival(self, states: Array, weights: Array, bars: Array) -> Array:
        lanes, slots = states.shape
        pairs = self.xp.repeat(self.rows, slots, axis=1), self.xp.tile(states, self.rows.shape[1])
        values = (self.entries(*pairs).reshape(lanes, -1, slots) * weights[:, None]).sum(2)
        return self.rows[self.xp.arange(lanes), values.argmax(1)]
