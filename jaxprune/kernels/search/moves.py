"""A model's dynamics on its faces: beliefs one step forward (Eq. 1), and vectors one step back (Eq. 9).

A choice is a face and an action. A segment is the part of a choice's transitions that leads to one face. An emission
is the likelihood of one observation on that face. Axis letters: L lanes, G segments, C choices, R emissions.
"""

from typing import Any, NamedTuple

from jaxprune.kernels.operators import AT_ONCE, Operators, apply, columns_for, dots, run_of, sum_of_products
from jaxprune.kernels.ops import Array, Ops
from jaxprune.kernels.search.blocks import Arrays, blocks_in, fill, pick, repeat

# Stands for -inf, which a weight of zero would turn into NaN. Whatever falls below DOOMED is set to it.
FORBIDDEN, DOOMED = -1e300, -1e100


class Moves(NamedTuple):
    """Of the last two segments and emissions, one changes nothing and the very last is zero."""

    forward: Operators  # discount * T, transposed
    backward: Operators
    emissions: Array  # [R, W]
    rewards: Array  # [C, W]
    segment_starts: Array  # [C + 2], the last choice being to change nothing
    first_emission: Array  # [G]
    num_emissions: Array  # [G]
    first_link: Array  # [G] where the segment's emissions begin among the links of a vector
    # Where each state has few of many emissions, these list them for each action and face. Otherwise D is 0.
    group: Array  # [G] the segment's row in the next two
    emission_offsets: Array  # [groups + 1, D, W] counted from the first emission
    likelihoods: Array  # [groups + 1, D, W], the last zero


class Spans(NamedTuple):
    """The most that any segment has."""

    emissions: int
    forward: int  # dense rows
    backward: int
    segments: int  # of a choice
    flat: bool = False  # whether loops always take that many turns


def advance(
    ops: Ops, out: Arrays, lanes: Arrays, count: Array, moves: Moves, beliefs: Array, *, block: int, spans: Spans
) -> Arrays:
    """For lanes (row of `beliefs`, segment): the moved beliefs [L, W], and the chance [L, n] of each emission."""

    def answer(rows: Array, segments: Array) -> Arrays:
        moved = apply(ops, moves.forward, segments, ops.take(beliefs, rows), spans.forward, spans.flat)
        firsts, counts = ops.take(moves.first_emission, segments), ops.take(moves.num_emissions, segments)
        return moved, dots(ops, moves.emissions, firsts, counts, moved, spans.emissions, spans.flat)

    return fill(ops, out, lanes, count, block, answer)


def successors(
    ops: Ops, out: Arrays, lanes: Arrays, count: Array, moved: Array, emissions: Array, *, block: int
) -> Arrays:
    """For lanes (row of `moved`, emission): the beliefs [L, W] that follow, times their discounted chance."""
    return fill(ops, out, lanes, count, block, lambda rows, seen: (ops.take(moved, rows) * ops.take(emissions, seen),))


def follow(
    ops: Ops, out: Arrays, lanes: Arrays, count: Array, moves: Moves, vectors: Array, discount: Array,
    *, block: int, spans: Spans,
) -> Arrays:  # fmt: skip
    """For lanes (choice, links [n]): the values [L, W] of making the choice and going on with those `vectors`."""
    xp, step = ops.xp, min(spans.emissions, AT_ONCE)

    def answer(choices: Array, links: Array) -> Arrays:
        firsts, ends = ops.take(moves.segment_starts, choices), ops.take(moves.segment_starts, choices + 1)

        def add_segment(number: Array, values: Array) -> Array:
            segments = xp.where(firsts + number < ends, firsts + number, len(moves.first_emission) - 1)
            own_run = ops.take(moves.first_emission, segments), ops.take(moves.num_emissions, segments)

            def add_emissions(turn: Array, following: Array) -> Array:
                offsets = turn * step + xp.arange(step)
                slots = xp.minimum(ops.take(moves.first_link, segments)[:, None] + offsets, links.shape[1] - 1)
                emissions, nodes = run_of(ops, moves.emissions, *own_run, offsets), pick(ops, links, slots)

                def factors(own: Any) -> Arrays:
                    return ops.take(moves.emissions, emissions[:, own]), ops.take(vectors, nodes[:, own])

                return following + sum_of_products(ops, factors, step)

            if moves.likelihoods.shape[1]:
                following = _few_emissions(ops, moves, segments, links, vectors)
            else:
                turns, most = blocks_in(own_run[1].max(), step), columns_for(spans.emissions) // step
                following = repeat(ops, turns, spans.flat * most, add_emissions, xp.zeros(values.shape))
            return values + discount * apply(ops, moves.backward, segments, following, spans.backward, spans.flat)

        rewards = ops.take(moves.rewards, choices)
        values = repeat(ops, (ends - firsts).max(), spans.flat * spans.segments, add_segment, rewards)
        return (xp.where(values < DOOMED, FORBIDDEN, values),)

    return fill(ops, out, lanes, count, block, answer)


def evaluate(
    ops: Ops, vectors: Array, lanes: Arrays, count: Array, moves: Moves, sweeps: Array, discount: Array,
    *, block: int, spans: Spans,
) -> Arrays:  # fmt: skip
    """A controller's `vectors` [L, W] before and after the last of an even number of `sweeps` of `follow`."""

    def twice(_: Array, pair: Arrays) -> Arrays:
        (odd,) = follow(ops, pair[:1], lanes, count, moves, pair[1], discount, block=block, spans=spans)
        return odd, *follow(ops, pair[1:], lanes, count, moves, odd, discount, block=block, spans=spans)

    return ops.fori_loop(0, sweeps // 2, twice, (ops.xp.zeros_like(vectors), vectors.copy()))


def _few_emissions(ops: Ops, moves: Moves, segments: Array, links: Array, vectors: Array) -> Array:
    """The value [L, W] of arriving in each state, from the emissions that it has."""
    groups, width = ops.take(moves.group, segments), vectors.shape[1]
    slots = ops.take(moves.first_link, segments)[:, None, None] + ops.take(moves.emission_offsets, groups)
    cells = pick(ops, links, slots).astype(ops.xp.int64) * width + ops.xp.arange(width)
    return (ops.take(moves.likelihoods, groups) * ops.take(vectors.reshape(-1), cells)).sum(1)
