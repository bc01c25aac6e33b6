"""`Ops` for one lane of one set, from which XLA makes a single native function.

Such a function may hold no scatter, sort or product of matrices. LLVM vectorises a reduction of integers but not one
of floats, so maxima are taken of integers in the floats' order, and sums fold halves onto each other.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata

from jaxprune.kernels.jax_ops import JaxOps, fold, higher, tag_of, tagged
from jaxprune.kernels.ops import NO_SCORE, Array, Scores, State

_VECTOR = 8  # float64 numbers in the widest register
_MOST_UNROLLED = 64


def as_one_function(kernel: Callable[..., Any]) -> Callable[..., Any]:
    """Marks the call and nothing inside it. Without the mark, XLA's runtime dispatches each small step by itself."""

    def inside(*arrays: Any) -> Any:
        with set_xla_metadata(xla_cpu_small_call=None, inlineable=None):
            return kernel(*arrays)

    def marked(*arrays: Any) -> Any:
        with set_xla_metadata(xla_cpu_small_call="true", inlineable="false"):
            return jax.jit(inside)(*arrays)

    return marked


class NativeOps(JaxOps):
    native = True

    def take(self, table: Array, rows: Array) -> Array:
        if rows.size > 1:
            return super().take(table, rows.astype(_place_type(len(table))))
        return self.block(table, rows.reshape(()), 1).reshape(rows.shape + table.shape[1:])

    def pick(self, array: Array, index: Array) -> Array:
        return self.take(array.reshape(array.shape[index.ndim - 1 :]), index)

    def once(self, arrays: Any) -> Any:
        """XLA removes a barrier before it fuses, but not a call that it may not inline."""
        with set_xla_metadata(inlineable="false"):
            return jax.tree.map(_passed_on, arrays)

    def entry(self, array: Array, index: Array) -> Array:
        return self.take(array[0], index)

    def column(self, matrices: Array, index: Array) -> Array:
        return self.block(matrices, index[0], 1, 2)[..., 0]

    def cells(self, table: Array, rows: Array, columns: Array) -> Array:
        flat, starts = table.ravel(), (rows * table.shape[1]).ravel().astype(_place_type(table.size))

        def one_line(line: Array, cells: Array) -> Array:
            places = starts + self.take(columns.ravel(), line).astype(starts.dtype)
            return self.put_block(cells, line, self.take(flat, places)[None])

        cells = lax.fori_loop(0, columns.size, one_line, jnp.zeros((columns.size, rows.size)))
        return cells.reshape(*columns.shape, -1)

    def put(self, array: Array, index: Any, values: Array) -> Array:
        return self._each(array, index, values, lambda array, place, value: self.put_block(array, place, value))

    def add_at(self, array: Array, index: Any, values: Array) -> Array:
        def add(array: Array, place: Array, value: Array) -> Array:
            return self.put_block(array, place, self.block(array, place, 1) + value)

        return self._each(array, index, values, add)

    def put_columns(self, tiles: Array, places: Array, rows: Array) -> Array:
        tile, lane = self.divmod(places.reshape(()), tiles.shape[2])
        column = rows.reshape(1, -1, 1).astype(tiles.dtype)
        return lax.dynamic_update_slice(tiles, column, (tile, 0 * tile, lane), allow_negative_indices=False)

    def ranks(self, chosen: Array) -> Array:
        return jnp.zeros(chosen.shape, jnp.int64)

    def folded(self, array: Array, size: int) -> Array:
        if array.shape[-1] % size:
            array = jnp.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, -array.shape[-1] % size)])
        parts = array.shape[-1] // size
        if parts <= _MOST_UNROLLED:
            return reduce(lax.add, _slices(array, size))
        first = self.block(array, 0, size, array.ndim - 1)
        return lax.fori_loop(
            1, parts, lambda at, total: total + self.block(array, at * size, size, array.ndim - 1), first
        )

    def total(self, array: Array) -> Array:
        if array.dtype.kind != "f":
            return array.sum(-1, dtype=jnp.int32)
        return (self.folded(array, _VECTOR) if array.shape[-1] > _VECTOR else array).sum(-1)

    def highest(self, array: Array) -> Array:
        bits = _in_order(lax.bitcast_convert_type(jnp.where(array == array, array, jnp.inf), jnp.int64))
        return lax.bitcast_convert_type(_in_order(bits.max(-1)), jnp.float64)

    def leaders(self, scores: Array, count: int) -> Array:
        size = scores.shape[-1]
        mask = (1 << (size - 1).bit_length()) - 1
        keys = _keys(scores, mask)
        keys = keys.max(-1, keepdims=True) if count == 1 else fold(keys, count)
        return (keys & mask).astype(jnp.int64)

    def column_maxima(self, matrices: Array, scales: Array) -> Array:
        parts = [row[:, 0] * scale for row, scale in zip(_slices(matrices, 1, 1), _slices(scales, 1), strict=True)]
        while len(parts) > 1:  # in a tree, since each step of a chain would wait for the last
            parts = [*map(higher, parts[::2], parts[1::2]), *parts[len(parts) // 2 * 2 :]]
        return parts[0]

    def eliminated(self, body: Array, rows: Array, columns: Array, down: Array, across: Array) -> Array:
        """With products for masks, which every entry can then share."""
        _, height, width = body.shape
        stays = self.once((1.0 * (jnp.arange(height) != rows[0]), 1.0 * (jnp.arange(width) != columns[0])))
        return body * stays[0][:, None] * stays[1] - down[:, :, None] * across[:, None]

    def order(self, keys: Array) -> Array:
        """By counting. Floats that agree in their first bits stay in their order."""
        size = keys.shape[-1]
        place, mask = jnp.arange(size, dtype=jnp.int32), (1 << (size - 1).bit_length()) - 1
        if keys.dtype.kind == "f":
            distinct = _keys(keys.astype(jnp.float32).ravel(), mask)
        else:
            distinct = keys.astype(jnp.int32).ravel() * (mask + 1) + place
        ranks = (distinct < distinct[:, None]).sum(1, dtype=jnp.int32)
        return self.put(jnp.zeros(size, jnp.int64), ranks, place).reshape(keys.shape)

    def chosen_first(self, chosen: Array, newest: int) -> Array:
        """By counting the bits of one word."""
        size = chosen.shape[-1]
        place, line = np.arange(size, dtype=np.uint32), chosen.ravel()
        word, earlier = jnp.where(line, 1 << place, 0).sum(dtype=jnp.uint32), (1 << place) - 1
        sooner = np.where(
            place < size - newest, earlier | (1 << place[-newest:]).sum(), earlier >> size - newest << size - newest
        )
        count, others = lax.population_count(word), lax.population_count(~word & sooner.astype(np.uint32))
        ranks = jnp.where(line, lax.population_count(word & earlier), count + others)
        return self.put(jnp.zeros(size, jnp.int64), ranks, place).reshape(chosen.shape)

    def highest_sums_at(self, rows: Array, table: Array, lines: Array) -> Array:
        def some(turn: Array, highest: Array) -> Array:
            terms = (_slices(self.block(array, turn * _VECTOR, _VECTOR, 1), 1) for array in (rows, lines))
            return reduce(higher, (row + self.take(table, line[0]) for row, line in zip(*terms, strict=True)), highest)

        return lax.fori_loop(0, rows.size // _VECTOR, some, jnp.full((1, table.shape[1]), NO_SCORE))

    def support(self, weights: Array, most: int, least: float) -> tuple[Array, Array]:
        """The first `most`, in their own order."""
        line = weights.ravel()

        def one(at: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            count, places = state
            return count + (self.take(line, at) > least), self.put_block(places, count, at[None])

        count, places = lax.fori_loop(0, len(line), one, (0, jnp.zeros(most + 1, jnp.int64)))
        return places[None, :most], jnp.where(jnp.arange(most) < count, self.take(line, places[:most]), 0.0)[None]

    def top_rows(self, scoring: Scores, counts: Array, excluded: Array, buckets: int) -> tuple[Array, Array]:
        """Each tile is folded to a few keys, whose last bits tell their places in it."""
        tile, lanes = scoring.tile, max(buckets, _VECTOR)
        place, count, barred = jnp.arange(tile, dtype=jnp.int32), *(_scalar(array) for array in (counts, excluded))

        def scan(turn: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            (best, tiles), start = state, turn * tile
            is_real = (place < count - start) & (place != barred - start)
            scores = jnp.where(is_real, scoring.of(turn, tile).ravel(), 2 * NO_SCORE)
            keys = fold(tagged(scores, np.arange(tile) // lanes, tile // lanes), lanes)
            return higher(best, keys), jnp.where(keys > best, turn, tiles)

        nothing = jnp.full(lanes, 3 * NO_SCORE, scoring.dtype), jnp.zeros(lanes, jnp.int32)
        best, tiles = lax.fori_loop(jnp.int32(0), lax.div(count + (tile - 1), jnp.int32(tile)), scan, nothing)
        rows = jnp.where(best > NO_SCORE, tiles * tile + tag_of(best, tile // lanes) * lanes + jnp.arange(lanes), 0)
        if buckets < lanes:
            chosen = self.leaders(best, buckets)
            rows, best = self.take(rows, chosen), self.take(best, chosen)
        return rows[None, None], best[None, None]

    def for_chosen(
        self, ranks: Array, chunk: int, step: Callable[..., Any], state: State, inputs: tuple, outputs: tuple
    ) -> tuple[State, tuple]:
        def run(carried: tuple[State, tuple]) -> tuple[State, tuple]:
            state, results = step(carried[0], np.ones((1, 1), bool), *inputs)
            return state, tuple(new.astype(old.dtype) for new, old in zip(results, outputs, strict=True))

        return self.when(ranks.reshape(()) > 0, run, (state, tuple(outputs)))

    def _each(self, array: Array, index: Array, values: Array, write: Callable[..., Array]) -> Array:
        values = jnp.broadcast_to(values, index.shape + array.shape[1:]).reshape(-1, *array.shape[1:])
        index = index.ravel()
        if len(index) == 1:
            return write(array, index[0], values)
        return lax.fori_loop(
            0, len(index), lambda at, array: write(array, self.take(index, at), self.block(values, at, 1)), array
        )


@jax.jit
def _passed_on(array: Array) -> Array:
    with set_xla_metadata(inlineable=None):
        return lax.optimization_barrier(array)


def _in_order(bits: Array) -> Array:
    """Turns the bits of floats into integers in the same order, and back."""
    return bits ^ ((bits >> (8 * bits.dtype.itemsize - 1)) & jnp.iinfo(bits.dtype).max)


def _keys(scores: Array, mask: int) -> Array:
    """Integers in the order of `scores` [..., n], with their places in the bits of `mask`."""
    bits = lax.bitcast_convert_type(scores, jnp.int32 if scores.dtype == jnp.float32 else jnp.int64)
    return (_in_order(bits) & ~mask) | jnp.arange(scores.shape[-1], dtype=bits.dtype)


def _slices(array: Array, size: int, axis: int = -1) -> list[Array]:
    return [lax.slice_in_dim(array, at, at + size, axis=axis) for at in range(0, array.shape[axis], size)]


def _place_type(size: int) -> Any:
    """A gather has less to check in unsigned places."""
    return jnp.uint32 if size < 1 << 31 else jnp.int64


def _scalar(array: Array) -> Array:
    return array.reshape(()).astype(jnp.int32)


NATIVE_OPS = NativeOps()
