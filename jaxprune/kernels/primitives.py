"""Sparse sums and argmax, written so that XLA vectorises them. Axis letters: L lanes, M terms.

Beliefs and mixtures have few terms, so their products are unrolled gathers, which XLA fuses into one loop.
Its own argmax is many times slower than that loop. So a score's last bits are replaced by its index, and the largest
of those whole numbers is found slice against slice.
"""

from functools import reduce
from typing import Any

import jax.numpy as jnp
from jax import lax

from jaxprune.kernels.simplex import Array

FULL = lax.Precision.HIGHEST  # otherwise a GPU rounds the factors of a float32 product to 10 bits
_ROW = lax.GatherDimensionNumbers(offset_dims=(1,), collapsed_slice_dims=(0,), start_index_map=(0,))


def gathers(table: Array, places: Array) -> list[Array]:
    """For each column of `places` [L, M], those rows [L, n] of `table`. Quicker to trace than indexing."""
    columns = jnp.split(places, places.shape[1], 1)
    return [lax.gather(table, column, _ROW, (1, table.shape[1]), mode="promise_in_bounds") for column in columns]


def weighted(terms: list[Array], weights: Array) -> Array:
    """The sum [L, n] of M `terms` [L, n] under `weights` [L, M]."""
    return reduce(lax.add, map(lax.mul, terms, jnp.split(weights, len(terms), 1)))


def key_type(dtype: Any) -> Any:
    return jnp.int32 if dtype == jnp.float32 else jnp.int64


def keys_of(scores: Array, indices: Array, size: int) -> Array:
    """Whole numbers in the order of `scores`, that end in `indices` below `size`."""
    bits = lax.bitcast_convert_type(scores, key_type(scores.dtype))
    ordered = jnp.where(bits < 0, bits ^ jnp.iinfo(bits.dtype).max, bits)
    return (ordered & ~_mask(size)) | indices.astype(bits.dtype)


def top_key(keys: Array) -> Array:
    """The maximum [L] of `keys` [L, n], with n a multiple of 16 from 64 on."""
    if keys.shape[1] >= 64:
        keys = reduce(lax.max, jnp.split(keys, 16, 1))
    return keys.max(1)


def index_of(keys: Array, size: int) -> Array:
    return (keys & _mask(size)).astype(jnp.int64)


def peak(scores: Array) -> tuple[Array, Array]:
    """Where [L] the float64 `scores` [L, n] are highest, and that score rounded up, or 0 if it is negative."""
    size = scores.shape[1]
    keys = top_key(keys_of(scores, jnp.arange(size), size))
    bound = lax.bitcast_convert_type(keys | _mask(size), scores.dtype)
    return index_of(keys, size), jnp.where(keys > _mask(size), bound, 0.0)


def _mask(size: int) -> int:
    return (1 << (size - 1).bit_length()) - 1
