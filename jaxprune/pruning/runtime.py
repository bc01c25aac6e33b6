"""Decides, for one call, when kernels leave NumPy for JAX devices, and for which."""

import os
import sys
import warnings
from functools import cached_property
from typing import TYPE_CHECKING, Any

from jaxprune.errors import InputError, JaxpruneWarning

if TYPE_CHECKING:
    from jaxprune.distributed import Team
    from jaxprune.pruning.launcher import Launcher
    from jaxprune.pruning.stats import Tally

_START_SECONDS = 1.0  # of NumPy work: about what importing JAX and loading the kernels costs
_BATCH_SECONDS = 0.02  # and what setting up one more batch on a device costs
_GPU_HINT = 'install the extra cuda12 or cuda13, as in pip install ".[cuda12]", and leave JAX_PLATFORMS unset'


class Runtime:
    """`devices` is None for the best, "cpu", "gpu", or JAX devices. Only the last sends small work there too."""

    def __init__(self, devices: Any, tally: "Tally") -> None:
        self._tally = tally
        self._wanted, self._always = devices, not (devices is None or isinstance(devices, str))
        # JAX is imported now if the caller's choice needs checking. Its start-up is then no reason to wait.
        started = self._always or devices not in (None, "cpu")
        shared = find_devices(devices)[1] if started else False
        if not self._always:
            shared = "jaxprune.distributed" in sys.modules and sys.modules["jaxprune.distributed"].in_cluster()
        self.team = _new_team() if shared else None
        self._host_seconds = _START_SECONDS if started or shared else 0.0
        if started or shared:
            _ = self.launcher  # so that the statistics name the devices, even if no test needs them

    def pays(self, seconds_ahead: float, seconds_now: float, gpu_only: bool = False) -> bool:
        """Whether work that would take NumPy `seconds_ahead` goes to the devices. If not, `seconds_now` are spent.

        Work that is `gpu_only` runs no faster compiled on one CPU: dense products, and many small sets.
        """
        if self._always:
            return True
        worthwhile = self._host_seconds + seconds_ahead > _START_SECONDS and seconds_ahead > _BATCH_SECONDS
        if worthwhile and (not gpu_only or self.team or (has_nvidia_driver() and self.launcher.platform != "cpu")):
            self._host_seconds = _START_SECONDS
            return True
        self._host_seconds += 0.0 if gpu_only and not has_nvidia_driver() else seconds_now
        return False

    @cached_property
    def launcher(self) -> "Launcher":
        from jaxprune.pruning.launcher import Launcher

        return Launcher(find_devices(self._wanted)[0], self._tally, self.team)

    def leave(self, reason: str) -> None:
        if self.team:
            self.team.leave(reason)


def _new_team() -> "Team":
    from jaxprune.distributed import Team

    return Team()


def find_devices(wanted: Any) -> tuple[list[Any], bool]:
    """The JAX devices of this process that `wanted` names, and whether it names those of other processes too."""
    import jax

    if wanted is None:
        devices = jax.local_devices()
        if devices[0].platform == "cpu" and has_nvidia_driver() and not os.environ.get("JAX_PLATFORMS"):
            warnings.warn(f"this machine has a GPU that JAX cannot use: {_GPU_HINT}", JaxpruneWarning, stacklevel=2)
        return devices, False
    if isinstance(wanted, str) and wanted in ("cpu", "gpu"):
        try:
            return jax.local_devices(backend=wanted), False
        except RuntimeError:
            reason = f"JAX cannot use this machine's: {_GPU_HINT}" if has_nvidia_driver() else "JAX finds none here"
            raise InputError(f"a {wanted.upper()} was asked for, but {reason}") from None
    listed = list(wanted) if isinstance(wanted, list | tuple) else [wanted]
    if not listed or not all(isinstance(device, jax.Device) for device in listed):
        raise InputError(f'devices must be "cpu", "gpu" or a list of JAX devices, but is {wanted!r}')
    local = [device for device in dict.fromkeys(listed) if device.process_index == jax.process_index()]
    shared = len(local) < len(set(listed))
    if len({device.platform for device in listed}) > 1:
        raise InputError(f"devices must all be of one kind, but are {wanted!r}")
    if shared and len(local) * jax.process_count() != len(set(listed)):
        raise InputError(f"devices must be this process's own, or equally many of each process, but are {wanted!r}")
    return local, shared


def has_nvidia_driver() -> bool:
    return any(map(os.path.exists, ("/proc/driver/nvidia/version", "/dev/nvidia0")))
