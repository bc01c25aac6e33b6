"""The kept vectors on a device, and the kernels that write and read them.

Axis letters: L lanes, G sets, K kept rows, W columns, R sketch columns; K is cut into T tiles of C rows.
"""

from typing import NamedTuple

import jax.numpy as jnp

from jaxprune.kernels.primitives import gathers
from jaxprune.kernels.simplex import EMPTY, Array


class Tables(NamedTuple):
    rows: Array  # [G, K, W] float64
    by_state: Array  # [T, G, W, C] float32, or float64 where that is too coarse
    sketches: Array  # [T, G, R, C] likewise
    basis: Array  # [W, R - 2] turns a vector into its sketch
    tiles: Array  # how many of the T are in use, so that spare capacity costs no time


def empty_tables(layout: tuple[tuple[int, int, int], float, type], basis: Array, far: Array) -> Tables:
    """`layout` is ((G, K, C), the value of a padded row, the pricing type), and `far` [R] the sketch of such a row."""
    (sets, capacity, tile), padding, dtype = layout
    return Tables(
        jnp.full((sets, capacity, len(basis)), padding, jnp.float64),
        jnp.full((capacity // tile, sets, len(basis), tile), padding, dtype),
        jnp.broadcast_to(far.astype(dtype)[:, None], (capacity // tile, sets, len(far), tile)),
        basis,
        jnp.zeros((), jnp.int64),
    )


def write_rows(tables: Tables, sets: Array, places: Array, rows: Array, sketches: Array) -> Tables:
    """Store `rows` [n, W] and their `sketches` [n, R]."""
    tile, offset = jnp.divmod(places, tables.by_state.shape[3])
    return Tables(
        tables.rows.at[sets, places].set(rows),
        tables.by_state.at[tile, sets, :, offset].set(rows.astype(tables.by_state.dtype)),
        tables.sketches.at[tile, sets, :, offset].set(sketches.astype(tables.sketches.dtype)),
        tables.basis,
        jnp.maximum(tables.tiles, tile.max() + 1),
    )


def chosen_rows(padding: float, tables: Tables, rows: Array) -> Array:
    """The only set's `rows` [n] in float32, with `padding` for EMPTY."""
    return jnp.where(rows[:, None] == EMPTY, padding, tables.rows[0, rows]).astype(jnp.float32)


def cross_sums(factors: Array, places: Array) -> Array:
    """Eq. 8: the candidates [L, W] that are the sums of two `places` [L, 2] in `factors` [F, W]."""
    return jnp.add(*gathers(factors, places))
