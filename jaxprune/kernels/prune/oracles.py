"""The separation oracles: the best rivals at a belief, and the worst states of a mixture, for many tests at once.

Axis letters: G sets, Q tests, K rows of a table, T rows of a tile, W columns, B and M terms, R sketch columns.
"""

from typing import NamedTuple

from jaxprune.kernels.ops import NO_SCORE, Array, Ops, Scores
from jaxprune.kernels.prune.state import FREE, NARROW, PADDING, Kept, Prune, Table, candidates_of

_SINGLE_ROUNDING = 4e-7  # of a float32 sum of values in [-1, 0]


class Beliefs(NamedTuple):
    """Dense, and where they have few terms also as those terms, with the zeros last."""

    dense: Array  # [G, Q, W]
    states: Array | None = None  # [G, Q, B]
    weights: Array | None = None  # [G, Q, B]


def beliefs_from(ops: Ops, states: Array, weights: Array, width: int) -> Beliefs:
    sets, tests, _ = states.shape
    cells = ops.xp.arange(0, sets * tests * width, width).reshape(sets, tests, 1) + states
    dense = ops.add_at(ops.xp.zeros(sets * tests * width), cells.ravel(), weights.ravel())
    return Beliefs(dense.reshape(sets, tests, width), states, weights)


def distribution(ops: Ops, weights: Array) -> tuple[Array, Array]:
    """Any `weights` [..., n] made into probabilities, and which of them had any usable weight."""
    weights = ops.xp.where((weights > 0) & (weights < 1e100), weights, 0.0)
    totals = ops.total(weights)
    usable = totals > 1e-100
    return weights / ops.xp.where(usable, totals, 1.0)[..., None], usable


def products(ops: Ops, queries: Array, table: Array) -> Scores:
    """Each of `queries` [G, Q, X] times the rows of its set, which are [G, K, X] or in tiles [G, K / T, X, T]."""
    if table.ndim == 3:
        return Scores(lambda start, size: queries @ ops.block(table, start, size, 1).swapaxes(1, 2), table.shape[1], 0)
    _, tiles, _, tile = table.shape
    return Scores(lambda start, _: queries @ table[:, start // tile], tiles * tile, tile)


def values(ops: Ops, table: Array, beliefs: Beliefs) -> Scores:
    """The same for beliefs. Of a wide table in tiles, only the columns with weight are read."""
    if table.ndim == 3 or beliefs.states is None or beliefs.weights is None or table.shape[2] <= NARROW:
        return products(ops, beliefs.dense.astype(table.dtype), table)
    sets, tiles, width, tile = table.shape
    flat, weights = table.reshape(-1, tile), beliefs.weights.astype(table.dtype)
    places = ops.xp.arange(sets)[:, None, None] * (tiles * width) + beliefs.states
    return Scores(lambda start, _: ops.weighted_sum(flat, places + start // tile * width, weights), tiles * tile, tile)


def best_rows(ops: Ops, table: Table, beliefs: Beliefs, barred: Array) -> tuple[Array, Array]:
    """Eqs. 3 and 10 in float64: the best row [G, Q] but for `barred` [G, Q], and its value, or PADDING if none."""
    rows, scores = ops.top_rows(values(ops, table.for_products, beliefs), table.count, barred, 1)
    return rows[..., 0], ops.xp.maximum(scores[..., 0], PADDING)


def mixed(ops: Ops, table: Table, rows: Array, weights: Array) -> Array:
    """Eq. 14: the mixtures [G, Q, W] of `rows` [G, Q, M], whose zero weights come last."""
    sets, capacity, width = table.rows.shape
    return ops.weighted_sum(
        table.rows.reshape(-1, width), ops.xp.arange(sets)[:, None, None] * capacity + rows, weights
    )


def projected(ops: Ops, prune: Prune, rows: Array) -> Array:
    """`rows` [G, Q, W] in the sketch's columns, where a shift of all states alike does not show."""
    if prune.basis is None:
        return (rows - rows.mean(-1, keepdims=True)) / rows.shape[-1] ** 0.5
    return rows @ prune.basis


def sketched(ops: Ops, prune: Prune, rows: Array) -> Array:
    """[G, Q, R]. Its product with `located` is minus the squared distance."""
    short = projected(ops, prune, rows)
    norms = ops.total(short * short)[..., None]
    return ops.xp.concatenate([2 * short, -norms, -ops.xp.ones_like(norms)], axis=-1).astype(prune.kept.sketches.dtype)


def located(ops: Ops, prune: Prune, rows: Array, with_norms: bool = True) -> Array:
    """[G, Q, R]. Without the norms, its product with a sketch is a correlation."""
    short = projected(ops, prune, rows)
    norms = ops.total(short * short)[..., None] * with_norms
    ones = ops.xp.ones_like(norms) * with_norms
    return ops.xp.concatenate([short, ones, norms], axis=-1).astype(prune.kept.sketches.dtype)


def nearest_rows(ops: Ops, prune: Prune, points: Array, barred: Array, count: int) -> Array:
    """`count` kept rows [G, Q, count] that seem close to `points` [G, Q, R], the closest first."""
    buckets = 1 << (count - 1).bit_length() if ops.compiled else count  # which divide a tile
    rows, scores = ops.top_rows(products(ops, points, prune.kept.sketches), prune.kept.table.count, barred, buckets)
    order = ops.order(-scores)[..., :count]
    rows = ops.pick(rows, order)
    return ops.xp.where(ops.pick(scores, order) > NO_SCORE, rows, rows[..., :1])


def strong_rivals(
    ops: Ops, kept: Kept, beliefs: Beliefs, bars: Array, barred: Array, count: int
) -> tuple[Array, Array]:
    """Eq. 10 as a guess: `count` high kept rows [G, Q, count] at the beliefs, and their leads over `bars` [G, Q]."""
    if kept.rough is None:
        rows, scores = ops.top_rows(values(ops, kept.table.for_products, beliefs), kept.table.count, barred, count)
        return rows, scores - bars[..., None]
    rough, lifted = values(ops, kept.rough, beliefs), (bars + _SINGLE_ROUNDING).astype(kept.rough.dtype)[..., None]
    leads = rough._replace(of=lambda start, size: rough.of(start, size) - lifted)  # these keep more of their bits
    return ops.top_rows(leads, kept.table.count, barred, count)


def dominators(ops: Ops, prune: Prune, lowered: Array, barred: Array) -> Array:
    """Line 4 of Algorithm 1: a kept row [G, Q] that is nowhere below `lowered` [G, Q, W], or FREE.

    Try one possible row. If it falls short somewhere, that state rules out most other rows too.
    """
    xp, (rows, _, count) = ops.xp, prune.kept.table
    rows = rows if ops.compiled else rows[:, : count.max()]
    sets, place = xp.arange(len(rows))[:, None], xp.arange(rows.shape[1])

    def narrow(state: tuple[Array, Array]) -> tuple[Array, Array]:
        possible, found = state
        row = possible.argmax(-1)
        shortfall = lowered - rows[sets, row]
        worst = shortfall.argmax(-1)
        covers = possible.any(-1) & (shortfall.max(-1) <= 0)
        reaches = ops.pick(lowered, worst[..., None]) - rows[sets, :, worst] <= 0
        return possible & reaches & ~covers[..., None] & (place != row[..., None]), xp.where(covers, row, found)

    possible = (place < count[:, None, None]) & (place != barred[..., None])
    return ops.while_loop(lambda state: state[0].any(), narrow, (possible, xp.full_like(barred, FREE)))[1]


def best_rivals(ops: Ops, prune: Prune, states: Array, weights: Array, barred: Array) -> Array:
    """Eq. 10 for HiGHS's tests: the best kept row [G, Q] at sparse beliefs [G, Q, B], but for `barred` [G, Q, K]."""
    table = prune.kept.table
    scores = values(ops, table.for_products, beliefs_from(ops, states, weights, table.rows.shape[2]))

    def allowed(start: Array, size: int) -> Array:
        return ops.xp.where(ops.block(barred, start, size, 2), PADDING, scores.of(start, size))

    return ops.top_rows(scores._replace(of=allowed), table.count, ops.xp.full(states.shape[:2], FREE), 1)[0][..., 0]


def excesses(ops: Ops, prune: Prune, labels: Array, rows: Array, weights: Array) -> Array:
    """Each candidate's excess [G, Q, W] over its mixture of `rows` [G, Q, M]."""
    return candidates_of(ops, prune, labels) - mixed(ops, prune.kept.table, rows, weights)


def worst_states(
    ops: Ops, prune: Prune, labels: Array, rows: Array, weights: Array, widths: Array
) -> tuple[Array, Array]:
    """Eqs. 15 and 16 for HiGHS's tests: the state [G, Q] where each most exceeds its mixture, and by how much."""
    column = ops.xp.arange(prune.kept.witnesses.shape[2])
    is_state = ((column > 0) & (column < widths[:, None]))[:, None]
    excess = ops.xp.where(is_state, excesses(ops, prune, labels, rows, weights), PADDING)
    return excess.argmax(-1), excess.max(-1)
