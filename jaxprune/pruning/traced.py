"""Pruning inside the caller's own JAX program, on the engine's steps, with no call back to the host.

Axis letters: G sets, N rows, S states, W columns.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import mlir

from jaxprune.arrays import as_nonnegative
from jaxprune.errors import InputError
from jaxprune.kernels.flat_ops import FLAT_OPS
from jaxprune.kernels.native_ops import NATIVE_OPS, as_one_function
from jaxprune.kernels.ops import FLAT, NATIVE, Array
from jaxprune.kernels.prune import frame, loading, marks, rounds
from jaxprune.kernels.prune.state import COVER, NARROW, Shape, Sweep
from jaxprune.kernels.prune.tolerances import FLOOR, OFFSET_FLOOR
from jaxprune.runtime.backend import capacity
from jaxprune.runtime.compiled import own_settings

_PENALTY = 1e6  # times the usual lead of a column's best entry, beyond which a range does not set the floor


def undominated(vectors: Any, mask: Any = None, epsilon: Any = 0.0) -> Any:
    """Which rows [N] of `vectors` [N, S] keep its upper envelope within `epsilon`. It works under jit, vmap and scan.

    A row is dropped only with a proof, so one that the kernels cannot decide is kept. Rows outside `mask` [N] may hold
    anything, and are never kept.
    """
    is_traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((vectors, mask, epsilon)))
    with jax.enable_x64(jnp.result_type(float) == np.float64 or not is_traced):
        rows = _as_array(vectors, "vectors")
        if rows.ndim != 2 or not rows.shape[1]:
            raise InputError(f"vectors must have rows and at least one column, but has shape {rows.shape}")
        rows = rows if jnp.issubdtype(rows.dtype, jnp.floating) or is_traced else rows.astype(float)
        inside = jnp.ones(len(rows), bool) if mask is None else _as_array(mask, "mask")
        if inside.shape != rows.shape[:1] or inside.dtype != bool:
            raise InputError(f"mask must be {len(rows)} booleans, but is {inside.dtype} with shape {inside.shape}")
        is_faulty = ~jnp.isfinite(rows) & inside[:, None]
        if not isinstance(is_faulty, jax.core.Tracer) and (faults := np.argwhere(is_faulty)).size:
            raise InputError(f"vectors is not finite at row {faults[0, 0]}, column {faults[0, 1]}")
        if not isinstance(epsilon, jax.core.Tracer):
            wanted = as_nonnegative(float(epsilon) if isinstance(epsilon, jax.Array) else epsilon, "epsilon")
            epsilon = np.array(min(wanted, 1e38), jnp.result_type(float))
            epsilon = np.nextafter(epsilon, epsilon.dtype.type(0)) if float(epsilon) > wanted else epsilon
        elif epsilon.ndim:
            raise InputError(f"epsilon must be one number, but has shape {epsilon.shape}")
        if not len(rows):
            return inside
        return _of_sets(*lax.stop_gradient((rows[None], inside[None], jnp.asarray(epsilon)[None])))[0]


def _as_array(value: Any, name: str) -> Array:
    try:
        array = jnp.asarray(value)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of real numbers ({str(error).splitlines()[0]})") from None
    if jnp.iscomplexobj(array):
        raise InputError(f"{name} must be an array of real numbers, but is {array.dtype}")
    return array


@jax.custom_batching.custom_vmap
def _of_sets(rows: Array, inside: Array, epsilons: Array) -> Array:
    """[G, N] for `rows` [G, N, S]."""
    return _bound(rows, inside, epsilons) if len(rows) else inside


@_of_sets.def_vmap
def _of_more_sets(size: int, batched: list[bool], *arrays: Array) -> tuple[Array, bool]:
    whole = [
        own if has_axis else jnp.broadcast_to(own, (size, *own.shape))
        for own, has_axis in zip(arrays, batched, strict=True)
    ]
    sets = size * whole[0].shape[1]
    return _of_sets(*(array.reshape(sets, *array.shape[2:]) for array in whole)).reshape(whole[1].shape), True


def _lowered(is_cpu: bool, context: Any, *arrays: Any) -> Any:
    with own_settings():
        return mlir.lower_fun(partial(_pruned, NATIVE if is_cpu else FLAT), multiple_results=False)(context, *arrays)


# A primitive is traced only as it is lowered: for the platform in use, and with float64 whatever the caller has set.
_primitive = Primitive("undominated")
_bound = jax.jit(_primitive.bind)
_primitive.def_abstract_eval(lambda rows, inside, epsilons: inside)
_primitive.def_impl(jax.disable_jit(False)(lambda *arrays: _bound(*arrays)))
mlir.register_lowering(_primitive, partial(_lowered, False))
mlir.register_lowering(_primitive, partial(_lowered, True), "cpu")


def _pruned(form: str, rows: Array, inside: Array, epsilons: Array) -> Array:
    """Algorithm 1 without HiGHS, and without the last pass, since each admitted row was the best somewhere."""
    (sets, count, states), shape = rows.shape, _shape(form, *rows.shape)
    ops, rows = FLAT_OPS, rows.astype(jnp.float64)
    usable = inside & (abs(rows) < 1e300).all(2)  # the others take no part, and are kept
    order, firsts = _equal_rows_together(rows, usable)
    rows = jnp.where(ops.pick(usable, order)[..., None], ops.pick(rows, order), 0.0)
    store = jnp.pad(rows, [(0, 0), (1, 0), (0, shape.width - states)]).reshape(-1, shape.width)  # a zero row, then N
    counts, starts, none = jnp.maximum(usable.sum(1), 1), np.arange(sets) * (count + 1), np.zeros(sets, np.int64)
    extents = jnp.stack([starts + 1, counts, starts, none + 1, starts, none], axis=1).reshape(sets, 3, 2)
    fitted = frame.fit(ops, store, extents[:, :2], none + states, none - 1.0, block=shape.tile, most=(shape.first, 1))
    fitted = fitted._replace(scales=fitted.scales._replace(floor=_floor(rows, counts, fitted)))
    layout = np.arange(sets)[:, None] * [shape.first, shape.second, shape.kept, shape.hints, shape.marks]
    sizes, spans = jnp.column_stack([layout, none + shape.kept - 1, counts]), fitted.scales.span
    epsilons = jnp.where(epsilons > 0, jnp.minimum(epsilons / spans, 1.5), 0.0)
    prune, hints = loading.begin(
        ops, loading.blank(shape, jnp.zeros), store, fitted, extents, sizes, epsilons, shape=shape
    )

    def sweeps(prune: Any, hints: Array, counts: Array) -> tuple[Array, Array]:
        orders = np.array(Sweep(COVER, 0, 0, 0, 0, 1, sets, 1 << 62, 1 << 62))
        for stage, ends in (("hints", hints), ("screen", counts)):
            lanes = rounds.IDLE_LANES[stage](ops, shape) if form == FLAT and stage == "screen" else None
            run = partial(
                rounds.run_stage, NATIVE_OPS if form == NATIVE else ops, stage=stage, shape=shape._replace(form=form)
            )
            (prune, _), _ = run((prune, lanes), orders, jnp.stack([none, ends, none + 1]))
        # XLA would share a single large result between threads, which a native function cannot do.
        return prune.marks, prune.sets.kept.count

    stands, sizes = (as_one_function(sweeps) if form == NATIVE else sweeps)(prune, hints, counts)
    is_covered = (stands[:-1].reshape(sets, -1) == marks.DONE) & (sizes > 0)[:, None]
    stays = ~is_covered & (np.arange(count) < usable.sum(1, keepdims=True))
    kept = jnp.zeros((sets, count), bool).at[np.arange(sets)[:, None], ops.pick(order, firsts)].max(stays)
    return kept | (inside & ~usable)


def _shape(form: str, sets: int, count: int, states: int) -> Shape:
    """Every set has equal room, so all are loaded at once, even if a CPU then takes them one by one."""
    width = -(-(states + 1) // 8) * 8 if states < NARROW else -(-(states + 1) // NARROW) * NARROW
    rivals, tile, lanes = 16 if width <= 16 else 32, 256, min(2048, max(16, 16384 // sets), count + 1)
    if form == NATIVE:
        tile, lanes = min(capacity(count + 2, rivals), 64 if count <= 512 else 128), 1
    first, kept = (-(-rows // tile) * tile for rows in (count, count + lanes + 1))
    sizes = first, 1, kept, width + 1, count, width, tile, lanes, lanes, rivals, min(width, NARROW)
    return Shape(FLAT, sets, *sizes, added=8, hint_terms=3, sketch=min(width, 24), pool=0)


def _equal_rows_together(rows: Array, usable: Array) -> tuple[Array, Array]:
    """An order [G, N] with the usable rows first, and for each place in it that of the first equal row."""
    bits = lax.bitcast_convert_type(jnp.where(rows == 0, 0.0, rows), jnp.uint64)
    odd = np.random.default_rng(0).integers(1 << 62, size=rows.shape[2], dtype=np.uint64) * 2 + 1
    hashes = ((bits ^ (bits >> 32)) * odd).sum(2) >> 1
    order = jnp.argsort(jnp.where(usable, hashes, np.uint64(1 << 63)), axis=1, stable=True)
    ranked = FLAT_OPS.pick(rows, order)
    return order, FLAT_OPS.running_max((ranked != jnp.roll(ranked, 1, axis=1)).any(2) * np.arange(rows.shape[1]))


def _floor(rows: Array, counts: Array, fitted: frame.Frame) -> Array:
    """The rounding floor [G] in the frame's units. A huge penalty must not set it for the values that compete."""
    highs, spans = fitted.highs[:, :1, : rows.shape[2]], fitted.scales.span
    noise, shortfalls = OFFSET_FLOOR * abs(highs), highs - rows
    competes = (np.arange(rows.shape[1]) < counts[:, None])[..., None] & (shortfalls > noise)
    leads = jnp.sort(jnp.where(competes, shortfalls, jnp.inf).min(1), axis=1)
    usual = FLAT_OPS.pick(leads, jnp.maximum(jnp.isfinite(leads).sum(1, keepdims=True) - 1, 0) // 4)[:, 0]
    return jnp.minimum(jnp.maximum(FLOOR * jnp.minimum(spans, _PENALTY * usual), noise.min((1, 2))) / spans, 1.0)
