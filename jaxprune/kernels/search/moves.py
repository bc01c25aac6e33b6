"""A model's dynamics on its faces: beliefs one step forward (Eq. 1), and vectors one step back (Eq. 9).

A choice is a face and an action. A segment is the part of a choice's transitions that leads to one face. A sight is
the likelihood of one observation on that face. Axis letters: L lanes, G segments, C choices, R sights, H dense rows.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from jaxprune.kernels.ops import Array, Ops
from jaxprune.kernels.search.blocks import Arrays, blocks_in, fill, pick

# Stands for -inf, which a weight of zero would turn into NaN. Whatever falls below DOOMED is set to it.
FORBIDDEN, DOOMED = -1e300, -1e100
_AT_ONCE = 32  # sights or dense rows
_DENSE_GAIN = 32  # how much quicker a matrix product is than the same sums by gathers


class Operators(NamedTuple):
    """One matrix [W, W] for each segment. Short rows lie in layers, and the few long ones are dense."""

    columns: Array  # [G, D, W]
    weights: Array  # [G, D, W]
    dense: Array  # [H + 1, W], the last zero
    dense_rows: Array  # [H + 1] which row of its matrix each one is
    dense_starts: Array  # [G + 1]


class Moves(NamedTuple):
    """Of the last two segments and sights, one changes nothing and the very last is zero."""

    forward: Operators  # discount * T, transposed
    backward: Operators
    sights: Array  # [R, W]
    gains: Array  # [C, W]
    segment_starts: Array  # [C + 2], the last choice being to change nothing
    first_sight: Array  # [G]
    num_sights: Array  # [G]
    first_link: Array  # [G] where the segment's sights begin among the links of a vector
    # Where each state has few of many sights, these list them for each action and face. Otherwise D is 0.
    group: Array  # [G] the segment's row in the next two
    sight_offsets: Array  # [groups + 1, D, W] counted from the first sight
    likelihoods: Array  # [groups + 1, D, W], the last zero


class Spans(NamedTuple):
    """The most that any segment has."""

    sights: int
    forward: int  # dense rows
    backward: int


def advance(
    ops: Ops, out: Arrays, lanes: Arrays, count: Array, moves: Moves, beliefs: Array, *, block: int, spans: Spans
) -> Arrays:
    """For lanes (row of `beliefs`, segment): the moved beliefs [L, W], and the chance [L, n] of each sight."""
    xp, step = ops.xp, min(spans.sights, _AT_ONCE)

    def answer(rows: Array, segments: Array) -> Arrays:
        moved = _apply(ops, moves.forward, segments, ops.take(beliefs, rows), spans.forward)

        if len(moves.sights) <= _DENSE_GAIN * spans.sights:
            every = _sights(ops, moves, segments, xp.arange(chance_columns(spans)))
            return moved, pick(ops, moved @ moves.sights.T, every)

        def some(turn: Array, chances: Array) -> Array:
            sights = ops.take(moves.sights, _sights(ops, moves, segments, turn * step + xp.arange(step)))
            return ops.put_block(chances, turn * step, _dots(ops, sights, moved), 1)

        turns = blocks_in(ops.take(moves.num_sights, segments).max(), step)
        return moved, ops.fori_loop(0, turns, some, xp.zeros((len(rows), chance_columns(spans))))

    return fill(ops, out, lanes, count, block, answer)


def chance_columns(spans: Spans) -> int:
    step = min(spans.sights, _AT_ONCE)
    return int(blocks_in(spans.sights, step) * step)


def successors(
    ops: Ops, out: Arrays, lanes: Arrays, count: Array, moved: Array, sights: Array, *, block: int
) -> Arrays:
    """For lanes (row of `moved`, sight): the beliefs [L, W] that follow, times their discounted chance."""
    return fill(ops, out, lanes, count, block, lambda rows, seen: (ops.take(moved, rows) * ops.take(sights, seen),))


def follow(
    ops: Ops, out: Arrays, lanes: Arrays, count: Array, moves: Moves, vectors: Array, *, block: int, spans: Spans
) -> Arrays:
    """For lanes (choice, links [n]): the values [L, W] of making the choice and going on with those `vectors`."""
    xp, step = ops.xp, min(spans.sights, _AT_ONCE)

    def answer(choices: Array, links: Array) -> Arrays:
        firsts, ends = ops.take(moves.segment_starts, choices), ops.take(moves.segment_starts, choices + 1)

        def add_segment(number: Array, values: Array) -> Array:
            segments = xp.where(firsts + number < ends, firsts + number, len(moves.first_sight) - 1)

            def add_sights(turn: Array, following: Array) -> Array:
                offsets = turn * step + xp.arange(step)
                slots = xp.minimum(ops.take(moves.first_link, segments)[:, None] + offsets, links.shape[1] - 1)
                sights, nodes = _sights(ops, moves, segments, offsets), pick(ops, links, slots)

                def factors(own: Any) -> Arrays:
                    return ops.take(moves.sights, sights[:, own]), ops.take(vectors, nodes[:, own])

                return following + _sum_of_products(ops, factors, step)

            if moves.likelihoods.shape[1]:
                following = _few_sights(ops, moves, segments, links, vectors)
            else:
                turns = blocks_in(ops.take(moves.num_sights, segments).max(), step)
                following = ops.fori_loop(0, turns, add_sights, xp.zeros(values.shape))
            return values + _apply(ops, moves.backward, segments, following, spans.backward)

        values = ops.fori_loop(0, (ends - firsts).max(), add_segment, ops.take(moves.gains, choices))
        return (xp.where(values < DOOMED, FORBIDDEN, values),)

    return fill(ops, out, lanes, count, block, answer)


def evaluate(
    ops: Ops, vectors: Array, lanes: Arrays, count: Array, moves: Moves, sweeps: Array, *, block: int, spans: Spans
) -> Arrays:
    """A controller's `vectors` [L, W] before and after the last of an even number of `sweeps` of `follow`."""

    def twice(_: Array, pair: Arrays) -> Arrays:
        (odd,) = follow(ops, pair[:1], lanes, count, moves, pair[1], block=block, spans=spans)
        return odd, *follow(ops, pair[1:], lanes, count, moves, odd, block=block, spans=spans)

    return ops.fori_loop(0, sweeps // 2, twice, (ops.xp.zeros_like(vectors), vectors.copy()))


def _sights(ops: Ops, moves: Moves, segments: Array, offsets: Array) -> Array:
    """Those sights [L, n] of each segment, and the zero one beyond its last."""
    within = offsets < ops.take(moves.num_sights, segments)[:, None]
    return ops.xp.where(within, ops.take(moves.first_sight, segments)[:, None] + offsets, len(moves.sights) - 1)


def _few_sights(ops: Ops, moves: Moves, segments: Array, links: Array, vectors: Array) -> Array:
    """The value [L, W] of arriving in each state, from the sights that it has."""
    groups, width = ops.take(moves.group, segments), vectors.shape[1]
    slots = ops.take(moves.first_link, segments)[:, None, None] + ops.take(moves.sight_offsets, groups)
    cells = pick(ops, links, slots).astype(ops.xp.int64) * width + ops.xp.arange(width)
    return (ops.take(moves.likelihoods, groups) * ops.take(vectors.reshape(-1), cells)).sum(1)


def _apply(ops: Ops, operators: Operators, segments: Array, rows: Array, most_dense: int) -> Array:
    """Each segment's matrix times its one of `rows` [L, W]."""
    xp, step = ops.xp, min(most_dense, _AT_ONCE)
    columns, weights = ops.take(operators.columns, segments), ops.take(operators.weights, segments)
    products = _sum_of_products(ops, lambda own: (weights[:, own], pick(ops, rows, columns[:, own])), columns.shape[1])
    if not most_dense:
        return products
    firsts, ends = ops.take(operators.dense_starts, segments), ops.take(operators.dense_starts, segments + 1)

    def add_dense(turn: Array, products: Array) -> Array:
        numbers = firsts[:, None] + turn * step + xp.arange(step)
        numbers = xp.where(numbers < ends[:, None], numbers, len(operators.dense) - 1)
        places = xp.arange(len(rows))[:, None], ops.take(operators.dense_rows, numbers)
        return ops.add_at(products, places, _dots(ops, ops.take(operators.dense, numbers), rows))

    return ops.fori_loop(0, blocks_in((ends - firsts).max(), step), add_dense, products)


def _dots(ops: Ops, stacks: Array, rows: Array) -> Array:
    """[L, n] from `stacks` [L, n, W] and `rows` [L, W]."""
    return (stacks * rows[:, None]).sum(2) if ops.compiled else ops.xp.einsum("lnw,lw->ln", stacks, rows)


def _sum_of_products(ops: Ops, factors: Callable[[Any], Arrays], count: int) -> Array:
    """[L, W] from `count` pairs of `factors`, which are asked for by number or by slice."""
    if ops.compiled and count <= _AT_ONCE:  # XLA fuses an unrolled sum with its gathers, and stores none of them
        return sum(first * second for first, second in map(factors, range(count)))
    return ops.xp.einsum("lnw,lnw->lw", *factors(slice(None)))
