"""The coordinates in which a set is pruned.

Dominance does not change when a column is shifted, when all are scaled, or when a column that follows from the others
is left out. In a frame every candidate lies in [-1, 0], so nothing downstream needs an absolute tolerance.
Column 0 is extra: a fixed, uneven average over all states, on which a little weight breaks ties. Spare columns copy it.

Axis letters: G sets, S states, W columns, n rows of a block.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

from jaxprune.kernels.ops import Array, Ops
from jaxprune.kernels.prune.tolerances import FLOOR, OFFSET_FLOOR, ROUNDING

_NOISE = 0.02  # of the floor: how far a column that is left out may be from the one that stands for it

Scan = Callable[[Callable[..., Any], Any], Any]  # `over_blocks` of one factor


class Scales(NamedTuple):
    """What the host needs of a frame."""

    width: Array  # [G] the columns in use, column 0 included
    span: Array  # [G] the widest column's range
    floor: Array  # [G] the rounding floor, in frame units
    noise: Array  # [G] what the change of coordinates itself may hide, in frame units
    ignored: Array  # [G] the widest range among the columns left out as too narrow to matter, in frame units


class Frame(NamedTuple):
    scales: Scales
    highs: Array  # [G, 2, S] of each factor
    interior: Array  # [G, S] the belief that column 0 stands for
    columns: Array  # [G, S] first the states that remain
    stands_for: Array  # [G, S] the column of which each state is a multiple
    multiple: Array  # [G, S] in [0, 1]
    remains: Array  # [G, S] 1 or 0


def over_blocks(
    ops: Ops, store: Array, extents: Array, block: int, most: int, step: Callable[..., Any], state: Any
) -> Any:
    """`step(state, first row, rows [G, n, S])` over up to `most` rows: the `extents` [G, m, 2] end to end.

    An extent is a first row and a count. The last row fills up.
    """
    xp, counts = ops.xp, extents[..., 1].sum(1, keepdims=True)
    block = block if ops.compiled else max(1, min(block, int(counts.max())))

    def one_block(turn: Array, state: Any) -> Any:
        at = xp.maximum(xp.minimum(turn * block + xp.arange(block), counts - 1), 0)
        rows = extents[:, 0, :1] + at
        for later in range(1, extents.shape[1]):
            at = at - extents[:, later - 1, 1:]
            rows = xp.where(at >= 0, extents[:, later, :1] + at, rows)
        return step(state, turn * block, ops.take(store, rows))

    return ops.at_least(-(-counts.max() // block), -(-most // block), one_block, state)


def fit(
    ops: Ops, store: Array, factors: Array, states: Array, narrow: Array, *, block: int, most: tuple[int, int]
) -> Frame:
    """The frames of the sums of `factors` [G, 2, 2], extents in `store` whose first `states` [G] columns are real.

    Scaled-down copies of other columns are left out, and those whose range is under `narrow` [G]. Where that is
    negative, every column remains. Sets with no states come last, and their frames may be anything.
    """
    xp, line, table = ops.xp, states.shape, (len(states), store.shape[1])
    scales = Scales(xp.ones(line, xp.int64), *(xp.ones(line) for _ in range(4)))
    places = (xp.zeros(table, xp.int64) for _ in range(2))
    unfitted = Frame._make(
        (scales, xp.zeros((len(states), 2, table[1])), xp.zeros(table), *places, *xp.zeros((2, *table)))
    )

    def fit_sets(_: None, __: Frame, factors: Array, states: Array, narrow: Array) -> tuple[None, Frame]:
        def scan(side: int, step: Callable[..., Any], state: Any) -> Any:
            return over_blocks(
                ops, store, factors[:, side : side + 1], min(block, most[side] or block), most[side], step, state
            )

        scans = [partial(scan, side) for side in range(2)]
        return None, _fitted(ops, scans, ops.take(store, factors[..., 0]), states, narrow[:, None])

    return ops.set_by_set((states > 0).sum(), fit_sets, None, unfitted, factors, states, narrow)[1]


def _fitted(ops: Ops, scans: Sequence[Scan], firsts: Array, states: Array, narrow: Array) -> Frame:
    """`firsts` [G, 2, S] is a row of each factor."""
    xp, state, reduces = ops.xp, ops.xp.arange(firsts.shape[2]), narrow >= 0
    surveys = [_survey(ops, scan, firsts[:, side]) for side, scan in enumerate(scans)]
    (high, low, probe), real = (one + other for one, other in zip(*surveys, strict=True)), state < states[:, None]
    ranges = (surveys[0][0] - surveys[0][1]) + (surveys[1][0] - surveys[1][1])
    largest, widest = xp.maximum(abs(high), abs(low)).max(1), ranges.max(1)
    span = xp.where(widest > 0, widest, xp.where(largest > 0, largest, 1.0))
    floor = xp.maximum(FLOOR, OFFSET_FLOOR * largest / span)
    allowed, first_widest = (_NOISE * floor * span)[:, None], ranges.argmax(1)[:, None]
    flat = ~real | (reduces & (ranges <= xp.maximum(allowed, narrow)) & (state != first_widest))

    # A mixture that covers a column also covers every scaled-down copy of it.
    divisors = xp.where(ranges > 0, ranges, 1.0)
    leader = xp.where(
        flat | ~reduces, state, _widest_alike(ops, xp.where(flat, 1.0, xp.round(probe / divisors, 9)), ranges)
    )
    multiple = divisors / ops.pick(divisors, leader)

    def mismatch(_: Array) -> Array:
        return sum(_spread(ops, scan, leader, multiple) for scan in scans)

    errors = ops.if_needed((leader != state).any(), mismatch, 0.0 * ranges)
    alone = errors > allowed
    leader, multiple = xp.where(alone, state, leader), xp.where(flat, 0.0, xp.where(alone, 1.0, multiple))
    remains = (leader == state) & ~flat
    noise = (xp.where(alone, 0.0, errors).max(1) + ROUNDING * (largest + widest)) / span
    # Within 1 any candidate covers all others. A higher floor would let PADDING cover them too.
    scales = Scales(1 + remains.sum(1), span, xp.minimum(floor, 1.0), noise, xp.where(flat, ranges, 0.0).max(1) / span)
    uneven = _uneven(ops, state) * real
    highs, interior = xp.stack([surveys[0][0], surveys[1][0]], axis=1), uneven / uneven.sum(1, keepdims=True)
    stands_for = ops.pick(xp.cumsum(remains, axis=1), leader)
    return Frame(scales, highs, interior, ops.order(~remains), stands_for, multiple, 1.0 * remains)


def placed(ops: Ops, frame: Frame, side: int, rows: Array, width: int) -> Array:
    """Rows [G, n, S] of one factor in the frame [G, n, W]."""
    xp, column = ops.xp, ops.xp.arange(width)
    lowered = (rows - frame.highs[:, side, None]) / frame.scales.span[:, None, None]
    states = frame.columns[:, xp.clip(column - 1, 0, rows.shape[2] - 1)]
    own = ((column > 0) & (column < frame.scales.width[:, None]))[:, None]
    return xp.where(own, ops.columns(lowered, states), lowered @ frame.interior[..., None])


def to_states(ops: Ops, frame: Frame, sets: Array, beliefs: Array) -> Array:
    """Beliefs [n, W] in the frames of their `sets` [n] as beliefs over the states [n, S]."""
    xp, column = ops.xp, ops.xp.arange(beliefs.shape[1])
    averaged = ops.total(beliefs * ((column == 0) | (column >= ops.take(frame.scales.width, sets)[:, None])))
    mapped = ops.pick(beliefs, ops.take(frame.stands_for, sets)) * ops.take(frame.remains, sets)
    mapped = mapped + averaged[:, None] * ops.take(frame.interior, sets)
    return mapped / xp.maximum(ops.total(mapped), 1e-300)[:, None]


def _survey(ops: Ops, scan: Scan, first: Array) -> tuple[Array, Array, Array]:
    """Each column's highest and lowest entry [G, S], and how far an uneven average of its rows is from the highest."""
    xp = ops.xp

    def step(state: tuple[Array, ...], start: Array, rows: Array) -> tuple[Array, ...]:
        high, low, total, weight = state
        weights = _uneven(ops, start + xp.arange(rows.shape[1]))
        total = total + weights @ (rows - first[:, None])
        return xp.maximum(high, rows.max(1)), xp.minimum(low, rows.min(1)), total, weight + weights.sum()

    high, low, total, weight = scan(step, (first, first, 0 * first, xp.zeros(())))
    return high, low, total / weight - (high - first)


def _spread(ops: Ops, scan: Scan, leader: Array, multiple: Array) -> Array:
    """The range [G, S] of what is left of each column, less that `multiple` of its `leader`."""

    def step(state: tuple[Array, Array], _: Array, rows: Array) -> tuple[Array, Array]:
        left = rows - multiple[:, None] * ops.columns(rows, leader)
        return ops.xp.maximum(state[0], left.max(1)), ops.xp.minimum(state[1], left.min(1))

    high, low = scan(step, (0 * multiple - ops.xp.inf, 0 * multiple + ops.xp.inf))
    return high - low


def _widest_alike(ops: Ops, fingerprints: Array, ranges: Array) -> Array:
    """For each column [G, S], the widest with its fingerprint. Matches are checked, so a chance one is harmless."""
    xp = ops.xp
    order = ops.order(-ranges)
    order = ops.pick(order, ops.order(ops.pick(fingerprints, order)))
    ranked = ops.pick(fingerprints, order)
    starts = ops.running_max((ranked != xp.roll(ranked, 1, axis=1)) * xp.arange(ranked.shape[1]))
    return ops.put(0 * order, (xp.arange(len(order))[:, None], order), ops.pick(order, starts))


def _uneven(ops: Ops, places: Array) -> Array:
    """Positive weights with no simple relation among them, so that unequal vectors score differently."""
    return 1.5 + ops.xp.sin((places + 1.0) ** 2)
