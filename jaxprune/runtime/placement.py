"""Decides, for one call, when kernels leave NumPy for JAX devices, and for which."""

import os
import sys
import warnings
from collections import Counter
from functools import cache, cached_property
from typing import Any

import numpy as np

from jaxprune.errors import InputError, JaxpruneWarning
from jaxprune.runtime import cluster
from jaxprune.runtime.backend import HOST, Backend, usable_cores
from jaxprune.signals import uninterrupted

_START_SECONDS = 2.5  # of NumPy work ahead. Importing JAX and loading the kernels takes as long, and compiling far more
_PATIENCE_SECONDS = 10.0  # of NumPy work in all, after which more is likely to come
_MOST_THREADS = 4
_GPU_HINT = 'install the extra cuda12 or cuda13, as in pip install ".[cuda12]", and leave JAX_PLATFORMS unset'
_DRIVERS = ("/proc/driver/nvidia/version", "/dev/nvidia0", "/usr/lib/wsl/lib/libcuda.so.1", "/dev/kfd")


class Placement:
    """`devices` is None for the best, "cpu", or "gpu" or JAX devices, which get even the smallest work.

    Without any, work that is worth compiling goes to the devices `nearby`, if there are some.
    """

    def __init__(self, devices: Any, counts: Counter[str], nearby: Any = None) -> None:
        self._wanted, self._counts, self.host_seconds = nearby if devices is None else devices, counts, 0.0
        self.is_named = devices is not None and not (
            isinstance(devices, str) and devices == "cpu"
        )  # NumPy is there too
        shared = find_devices(devices)[1] if self.is_named else False
        self.team = (
            cluster.Team() if shared or (cluster.is_joined() and not isinstance(devices, list | tuple)) else None
        )
        self.halvings = 0  # of the lanes, after a device ran out of memory
        self.has_started = self.is_named or self.team is not None

    def announce(self, seconds_ahead: float, seconds_now: float = 0.0) -> None:
        """Leave NumPy if work that would take it `seconds_ahead` repays that. `seconds_now` count as spent there.

        The seconds come from formulas and not from a timer, so that every run chooses alike.
        """
        is_large = seconds_ahead > _START_SECONDS or self.host_seconds + seconds_ahead > _PATIENCE_SECONDS
        self.has_started = self.has_started or is_large
        self.host_seconds += seconds_now

    @cached_property
    def backends(self) -> list[Backend]:
        """One for each of this process's devices."""
        with uninterrupted():  # a JAX that is left half imported stays broken
            from jaxprune.runtime.compiled import CompiledBackend

        return [CompiledBackend(device, self._counts) for device in find_devices(self._wanted)[0]]

    @cached_property
    def workers(self) -> list[Backend]:
        """What can run side by side in this process. XLA leaves a CPU's other cores idle on small arrays."""
        alone = len(self.backends) == 1 and self.backends[0].platform == "cpu"
        threads = min(usable_cores(), _MOST_THREADS) if alone else 1
        if self.team:  # all must deal the work alike
            threads = min(int(count) for (count,) in self.team.gather([np.array(threads)], [len(self.backends)]))
        return self.backends * threads

    @property
    def workers_in_all(self) -> int:
        return len(self.workers) * (self.team.size if self.team else 1)

    def number_of(self, worker: int) -> int:
        if not self.has_started:
            return 0
        return (self.team.rank if self.team else 0) * len(self.backends) + worker % len(self.backends)

    def describe(self) -> tuple[str, int]:
        """The kind of device in use, and how many there are in all processes."""
        if not self.has_started:
            return HOST.kind, 1
        return self.backends[0].kind, len(self.backends) * (self.team.size if self.team else 1)

    def leave(self, reason: str) -> None:
        if self.team:
            self.team.leave(reason)


def find_devices(wanted: Any) -> tuple[list[Any], bool]:
    """The JAX devices of this process that `wanted` names, and whether it names those of other processes too."""
    with uninterrupted():
        import jax

    if wanted is None:
        return _best_devices(), False
    if isinstance(wanted, str) and wanted in ("cpu", "gpu"):
        try:
            listed = jax.local_devices(backend=wanted)
        except (RuntimeError, AssertionError):
            reason = f"JAX cannot use this machine's: {_GPU_HINT}" if has_gpu_driver() else "JAX finds none here"
            raise InputError(f"a {wanted.upper()} was asked for, but {_platforms_note() or reason}") from None
    else:
        listed = list(wanted) if isinstance(wanted, list | tuple) else [wanted]
    if not listed or not all(isinstance(device, jax.Device) for device in listed):
        raise InputError(f'devices must be "cpu", "gpu" or a list of JAX devices, but is {wanted!r}')
    local = [device for device in dict.fromkeys(listed) if device.process_index == jax.process_index()]
    shared = len(local) < len(set(listed))
    if len({device.platform for device in listed}) > 1:
        raise InputError(f"devices must all be of one kind, but are {wanted!r}")
    if shared and len(local) * jax.process_count() != len(set(listed)):
        raise InputError(f"devices must be this process's own, or equally many of each process, but are {wanted!r}")
    if not has_float64(local[0]):
        raise InputError(f'{local[0].device_kind} has no float64, which the proofs need: choose the device "cpu"')
    return local, shared


def _best_devices() -> list[Any]:
    import jax

    try:
        devices = jax.local_devices()
    except (RuntimeError, AssertionError) as error:  # the second, when it skips a platform that has no device
        raise InputError(_platforms_note() or f"JAX cannot start: {error}") from None
    if not has_float64(devices[0]):
        doubt = f"{devices[0].device_kind} has no float64, which the proofs need, so the work runs on the CPU"
        warnings.warn(doubt, JaxpruneWarning, stacklevel=2)
        return find_devices("cpu")[0]
    if devices[0].platform == "cpu" and has_gpu_driver() and not os.environ.get("JAX_PLATFORMS"):
        warnings.warn(f"this machine has a GPU that JAX cannot use: {_GPU_HINT}", JaxpruneWarning, stacklevel=2)
    return devices


def _platforms_note() -> str:
    if not (platforms := sys.modules["jax"].config.jax_platforms):
        return ""
    return (
        f"JAX finds no such device with JAX_PLATFORMS={platforms}: unset it, or for a GPU {_GPU_HINT.split(', and')[0]}"
    )


@cache
def has_float64(device: Any) -> bool:
    """Whether the device keeps all 53 bits. Some refuse the type, and some emulate it with fewer."""
    if device.platform == "cpu":
        return True
    import jax

    from jaxprune.runtime.compiled import own_settings

    try:
        with own_settings():
            return float(jax.device_put(np.float64(1 + 2**-52), device) * 1e300) > 1e300
    except (RuntimeError, TypeError, ValueError):
        return False


def has_gpu_driver() -> bool:
    """Only for the wording of hints. Where work runs is for JAX to say."""
    return any(map(os.path.exists, _DRIVERS))
