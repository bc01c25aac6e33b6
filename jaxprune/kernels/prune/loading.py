"""How sets get from the store into a prune, and the kept vectors back.

Axis letters: G sets, S states, W columns, n rows of a block, B terms of a hint.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxprune.kernels.ops import FLAT, Array, Ops
from jaxprune.kernels.prune.admission import NUDGE
from jaxprune.kernels.prune.frame import Frame, over_blocks, placed, to_states
from jaxprune.kernels.prune.state import NARROW, Extent, Hints, Kept, Log, Prune, Sets, Shape, Vectors

_LEAST_WEIGHT = 1e-6  # of a hint's term; what a nudge spread over the states is less
_HINT_NUDGE = 1e-3 * NUDGE


class Layout(NamedTuple):
    """Where each set [G] begins in the tables of a prune."""

    first: Array
    second: Array
    kept: Array
    hints: Array
    marks: Array


def blank(shape: Shape, make: Any) -> Prune:
    """Room for a prune, from `make(axes, dtype)`. It need not be cleared, and can be used again."""
    slots, width, compiled = shape.slots, shape.width, shape.form is not None

    def tiles(rows: int, columns: int, dtype: Any) -> Array:
        tile = min(rows, shape.tile)
        return make((slots * rows // tile, columns, tile) if compiled else (slots * rows, columns), dtype)

    def vectors(rows: int) -> Vectors:
        return Vectors(make((slots * rows, width), np.float64), tiles(rows, width, np.float64) if compiled else None)

    def terms(rows: int, size: int) -> tuple[Array, Array]:
        return make((rows, size), np.int64), make((rows, size), np.float64)

    is_wide, logged = width > NARROW, shape.log + 2 * slots * shape.lanes + 1
    kept = Kept(
        vectors(shape.kept),
        tiles(shape.kept, width, np.float32) if compiled and is_wide and shape.form != FLAT else None,
        tiles(shape.kept, shape.sketch, np.float32 if is_wide else np.float64),
        make((slots * shape.kept,), np.int64),
        make((slots * shape.kept, width), np.float64),
    )
    log = Log(make((logged,), np.int64), *terms(logged, max(shape.rivals, shape.pool)), make((logged,), np.float64))
    hints, marks = Hints(*terms(slots * shape.hints, shape.hint_terms + 1)), make((slots * shape.marks + 1,), np.uint8)
    return Prune(None, vectors(shape.first), vectors(shape.second), kept, hints, marks, log, None, None)  # type: ignore


def begin(
    ops: Ops, prune: Prune, store: Array, frame: Frame, extents: Array, sizes: Array, epsilon: Array, *, shape: Shape
) -> tuple[Prune, Array]:
    """Load each set's two factors and then its hints, which are `extents` [G, n, 2] of the store.

    `sizes` [G, 7] is the `Layout`, the room for kept rows and the number of marks. Gives the number of hints [G].
    """
    xp, (first, second) = ops.xp, (extents[:, side, 1] + 0 for side in range(2))

    def load(prune: Prune, _: Array, frame: Frame, extents: Array, sizes: Array) -> tuple[Prune, Array]:
        layout = Layout._make(sizes[:, :5].T)
        first, first_winners = _loaded(ops, prune.first, layout.first, store, frame, 0, extents, shape)
        second, second_winners = _loaded(ops, prune.second, layout.second, store, frame, 1, extents, shape)
        winners = first_winners * extents[:, 1, 1:] + second_winners
        hints, corners = _with_corners(ops, prune.hints, layout.hints, winners, frame)
        hints = _with_hints(ops, hints, layout.hints + corners, store, frame, extents[:, 2:], shape)
        return prune._replace(first=first, second=second, hints=hints), corners + extents[:, 2:, 1].sum(1)

    in_use = (sizes[:, 6] > 0).sum()
    prune, hints = ops.set_by_set(in_use, load, prune, 0 * first, frame, extents, sizes)
    counts, scales = (first, second, 0 * first, hints, sizes[:, 6] + 0), frame.scales
    tables = (Extent(sizes[:, at] + 0, count) for at, count in enumerate(counts))
    figures = sizes[:, 5] + 0, scales.width + 0, epsilon + 0, scales.floor + 0, xp.zeros(len(first))
    return prune._replace(sets=Sets._make((*tables, *figures, *(0 * first for _ in range(3))))), hints + 0


def finish(
    ops: Ops, store: Array, witnesses: Array, frame: Frame, entries: Array, count: Array, *, block: int
) -> Array:
    """Write the first `count` of n kept sums to the store, with their `witnesses`.

    `entries` [6, n] is each one's two rows in the store, its set, its kept row, and the rows that it and its witness
    go to. Row 0 of the store takes what is not wanted.
    """

    def write(turn: Array, store: Array) -> Array:
        first, second, sets, kept, sums, beliefs = ops.block(entries, turn * block, block, 1)
        store = ops.put(store, sums, ops.take(store, first) + ops.take(store, second))
        return ops.put(store, beliefs, to_states(ops, frame, sets, ops.take(witnesses, kept)))

    return ops.at_least(-(-count // block), entries.shape[1] // block, write, store)


def moved(ops: Ops, larger: Kept, kept: Kept, *, slots: int) -> Kept:
    """The same kept rows, in tables with more room."""

    def move(new: Array, old: Array) -> Array:
        if old is None or isinstance(old, Vectors):
            return old and Vectors._make(map(move, new, old))
        by_slot = (array.reshape(slots, -1, *array.shape[1:]) for array in (new, old))
        return ops.put_block(next(by_slot), 0, next(by_slot), 1).reshape(new.shape)

    return Kept._make(map(move, larger, kept))


def _loaded(
    ops: Ops, vectors: Vectors, starts: Array, store: Array, frame: Frame, side: int, extents: Array, shape: Shape
) -> tuple[Vectors, Array]:
    """One factor in its frame, and its best row [G, W] in each column, ties going to the higher average."""
    xp, most = ops.xp, (shape.first, shape.second)[side]
    tile = min(shape.tile, most)

    def load(state: tuple[Vectors, Array, Array], start: Array, rows: Array) -> tuple[Vectors, Array, Array]:
        ((table, tiles), winners, best), rows = state, placed(ops, frame, side, rows, shape.width)
        table = ops.put_runs(table, starts + start, rows)
        if tiles is not None:
            tiles = ops.put_runs(tiles, (starts + start) // tile, rows.swapaxes(1, 2)[:, None])
        scores = rows + NUDGE * rows[..., :1]
        top = scores.max(1)
        leaders = start + xp.where(scores >= top[:, None] - 1e-15, xp.arange(rows.shape[1])[:, None], tile).min(1)
        return Vectors(table, tiles), xp.where(top > best, leaders, winners), xp.maximum(top, best)

    nothing = xp.zeros((len(starts), shape.width), xp.int64), xp.full((len(starts), shape.width), -xp.inf)
    return over_blocks(ops, store, extents[:, side : side + 1], tile, most, load, (vectors, *nothing))[:2]


def _with_corners(ops: Ops, hints: Hints, starts: Array, winners: Array, frame: Frame) -> tuple[Hints, Array]:
    """One corner for each candidate that is the best at any, beginning with column 0, and their number [G]."""
    xp, column = ops.xp, ops.xp.arange(winners.shape[1])
    order = ops.order(winners)
    ranked = ops.pick(winners, order)
    is_first = ((ranked != xp.roll(ranked, 1, axis=1)) | (column == 0)) & (order < frame.scales.width[:, None])
    corners = ops.pick(order, ops.order(xp.where(is_first, order, len(column))))[..., None]
    term = xp.arange(hints.states.shape[1])
    weights = xp.where(term == 0, NUDGE, (term == 1) * (1 - NUDGE)) + 0 * corners
    written = ops.put_runs(hints.states, starts, corners * (term == 1)), ops.put_runs(hints.weights, starts, weights)
    return Hints(*written), is_first.sum(1)


def _with_hints(
    ops: Ops, hints: Hints, starts: Array, store: Array, frame: Frame, extents: Array, shape: Shape
) -> Hints:
    """Add the beliefs of `extents` [G, n, 2]. Each keeps its largest terms, and is nudged."""
    xp = ops.xp

    def add(hints: Hints, start: Array, rows: Array) -> Hints:
        terms = ops.support(rows.reshape(-1, rows.shape[2]), shape.hint_terms, _LEAST_WEIGHT)
        states, weights = (array.reshape(len(starts), -1) for array in terms)
        columns = ops.pick(frame.stands_for, states).reshape(*rows.shape[:2], -1)
        weights = (weights * ops.pick(frame.multiple, states)).reshape(columns.shape)
        nudges = _HINT_NUDGE * weights.sum(-1, keepdims=True)
        terms = xp.concatenate([0 * columns[..., :1], columns], -1), xp.concatenate([nudges, weights], -1)
        return Hints._make(ops.put_runs(table, starts + start, new) for table, new in zip(hints, terms, strict=True))

    most = shape.hints - shape.width
    return over_blocks(ops, store, extents, min(shape.tile, max(1, most)), most, add, hints)
