"""How sets get from the store into a prune, and the kept vectors back.

Axis letters: G sets, S states, W columns, n rows of a block, H hints, B terms of a hint.
"""

from typing import Any

from jaxprune.kernels.ops import Array, Ops
from jaxprune.kernels.prune import admission
from jaxprune.kernels.prune.frame import Frame, over_blocks, placed, to_states
from jaxprune.kernels.prune.state import (
    COUNTERS,
    FREE,
    LEAST_REUSED,
    NARROW,
    Aside,
    Hints,
    Kept,
    Log,
    Prune,
    Shape,
    Sweep,
    Table,
)

_SKETCH = 22
_LEAST_WEIGHT = 1e-6  # of a hint's term; what a nudge spread over the states is less
_HINT_NUDGE = 1e-3 * admission.NUDGE


def blank(ops: Ops, *, shape: Shape) -> Prune:
    """Room for a prune. It can be used again without clearing."""
    xp, sets = ops.xp, shape.sets

    def floats(*axes: int) -> Array:
        return xp.zeros((sets, *axes))

    def ints(*axes: int) -> Array:
        return xp.zeros((sets, *axes), xp.int64)

    def tiles(rows: int, columns: int, dtype: Any) -> Array:
        tile = min(rows, shape.tile)
        return xp.zeros((sets, rows // tile, columns, tile) if ops.compiled else (sets, rows, columns), dtype)

    def table(rows: int) -> Table:
        return Table(floats(rows, shape.width), tiles(rows, shape.width, xp.float64) if ops.compiled else None, ints())

    basis, is_wide = None if shape.pool else _sketch_basis(ops, shape.width), shape.width > NARROW
    kept = Kept(
        table(shape.kept),
        tiles(shape.kept, shape.width, xp.float32) if ops.compiled and is_wide else None,
        tiles(
            shape.kept, 2 + (shape.width if basis is None else basis.shape[1]), xp.float32 if is_wide else xp.float64
        ),
        ints(shape.kept),
        ints(4 * shape.kept) + FREE,
        floats(shape.kept, shape.width),
    )
    hints = Hints(ints(shape.hints, shape.hint_terms + 1), floats(shape.hints, shape.hint_terms + 1), ints())
    no, logged, terms = xp.zeros((), bool), 2 * (shape.lanes + shape.chunk), max(shape.rivals, shape.pool)
    sweep = Sweep(xp.zeros((), xp.int64), no, no, no, ints(shape.queue), ints(), ints(), ints(3), ints(), ints())
    log = Log(ints(logged), ints(logged, terms), floats(logged, terms), floats(logged), ints())
    aside, counters = Aside(ints(shape.queue), ints()), (xp.zeros(COUNTERS, xp.int64), xp.zeros(2, xp.int64))
    figures = floats(), floats(), floats(), xp.zeros((sets, shape.pairs), bool)
    return Prune(table(shape.first), table(shape.second), kept, hints, basis, *figures, sweep, aside, log, *counters)


def begin(
    ops: Ops, prune: Prune, store: Array, frame: Frame, factors: Array, hints: Array, epsilon: Array, *, shape: Shape
) -> tuple[Prune, Array]:
    """Load the `factors` [G, 2, 2] and the `hints` [G, n, 2], as extents of the store. Gives the hints' number [G]."""
    xp, kept = ops.xp, prune.kept
    first, first_winners = _loaded(ops, prune.first, store, frame, 0, factors[:, 0], shape)
    second, second_winners = _loaded(ops, prune.second, store, frame, 1, factors[:, 1], shape)
    found = _corners(ops, prune.hints, first_winners * second.count[:, None] + second_winners, frame)

    def add_hints(turn: Array, found: Hints) -> Hints:
        return _with_hints(ops, found, store, frame, hints[:, turn], shape)

    found = ops.fori_loop(0, hints.shape[1], add_hints, found)
    table = kept.table._replace(count=0 * first.count)
    return prune._replace(
        first=first,
        second=second,
        kept=kept._replace(table=table, recent=xp.full_like(kept.recent, FREE)),
        hints=found,
        epsilon=epsilon,
        floor=frame.scales.floor + 0,
        gap=0 * epsilon,
        spared=ops.when(second.count.max() >= LEAST_REUSED, xp.zeros_like, prune.spared),
    ), found.count + 0


def finish(
    ops: Ops,
    store: Array,
    kept: Array,
    witnesses: Array,
    frame: Frame,
    factors: Array,
    places: Array,
    targets: Array,
    *,
    block: int,
) -> Array:
    """Write the sums at `places` [G, K] among the `kept` numbers to the store, and their `witnesses`.

    `targets` [G, 3] is where each begin, and their count. Row 0 of the store takes what is not wanted.
    """
    xp, counts, seconds = ops.xp, targets[:, 2:], factors[:, 1, 1:]
    block = block if ops.compiled else min(block, int(counts.max()))

    def write(turn: Array, store: Array) -> Array:
        at = turn * block + xp.arange(block)
        rows = places[:, xp.minimum(at, places.shape[1] - 1)]
        numbers = xp.where(at < counts, ops.pick(kept, rows), 0) % (factors[:, 0, 1:] * seconds)
        sums = ops.take(store, factors[:, 0, :1] + numbers // seconds) + ops.take(
            store, factors[:, 1, :1] + numbers % seconds
        )
        store = ops.put(store, (targets[:, :1] + at) * (at < counts), sums)
        return ops.put(store, (targets[:, 1:2] + at) * (at < counts), to_states(ops, frame, ops.pick(witnesses, rows)))

    return ops.fori_loop(0, -(-counts.max() // block), write, store)


def kept_at(ops: Ops, prune: Prune, places: Array) -> tuple[Array, Array]:
    """The numbers [G, n] and the witnesses [G, n, W] of some kept rows."""
    return ops.pick(prune.kept.numbers, places), ops.pick(prune.kept.witnesses, places)


def grown(ops: Ops, kept: Kept, *, shape: Shape) -> Kept:
    """The same kept set with the room of a larger shape."""
    xp = ops.xp

    def padded(array: Array) -> Array:
        if array is None:
            return None
        more = (shape.kept // array.shape[3] if array.ndim == 4 else shape.kept) - array.shape[1]
        return xp.concatenate([array, xp.zeros((len(array), more, *array.shape[2:]), array.dtype)], axis=1)

    spare = 4 * shape.kept - 1
    slots = xp.where(xp.arange(kept.numbers.shape[1]) < kept.table.count[:, None], kept.numbers % spare, spare)
    recent = ops.put(xp.full((shape.sets, spare + 1), FREE), (xp.arange(shape.sets)[:, None], slots), kept.numbers)
    table = Table(padded(kept.table.rows), padded(kept.table.by_state), kept.table.count + 0)
    return Kept(table, padded(kept.rough), padded(kept.sketches), padded(kept.numbers), recent, padded(kept.witnesses))


def _loaded(
    ops: Ops, table: Table, store: Array, frame: Frame, side: int, extents: Array, shape: Shape
) -> tuple[Table, Array]:
    """The factor in its frame, and its best row [G, W] in each column, ties going to the higher average."""
    xp, tile = ops.xp, min(shape.tile, table.rows.shape[1])

    def load(state: tuple[Table, Array, Array], start: Array, rows: Array) -> tuple[Table, Array, Array]:
        (table, winners, best), rows = state, placed(ops, frame, side, rows, shape.width)
        table = table._replace(rows=ops.put_block(table.rows, start, rows, 1))
        if table.by_state is not None:
            table = table._replace(
                by_state=ops.put_block(table.by_state, start // tile, rows.swapaxes(1, 2)[:, None], 1)
            )
        scores = rows + admission.NUDGE * rows[..., :1]
        top = scores.max(1)
        leaders = start + xp.where(scores >= top[:, None] - 1e-15, xp.arange(rows.shape[1])[:, None], tile).min(1)
        return table, xp.where(top > best, leaders, winners), xp.maximum(top, best)

    nothing = xp.zeros((shape.sets, shape.width), xp.int64), xp.full((shape.sets, shape.width), -xp.inf)
    table, winners, _ = over_blocks(ops, store, extents, tile, load, (table, *nothing))
    return table._replace(count=extents[:, 1] + 0), winners


def _corners(ops: Ops, hints: Hints, winners: Array, frame: Frame) -> Hints:
    """One corner for each candidate that is the best at any, beginning with column 0."""
    xp, column = ops.xp, ops.xp.arange(winners.shape[1])
    order = ops.order(winners)
    ranked = ops.pick(winners, order)
    is_first = ((ranked != xp.roll(ranked, 1, axis=1)) | (column == 0)) & (order < frame.scales.width[:, None])
    corners = ops.pick(order, ops.order(xp.where(is_first, order, len(column))))[..., None]
    term = xp.arange(hints.states.shape[2])
    weights = xp.where(term == 0, admission.NUDGE, (term == 1) * (1 - admission.NUDGE)) + 0 * corners
    states = ops.put_block(hints.states, 0, corners * (term == 1), 1)
    return Hints(states, ops.put_block(hints.weights, 0, weights, 1), is_first.sum(1))


def _with_hints(ops: Ops, hints: Hints, store: Array, frame: Frame, extents: Array, shape: Shape) -> Hints:
    """Add the beliefs of `extents` [G, 2], as far as there is room. Each keeps its largest terms, and is nudged."""
    xp, sets = ops.xp, ops.xp.arange(shape.sets)[:, None]
    counts = xp.minimum(extents[:, 1], shape.hints - 1 - hints.count)

    def add(buffers: tuple[Array, Array], start: Array, rows: Array) -> tuple[Array, Array]:
        terms = ops.support(rows.reshape(-1, rows.shape[2]), shape.hint_terms, _LEAST_WEIGHT)
        states, weights = (array.reshape(shape.sets, -1) for array in terms)
        columns = ops.pick(frame.stands_for, states).reshape(*rows.shape[:2], -1)
        weights = (weights * ops.pick(frame.multiple, states)).reshape(columns.shape)
        nudges = _HINT_NUDGE * weights.sum(-1, keepdims=True)
        at = start + xp.arange(rows.shape[1])
        places = sets, xp.where(at < counts[:, None], hints.count[:, None] + at, shape.hints - 1)
        columns, weights = xp.concatenate([0 * columns[..., :1], columns], -1), xp.concatenate([nudges, weights], -1)
        return ops.put(buffers[0], places, columns), ops.put(buffers[1], places, weights)

    extents, block = xp.stack([extents[:, 0], counts], axis=1), shape.lanes if ops.compiled else shape.tile
    states, weights = over_blocks(ops, store, extents, block, add, hints[:2])
    return Hints(states, weights, hints.count + counts)


def _sketch_basis(ops: Ops, width: int) -> Array:
    """A projection [W, R - 2] that roughly keeps distances, and ignores a shift of all columns alike."""
    xp = ops.xp
    if width <= _SKETCH:
        return (xp.eye(width) - 1 / width) / width**0.5
    scrambled = (
        xp.sin(xp.arange(1.0, width * _SKETCH + 1) ** 2).reshape(width, _SKETCH) * (2 / (_SKETCH * width)) ** 0.5
    )
    return scrambled - scrambled.mean(0)
