"""The separation oracles: the best rivals at a belief, and the worst states of a mixture.

Axis letters: G sets, Q tests, K kept rows, T rows of a tile, W columns, B and M terms, R sketch columns.
"""

from typing import NamedTuple

import numpy as np

from jaxprune.kernels.ops import NO_SCORE, Array, Ops, Scores
from jaxprune.kernels.prune.state import FREE, NARROW, PADDING, Extent, Prune, Vectors, rows_of

_SINGLE_ROUNDING = 4e-7  # of a float32 sum of values in [-1, 0]


class Beliefs(NamedTuple):
    """Dense, and where they have few terms also as those terms, with the zeros last."""

    dense: Array  # [G, Q, W]
    states: Array | None = None  # [G, Q, B]
    weights: Array | None = None  # [G, Q, B]

    def value_of(self, ops: Ops, vectors: Array) -> Array:
        """Eq. 3 for one of `vectors` [G, Q, W] at each."""
        if self.states is None or not ops.compiled:
            return ops.total(self.dense * vectors)
        return ops.total(self.weights * ops.pick(vectors, self.states))


def beliefs_from(ops: Ops, states: Array, weights: Array, width: int) -> Beliefs:
    sets, tests, _ = states.shape
    cells = np.arange(0, sets * tests * width, width).reshape(sets, tests, 1) + states
    dense = ops.add_at(ops.xp.zeros(sets * tests * width), cells.ravel(), weights.ravel())
    return Beliefs(dense.reshape(sets, tests, width), states, weights)


def distribution(ops: Ops, weights: Array) -> tuple[Array, Array]:
    """Any `weights` [..., n] made into probabilities, and which of them had any usable weight."""
    weights = ops.xp.where((weights > 0) & (weights < 1e100), weights, 0.0)
    totals = ops.total(weights)
    usable = totals > 1e-100
    return weights / ops.xp.where(usable, totals, 1.0)[..., None], usable


def values(ops: Ops, table: Array, extent: Extent, beliefs: Beliefs) -> Scores:
    """The `beliefs` times the rows of their sets, in a `table` [N, X] or its tiles [N / T, X, T].

    Of wide tiles, only the columns with weight are read.
    """
    sets = len(extent.start)
    if table.ndim == 2:
        rows, dense = table.reshape(sets, -1, table.shape[1]), beliefs.dense.astype(table.dtype, copy=False)
        return Scores(lambda _, size: dense @ rows[:, :size].swapaxes(1, 2), rows.shape[1], 0)
    tiles, width, tile = table.shape
    first, sizes = ops.divmod(extent.start, tile)[0], (tiles // sets * tile, tile, table.dtype)
    if beliefs.states is None or beliefs.weights is None or (width <= NARROW and not ops.native):
        dense = beliefs.dense.astype(table.dtype)
        return Scores(lambda turn, _: dense @ ops.take(table, first + turn), *sizes)
    places = first[:, None, None] * width + beliefs.states
    summed = ops.weighted_sum(table.reshape(-1, tile), places, beliefs.weights.astype(table.dtype))
    return Scores(lambda turn, _: summed(turn * width), *sizes)


def best_rows(
    ops: Ops, vectors: Vectors, extent: Extent, beliefs: Beliefs, barred: Array, count: int = 1
) -> tuple[Array, Array]:
    """Eqs. 3 and 10 in float64: `count` high rows [G, Q, count] but for `barred` [G, Q], the best among them.

    Their values follow, with PADDING where there is no row.
    """
    rows, scores = ops.top_rows(values(ops, vectors.for_products, extent, beliefs), extent.count, barred, count)
    return rows * (scores > PADDING), ops.xp.maximum(scores, PADDING)


def strong_rivals(ops: Ops, prune: Prune, beliefs: Beliefs, bars: Array, barred: Array, count: int) -> tuple:
    """Eq. 10 as a guess, in float32: `count` high kept rows [G, Q, count], and their leads over `bars` [G, Q]."""
    scores = values(ops, prune.kept.singles, prune.sets.kept, beliefs)
    lifted = (bars + _SINGLE_ROUNDING).astype(scores.dtype)[..., None]
    leads = scores._replace(of=lambda turn, size: scores.of(turn, size) - lifted)  # these keep more of their bits
    return ops.top_rows(leads, prune.sets.kept.count, barred, count)


def mixed(ops: Ops, prune: Prune, rows: Array, weights: Array) -> Array:
    """Eq. 14: the mixtures [G, Q, W] of the kept `rows` [G, Q, M], whose zero weights come last."""
    return ops.weighted_sum(prune.kept.vectors.rows, prune.sets.kept.start[:, None, None] + rows, weights)(0)


def sketched(ops: Ops, rows: Array, widths: Array, size: int) -> Array:
    """Short forms [..., R] of `rows` [..., W], of which `widths` [...] columns are in use.

    The product of one with `located` rises as its row is nearer.
    """
    short = _shortened(ops, rows, widths, size)
    return ops.xp.where(np.arange(size) == 0, -ops.total(short * short)[..., None] / 2, short)


def located(ops: Ops, prune: Prune, rows: Array, by_distance: bool = True) -> Scores:
    """How near each kept row is to `rows` [G, Q, W], or else how well it correlates with them."""
    sketches = prune.kept.sketches
    size = sketches.shape[1]
    short = _shortened(ops, rows, prune.sets.width[:, None], size)
    short = ops.once(ops.xp.where(np.arange(size) == 0, float(by_distance), short))
    every_column = np.arange(size)[None, None] if ops.native else None
    return values(ops, sketches, prune.sets.kept, Beliefs(short, every_column, short))


def nearest_rows(ops: Ops, prune: Prune, candidates: Array, barred: Array, count: int) -> Array:
    """`count` kept rows [G, Q, count] that seem close to the `candidates` [G, Q, W], the closest first."""
    buckets = 1 << (count - 1).bit_length() if ops.compiled else count  # which divide a tile
    rows, scores = ops.top_rows(located(ops, prune, candidates), prune.sets.kept.count, barred, buckets)
    order = ops.order(ops.highest(scores.astype(np.float64))[..., None] - scores)[..., :count]
    rows = ops.pick(rows, order)
    return ops.xp.where(ops.pick(scores, order) > NO_SCORE, rows, rows[..., :1])


def dominators(ops: Ops, prune: Prune, lowered: Array, barred: Array) -> Array:
    """Line 4 of Algorithm 1: a kept row [G, Q] that is nowhere below `lowered` [G, Q, W], or FREE.

    Try one possible row. If it falls short somewhere, that state rules out most other rows too.
    """
    xp, table, count = ops.xp, prune.kept.vectors.rows, prune.sets.kept.count
    rows = table.reshape(len(count), -1, table.shape[1])
    rows = rows if ops.compiled else rows[:, : count.max()]
    sets, place = xp.arange(len(rows))[:, None], xp.arange(rows.shape[1])

    def narrow(state: tuple[Array, Array]) -> tuple[Array, Array]:
        possible, found = state
        row = possible.argmax(-1)
        shortfall = lowered - rows_of(ops, table, prune.sets.kept, row)
        worst = shortfall.argmax(-1)
        covers = possible.any(-1) & (shortfall.max(-1) <= 0)
        reaches = ops.pick(lowered, worst[..., None]) - rows[sets, :, worst] <= 0
        return possible & reaches & ~covers[..., None] & (place != row[..., None]), xp.where(covers, row, found)

    possible = (place < count[:, None, None]) & (place != barred[..., None])
    return ops.while_loop(lambda state: state[0].any(), narrow, (possible, xp.full_like(barred, FREE)))[1]


def _shortened(ops: Ops, rows: Array, widths: Array, size: int) -> Array:
    """Columns added up with mixed signs, which roughly keeps distances. A shift of all columns alike does not show."""
    width = rows.shape[-1]
    in_use = np.arange(width) < widths[..., None]
    centred = (rows - ops.once(ops.total(rows * in_use) / widths)[..., None]) * in_use
    if size == width:
        return centred / width**0.5
    return ops.folded(centred * (np.sign(np.sin(np.arange(1.0, width + 1) ** 2)) / width**0.5), size)
