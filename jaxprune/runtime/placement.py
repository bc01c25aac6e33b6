"""Decides, for one call, when kernels leave NumPy for JAX devices, and for which."""

import os
import re
import sys
import warnings
from collections import Counter
from functools import cached_property
from typing import Any

import numpy as np

from jaxprune.errors import InputError, JaxpruneError, JaxpruneWarning
from jaxprune.runtime import cluster
from jaxprune.runtime.backend import HOST, Backend, usable_cores
from jaxprune.runtime.machine import forks
from jaxprune.runtime.machine.cards import has_gpu_driver
from jaxprune.signals import uninterrupted

_START_SECONDS = 2.5  # of NumPy work ahead. Importing JAX and loading the kernels takes half that, and compiling more
_PATIENCE_SECONDS = 10.0  # of NumPy work in all, after which more is likely to come
_MOST_THREADS = 4
_GPU_HINT = 'install the extra cuda12 or cuda13, as in pip install ".[cuda12]", and leave JAX_PLATFORMS unset'
_sound: set[Any] = set()  # devices that have computed in float64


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
        self._is_forked = False
        self.halvings = 0  # of the lanes, after a device ran out of memory
        self.has_started = self.is_named or self.team is not None

    def announce(self, seconds_ahead: float, seconds_now: float = 0.0) -> None:
        """Leave NumPy if work that would take it `seconds_ahead` repays that. `seconds_now` count as spent there.

        The seconds come from formulas and not from a timer, so that every run chooses alike.
        """
        is_large = seconds_ahead > _START_SECONDS or self.host_seconds + seconds_ahead > _PATIENCE_SECONDS
        if is_large and not self.has_started and not self._is_forked:
            self._is_forked = forks.has_inherited_jax()
            self.has_started = not self._is_forked
            if self._is_forked:
                warnings.warn(
                    f"the work stays on NumPy, which is slower: {forks.ADVICE}", JaxpruneWarning, stacklevel=2
                )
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
    if forks.has_inherited_jax():
        raise JaxpruneError(forks.ADVICE)
    with uninterrupted():
        import jax

    if wanted is None:
        return _best_devices(), False
    if isinstance(wanted, str) and wanted in ("cpu", "gpu"):
        listed = _devices_of_kind(wanted)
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
    if fault := fault_of(local[0]):
        raise InputError(f'{local[0].device_kind} {fault}: choose the device "cpu"')
    return local, shared


def _devices_of_kind(kind: str) -> list[Any]:
    """JAX starts every platform at its first question. If a GPU fails then, a second question finds the CPU."""
    import jax

    causes = []
    for _ in range(2):
        try:
            return jax.local_devices(backend=kind)
        except (RuntimeError, AssertionError) as error:
            causes.append(_first_line(error))
    if "Unable to initialize" in causes[0] and (kind == "gpu" or not _platforms_note()) and has_gpu_driver():
        reason = f"JAX could not start it ({causes[0]})"
    else:
        reason = f"JAX cannot use this machine's: {_GPU_HINT}" if has_gpu_driver() else "JAX finds none here"
        reason = _platforms_note() or reason
    raise InputError(f"a {kind.upper()} was asked for, but {reason}")


def _best_devices() -> list[Any]:
    import jax

    try:
        devices = jax.local_devices()
    except (RuntimeError, AssertionError) as error:  # the second, when it skips a platform that has no device
        advice = f'JAX cannot start ({_first_line(error)}). To do without the GPU, choose the device "cpu"'
        raise InputError(_platforms_note() or advice) from None
    if fault := fault_of(devices[0]):
        warnings.warn(f"{devices[0].device_kind} {fault}, so the work runs on the CPU", JaxpruneWarning, stacklevel=2)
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


def fault_of(device: Any) -> str:
    """Why the device cannot do the work, if so. Some refuse float64, and some emulate it with fewer bits."""
    if device.platform == "cpu" or device in _sound:
        return ""
    import jax

    from jaxprune.runtime.compiled import own_settings

    lacks = "has no float64, which the proofs need"
    try:
        with own_settings():
            if not float(jax.device_put(np.float64(1 + 2**-52), device) * 1e300) > 1e300:
                return lacks
    except (RuntimeError, TypeError, ValueError, MemoryError) as error:
        cause = _first_line(error)
        return f"{lacks if re.search(r'(?i)f(loat)?64|double', cause) else 'failed its first operation'} ({cause})"
    _sound.add(device)
    return ""


def _first_line(error: BaseException) -> str:
    """Without JAX's own advice, which is about its variables."""
    return re.split(r"\n| \([^()]*JAX_PLATFORMS", str(error))[0][:240] or type(error).__name__
