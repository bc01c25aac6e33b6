"""Kernels on the store: the one table [n, S] that holds a device's sets and beliefs between prunes.

Row 0 takes writes that are not wanted, and row 1 is zero. An extent is a first row and a count.
Axis letters: S states, I states before a step and J after it, D layers of a sparse operator, n rows of a block.
"""

from collections.abc import Callable
from typing import NamedTuple

from jaxprune.kernels.ops import Array, Ops, Scores

ZERO_ROW = 1


class DenseOperator(NamedTuple):
    """Eq. 9's matrix on the states where it is not zero. The last of the I is a row of zeros."""

    targets: Array  # [J] the state of each column
    matrix: Array  # [J, I]
    sources: Array  # [S] the row of each state


class SparseOperator(NamedTuple):
    """Layer d holds cell d of each row."""

    columns: Array  # [D, S]
    weights: Array  # [D, S]
    depth: Array  # layers in use


def write(ops: Ops, store: Array, start: Array, count: Array, rows: Array) -> Array:
    """The first `count` of `rows` [n, S], from `start` on."""
    at = ops.xp.arange(len(rows))
    return ops.put(store, (start + at) * (at < count), rows)


def read(ops: Ops, store: Array, rows: Array) -> Array:
    return ops.take(store, rows)


def resized(ops: Ops, store: Array, *, rows: int) -> Array:
    return ops.put_block(ops.xp.zeros((rows, store.shape[1])), 0, store)


def add_rows(ops: Ops, store: Array, terms: Array, count: Array, start: Array, *, block: int) -> Array:
    """Write the sums of the first `count` pairs of rows `terms` [2, n], from `start` on."""

    def sums(at: Array, store: Array) -> Array:
        return ops.take(store, terms[0][at]) + ops.take(store, terms[1][at])

    return _mapped(ops, store, count, start, block, sums)


def project(
    ops: Ops, store: Array, source: Array, start: Array, operator: DenseOperator | SparseOperator, *, block: int
) -> Array:
    """Eq. 9 without its reward: write the vectors of the extent `source`, as seen one step earlier, to `start`."""

    def dense(rows: Array) -> Array:
        assert isinstance(operator, DenseOperator)
        short = ops.columns(rows[None], operator.targets[None]) @ operator.matrix
        return ops.columns(short, operator.sources[None])[0]

    def sparse(rows: Array) -> Array:
        assert isinstance(operator, SparseOperator)

        def add_layer(layer: Array, total: Array) -> Array:
            return total + operator.weights[layer] * ops.columns(rows[None], operator.columns[layer][None])[0]

        return ops.fori_loop(0, operator.depth, add_layer, 0 * rows)

    change = dense if isinstance(operator, DenseOperator) else sparse
    return _mapped(ops, store, source[1], start, block, lambda at, store: change(ops.take(store, source[0] + at)))


def _mapped(ops: Ops, store: Array, count: Array, start: Array, block: int, rows: Callable[..., Array]) -> Array:
    """Write `count` rows from `start` on. `rows(numbers, store)` gives a block of them."""
    block = block if ops.compiled else min(block, int(count))

    def one_block(turn: Array, store: Array) -> Array:
        numbers = ops.xp.minimum(turn * block + ops.xp.arange(block), count - 1)
        return write(ops, store, start + turn * block, count - turn * block, rows(numbers, store))

    return ops.fori_loop(0, -(-count // block), one_block, store)


def best_vectors(ops: Ops, vectors: Array, count: Array, beliefs: Array) -> tuple[Array, Array]:
    """Eq. 3: the best [n] of the first `count` of `vectors` [K, S] at each belief [n, S], and its value."""
    largest = ops.xp.maximum(abs(vectors).max(), 1e-300)  # scores must stay above that of no row

    def score(start: Array, size: int) -> Array:
        return (beliefs @ ops.block(vectors, start, size).T / largest)[None]

    best = ops.top_rows(Scores(score, len(vectors), 256), count[None], ops.xp.full((1, len(beliefs)), -1), 1)[0].ravel()
    return best, (beliefs * ops.take(vectors, best)).sum(1)
