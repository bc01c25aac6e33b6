"""What runs a kernel. This one is NumPy; `compiled.CompiledBackend` is a JAX device."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxprune.kernels.ops import NUMPY

Kernel = Callable[..., Any]


class Backend:
    compiled = False
    platform = "cpu"

    def put(self, arrays: Any) -> Any:
        """A pytree of NumPy arrays, as this backend holds them. NumPy makes no copy."""
        return arrays

    def get(self, arrays: Any) -> Any:
        """A pytree of this backend's arrays as NumPy arrays, which may be read-only. It waits for them."""
        return arrays

    def run(self, kernel: Kernel, *arrays: Any, donate: bool = False, **static: Any) -> Any:
        """`kernel(ops, *arrays, **static)`, for a function at the top level of a module.

        `arrays` are pytrees of arrays and numbers. Every other shape or `static` value costs a compilation.
        With `donate` the first is used up. A full device raises `MemoryError`.
        """
        with np.errstate(all="ignore"):  # idle lanes compute with anything
            return kernel(NUMPY, *arrays, **static)

    def free_bytes(self) -> int | None:
        """The memory left on the device, or None where that is the host's."""
        return None


HOST = Backend()


def capacity(size: int, least: int, factor: int = 2) -> int:
    """The first of `least`, `least * factor`, ... that holds `size`. Coarse steps make few shapes."""
    while least < size:
        least *= factor
    return least
