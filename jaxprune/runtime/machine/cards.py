"""What JAX does not tell of a GPU: whether the machine has one, and how much of its memory other programs hold."""

import ctypes
import os
from functools import cache
from typing import Any

_DRIVERS = ("/proc/driver/nvidia/version", "/dev/nvidia0", "/usr/lib/wsl/lib/libcuda.so.1", "/dev/kfd")


def has_gpu_driver() -> bool:
    """Only for the wording of hints. Where work runs is for JAX to say."""
    return any(map(os.path.exists, _DRIVERS))


def free_bytes(device: Any) -> int | None:
    """What this process can still allocate. JAX's limit is a share of the whole card, whoever else is on it."""
    report = device.memory_stats() or {}
    if "bytes_limit" not in report:
        return None
    reachable, unclaimed = report["bytes_limit"], _unclaimed_bytes(device.local_hardware_id)
    if unclaimed is not None:
        reachable = min(reachable, report.get("pool_bytes", report["bytes_in_use"]) + unclaimed)
    return int(reachable - report["bytes_in_use"])


def _unclaimed_bytes(ordinal: int) -> int | None:
    """What no process holds, by CUDA's driver. None if it does not say."""
    card, context, free, total = ctypes.c_int(), ctypes.c_void_p(), ctypes.c_size_t(), ctypes.c_size_t()
    if (cuda := _driver()) is None or cuda.cuDeviceGet(ctypes.byref(card), ordinal):
        return None
    if cuda.cuDevicePrimaryCtxRetain(ctypes.byref(context), card):
        return None
    if not (failed := cuda.cuCtxPushCurrent_v2(context)):
        failed = cuda.cuMemGetInfo_v2(ctypes.byref(free), ctypes.byref(total))
        cuda.cuCtxPopCurrent_v2(ctypes.byref(context))
    cuda.cuDevicePrimaryCtxRelease_v2(card)
    return None if failed else free.value


@cache
def _driver() -> Any:
    try:
        return ctypes.CDLL("libcuda.so.1")
    except OSError:
        return None
