"""`Ops` as XLA runs them."""

import math
from collections.abc import Callable
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxprune.kernels.ops import NO_SCORE, Array, Ops, Scores, State

_UNROLLED = 4
_MOST_COUNTED = 256


class JaxOps(Ops):
    xp: Any = jnp
    compiled = True

    def set_by_set(self, count: Array, step: Callable[..., tuple], shared: Any, own: Any, *given: Any) -> tuple:
        def one_set(which: Array, state: tuple) -> tuple:
            parts = jax.tree.map(lambda array: self.block(array, which, 1), (state[1], *given))
            shared, part = step(state[0], *parts)
            return shared, jax.tree.map(lambda array, new: self.put_block(array, which, new), state[1], part)

        return lax.fori_loop(0, count, one_set, (shared, own))

    def while_loop(self, goes_on: Callable[[State], Array], step: Callable[[State], State], state: State) -> State:
        return lax.while_loop(goes_on, step, state)

    def fori_loop(self, start: Array, stop: Array, step: Callable[[Array, State], State], state: State) -> State:
        return lax.fori_loop(start, stop, step, state)

    def when(self, condition: Array, step: Callable[[State], State], state: State) -> State:
        if condition is True:
            return step(state)
        # A loop of one turn or none, since XLA copies the state into and out of a conditional.
        return lax.while_loop(lambda pair: pair[0], lambda pair: (False, step(pair[1])), (condition, state))[1]

    def once(self, arrays: Any) -> Any:
        return lax.optimization_barrier(arrays)

    def block(self, array: Array, start: Array, size: int, axis: int = 0) -> Array:
        return lax.dynamic_slice_in_dim(array, start, size, axis, allow_negative_indices=False)

    def put_block(self, array: Array, start: Array, values: Array, axis: int = 0) -> Array:
        return lax.dynamic_update_slice_in_dim(
            array, values.astype(array.dtype), start, axis, allow_negative_indices=False
        )

    def put(self, array: Array, index: Any, values: Array) -> Array:
        return array.at[index].set(jnp.asarray(values).astype(array.dtype), wrap_negative_indices=False)

    def add_at(self, array: Array, index: Any, values: Array) -> Array:
        return array.at[index].add(values, wrap_negative_indices=False)

    def take(self, table: Array, rows: Array) -> Array:
        return table.at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)

    def peak(self, scores: Array) -> Array:
        return self.leaders(scores, 1)[:, 0]

    def pick(self, array: Array, index: Array) -> Array:
        lead, size = index.shape[:-1], array.shape[index.ndim - 1]
        starts = jnp.arange(0, math.prod(lead) * size, size).reshape(*lead, 1)
        return self.take(array.reshape(-1, *array.shape[index.ndim :]), starts + index)

    def divmod(self, numbers: Array, divisors: Array) -> tuple[Array, Array]:
        numbers, divisors = jnp.broadcast_arrays(numbers, jnp.asarray(divisors, numbers.dtype))
        quotients = lax.div(numbers, divisors)
        return quotients, numbers - quotients * divisors

    def total(self, array: Array) -> Array:
        if array.dtype != jnp.float64 or array.shape[-1] % 8:
            return array.sum(-1)
        return array @ jnp.ones(array.shape[-1])

    def highest(self, array: Array) -> Array:
        return array.max(-1)

    def column_maxima(self, matrices: Array, scales: Array) -> Array:
        return reduce(higher, (matrices[:, row] * scales[:, row, None] for row in range(matrices.shape[1])))

    def highest_sums(self, rows: Array, columns: Array) -> Array:
        terms = math.gcd(rows.shape[2], 16)

        def some(turn: Array, highest: Array) -> Array:
            left, right = self.block(rows, turn * terms, terms, 2), self.block(columns, turn * terms, terms, 1)
            return reduce(higher, (left[..., term, None] + right[:, None, term] for term in range(terms)), highest)

        nothing = jnp.full((*rows.shape[:2], columns.shape[2]), NO_SCORE)
        return lax.fori_loop(0, rows.shape[2] // terms, some, nothing)

    def until_done(self, step: Callable[[Any], Any], state: Any, most_steps: int) -> Any:
        def goes_on(carried: tuple[Array, Any]) -> Array:
            return (carried[0] < most_steps) & carried[1].running.any()

        return lax.while_loop(goes_on, lambda carried: (carried[0] + 1, step(carried[1])), (0, state))[1]

    def eliminated(self, body: Array, rows: Array, columns: Array, down: Array, across: Array) -> Array:
        _, height, width = body.shape
        crossed = (jnp.arange(height) == rows[:, None])[:, :, None] | (jnp.arange(width) == columns[:, None])[:, None]
        return jnp.where(crossed, 0.0, body) - down[:, :, None] * across[:, None]

    def columns(self, array: Array, index: Array) -> Array:
        return self.pick(array, jnp.broadcast_to(index[:, None], (*array.shape[:2], index.shape[1])))

    def order(self, keys: Array) -> Array:
        """By counting, since XLA's sort calls a function for each comparison."""
        size = keys.shape[-1]
        if size > _MOST_COUNTED:
            return jnp.argsort(keys, axis=-1, stable=True)
        keys = keys.astype(jnp.float32) if keys.dtype.itemsize < 4 else keys
        place = jnp.arange(size, dtype=jnp.int32)
        keys = jnp.where(jnp.isnan(keys), jnp.inf, keys)
        mine, other = keys[..., None, :], keys[..., :, None]
        ranks = ((other < mine) | ((other == mine) & (place[:, None] < place))).sum(-2, dtype=jnp.int32)
        return jnp.where(ranks[..., :, None] == place, place[:, None], 0).sum(-2, dtype=jnp.int32).astype(jnp.int64)

    def running_max(self, array: Array) -> Array:
        return lax.cummax(array, array.ndim - 1)

    def weighted_sum(self, table: Array, rows: Array, weights: Array) -> Callable[[Array], Array]:
        """A few unrolled gathers at a time, which XLA fuses into one loop."""
        terms = min(_UNROLLED, rows.shape[-1])
        if spare := -rows.shape[-1] % terms:
            rows, weights = (jnp.pad(part, [(0, 0)] * (rows.ndim - 1) + [(0, spare)]) for part in (rows, weights))
        later = rows.shape[-1] // terms - 1
        turns = lax.div(self.depth(weights) - 1, jnp.int32(terms)) if later else 0

        def some(turn: Array, shift: Array) -> Array:
            places, shares = (self.block(array, turn * terms, terms, rows.ndim - 1) for array in (rows, weights))
            places = places + shift
            return reduce(lax.add, (shares[..., at, None] * self.take(table, places[..., at]) for at in range(terms)))

        def summed(shift: Array) -> Array:
            if not later:
                return some(0, shift)
            return self.at_least(turns, later, lambda turn, total: total + some(turn + 1, shift), some(0, shift))

        return summed

    def depth(self, weights: Array) -> Array:
        return jnp.where(weights != 0, jnp.arange(1, weights.shape[-1] + 1, dtype=jnp.int32), 0).max()

    def support(self, weights: Array, most: int, least: float) -> tuple[Array, Array]:
        def extract(state: tuple[Array, ...]) -> tuple[Array, ...]:
            turn, _, left, places, values = state
            place = self.peak(left)[:, None]
            value = self.pick(left, place)
            left = jnp.where(jnp.arange(left.shape[1]) == place, 0.0, left)
            values = self.put_block(values, turn, value * (value > least), 1)
            return turn + 1, value.max() > least, left, self.put_block(places, turn, place, 1), values

        nothing = jnp.zeros((len(weights), most), jnp.int64), jnp.zeros((len(weights), most))
        return lax.while_loop(lambda state: (state[0] < most) & state[1], extract, (0, True, weights, *nothing))[3:]

    def leaders(self, scores: Array, count: int) -> Array:
        """The best in each of `count` buckets. XLA's argmax is slow, so each score's last bits become its place."""
        size = scores.shape[-1]
        places = tag_of(fold(tagged(scores, jnp.arange(size), size), count), size)
        return jnp.minimum(places, size - 1)  # which a NaN can exceed

    def top_rows(self, scoring: Scores, counts: Array, excluded: Array, buckets: int) -> tuple[Array, Array]:
        """A score keeps the number of its tile in its last bits."""
        (score, _, tile, dtype), tiles = scoring, scoring.rows // scoring.tile
        place, counts, excluded = (
            jnp.arange(tile, dtype=jnp.int32),
            counts.astype(jnp.int32),
            excluded.astype(jnp.int32),
        )

        def scan(turn: Array, keys: Array) -> Array:
            rows = place + (turn * tile).astype(jnp.int32)
            real = (rows < counts[:, None, None]) & (rows != excluded[..., None])
            return higher(keys, tagged(jnp.where(real, score(turn, tile), 2 * NO_SCORE), turn, tiles))

        nothing = tagged(jnp.full((*excluded.shape, tile), 2 * NO_SCORE, dtype), jnp.zeros((), jnp.int32), tiles)
        keys = self.at_least(-(-counts.max() // tile), tiles, scan, nothing)
        best = fold(keys, buckets)
        places = fold(jnp.where(keys == jnp.tile(best, tile // buckets), place.astype(dtype), 0), buckets)
        rows = tag_of(best, tiles) * tile + places.astype(jnp.int64)
        return jnp.minimum(rows, jnp.maximum(counts[:, None, None] - 1, 0)), best

    def for_chosen(
        self, ranks: Array, chunk: int, step: Callable[..., Any], state: State, inputs: tuple, outputs: tuple
    ) -> tuple[State, tuple]:
        order, counts = self.order(-ranks.astype(jnp.float32)), (ranks > 0).sum(1)
        sets = jnp.arange(len(ranks))[:, None]

        def one_chunk(turn: Array, carried: tuple[State, tuple]) -> tuple[State, tuple]:
            lanes = self.block(order, turn * chunk, chunk, 1)
            live = turn * chunk + jnp.arange(chunk) < counts[:, None]
            state, results = step(carried[0], live, *(self.pick(array, lanes) for array in inputs))
            places = sets, jnp.where(live, lanes, ranks.shape[1])
            return state, tuple(
                output.at[places].set(result.astype(output.dtype), mode="drop", wrap_negative_indices=False)
                for output, result in zip(carried[1], results, strict=True)
            )

        return lax.fori_loop(0, -(-counts.max() // chunk), one_chunk, (state, tuple(outputs)))


def tagged(scores: Array, tags: Array, size: int) -> Array:
    """`scores` with their last bits replaced by `tags` below `size`."""
    bits = lax.bitcast_convert_type(scores, jnp.int32 if scores.dtype == jnp.float32 else jnp.int64)
    # XLA reads a denormal number as zero, so zero itself gets an exponent.
    least = 1 << jnp.finfo(scores.dtype).nmant
    bits = jnp.where(scores == 0, least, bits)
    return lax.bitcast_convert_type((bits & ~_mask(size)) | tags.astype(bits.dtype), scores.dtype)


def tag_of(keys: Array, size: int) -> Array:
    bits = lax.bitcast_convert_type(keys, jnp.int32 if keys.dtype == jnp.float32 else jnp.int64)
    return (bits & _mask(size)).astype(jnp.int64)


def _mask(size: int) -> int:
    return (1 << (size - 1).bit_length()) - 1


def higher(first: Array, second: Array) -> Array:
    return lax.select(lax.gt(second, first), second, first)  # one instruction, where `maximum` also looks for NaN


def fold(keys: Array, count: int) -> Array:
    """The highest [..., count] of `keys` [..., X] in each class of places modulo `count`, slice against slice."""
    while (ratio := keys.shape[-1] // count) > 1:
        parts = next((parts for parts in range(16, 1, -1) if ratio % parts == 0), None)
        if parts is None:
            return keys.reshape(*keys.shape[:-1], ratio, count).max(-2)
        keys = reduce(higher, jnp.split(keys, parts, -1))
    return keys


JAX = JaxOps()
