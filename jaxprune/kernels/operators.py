"""The kernels' one sparse type: square matrices whose short rows lie in layers, and whose long rows are dense.

Products need only gathers, so they add in a fixed order on every device.
Axis letters: G matrices, W their width, D layers, H dense rows, L lanes.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxprune.arrays import Floats, Ints, spread
from jaxprune.kernels.ops import Array, Ops
from jaxprune.kernels.search.blocks import Arrays, blocks_in, pick, repeat

AT_ONCE = 32  # rows of a table that a lane gathers
GATHER_COST = 4  # of a layer, in dense rows
_DENSE_GAIN = 32  # how much quicker a matrix product is than the same sums by gathers


class Operators(NamedTuple):
    columns: Array  # [G, D, W]
    weights: Array  # [G, D, W]
    dense: Array  # [H + 1, W], the last zero
    dense_starts: Array  # [G + 1]
    dense_places: Array  # [G, W] each row's place among the dense ones of its matrix, or -1

    @classmethod
    def of(
        cls,
        count: int,
        width: int,
        cells: tuple[Ints | int, Ints, Ints, Floats],
        reserve: Callable[[int], None],
        depth: int = 0,
    ) -> "Operators":
        """From the matrix, row, column and weight of each of the `cells`."""
        lines = cells[0] * width + cells[1]
        order = np.argsort(lines, kind="stable")
        lines, columns, weights = lines[order], cells[2][order], cells[3][order]
        lengths = np.bincount(lines, minlength=count * width).reshape(count, -1)
        depth = depth or best_depth(lengths)
        long = np.flatnonzero(is_long := lengths > depth)
        reserve(2 * width * (12 * count * depth + 8 * len(long)))
        is_short = ~is_long.ravel()[lines]
        places = (lines[is_short] // width, spread(lengths.ravel())[1][is_short], lines[is_short] % width)
        made = cls(
            np.zeros((count, depth, width), np.int32),
            np.zeros((count, depth, width)),
            np.zeros((len(long) + 1, width)),
            np.searchsorted(long, np.arange(count + 1) * width),
            is_long.cumsum(1, dtype=np.int32) * is_long - 1,
        )
        made.columns[places], made.weights[places] = columns[is_short], weights[is_short]
        made.dense[np.searchsorted(long, lines[~is_short]), columns[~is_short]] = weights[~is_short]
        return made


def best_depth(lengths: Ints) -> int:
    """The layers that make products cheapest, for rows of those `lengths` [G, W]."""
    depths = np.flatnonzero(np.bincount(lengths.ravel()))
    tried = [1, *depths[1 :: 1 + len(depths) // 32].tolist()]
    return min(tried, key=lambda depth: GATHER_COST * depth + (lengths > depth).sum(1).max())


def apply(ops: Ops, operators: Operators, matrices: Array, rows: Array, most_dense: int, flat: bool) -> Array:
    """Each of `rows` [L, W] times its one of the `matrices` [L], none of which has more dense rows than that."""
    columns, weights = ops.take(operators.columns, matrices), ops.take(operators.weights, matrices)
    short = sum_of_products(ops, lambda own: (weights[:, own], pick(ops, rows, columns[:, own])), columns.shape[1])
    if not most_dense:
        return short
    firsts, places = ops.take(operators.dense_starts, matrices), ops.take(operators.dense_places, matrices)
    counts = ops.take(operators.dense_starts, matrices + 1) - firsts
    long = dots(ops, operators.dense, firsts, counts, rows, most_dense, flat)
    return ops.xp.where(places < 0, short, pick(ops, long, ops.xp.maximum(places, 0)))


def dots(ops: Ops, table: Array, firsts: Array, counts: Array, rows: Array, most: int, flat: bool) -> Array:
    """[L, columns_for(most)]: each of `rows` [L, W] times its run of rows of `table`, whose last row is zero."""
    xp, step, size = ops.xp, min(most, AT_ONCE), columns_for(most)
    if len(table) <= _DENSE_GAIN * most:
        return pick(ops, rows @ table.T, run_of(ops, table, firsts, counts, xp.arange(size)))

    def some(turn: Array, found: Array) -> Array:
        stacks = ops.take(table, run_of(ops, table, firsts, counts, turn * step + xp.arange(step)))
        part = (stacks * rows[:, None]).sum(2) if ops.compiled else xp.einsum("lnw,lw->ln", stacks, rows)
        return ops.put_block(found, turn * step, part, 1)

    return repeat(ops, blocks_in(counts.max(), step), flat * size // step, some, xp.zeros((len(rows), size)))


def run_of(ops: Ops, table: Array, firsts: Array, counts: Array, offsets: Array) -> Array:
    """The rows [L, n] at `offsets` [n] in each lane's run of `table`, and its last row beyond the run's end."""
    return ops.xp.where(offsets < counts[:, None], firsts[:, None] + offsets, len(table) - 1)


def columns_for(most: int) -> int:
    return int(blocks_in(most, min(most, AT_ONCE)) * min(most, AT_ONCE))


def sum_of_products(ops: Ops, factors: Callable[[Any], Arrays], count: int) -> Array:
    """[L, W] from `count` pairs of `factors`, which are asked for by number or by slice."""
    if ops.compiled and count <= AT_ONCE:  # XLA fuses an unrolled sum with its gathers, and stores none of them
        return sum(first * second for first, second in map(factors, range(count)))
    return ops.xp.einsum("lnw,lnw->lw", *factors(slice(None)))
