"""The dominance kernels as XLA runs them, under `jax.enable_x64`. Each takes the tables and candidates [L, W].

Axis letters: L lanes, M slots, K kept rows, W columns; K is cut into T tiles of C rows.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxprune.kernels import oracles, pursuit, regret, simplex
from jaxprune.kernels.primitives import FULL, gathers, index_of, key_type, keys_of, peak, top_key, weighted
from jaxprune.kernels.simplex import RUNNING, Array, Lanes
from jaxprune.kernels.tables import Tables

_STEPS = 6
_LOWEST = -2.0  # real entries lie in [-1, 0], and padding below this


def advance(tables: Tables, candidates: Array, lanes: Lanes) -> Lanes:
    """Start the lanes that have no basis yet, and pivot a few times."""
    kept, pricing = _Kept(tables, lanes.sets), _Pricing(tables, lanes, candidates)
    return _pivots(kept.started(lanes, candidates, pricing.nearest), candidates, kept, pricing.best_rival, _STEPS)


def pursue(rivals: tuple[Tables, Array], candidates: Array, lanes: Lanes) -> Lanes:
    """The same on a short list, chosen from the kept rows [K, W] in float32 that come with the tables."""
    tables, rows = rivals
    kept, real = _Kept(tables, lanes.sets), rows[:, 0] > _LOWEST
    centre = jnp.dot((real / real.sum()).astype(rows.dtype), rows, precision=FULL)
    left = pursuit.residuals(jnp, lanes, candidates, kept, centre).astype(rows.dtype)
    allowed = real & (jnp.arange(len(rows)) != lanes.excluded[:, None])
    scores, best = lax.top_k(jnp.where(allowed, jnp.dot(left, rows.T, precision=FULL), -jnp.inf), pursuit.SHORTLIST)
    best = jnp.where(scores > -jnp.inf, best, best[:, :1]).astype(jnp.int64)
    lanes = kept.started(lanes, candidates, best[:, 0])
    return _pivots(
        lanes, candidates, kept, pursuit.among(jnp, kept, pursuit.shortlist(jnp, lanes, best)), pursuit.STEPS
    )


def play(rivals: tuple[Tables, Array], candidates: Array, game: regret.Game, steps: Array) -> regret.Outcome:
    """`regret.play` for `steps` [L], which are all alike."""
    rows, product = rivals[1], partial(jnp.dot, precision=FULL)

    def repeat(times: Array, step: Callable[[Any], Any], state: Any) -> Any:
        return lax.fori_loop(0, times, lambda _, state: step(state), state)

    return regret.play(jnp, game, candidates.astype(rows.dtype), rows, rows[:, 0] > _LOWEST, steps[0], product, repeat)


def worst_states(tables: Tables, candidates: Array, sets: Array, rows: Array, weights: Array) -> tuple[Array, Array]:
    """Eqs. 15 and 16, in float64: where each candidate most exceeds its mixture of `rows` [L, M], and by how much."""
    excess = candidates - weighted(_Kept(tables, sets).vectors(rows), weights)
    return peak(jnp.where(jnp.arange(excess.shape[1]) == 0, _LOWEST, excess))  # column 0 is no state


def best_rivals(
    tables: Tables, candidates: Array, sets: Array, states: Array, weights: Array, excluded: Array
) -> Array:
    """Eq. 10: the best kept row [L] at `weights` on `states` [L, M], other than `excluded` [L, n]."""
    lane = jnp.arange(len(sets))[:, None]
    beliefs = jnp.zeros_like(candidates).at[lane, states].add(weights)
    if len(tables.rows) == 1:
        values = jnp.dot(beliefs, tables.rows[0].T, precision=FULL)
    else:
        values = jnp.einsum("lw,lkw->lk", beliefs, tables.rows[sets], precision=FULL)
    return values.at[lane, excluded].set(-jnp.inf, mode="drop", wrap_negative_indices=False).argmax(1)


def dominators(tables: Tables, candidates: Array, sets: Array, excluded: Array, counts: Array, limits: Array) -> Array:
    """Line 4 of Algorithm 1: a kept row [L] that each candidate exceeds nowhere by more than `limits`, or EMPTY."""
    lowered = candidates - limits[:, None]
    return lax.while_loop(
        lambda search: search.possible.any(),
        lambda search: oracles.narrow_pointwise(jnp, search, tables.rows, sets, lowered),
        oracles.begin_pointwise(jnp, tables.rows, sets, excluded, counts),
    ).found


def _pivots(lanes: Lanes, candidates: Array, kept: simplex.KeptSet, price: simplex.Pricing, steps: int) -> Lanes:
    def step(state: tuple[Array, Lanes]) -> tuple[Array, Lanes]:
        return state[0] + 1, simplex.pivot(jnp, state[1], candidates, kept, price)

    def goes_on(state: tuple[Array, Lanes]) -> Array:
        return (state[0] < steps) & (state[1].status == RUNNING).any()

    with jax.default_matmul_precision("highest"):
        return lax.while_loop(goes_on, step, (0, lanes))[1]


class _Kept:
    """`simplex.KeptSet` on a device."""

    def __init__(self, tables: Tables, sets: Array) -> None:
        self.rows, self.sets = tables.rows, sets[:, None]

    def vectors(self, rows: Array) -> list[Array]:
        return gathers(self.rows.reshape(-1, self.rows.shape[2]), self.sets * self.rows.shape[1] + rows)

    def started(self, lanes: Lanes, candidates: Array, rival: Array) -> Lanes:
        excess = candidates - self.vectors(rival[:, None])[0]
        state, _ = peak(excess)
        return simplex.first_basis(jnp, lanes, rival, state, excess[jnp.arange(len(state)), state])

    def entries(self, rows: Array, states: Array) -> Array:
        return self.rows[self.sets, rows, states]

    def mix(self, rows: Array, first: Array, second: Array) -> tuple[Array, Array]:
        terms = self.vectors(rows)
        return weighted(terms, first), weighted(terms, second)

    def most_urgent(self, slack: Array, rate: Array, more_slack: Array, more_rate: Array, leeway: Array) -> Array:
        return peak((rate + more_rate) / (jnp.maximum(slack + more_slack, 0.0) + leeway))


class _Pricing:
    """Scores every kept vector, one tile at a time."""

    def __init__(self, tables: Tables, lanes: Lanes, candidates: Array) -> None:
        self.tables, self.sets, self.excluded = tables, lanes.sets, lanes.excluded
        tiles, _, _, self.tile = tables.by_state.shape
        self.dtype, self.capacity = tables.by_state.dtype, tiles * self.tile
        points = oracles.sketch_points(jnp, jnp.dot(candidates, tables.basis, precision=FULL)).astype(self.dtype)

        def measure(at: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            if tables.sketches.shape[1] == 1:
                distances = jnp.dot(points, tables.sketches[at, 0], precision=FULL)
            else:
                distances = jnp.einsum("lr,lrc->lc", points, tables.sketches[at, self.sets], precision=FULL)
            closeness = 1 / (jnp.abs(distances) + 16 * jnp.finfo(self.dtype).eps)
            return lax.dynamic_update_index_in_dim(state[0], closeness, at, 0), self._better(state[1], closeness, at)

        begin = jnp.zeros((tiles, len(points), self.tile), self.dtype), self._nothing()
        self.closeness, keys = lax.fori_loop(0, tables.tiles, measure, begin)  # [T, L, C]
        self.nearest = index_of(top_key(keys), self.capacity)

    def best_rival(self, states: Array, weights: Array, bars: Array, needed: Array) -> Array:
        _, sets, width, _ = self.tables.by_state.shape
        table, places = self.tables.by_state.reshape(-1, self.tile), self.sets[:, None] * width + states
        weights, bars = weights.astype(self.dtype), bars.astype(self.dtype)

        def price(at: Array, keys: Array) -> Array:
            leads = weighted(gathers(table, places + at * (sets * width)), weights) - bars[:, None]
            return self._better(keys, leads * lax.dynamic_index_in_dim(self.closeness, at, 0, False), at)

        return index_of(top_key(lax.fori_loop(0, self.tables.tiles, price, self._nothing())), self.capacity)

    def _nothing(self) -> Array:
        whole = key_type(self.dtype)
        return jnp.full((len(self.sets), self.tile), jnp.iinfo(whole).min, whole)

    def _better(self, keys: Array, scores: Array, at: Array) -> Array:
        rows = (at * self.tile + jnp.arange(self.tile)).astype(keys.dtype)
        barred = rows == self.excluded[:, None].astype(keys.dtype)
        return jnp.where(barred, keys, jnp.maximum(keys, keys_of(scores, rows, self.capacity)))
