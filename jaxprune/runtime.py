"""Decides, for one call, when kernels leave NumPy for a JAX device, and for which."""

import os
import warnings
from functools import cached_property
from typing import TYPE_CHECKING, Any

from jaxprune.errors import InputError, JaxpruneWarning

if TYPE_CHECKING:
    from jaxprune.kernels.launcher import Launcher
    from jaxprune.pruning.stats import Tally

_START_SECONDS = 1.0  # of NumPy work: about what importing JAX and loading the kernels costs
_BATCH_SECONDS = 0.02  # and what setting up one more batch on a device costs
_GPU_HINT = (
    'install jaxprune\'s extra cuda12 or cuda13, as in pip install ".[cuda12]", and check that JAX_PLATFORMS is unset'
)


class Runtime:
    """`devices` is None for the best, "cpu", "gpu", or JAX devices. Small work stays on NumPy under the first two."""

    def __init__(self, devices: Any, tally: "Tally") -> None:
        self._tally = tally
        self._always = not (devices is None or (isinstance(devices, str) and devices == "cpu"))
        self._devices = find_devices(devices) if self._always else devices
        self._host_seconds = 0.0

    def pays(self, seconds_ahead: float, seconds_now: float, gpu_only: bool = False) -> bool:
        """Whether work that would take NumPy `seconds_ahead` goes to a device. If not, `seconds_now` are spent.

        Work that is `gpu_only` runs no faster compiled on a CPU: dense products, and many small sets.
        """
        if self._always:
            return True
        if self._host_seconds + seconds_ahead > _START_SECONDS and seconds_ahead > _BATCH_SECONDS:
            self._host_seconds = _START_SECONDS
            if not gpu_only or (has_nvidia_driver() and self.launcher.platform != "cpu"):
                return True
        self._host_seconds += seconds_now
        return False

    @cached_property
    def launcher(self) -> "Launcher":
        from jaxprune.kernels.launcher import Launcher

        return Launcher(self._devices if self._always else find_devices(self._devices), self._tally)


def find_devices(wanted: Any) -> list[Any]:
    """The JAX devices of this process that `wanted` names."""
    import jax

    if wanted is None:
        devices = jax.local_devices()
        if devices[0].platform == "cpu" and has_nvidia_driver() and not os.environ.get("JAX_PLATFORMS"):
            warnings.warn(f"this machine has a GPU that JAX cannot use: {_GPU_HINT}", JaxpruneWarning, stacklevel=2)
        return devices[:1] if devices[0].platform == "cpu" else devices
    if isinstance(wanted, str) and wanted in ("cpu", "gpu"):
        try:
            return jax.local_devices(backend=wanted)[: 1 if wanted == "cpu" else None]
        except RuntimeError:
            reason = f"JAX cannot use this machine's: {_GPU_HINT}" if has_nvidia_driver() else "JAX finds none here"
            raise InputError(f"a {wanted.upper()} was asked for, but {reason}") from None
    listed = list(wanted) if isinstance(wanted, list | tuple) else [wanted]
    if not listed or not all(isinstance(device, jax.Device) for device in listed):
        raise InputError(f'devices must be "cpu", "gpu" or a list of JAX devices, but is {wanted!r}')
    local = [device for device in dict.fromkeys(listed) if device.process_index == jax.process_index()]
    if len({device.platform for device in local}) != 1:
        raise InputError(f"devices must be of one kind and include one of this process, but are {wanted!r}")
    return local


def has_nvidia_driver() -> bool:
    return any(map(os.path.exists, ("/proc/driver/nvidia/version", "/dev/nvidia0")))
