"""Both bounds at many beliefs: the best vector below, and a combination of known beliefs above.

Queries come in tiles. All those of a tile lie on one face, and meet that face's rows of a table, a page at a time.
Unless `pages` is 0, every tile turns that many.
A tile is (rows of `moved` [Q], emissions [Q], its first place in the index, its number of places).
Axis letters: T tiles, Q queries in a tile, P rows in a page, M terms, N known beliefs, E edges.
"""

from collections.abc import Callable
from typing import NamedTuple

from jaxprune.kernels.ops import Array, Ops
from jaxprune.kernels.search.blocks import Arrays, blocks_in, fill, pick, repeat

FAINT = 1e-18  # a guess takes any weight above zero to be at least this, so that float32 keeps the support
_TINY = 1e-300


class Edges(NamedTuple):
    """Successors of known beliefs, each written in terms of known beliefs. Term 0 stands alone: it is the same one."""

    owners: Array  # [E] belief * A + action
    terms: Array  # [E, 1 + M]
    weights: Array  # [E, 1 + M]


def best_vectors(
    ops: Ops, out: Arrays, tiles: Arrays, count: Array, moved: Array, emissions: Array, index: Array, guesses: Array,
    *, block: int, page: int, pages: int, penalties: bool,
) -> Arrays:  # fmt: skip
    """The row [T, Q] of `guesses` that is best at each query, and its value there, in the precision of `guesses`."""
    xp = ops.xp

    def answer(rows: Array, seen: Array, firsts: Array, sizes: Array) -> Arrays:
        queries = ops.take(moved, rows) * ops.take(emissions, seen)
        # Under a penalty the faintest weight counts. Otherwise it must only not be denormal, which is slow.
        least = (queries > 0).astype(guesses.dtype) * FAINT if penalties else FAINT
        queries = xp.maximum(queries.astype(guesses.dtype), least)
        return _scan(ops, index, firsts, sizes, page, pages, queries, lambda rows: queries @ ops.take(guesses, rows).mT)

    return fill(ops, out, tiles, count, block, answer)


def combine(
    ops: Ops, out: Arrays, tiles: Arrays, count: Array, moved: Array, emissions: Array, index: Array, powers: Array,
    beliefs: Array, drops: Array, depth: Array, *, block: int, page: int, pages: int, fixed_depth: int,
) -> Arrays:  # fmt: skip
    """Rows [T, Q, M] of `beliefs` and their weights, whose sum fits under each query in every state.

    The upper bound at a belief lies `drops` [N] below that of the corners. Each of `depth` terms takes the multiple
    of a belief that drops the most from what is left. That multiple is a least ratio, which a sum of 16th powers
    ranks well as a matrix product. The chosen belief is then fitted exactly.
    """
    xp = ops.xp

    def answer(rows: Array, seen: Array, firsts: Array, sizes: Array) -> Arrays:
        queries = ops.take(moved, rows) * ops.take(emissions, seen)
        scales = 1 / xp.maximum(queries.sum(2, keepdims=True), _TINY)

        def add_term(term: Array, state: Arrays) -> Arrays:
            left, terms, weights = state
            inverses = _sixteenth(1 / xp.maximum(left * scales, FAINT / 8))

            def scores(members: Array) -> Array:
                return _sixteenth(ops.take(drops, members))[:, None] / (inverses @ ops.take(powers, members).mT)

            best = _scan(ops, index, firsts, sizes, page, pages, inverses, scores)[0]
            chosen = ops.take(beliefs, best)
            weight = largest_multiples(ops, chosen, left)
            return (
                xp.maximum(left - weight[..., None] * chosen, 0.0),
                ops.put_block(terms, term, best[..., None], 2),
                ops.put_block(weights, term, weight[..., None], 2),
            )

        shape = (*rows.shape, out[0].shape[2])
        return repeat(ops, depth, fixed_depth, add_term, (queries, xp.zeros(shape, index.dtype), xp.zeros(shape)))[1:]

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

        sums = repeat(ops, blocks_in(count, block), len(edges.owners) <= block, add, xp.zeros(bases.size))
        actions = xp.minimum(bases - sums.reshape(bases.shape), caps)
        return state[1], xp.maximum(actions.max(1), least), actions

    return ops.fori_loop(0, sweeps, once, (values, values, bases))


def ranking_powers(ops: Ops, beliefs: Array) -> Array:
    """What `combine` ranks `beliefs` by."""
    return _sixteenth(ops.xp.where(beliefs > 0, ops.xp.maximum(beliefs, FAINT), 0.0))


def _sixteenth(values: Array) -> Array:
    for _ in range(4):
        values = values * values
    return values


def _scan(
    ops: Ops, index: Array, firsts: Array, sizes: Array, page: int, pages: int, queries: Array,
    score: Callable[[Array], Array],
) -> Arrays:  # fmt: skip
    """The member [T, Q] of each tile's part of the index that scores highest, and its score."""
    xp, shape = ops.xp, queries.shape[:2]

    def turn_page(turn: Array, state: Arrays) -> Arrays:
        members = ops.take(index, firsts[:, None] + xp.minimum(turn * page + xp.arange(page), sizes[:, None] - 1))
        scores = score(members).reshape(-1, page)
        places = ops.peak(scores)
        tops = pick(ops, scores, places).reshape(shape).astype(queries.dtype)
        better = (tops > state[1]) | (turn == 0)
        return xp.where(better, pick(ops, members, places.reshape(shape)), state[0]), xp.where(better, tops, state[1])

    start = xp.zeros(shape, index.dtype), xp.zeros(shape, queries.dtype)
    return repeat(ops, blocks_in(sizes.max(), page), pages, turn_page, start)
