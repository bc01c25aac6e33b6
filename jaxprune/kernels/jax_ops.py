"""`Ops` as XLA runs them."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import jax.numpy as jnp
from jax import lax

from jaxprune.kernels.ops import Array, Ops, State


class JaxOps(Ops):
    xp: Any = jnp
    compiled = True

    def while_loop(self, goes_on: Callable[[State], Array], step: Callable[[State], State], state: State) -> State:
        return lax.while_loop(goes_on, step, state)

    def fori_loop(self, start: Array, stop: Array, step: Callable[[Array, State], State], state: State) -> State:
        return lax.fori_loop(start, stop, step, state)

    def when(self, condition: Array, step: Callable[[State], State], state: State) -> State:
        # A loop of one turn or none, since XLA copies the state into and out of a conditional.
        return lax.while_loop(lambda pair: pair[0], lambda pair: (False, step(pair[1])), (condition, state))[1]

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

    def max_at(self, array: Array, index: Any, values: Array) -> Array:
        return array.at[index].max(values, wrap_negative_indices=False)

    def take(self, table: Array, rows: Array) -> Array:
        return table.at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)

    def peak(self, scores: Array) -> Array:
        """XLA's own argmax is many times slower than a maximum, so each score's last bits become its index."""
        size = scores.shape[1]
        whole = jnp.int32 if scores.dtype == jnp.float32 else jnp.int64
        mask = (1 << (size - 1).bit_length()) - 1
        bits = lax.bitcast_convert_type(scores, whole)
        ordered = jnp.where(bits < 0, bits ^ jnp.iinfo(whole).max, bits)
        keys = (ordered | mask) - jnp.arange(size, dtype=whole)
        if size >= 64 and size % 16 == 0:
            keys = reduce(lax.max, jnp.split(keys, 16, 1))
        return (mask - (keys.max(1) & mask)).astype(jnp.int64)


JAX = JaxOps()
