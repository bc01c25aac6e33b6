"""Kernels compiled for one JAX device, whatever JAX settings the caller has chosen."""

import threading
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxprune.devices import cache
from jaxprune.devices.backend import Backend, Kernel
from jaxprune.kernels.jax_ops import JAX

_MOST_LOADED = 256
_loaded: dict[Any, Any] = {}
_loading = threading.Lock()


@contextmanager
def own_settings() -> Iterator[None]:
    """JAX as the kernels expect it, in this thread only. A full device raises `MemoryError`."""
    try:
        with (
            jax.enable_x64(True),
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
        self.device, self.platform, self._counts = device, device.platform, counts

    def put(self, arrays: Any) -> Any:
        self._count_upload(jax.tree.leaves(arrays))
        with own_settings():
            return jax.device_put(arrays, self.device)

    def get(self, arrays: Any) -> Any:
        with own_settings():
            fetched = jax.tree.map(np.asarray, arrays) if self.platform == "cpu" else jax.device_get(arrays)
        self._counts["synchronisations"] += 1
        self._counts["bytes_to_host"] += sum(leaf.nbytes for leaf in jax.tree.leaves(fetched))
        return fetched

    def run(self, kernel: Kernel, *arrays: Any, donate: bool = False, **static: Any) -> Any:
        leaves, structure = jax.tree.flatten(arrays)
        leaves = [leaf if isinstance(leaf, jax.Array) else np.asarray(leaf) for leaf in leaves]
        shapes = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        key = kernel, structure, shapes, donate, tuple(sorted(static.items())), self.device
        self._count_upload(leaves)
        self._counts["launches"] += 1
        with own_settings():
            return (_loaded.get(key) or _load(key))(*jax.tree.unflatten(structure, leaves))

    def free_bytes(self) -> int | None:
        report = {} if self.platform == "cpu" else self.device.memory_stats() or {}
        return report["bytes_limit"] - report["bytes_in_use"] if "bytes_limit" in report else None

    def _count_upload(self, leaves: list[Any]) -> None:
        self._counts["bytes_to_device"] += sum(leaf.nbytes for leaf in leaves if isinstance(leaf, np.ndarray))


def _load(key: tuple[Any, ...]) -> Any:
    kernel, structure, shapes, donate, static, device = key

    def compile_kernel() -> Any:
        place = jax.sharding.SingleDeviceSharding(device)
        arguments = jax.tree.unflatten(structure, [jax.ShapeDtypeStruct(*shape, sharding=place) for shape in shapes])
        function = partial(kernel, JAX, **dict(static))
        function.__name__ = kernel.__name__  # type: ignore[attr-defined]
        return jax.jit(function, donate_argnums=(0,) if donate else (), out_shardings=place).lower(*arguments).compile()

    with _loading:
        if key not in _loaded:
            if len(_loaded) >= _MOST_LOADED:
                del _loaded[next(iter(_loaded))]
            _loaded[key] = cache.compiled(kernel, repr(key[1:5]), device, compile_kernel)
        return _loaded[key]
