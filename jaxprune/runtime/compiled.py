"""Kernels compiled for one JAX device, whatever JAX settings the caller has chosen."""

import threading
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager, suppress
from functools import partial
from operator import attrgetter
from typing import Any

import jax
import numpy as np

from jaxprune.kernels.jax_ops import JAX
from jaxprune.runtime import cache
from jaxprune.runtime.backend import Backend, Kernel, Poll

# A round is hundreds of short loops. Handing those between XLA's threads costs more than they take, so on a CPU each
# launch keeps to one thread, and `pruning.engine.crew` runs several. Turning `xla_cpu_use_fusion_emitters` off would
# compile sooner, but leaves the scan of `top_rows` five to ten times slower.
_ONE_THREAD_KERNELS = ("jaxprune.kernels.prune", "jaxprune.kernels.store", "jaxprune.kernels.search")
_ONE_THREAD: dict[str, str | bool] = {
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_enable_concurrency_optimized_scheduler": False,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}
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

    def run(self, kernel: Kernel, *arrays: Any, donate: bool = False, poll: Poll | None = None, **static: Any) -> Any:
        leaves, structure = jax.tree.flatten(arrays)
        leaves = [np.asarray(leaf) if isinstance(leaf, _SCALARS) else leaf for leaf in leaves]
        shapes = tuple(map(_shape_and_type, leaves))
        key = kernel, structure, shapes, donate, tuple(sorted(static.items())), self.device
        self._count(launches=1, bytes_to_device=_host_bytes(leaves))
        executable = _executable(key, poll)
        with own_settings(traces=False):
            return executable(*jax.tree.unflatten(structure, leaves))

    def free_bytes(self) -> int | None:
        report = {} if self.platform == "cpu" else self.device.memory_stats() or {}
        return report["bytes_limit"] - report["bytes_in_use"] if "bytes_limit" in report else None

    def _count(self, **amounts: int) -> None:
        with _counting:
            self._counts.update(amounts)


def _host_bytes(leaves: list[Any]) -> int:
    return sum(leaf.nbytes for leaf in leaves if isinstance(leaf, np.ndarray))


def is_compiling() -> bool:
    """Whether a compilation goes on that its caller has stopped waiting for."""
    return not all(future.done() for future in list(_loaded.values()))


def _executable(key: tuple[Any, ...], poll: Poll | None) -> Any:
    """A compilation cannot be interrupted, so it gets a thread of its own."""
    with _loading:
        if (future := _loaded.get(key)) is None:
            if len(_loaded) >= _MOST_LOADED:
                del _loaded[next(iter(_loaded))]
            future = _loaded[key] = Future()
            threading.Thread(target=_load, args=(key, future), name="jaxprune-compiler").start()
    while not future.done() and wait([future], _POLL_SECONDS).not_done:
        if poll:
            poll()
    return future.result()


def _load(key: tuple[Any, ...], future: Future[Any]) -> None:
    kernel, structure, shapes, donate, static, device = key

    def compile_kernel() -> Any:
        place = jax.sharding.SingleDeviceSharding(device)
        arguments = jax.tree.unflatten(structure, [jax.ShapeDtypeStruct(*shape, sharding=place) for shape in shapes])
        function = partial(kernel, JAX, **dict(static))
        function.__name__ = kernel.__name__  # type: ignore[attr-defined]
        jitted = jax.jit(function, donate_argnums=(0,) if donate else (), out_shardings=place)
        lowered = jitted.lower(*arguments)
        if device.platform == "cpu" and kernel.__module__.startswith(_ONE_THREAD_KERNELS):
            with suppress(jax.errors.JaxRuntimeError):  # another XLA may not know these options
                return lowered.compile(compiler_options=_ONE_THREAD)
        return lowered.compile()

    try:
        with own_settings():
            future.set_result(cache.compiled(kernel, repr(key[1:5]), device, compile_kernel))
    except BaseException as error:
        _loaded.pop(key, None)
        future.set_exception(error)
