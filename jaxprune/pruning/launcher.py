"""Runs jitted kernels on the devices of one or several processes, and counts what that costs."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxprune.arrays import Mask
from jaxprune.pruning.stack import slices
from jaxprune.pruning.stats import Tally

if TYPE_CHECKING:
    from jaxprune.distributed import Team

FEWEST_LANES = 8
_LANES = PartitionSpec("lanes")
_EVERYWHERE = PartitionSpec()

Kernel = Callable[..., Any]


class Launcher:
    """Lanes are split between the devices, and tables are replicated on all of them."""

    def __init__(self, devices: Sequence[Any], tally: Tally, team: "Team | None") -> None:
        self.devices, self.tally, self.team = tuple(devices), tally, team
        self.platform: str = devices[0].platform
        self.processes = team.size if team else 1
        self.count = len(devices) * self.processes  # of devices, in all processes
        self.precise = False  # whether float32 has proved too coarse for this work
        self._halvings = 0  # of the lanes in a launch, after running out of memory
        self._widths: list[int] = []
        self._mesh = Mesh(np.array(self.devices), ("lanes",))
        self.agree([len(devices)])
        tally.use_devices(devices[0].device_kind, self.count)

    def agree(self, *arrays: Any) -> None:
        """Fail unless every process has these same arrays."""
        if self.team:
            self.team.gather([], arrays)

    def padded_width(self, width: int) -> int:
        """A width already compiled for, if one is close; else the next of eight steps to an octave."""
        fitting = [known for known in self._widths if width <= known <= 2 * width + 16]
        if not fitting:
            step = max(16, 1 << max(0, (width - 1).bit_length() - 4))
            self._widths.append(-(-width // step) * step)
        return min(fitting) if fitting else self._widths[-1]

    def free_bytes(self) -> int | None:
        """The memory left on the fullest device, or None where that is the host's."""
        reports = [device.memory_stats() or {} for device in self.devices] if self.platform != "cpu" else []
        rooms = [report["bytes_limit"] - report["bytes_in_use"] for report in reports if "bytes_limit" in report]
        if rooms and self.team:
            rooms = [int(room.min()) for (room,) in self.team.gather([np.array(rooms)])]
        return min(rooms, default=None)

    def replicate(self, arrays: Any) -> Any:
        self._count("bytes_to_device", arrays, len(self.devices))
        with jax.enable_x64(True):
            return jax.device_put(arrays, NamedSharding(self._mesh, _EVERYWHERE))

    def create(self, kernel: Kernel, layout: Any, *arrays: Any) -> Any:
        """`kernel(layout, *arrays)` on every device, compiled for that `layout`."""
        self.tally.counts["launches"] += 1
        with jax.enable_x64(True):
            return _for_layout(kernel)(layout, *self.replicate(arrays))

    def update(self, kernel: Kernel, tables: Any, *arrays: Any) -> Any:
        """`kernel(tables, *arrays)` on every device, in place."""
        self._count("bytes_to_device", arrays, len(self.devices))
        self.tally.counts["launches"] += 1
        with jax.enable_x64(True):
            return _in_place(kernel)(tables, *arrays)

    def launch(self, kernel: Kernel, tables: Any, *lanes: Any) -> Any:
        """Start `kernel(tables, *lanes)`, each device taking its share of the leading axis. It does not wait."""
        self._count("bytes_to_device", lanes)
        self.tally.counts["launches"] += 1
        with jax.enable_x64(True):
            return _sharded(kernel, self._mesh, len(lanes))(tables, *lanes)

    def map(self, launch: Callable[..., Any], lanes: int, arrays: Sequence[Any], new_tests: Mask | None = None) -> Any:
        """`launch(*arrays)` for any number of rows, `lanes` at a time on each device, as NumPy arrays.

        Rows are dealt in turn to the processes, and then to their devices. Fewer go at once after memory ran out.
        """
        leaves, structure = jax.tree.flatten(tuple(arrays))
        size, rank = len(leaves[0]), self.team.rank if self.team else 0
        if new_tests is not None:
            turns = np.flatnonzero(new_tests)
            owners = turns % self.processes * len(self.devices) + turns // self.processes % len(self.devices)
            self.tally.share_out(np.bincount(owners, minlength=self.count))
        own = [leaf[min(rank, size - 1) :: self.processes] for leaf in leaves]  # with no row of its own, the last
        results, shape = jax.tree.flatten(
            self._map_locally(lambda part: launch(*jax.tree.unflatten(structure, part)), lanes, own)
        )
        if self.team:
            shares = self.team.gather(results, leaves[:1])
            results = [np.empty((size, *result.shape[1:]), result.dtype) for result in results]
            for other, share in enumerate(shares[:size]):
                for whole, part in zip(results, share, strict=True):
                    whole[other :: self.processes] = part
        return jax.tree.unflatten(shape, results)

    def _map_locally(self, launch: Callable[[list[Any]], Any], lanes: int, leaves: list[np.ndarray]) -> Any:
        while True:
            each = max(FEWEST_LANES, lanes >> self._halvings)
            try:
                return self._launch_in_blocks(launch, each * len(self.devices), leaves)
            except jax.errors.JaxRuntimeError as error:
                if "RESOURCE_EXHAUSTED" not in str(error):
                    raise
                if each == FEWEST_LANES:
                    raise MemoryError("the kept vectors do not fit in the device's memory") from error
                self._halvings += 1

    def _launch_in_blocks(self, launch: Callable[[list[Any]], Any], block: int, leaves: list[np.ndarray]) -> Any:
        dealt = np.arange(block).reshape(-1, len(self.devices)).T.ravel()
        started, orders = [], []
        for part in slices(0, len(leaves[0]), block):
            as_is = len(self.devices) == 1 and part.stop - part.start == block
            rows = part if as_is else np.minimum(part.start + dealt, part.stop - 1)  # spare lanes repeat the last
            started.append(launch([leaf[rows] for leaf in leaves]))
            orders.append(slice(None) if as_is else np.argsort(dealt)[: part.stop - part.start])
        self.tally.counts["synchronisations"] += 1
        fetched = jax.tree.map(np.asarray, started) if self.platform == "cpu" else jax.device_get(started)
        self._count("bytes_to_host", fetched)

        def joined(*parts: np.ndarray) -> np.ndarray:
            return np.concatenate([part[order] for part, order in zip(parts, orders, strict=True)])

        return jax.tree.map(joined, *fetched)

    def _count(self, name: str, arrays: Any, copies: int = 1) -> None:
        moved = (leaf.nbytes for leaf in jax.tree.leaves(arrays) if isinstance(leaf, np.ndarray))
        self.tally.counts[name] += copies * sum(moved)


def bucket(size: int, least: int, factor: int = 2) -> int:
    """The first of `least`, `least * factor`, ... that holds `size`."""
    while least < size:
        least *= factor
    return least


@lru_cache(maxsize=64)
def _sharded(kernel: Kernel, mesh: Mesh, arguments: int) -> Kernel:
    if mesh.size == 1:
        return jax.jit(kernel)
    specs = (_EVERYWHERE, *[_LANES] * arguments)
    return jax.jit(jax.shard_map(kernel, mesh=mesh, in_specs=specs, out_specs=_LANES, check_vma=False))


@lru_cache(maxsize=8)
def _for_layout(kernel: Kernel) -> Kernel:
    return jax.jit(kernel, static_argnums=0)


@lru_cache(maxsize=8)
def _in_place(kernel: Kernel) -> Kernel:
    return jax.jit(kernel, donate_argnums=0)
