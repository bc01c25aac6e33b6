"""Loops over the live part of a padded array."""

from collections.abc import Callable
from typing import Any

from jaxprune.kernels.ops import Array, Ops, State

Arrays = tuple[Array, ...]


def fill(ops: Ops, out: Arrays, lanes: Arrays, count: Array, size: int, answer: Callable[..., Arrays]) -> Arrays:
    """`out`, with the `answer` to each block of `size` of the first `count` `lanes`."""

    def step(block: Array, out: Arrays) -> Arrays:
        parts = answer(*(ops.block(lane, block * size, size) for lane in lanes))
        return tuple(ops.put_block(whole, block * size, part) for whole, part in zip(out, parts, strict=True))

    return repeat(ops, blocks_in(count, size), len(lanes[0]) <= size, step, out)


def repeat(ops: Ops, needed: Array, fixed: int, step: Callable[[Array, State], State], state: State) -> State:
    """The `needed` turns of `step`, or a `fixed` number unless that is 0: a GPU then never waits for the host."""
    return step(0, state) if fixed == 1 else ops.fori_loop(0, fixed or needed, step, state)


def blocks_in(count: Array, size: int) -> Any:
    return (count + size - 1) // size


def pick(ops: Ops, rows: Array, places: Array) -> Array:
    """Entries `places` [L, ...] of each of `rows` [L, n]."""
    offsets = ops.xp.arange(len(rows), dtype=places.dtype) * rows.shape[1]
    return ops.take(rows.reshape(-1), places + offsets.reshape(-1, *[1] * (places.ndim - 1)))


def write_rows(ops: Ops, tables: Arrays, first: Array, rows: Arrays) -> Arrays:
    return tuple(ops.put_block(table, first, part) for table, part in zip(tables, rows, strict=True))
