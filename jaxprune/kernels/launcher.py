"""Runs jitted kernels on one or several devices, and counts what that costs."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

_LANES = PartitionSpec("lanes")
_EVERYWHERE = PartitionSpec()


class Launcher:
    """Lanes are split between the devices, and tables are replicated on all of them."""

    def __init__(self, devices: Sequence[Any], tally: Any) -> None:
        self.devices, self.tally = tuple(devices), tally
        self.platform: str = devices[0].platform
        self.halvings = 0  # of the lanes in a launch, after running out of memory
        self.precise = False  # whether float32 has proved too coarse for this work
        self._widths: list[int] = []
        self._mesh = Mesh(np.array(self.devices), ("lanes",))
        kind = devices[0].device_kind
        tally.device = (kind if len(devices) == 1 else f"{len(devices)} x {kind}") + " (compiled)"

    def padded_width(self, width: int) -> int:
        """A width already compiled for, if one is close; else the next of eight steps to an octave."""
        fitting = [known for known in self._widths if width <= known <= 2 * width + 16]
        if not fitting:
            step = max(16, 1 << max(0, (width - 1).bit_length() - 4))
            self._widths.append(-(-width // step) * step)
        return min(fitting) if fitting else self._widths[-1]

    def free_bytes(self) -> int | None:
        """The memory left on the fullest device, or None where that is the host's."""
        reports = [device.memory_stats() or {} for device in self.devices]
        rooms = [report["bytes_limit"] - report["bytes_in_use"] for report in reports if "bytes_limit" in report]
        return min(rooms) if rooms and self.platform != "cpu" else None

    def replicate(self, arrays: Any) -> Any:
        self._count("bytes_to_device", arrays, len(self.devices))
        with jax.enable_x64(True):
            return jax.device_put(arrays, NamedSharding(self._mesh, _EVERYWHERE))

    def create(self, kernel: Callable[..., Any], layout: Any, *arrays: Any) -> Any:
        """`kernel(layout, *arrays)` on every device, compiled for that `layout`."""
        self.tally.counts["launches"] += 1
        with jax.enable_x64(True):
            return _for_layout(kernel)(layout, *self.replicate(arrays))

    def update(self, kernel: Callable[..., Any], tables: Any, *arrays: Any) -> Any:
        """`kernel(tables, *arrays)` on every device, in place."""
        self._count("bytes_to_device", arrays, len(self.devices))
        self.tally.counts["launches"] += 1
        with jax.enable_x64(True):
            return _in_place(kernel)(tables, *arrays)

    def launch(self, kernel: Callable[..., Any], tables: Any, *lanes: Any) -> Any:
        """Start `kernel(tables, *lanes)`, each device taking its share of the leading axis. It does not wait."""
        self._count("bytes_to_device", lanes)
        self.tally.counts["launches"] += 1
        with jax.enable_x64(True):
            return _sharded(kernel, self._mesh, len(lanes))(tables, *lanes)

    def fetch(self, results: Any) -> Any:
        """Wait for launches, and return their results as NumPy arrays."""
        self.tally.counts["synchronisations"] += 1
        fetched = jax.device_get(results)
        self._count("bytes_to_host", fetched)
        return fetched

    def _count(self, name: str, arrays: Any, copies: int = 1) -> None:
        moved = (leaf.nbytes for leaf in jax.tree.leaves(arrays) if isinstance(leaf, np.ndarray))
        self.tally.counts[name] += copies * sum(moved)


def is_out_of_memory(error: Exception) -> bool:
    return isinstance(error, jax.errors.JaxRuntimeError) and "RESOURCE_EXHAUSTED" in str(error)


@lru_cache(maxsize=64)
def _sharded(kernel: Callable[..., Any], mesh: Mesh, arguments: int) -> Callable[..., Any]:
    if mesh.size == 1:
        return jax.jit(kernel)
    specs = (_EVERYWHERE, *[_LANES] * arguments)
    return jax.jit(jax.shard_map(kernel, mesh=mesh, in_specs=specs, out_specs=_LANES, check_vma=False))


@lru_cache(maxsize=8)
def _for_layout(kernel: Callable[..., Any]) -> Callable[..., Any]:
    return jax.jit(kernel, static_argnums=0)


@lru_cache(maxsize=8)
def _in_place(kernel: Callable[..., Any]) -> Callable[..., Any]:
    return jax.jit(kernel, donate_argnums=0)
