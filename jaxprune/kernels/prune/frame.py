"""The coordinates in which a set is pruned.

Dominance does not change when a column is shifted, when all are scaled, or when a column that follows from the others
is left out. In a frame every candidate lies in [-1, 0], so nothing downstream needs an absolute tolerance.
Column 0 is extra: a fixed, uneven average over all states, on which a little weight breaks ties. Spare columns copy it.

Axis letters: G sets, S states, W columns, n rows of a block.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from jaxprune.kernels.ops import Array, Ops
from jaxprune.kernels.prune.tolerances import FLOOR, OFFSET_FLOOR, ROUNDING

_NOISE = 0.02  # of the floor: how far a column that is left out may be from the one that stands for it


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
    remains: Array  # [G, S]


def over_blocks(ops: Ops, store: Array, extents: Array, block: int, step: Callable[..., Any], state: Any) -> Any:
    """`step(state, first row, rows [G, n, S])` over the `extents` [G, 2] (start, count). The last row fills up."""
    xp, starts, counts = ops.xp, extents[:, :1], extents[:, 1:]
    block = block if ops.compiled else max(1, min(block, int(counts.max())))

    def one_block(turn: Array, state: Any) -> Any:
        rows = starts + xp.maximum(xp.minimum(turn * block + xp.arange(block), counts - 1), 0)
        return step(state, turn * block, ops.take(store, rows))

    return ops.fori_loop(0, -(-counts.max() // block), one_block, state)


def fit(ops: Ops, store: Array, factors: Array, states: Array, narrow: Array, reduces: Array, *, block: int) -> Frame:
    """The frames of the sums of `factors` [G, 2, 2], extents in `store` whose first `states` [G] columns are real.

    If it `reduces`, scaled-down copies of other columns are left out, and those whose range is under `narrow` [G].
    """
    xp, state = ops.xp, ops.xp.arange(store.shape[1])
    surveys = [_survey(ops, store, factors[:, side], block) for side in range(2)]
    (high, low, probe), real = (one + other for one, other in zip(*surveys, strict=True)), state < states[:, None]
    ranges = (surveys[0][0] - surveys[0][1]) + (surveys[1][0] - surveys[1][1])
    largest, widest = xp.maximum(abs(high), abs(low)).max(1), ranges.max(1)
    span = xp.where(widest > 0, widest, xp.where(largest > 0, largest, 1.0))
    floor = xp.maximum(FLOOR, OFFSET_FLOOR * largest / span)
    allowed, first_widest = (_NOISE * floor * span)[:, None], ranges.argmax(1)[:, None]
    flat = ~real | (reduces & (ranges <= xp.maximum(allowed, narrow[:, None])) & (state != first_widest))

    # A mixture that covers a column also covers every scaled-down copy of it.
    divisors = xp.where(ranges > 0, ranges, 1.0)
    leader = xp.where(
        flat | ~reduces, state, _widest_alike(ops, xp.where(flat, 1.0, xp.round(probe / divisors, 9)), ranges)
    )
    multiple = divisors / ops.pick(divisors, leader)

    def mismatch(_: Array) -> Array:
        return sum(_spread(ops, store, factors[:, side], block, leader, multiple) for side in range(2))

    errors = ops.when((leader != state).any(), mismatch, 0.0 * ranges)
    alone = errors > allowed
    leader, multiple = xp.where(alone, state, leader), xp.where(flat, 0.0, xp.where(alone, 1.0, multiple))
    remains = (leader == state) & ~flat
    noise = (xp.where(alone, 0.0, errors).max(1) + ROUNDING * (largest + widest)) / span
    # Within 1 any candidate covers all others. A higher floor would let PADDING cover them too.
    scales = Scales(1 + remains.sum(1), span, xp.minimum(floor, 1.0), noise, xp.where(flat, ranges, 0.0).max(1) / span)
    uneven = _uneven(ops, state) * real
    highs, interior = xp.stack([surveys[0][0], surveys[1][0]], axis=1), uneven / uneven.sum(1, keepdims=True)
    stands_for = ops.pick(xp.cumsum(remains, axis=1), leader)
    return Frame(scales, highs, interior, ops.order(~remains), stands_for, multiple, remains)


def placed(ops: Ops, frame: Frame, side: int, rows: Array, width: int) -> Array:
    """Rows [G, n, S] of one factor in the frame [G, n, W]."""
    xp, column = ops.xp, ops.xp.arange(width)
    lowered = (rows - frame.highs[:, side, None]) / frame.scales.span[:, None, None]
    states = frame.columns[:, xp.clip(column - 1, 0, rows.shape[2] - 1)]
    own = ((column > 0) & (column < frame.scales.width[:, None]))[:, None]
    return xp.where(own, ops.columns(lowered, states), lowered @ frame.interior[..., None])


def to_states(ops: Ops, frame: Frame, beliefs: Array) -> Array:
    """Beliefs [G, n, W] as beliefs over the states [G, n, S]."""
    xp, column = ops.xp, ops.xp.arange(beliefs.shape[2])
    averaged = ((column == 0) | (column >= frame.scales.width[:, None]))[..., None]
    mapped = ops.columns(beliefs, frame.stands_for) * frame.remains[:, None]
    mapped = mapped + (beliefs @ (1.0 * averaged)) * frame.interior[:, None]
    return mapped / xp.maximum(mapped.sum(-1, keepdims=True), 1e-300)


def _survey(ops: Ops, store: Array, extents: Array, block: int) -> tuple[Array, Array, Array]:
    """Each column's highest and lowest entry [G, S], and how far an uneven average of its rows is from the highest."""
    xp, first = ops.xp, ops.take(store, extents[:, 0])

    def step(state: tuple[Array, ...], start: Array, rows: Array) -> tuple[Array, ...]:
        high, low, total, weight = state
        weights = _uneven(ops, start + xp.arange(rows.shape[1]))
        total = total + weights @ (rows - first[:, None])
        return xp.maximum(high, rows.max(1)), xp.minimum(low, rows.min(1)), total, weight + weights.sum()

    high, low, total, weight = over_blocks(ops, store, extents, block, step, (first, first, 0 * first, xp.zeros(())))
    return high, low, total / weight - (high - first)


def _spread(ops: Ops, store: Array, extents: Array, block: int, leader: Array, multiple: Array) -> Array:
    """The range [G, S] of what is left of each column, less that `multiple` of its `leader`."""

    def step(state: tuple[Array, Array], _: Array, rows: Array) -> tuple[Array, Array]:
        left = rows - multiple[:, None] * ops.columns(rows, leader)
        return ops.xp.maximum(state[0], left.max(1)), ops.xp.minimum(state[1], left.min(1))

    high, low = over_blocks(ops, store, extents, block, step, (0 * multiple - ops.xp.inf, 0 * multiple + ops.xp.inf))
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
