"""The kernels as XLA runs them. They need `jax.enable_x64`, and shapes from a few buckets.

Beliefs and mixtures have few terms, so their products are unrolled gathers, which XLA fuses into one loop.
Axis letters: L lanes, M slots, G sets, K kept rows, W columns, R sketch columns; K is cut into T tiles of C rows.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxprune.kernels import oracles, pursuit, regret, simplex
from jaxprune.kernels.simplex import RUNNING, Array, Lanes

_STEPS = 6
_FULL = lax.Precision.HIGHEST  # otherwise a GPU rounds float32 factors to 10 bits
_ROW = lax.GatherDimensionNumbers(offset_dims=(1,), collapsed_slice_dims=(0,), start_index_map=(0,))


class Tables(NamedTuple):
    """The kept vectors on a device."""

    rows: Array  # [G, K, W] float64
    by_state: Array  # [T, G, W, C] float32, or float64 where that is too coarse
    sketches: Array  # [T, G, R, C] likewise
    basis: Array  # [W, R - 2] turns a vector into its sketch
    tiles: Array  # how many of the T are in use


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


def cross_sums(factors: Array, places: Array) -> Array:
    """The candidates [L, W] that are the sums of two `places` [L, 2] in `factors` [F, W]."""
    return _take(factors, places[:, 0]) + _take(factors, places[:, 1])


def advance(tables: Tables, candidates: Array, lanes: Lanes) -> Lanes:
    """Start the lanes that have no basis yet, and pivot a few times."""
    kept = _Priced(tables, lanes, candidates)
    return _pivots(kept.started(lanes, candidates, kept.nearest), candidates, kept, _STEPS)


def pursue(rivals: tuple[Tables, Array], candidates: Array, lanes: Lanes) -> Lanes:
    """The same on a short list, chosen from the kept rows [K, W] in float32 that come with the tables."""
    (tables, rows), row = rivals, jnp.arange(len(rivals[1]))
    kept, real = _Kept(tables, lanes), rows[:, 0] > -2
    centre = jnp.dot(real / real.sum(), rows, precision=_FULL)
    left = pursuit.residuals(jnp, lanes, candidates, kept, centre).astype(rows.dtype)
    scores = jnp.where(real & (row != lanes.excluded[:, None]), jnp.dot(left, rows.T, precision=_FULL), -jnp.inf)
    best = lax.top_k(scores, pursuit.SHORTLIST)[1].astype(jnp.int64)
    lanes = kept.started(lanes, candidates, best[:, 0])
    listed = jnp.concatenate([best, jnp.where(lanes.rows == simplex.EMPTY, best[:, :1], lanes.rows)], axis=1)
    return _pivots(lanes, candidates, pursuit.Shortlist(jnp, kept, listed), pursuit.STEPS)


def play(rivals: tuple[Tables, Array], candidates: Array, game: regret.Game, steps: Array) -> regret.Outcome:
    """`regret.play` for `steps` [L], which are all alike."""
    rows, product = rivals[1], partial(jnp.dot, precision=_FULL)

    def repeat(times: Array, step: Callable[[Any], Any], state: Any) -> Any:
        return lax.fori_loop(0, times, lambda _, state: step(state), state)

    return regret.play(jnp, game, candidates.astype(rows.dtype), rows, rows[:, 0] > -2, steps[0], product, repeat)


def chosen_rows(padding: float, tables: Tables, rows: Array) -> Array:
    """The only set's `rows` [n] in float32, with `padding` for EMPTY."""
    return jnp.where(rows[:, None] == simplex.EMPTY, padding, tables.rows[0, rows]).astype(jnp.float32)


def _pivots(lanes: Lanes, candidates: Array, kept: simplex.KeptSet, steps: int) -> Lanes:
    def step(state: tuple[Array, Lanes]) -> tuple[Array, Lanes]:
        return state[0] + 1, simplex.pivot(jnp, state[1], candidates, kept)

    return lax.while_loop(lambda state: (state[0] < steps) & (state[1].status == RUNNING).any(), step, (0, lanes))[1]


def worst_states(tables: Tables, candidates: Array, sets: Array, rows: Array, weights: Array) -> tuple[Array, Array]:
    """Eqs. 15 and 16, in float64: where each candidate most exceeds its mixture of `rows` [L, M], and by how much."""
    table, places = tables.rows.reshape(-1, tables.rows.shape[2]), sets[:, None] * tables.rows.shape[1] + rows
    excess = candidates - _weighted(_gathers(table, places), weights)
    excess = jnp.where(jnp.arange(excess.shape[1]) == 0, -2.0, excess)  # column 0 is no state
    keys = _fold(_keys(excess, jnp.arange(excess.shape[1]), excess.shape[1]))
    # Setting the index bits rounds a positive excess up, so that it remains a bound.
    bound = lax.bitcast_convert_type(jnp.maximum(keys, 0) | _mask(excess.shape[1]), excess.dtype)
    return _index(keys, excess.shape[1]), jnp.where(keys < 0, 0.0, bound)


def best_rivals(
    tables: Tables, candidates: Array, sets: Array, states: Array, weights: Array, excluded: Array
) -> Array:
    """Eq. 10: the best kept row [L] at `weights` on `states` [L, M], other than `excluded` [L, n]."""
    lane = jnp.arange(len(sets))[:, None]
    beliefs = jnp.zeros_like(candidates).at[lane, states].add(weights)
    if len(tables.rows) == 1:
        values = jnp.dot(beliefs, tables.rows[0].T, precision=_FULL)
    else:
        values = jnp.einsum("lw,lkw->lk", beliefs, tables.rows[sets], precision=_FULL)
    return _argmax(
        values.at[lane, excluded].set(-jnp.finfo(values.dtype).max, mode="drop", wrap_negative_indices=False)
    )[0]


def dominators(tables: Tables, candidates: Array, sets: Array, excluded: Array, counts: Array, limits: Array) -> Array:
    """Line 4 of Algorithm 1: a kept row [L] that each candidate exceeds nowhere by more than `limits`, or EMPTY."""
    lowered = candidates - limits[:, None]
    return lax.while_loop(
        lambda search: search.possible.any(),
        lambda search: oracles.narrow_pointwise(jnp, search, tables.rows, sets, lowered),
        oracles.begin_pointwise(jnp, tables.rows, sets, excluded, counts),
    ).found


class _Kept:
    """`simplex.KeptSet` on a device, but for the pricing."""

    def __init__(self, tables: Tables, lanes: Lanes) -> None:
        self.tables, self.sets, self.capacity = tables, lanes.sets, tables.rows.shape[1]
        self._rows = tables.rows.reshape(-1, tables.rows.shape[2])

    def started(self, lanes: Lanes, candidates: Array, rival: Array) -> Lanes:
        excess = candidates - _take(self._rows, self.sets * self.capacity + rival)
        return simplex.first_basis(jnp, lanes, rival, *_argmax(excess))

    def entries(self, rows: Array, states: Array) -> Array:
        return self.tables.rows[self.sets[:, None], rows, states]

    def best_rival(self, states: Array, weights: Array, bars: Array) -> Array:
        raise NotImplementedError

    def mix(self, rows: Array, first: Array, second: Array) -> tuple[Array, Array]:
        terms = _gathers(self._rows, self.sets[:, None] * self.capacity + rows)
        return _weighted(terms, first), _weighted(terms, second)

    def most_urgent(self, slack: Array, rate: Array, more_slack: Array, more_rate: Array, leeway: Array) -> Array:
        urgency = (rate + more_rate) / (jnp.maximum(slack + more_slack, 0.0) + leeway)
        keys = _fold(_keys(urgency, jnp.arange(urgency.shape[1]), urgency.shape[1]))
        return _index(keys, urgency.shape[1]), lax.bitcast_convert_type(jnp.maximum(keys, 0), urgency.dtype)


class _Priced(_Kept):
    """Prices every kept vector, one tile at a time."""

    def __init__(self, tables: Tables, lanes: Lanes, candidates: Array) -> None:
        super().__init__(tables, lanes)
        self.excluded, self.dtype, sets = lanes.excluded, tables.by_state.dtype, lanes.sets
        tiles, _, _, self.tile = tables.by_state.shape
        points = oracles.sketch_points(jnp, jnp.dot(candidates, tables.basis, precision=_FULL)).astype(self.dtype)

        def measure(at: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            if tables.sketches.shape[1] == 1:
                distances = jnp.dot(points, tables.sketches[at, 0], precision=_FULL)
            else:
                distances = jnp.einsum("lr,lrc->lc", points, tables.sketches[at, sets], precision=_FULL)
            closeness = 1 / (jnp.abs(distances) + 16 * jnp.finfo(self.dtype).eps)
            return lax.dynamic_update_index_in_dim(state[0], closeness, at, 0), self._better(state[1], closeness, at)

        begin = jnp.zeros((tiles, len(sets), self.tile), self.dtype), self._nothing()
        self.closeness, keys = lax.fori_loop(0, tables.tiles, measure, begin)  # [T, L, C]
        self.nearest = _index(_fold(keys), self.capacity)

    def best_rival(self, states: Array, weights: Array, bars: Array) -> Array:
        _, sets, width, _ = self.tables.by_state.shape
        table, places = self.tables.by_state.reshape(-1, self.tile), self.sets[:, None] * width + states
        weights, bars = weights.astype(self.dtype), bars.astype(self.dtype)

        def price(at: Array, keys: Array) -> Array:
            values = _weighted(_gathers(table, places + at * (sets * width)), weights)
            return self._better(
                keys, (values - bars[:, None]) * lax.dynamic_index_in_dim(self.closeness, at, 0, False), at
            )

        return _index(_fold(lax.fori_loop(0, self.tables.tiles, price, self._nothing())), self.capacity)

    def _nothing(self) -> Array:
        whole = _whole(self.dtype)
        return jnp.full((len(self.sets), self.tile), jnp.iinfo(whole).min, whole)

    def _better(self, keys: Array, scores: Array, at: Array) -> Array:
        rows = (at * self.tile + jnp.arange(self.tile)).astype(keys.dtype)
        barred = rows == self.excluded[:, None].astype(keys.dtype)
        return jnp.where(barred, keys, jnp.maximum(keys, _keys(scores, rows, self.capacity)))


def _take(table: Array, places: Array) -> Array:
    """Rows [L, n] of `table`. Quicker to trace than indexing."""
    return lax.gather(table, places[:, None], _ROW, (1, table.shape[1]), mode="promise_in_bounds")


def _gathers(table: Array, places: Array) -> list[Array]:
    return [
        lax.gather(table, column, _ROW, (1, table.shape[1]), mode="promise_in_bounds")
        for column in jnp.split(places, places.shape[1], 1)
    ]


def _weighted(terms: list[Array], weights: Array) -> Array:
    return reduce(lax.add, map(lax.mul, terms, jnp.split(weights, len(terms), 1)))


# XLA's argmax is many times slower than the products before it. So a score's last bits are replaced by its index,
# and the largest of those whole numbers is found slice against slice, which vectorises.


def _whole(dtype: Array) -> Array:
    return jnp.int32 if dtype == jnp.float32 else jnp.int64


def _keys(scores: Array, indices: Array, size: int) -> Array:
    bits = lax.bitcast_convert_type(scores, _whole(scores.dtype))
    ordered = jnp.where(bits < 0, bits ^ jnp.iinfo(bits.dtype).max, bits)
    return (ordered & ~_mask(size)) | indices.astype(bits.dtype)


def _mask(size: int) -> int:
    return (1 << (size - 1).bit_length()) - 1


def _index(keys: Array, size: int) -> Array:
    return (keys & _mask(size)).astype(jnp.int64)


def _fold(values: Array) -> Array:
    """The maximum [L] of `values` [L, n]."""
    if values.shape[1] >= 64:
        values = reduce(lax.max, jnp.split(values, 16, 1))
    return values.max(1)


def _argmax(values: Array) -> tuple[Array, Array]:
    at = _index(_fold(_keys(values, jnp.arange(values.shape[1]), values.shape[1])), values.shape[1])
    return at, values[jnp.arange(len(values)), at]
