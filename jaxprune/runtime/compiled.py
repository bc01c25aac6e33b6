"""Kernels compiled for one JAX device, whatever JAX settings the caller has chosen."""

import threading
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager, suppress
from functools import partial
from operator import attrgetter
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental.buffer_callback import buffer_callback

from jaxprune.kernels import store
from jaxprune.kernels.flat_ops import FLAT_OPS
from jaxprune.kernels.jax_ops import JAX
from jaxprune.kernels.native_ops import NATIVE_OPS, as_one_function
from jaxprune.kernels.ops import FLAT, LOOPED, NATIVE, Ops
from jaxprune.runtime import cache
from jaxprune.runtime.backend import Backend, Kernel, Poll, capacity
from jaxprune.runtime.machine import cards

_FORMS = {LOOPED: JAX, NATIVE: NATIVE_OPS, FLAT: FLAT_OPS}
# A kernel is many short loops. Handing those between XLA's threads costs more than they take, so on a CPU each launch
# keeps to one thread, and `pruning.engine.workers` runs several.
_ONE_THREAD: dict[str, Any] = {
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_enable_concurrency_optimized_scheduler": False,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_prefer_vector_width": 512,
    "xla_backend_optimization_level": 2,  # at 3, LLVM unrolls short loops whole, and then leaves them scalar
    "xla_llvm_disable_expensive_passes": True,  # they take a fifth of the compilation, and gain nothing
    "xla_cpu_parallel_codegen_split_count": 2,  # several kernels compile at once already
}
_ONE_FUNCTION: dict[str, Any] = _ONE_THREAD | {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,tree_reduction_rewriter,"
    "dot-library-rewriter,library-rewriter",
}
_TRANSFER_CELLS = 1 << 20
_RUNNING_SETTINGS = (
    "jax_debug_nans",
    "jax_debug_infs",
    "jax_transfer_guard_host_to_device",
    "jax_transfer_guard_device_to_device",
    "jax_transfer_guard_device_to_host",
)
_MOST_LOADED = 256
_POLL_SECONDS = 0.05
_SCALARS = (int, float, np.generic)
_shape_and_type = attrgetter("shape", "dtype")
_loaded: dict[Any, Future[Any]] = {}
_loading, _counting = threading.Lock(), threading.Lock()


class Key(NamedTuple):
    """All that an executable depends on."""

    kernel: Kernel
    structure: Any  # of its arguments
    shapes: tuple[tuple[tuple[int, ...], Any], ...]
    donate: bool
    form: str
    static: tuple[tuple[str, Any], ...]
    device: Any


@contextmanager
def own_settings(traces: bool = True) -> Iterator[None]:
    """JAX as the kernels expect it, in this thread only. A full device raises `MemoryError`.

    Changing a setting takes about as long as a launch, so work that `traces` nothing changes as few as it can.
    """
    try:
        with jax.enable_x64(True):
            if not traces and not any(getattr(jax.config, name) for name in _RUNNING_SETTINGS):
                yield
                return
            with (
                jax.default_matmul_precision("highest"),  # or a GPU rounds the factors of a float32 product to 10 bits
                jax.numpy_rank_promotion("allow"),
                jax.numpy_dtype_promotion("standard"),
                jax.transfer_guard("allow"),
                jax.debug_nans(False),
                jax.debug_infs(False),
                jax.disable_jit(False),
            ):
                yield
    except (RuntimeError, ValueError) as error:  # a first call raises the one, and a warm call the other
        if "RESOURCE_EXHAUSTED" not in str(error):
            raise
        raise MemoryError(f"the device is out of memory ({str(error).splitlines()[0][:160]})") from None


class CompiledBackend(Backend):
    """Adds its launches and its traffic to `counts`."""

    compiled = True

    def __init__(self, device: Any, counts: Counter[str]) -> None:
        self.device, self.platform, self.kind, self._counts = device, device.platform, device.device_kind, counts

    def put(self, arrays: Any) -> Any:
        self._count(bytes_to_device=_host_bytes(jax.tree.leaves(arrays)))
        with own_settings():
            return jax.device_put(arrays, self.device)

    def get(self, arrays: Any) -> Any:
        with own_settings(traces=False):
            fetched = jax.tree.map(np.asarray, arrays) if self.platform == "cpu" else jax.device_get(arrays)
        self._count(synchronisations=1, bytes_to_host=sum(leaf.nbytes for leaf in jax.tree.leaves(fetched)))
        return fetched

    def take(self, table: Any, rows: np.ndarray) -> np.ndarray:
        if isinstance(table, np.ndarray) or not len(rows):
            return table[rows] if len(rows) else np.zeros((0, *table.shape[1:]), table.dtype)
        if self.platform == "cpu":  # a view of the host's own memory, which must be gone before the next launch
            with own_settings(traces=False):
                copies = np.asarray(table).take(rows, axis=0)
            self._count(synchronisations=1, bytes_to_host=copies.nbytes)
            return copies
        size = capacity(len(rows), 256, 16)
        size = min(size, capacity(_TRANSFER_CELLS * len(table) // table.size + 1, 1))
        parts = np.concatenate([rows, np.zeros(-len(rows) % size, rows.dtype)]).reshape(-1, size)
        return np.concatenate(self.get([self.run(store.read, table, part) for part in parts]))[: len(rows)]

    def blank(self, build: Callable[[Callable[..., Any]], Any]) -> Any:
        arrays, structure = jax.tree.flatten(build(jax.ShapeDtypeStruct))
        types = tuple((array.shape, np.dtype(array.dtype).name) for array in arrays)
        return jax.tree.unflatten(
            structure, self.run(_unwritten if self.platform == "cpu" else store.zeros, types=types)
        )

    def prepare(self, kernel: Kernel, *arrays: Any, donate: bool = False, form: str = LOOPED, **static: Any) -> None:  # type: ignore[override]
        _loading_of(self._key(kernel, arrays, donate, form, static)[0])

    def run(
        self,
        kernel: Kernel,
        *arrays: Any,
        donate: bool = False,
        poll: Poll | None = None,
        form: str = LOOPED,
        **static: Any,
    ) -> Any:
        key, leaves = self._key(kernel, arrays, donate, form, static)
        self._count(launches=1, bytes_to_device=_host_bytes(leaves))
        executable = _executable(key, poll)
        with own_settings(traces=False):
            return executable(*jax.tree.unflatten(key.structure, leaves))

    def _key(self, kernel: Kernel, arrays: tuple, donate: bool, form: str, static: dict[str, Any]) -> tuple[Key, list]:
        leaves, structure = jax.tree.flatten(arrays)
        leaves = [np.asarray(leaf) if isinstance(leaf, _SCALARS) else leaf for leaf in leaves]
        shapes = tuple(map(_shape_and_type, leaves))
        return Key(kernel, structure, shapes, donate, form, tuple(sorted(static.items())), self.device), leaves

    def free_bytes(self) -> int | None:
        return None if self.device.platform == "cpu" else cards.free_bytes(self.device)

    def _count(self, **amounts: int) -> None:
        with _counting:
            self._counts.update(amounts)


def _host_bytes(leaves: list[Any]) -> int:
    return sum(leaf.nbytes for leaf in leaves if isinstance(leaf, np.ndarray))


def is_compiling() -> bool:
    """Whether a compilation goes on that its caller has stopped waiting for."""
    return not all(future.done() for future in list(_loaded.values()))


def _unwritten(_: Ops, *, types: tuple[tuple[tuple[int, ...], str], ...]) -> list[Any]:
    """Arrays that nothing has written to, so that the system gives them memory only as they are used."""
    return buffer_callback(lambda *_: None, [jax.ShapeDtypeStruct(*own) for own in types])()


def _executable(key: Key, poll: Poll | None) -> Any:
    future = _loading_of(key)
    while not future.done() and wait([future], _POLL_SECONDS).not_done:
        if poll:
            poll()
    return future.result()


def _loading_of(key: Key) -> Future[Any]:
    """A compilation cannot be interrupted, so it gets a thread of its own."""
    with _loading:
        if (future := _loaded.get(key)) is None:
            if len(_loaded) >= _MOST_LOADED:
                del _loaded[next(iter(_loaded))]
            alike = (other for other in _loaded if other[:-1] == key[:-1])
            twin = next((_loaded[other] for other in alike if other.device.device_kind == key.device.device_kind), None)
            future = _loaded[key] = Future()
            threading.Thread(target=_load, args=(key, future, twin), name="jaxprune-compiler").start()
    return future


def _load(key: Key, future: Future[Any], twin: Future[Any] | None) -> None:
    """`twin` is the same kernel on another device of this kind, after which the cache has it."""
    try:
        with own_settings():
            wait([twin] if twin else [])
            future.set_result(cache.compiled(key.kernel, repr(key[1:-1]), key.device, partial(compile_kernel, key)))
    except BaseException as error:
        _loaded.pop(key, None)
        future.set_exception(error)


def function_of(key: Key, place: Any = None) -> tuple[Callable[..., Any], Any]:
    """What is traced, and the shapes of its arguments."""
    function: Any = partial(key.kernel, _FORMS[key.form], **dict(key.static))
    function = as_one_function(function) if key.form == NATIVE else function
    function.__name__ = key.kernel.__name__
    leaves = [jax.ShapeDtypeStruct(*shape, sharding=place) for shape in key.shapes]
    return function, jax.tree.unflatten(key.structure, leaves)


def compile_kernel(key: Key) -> Any:
    place = jax.sharding.make_single_device_sharding(key.device)
    function, arguments = function_of(key, place)
    lowered = jax.jit(function, donate_argnums=(0,) if key.donate else (), out_shardings=place).lower(*arguments)
    if key.device.platform == "cpu":
        with suppress(jax.errors.JaxRuntimeError):  # another XLA may not know these options
            return lowered.compile(compiler_options=_ONE_FUNCTION if key.form == NATIVE else _ONE_THREAD)
    return lowered.compile()
