"""What runs a kernel. This one is NumPy; `compiled.CompiledBackend` is a JAX device."""

import os
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from jaxprune.kernels.ops import LOOPED, NUMPY
from jaxprune.runtime.limits import Limits

Kernel = Callable[..., Any]
Poll = Callable[[], None]


class Backend:
    compiled = False
    platform = kind = "cpu"

    def put(self, arrays: Any) -> Any:
        """A pytree of NumPy arrays, as this backend holds them. NumPy makes no copy."""
        return arrays

    def get(self, arrays: Any) -> Any:
        """A pytree of this backend's arrays as NumPy arrays, which may be read-only. It waits for them."""
        return arrays

    def take(self, table: Any, rows: np.ndarray) -> np.ndarray:
        """Copies of some `rows` [n] of one of this backend's tables."""
        return table.take(rows, axis=0)

    def blank(self, build: Callable[[Callable[..., Any]], Any]) -> Any:
        """The pytree that `build(make)` gives, where `make(axes, dtype)` is an array that may hold anything."""
        return build(np.zeros)

    def prepare(self, kernel: Kernel, *arrays: Any, **options: Any) -> None:
        """Begin to compile what `run` will need for such arguments."""

    def run(
        self,
        kernel: Kernel,
        *arrays: Any,
        donate: bool = False,
        poll: Poll | None = None,
        form: str = LOOPED,
        **static: Any,
    ) -> Any:
        """`kernel(ops, *arrays, **static)`, for a function at the top level of a module, with `ops` in that `form`.

        `arrays` are pytrees of arrays and numbers. Every other shape or `static` value costs a compilation.
        With `donate` the first is used up. A full device raises `MemoryError`.
        `poll` is called while the kernel compiles, and may raise to stop waiting for that.
        """
        with np.errstate(all="ignore"):  # idle lanes compute with anything
            return kernel(NUMPY, *arrays, **static)

    def free_bytes(self) -> int | None:
        """The memory left on the device, or None where that is the host's."""
        return None

    @cached_property
    def room(self) -> int | None:
        """`free_bytes` when first asked, so that sizes chosen by it do not waver."""
        return self.free_bytes()

    def reserve(self, size: int, limits: Limits) -> None:
        """Call before making arrays of `size` bytes here."""
        if (free := self.free_bytes()) is None:
            limits.reserve(size)
        elif size > free:
            raise MemoryError(f"{size >> 20} MB of vectors do not fit in the device's free {free >> 20} MB")


HOST = Backend()


def capacity(size: int, least: int, factor: int = 2) -> int:
    """The first of `least`, `least * factor`, ... that holds `size`. Coarse steps make few shapes."""
    while least < size:
        least *= factor
    return least


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
