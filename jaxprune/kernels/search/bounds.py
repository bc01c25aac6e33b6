"""Both bounds at many beliefs: the best vector below, and a combination of known beliefs above.

Queries come in tiles. All those of a tile lie on one face, and meet that face's rows of a table, a page at a time.
A tile is (rows of `moved` [Q], sights [Q], its first place in the roster, its number of places).
Axis letters: T tiles, Q queries in a tile, P rows in a page, M terms, N known beliefs, E edges.
"""

from collections.abc import Callable
from typing import NamedTuple

from jaxprune.kernels.ops import Array, Ops
from jaxprune.kernels.search.blocks import Arrays, blocks_in, fill, pick

FAINT = 1e-18  # a guess takes any weight above zero to be at least this, so that float32 keeps the support
_TINY = 1e-300


class Edges(NamedTuple):
    """Successors of known beliefs, each written in terms of known beliefs. Term 0 stands alone: it is the same one."""

    owners: Array  # [E] belief * A + action
    terms: Array  # [E, 1 + M]
    weights: Array  # [E, 1 + M]


def best_vectors(
    ops: Ops, out: Arrays, tiles: Arrays, count: Array, moved: Array, sights: Array, roster: Array, guesses: Array,
    *, block: int, page: int,
) -> Arrays:  # fmt: skip
    """The row [T, Q] of `guesses` that is best at each query, and its value there, in the precision of `guesses`."""

    def answer(rows: Array, seen: Array, firsts: Array, sizes: Array) -> Arrays:
        queries = ops.take(moved, rows) * ops.take(sights, seen)
        chances = queries.sum(2)
        beliefs = _guess(ops, queries, chances, guesses.dtype)
        best, values = _scan(
            ops, roster, firsts, sizes, page, beliefs, lambda members: beliefs @ ops.take(guesses, members).mT
        )
        return best, values * chances

    return fill(ops, out, tiles, count, block, answer)


def combine(
    ops: Ops, out: Arrays, tiles: Arrays, count: Array, moved: Array, sights: Array, roster: Array, guesses: Array,
    beliefs: Array, drops: Array, depth: Array, *, block: int, page: int,
) -> Arrays:  # fmt: skip
    """Rows [T, Q, M] of `beliefs` and their weights, whose sum fits under each query in every state.

    The upper bound at a belief lies `drops` [N] below that of the corners. Each of `depth` terms takes the multiple
    of a belief that drops the most from what is left. `guesses` choose it, and float64 fits it.
    """
    xp = ops.xp

    def answer(rows: Array, seen: Array, firsts: Array, sizes: Array) -> Arrays:
        queries = ops.take(moved, rows) * ops.take(sights, seen)
        chances = queries.sum(2)

        def add_term(term: Array, state: Arrays) -> Arrays:
            left, terms, weights = state
            inverses = 1 / xp.maximum(_guess(ops, left, chances, guesses.dtype), 1e-30)

            def gains(members: Array) -> Array:
                return ops.take(drops, members)[:, None] / _ratios(ops, inverses, ops.take(guesses, members))

            best = _scan(ops, roster, firsts, sizes, page, inverses, gains)[0]
            chosen = ops.take(beliefs, best)
            weight = largest_multiples(ops, chosen, left)
            return (
                xp.maximum(left - weight[..., None] * chosen, 0.0),
                ops.put_block(terms, term, best[..., None], 2),
                ops.put_block(weights, term, weight[..., None], 2),
            )

        shape = (*rows.shape, out[0].shape[2])
        return ops.fori_loop(0, depth, add_term, (queries, xp.zeros(shape, roster.dtype), xp.zeros(shape)))[1:]

    return fill(ops, out, tiles, count, block, answer)


def largest_multiples(ops: Ops, beliefs: Array, room: Array) -> Array:
    """The largest multiple [...] of each of `beliefs` [..., W] that fits under `room` [..., W]."""
    return ops.xp.where(beliefs > 0, room / ops.xp.maximum(beliefs, _TINY), ops.xp.inf).min(-1)


def edge_drops(ops: Ops, drops: Array, terms: Array, weights: Array) -> Array:
    """How far [E] below the corners the upper bound lies at each edge's successor."""
    parts = ops.take(drops, terms) * weights
    combined = sum(parts[:, term] for term in range(1, parts.shape[1]))
    return ops.xp.maximum(ops.xp.maximum(parts[:, 0], combined), 0.0)


def sweep(
    ops: Ops, values: Array, edges: Edges, count: Array, tops: Array, bases: Array, caps: Array, least: Array,
    sweeps: Array, *, block: int,
) -> Arrays:  # fmt: skip
    """Value iteration on the known beliefs: `values` [N] before and after the last sweep, and its action values.

    On the corners alone a belief is worth `tops` [N], and its actions `bases` [N, A]. No action exceeds `caps` [N, A].
    """
    xp = ops.xp

    def once(_: Array, state: Arrays) -> Arrays:
        drops = tops - state[1]

        def add(turn: Array, sums: Array) -> Array:
            owners, terms, weights = (ops.block(part, turn * block, block) for part in edges)
            return ops.add_at(sums, owners, edge_drops(ops, drops, terms, weights))

        sums = ops.fori_loop(0, blocks_in(count, block), add, xp.zeros(bases.size))
        actions = xp.minimum(bases - sums.reshape(bases.shape), caps)
        return state[1], xp.maximum(actions.max(1), least), actions

    return ops.fori_loop(0, sweeps, once, (values, values, bases))


def _guess(ops: Ops, queries: Array, chances: Array, dtype: Array) -> Array:
    beliefs = queries * (1 / ops.xp.maximum(chances, _TINY))[..., None]
    return ops.xp.where(queries > 0, ops.xp.maximum(beliefs, FAINT), 0.0).astype(dtype)


def _ratios(ops: Ops, inverses: Array, beliefs: Array) -> Array:
    """The largest product [T, Q, P] over the states of `inverses` [T, Q, W] and `beliefs` [T, P, W]."""
    if ops.compiled:
        return (inverses[:, :, None] * beliefs[:, None]).max(3)
    # NumPy cannot fuse that, but a product of 16th powers comes close.
    scales = beliefs.astype(float) ** 2, ops.xp.minimum(inverses, 1 / FAINT).astype(float) ** 2
    for _ in range(3):
        scales = scales[0] * scales[0], scales[1] * scales[1]
    return (scales[1] @ scales[0].mT) ** (1 / 16)


def _scan(
    ops: Ops, roster: Array, firsts: Array, sizes: Array, page: int, queries: Array, score: Callable[[Array], Array]
) -> Arrays:
    """The member [T, Q] of each tile's part of the roster that scores highest, and its score."""
    xp, shape = ops.xp, queries.shape[:2]

    def turn_page(turn: Array, state: Arrays) -> Arrays:
        members = ops.take(roster, firsts[:, None] + xp.minimum(turn * page + xp.arange(page), sizes[:, None] - 1))
        scores = score(members).reshape(-1, page)
        places = ops.peak(scores)
        tops = pick(ops, scores, places).reshape(shape).astype(queries.dtype)
        better = (tops > state[1]) | (turn == 0)
        return xp.where(better, pick(ops, members, places.reshape(shape)), state[0]), xp.where(better, tops, state[1])

    start = xp.zeros(shape, roster.dtype), xp.zeros(shape, queries.dtype)
    return ops.fori_loop(0, blocks_in(sizes.max(), page), turn_page, start)
