"""Kernels on the store: the one table [n, S] that holds a device's sets and beliefs between prunes.

Row 0 takes writes that are not wanted, and row 1 is zero. An extent is a first row and a count.
Axis letters: S states, n rows of a block.
"""

from collections.abc import Callable

from jaxprune.kernels.operators import Operators, apply
from jaxprune.kernels.ops import Array, Ops

ZERO_ROW = 1


def write(ops: Ops, store: Array, start: Array, count: Array, rows: Array) -> Array:
    """The first `count` of `rows` [n, S], from `start` on."""
    at = ops.xp.arange(len(rows))
    return ops.put(store, (start + at) * (at < count), rows)


def read(ops: Ops, store: Array, rows: Array) -> Array:
    return ops.take(store, rows)


def zeros(ops: Ops, *, types: tuple[tuple[tuple[int, ...], str], ...]) -> list[Array]:
    return [ops.xp.zeros(*own) for own in types]


def copied(ops: Ops, table: Array, rows: Array, start: Array) -> Array:
    return ops.put_block(table, start, rows)


def add_rows(ops: Ops, store: Array, terms: Array, count: Array, start: Array, *, block: int) -> Array:
    """Write the sums of the first `count` pairs of rows `terms` [2, n], from `start` on."""

    def sums(at: Array, store: Array) -> Array:
        return ops.take(store, terms[0][at]) + ops.take(store, terms[1][at])

    return _mapped(ops, store, count, start, block, sums)


def project(ops: Ops, store: Array, source: Array, start: Array, operator: Operators, *, block: int) -> Array:
    """Eq. 9 without its reward: write the vectors of the extent `source`, as seen one step earlier, to `start`."""

    def projected(at: Array, store: Array) -> Array:
        return apply(ops, operator, 0 * at, ops.take(store, source[0] + at), len(operator.dense) - 1, True)

    return _mapped(ops, store, source[1], start, block, projected)


def _mapped(ops: Ops, store: Array, count: Array, start: Array, block: int, rows: Callable[..., Array]) -> Array:
    """Write `count` rows from `start` on. `rows(numbers, store)` gives a block of them."""
    block = block if ops.compiled else min(block, int(count))

    def one_block(turn: Array, store: Array) -> Array:
        numbers = ops.xp.minimum(turn * block + ops.xp.arange(block), count - 1)
        return write(ops, store, start + turn * block, count - turn * block, rows(numbers, store))

    return ops.fori_loop(0, -(-count // block), one_block, store)
