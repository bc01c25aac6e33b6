"""Time and memory limits, which long loops poll."""

import math
import re
import time
from numbers import Real
from pathlib import Path
from typing import Any

from jaxprune.arrays import as_nonnegative
from jaxprune.errors import InputError, Stopped

_POLL_SECONDS = 0.02
_HEADROOM = 96 << 20  # for temporaries between two polls, and for writing the result
_UNCHECKED_BYTES = 4 << 20
_SHARE_OF_AVAILABLE = 0.85


def parse_size(size: Any) -> int:
    """Bytes from a number, or from text such as "4G", "512 MB" or "1.5GiB". A kilobyte is 1024 bytes."""
    amount = math.nan
    if isinstance(size, Real) and not isinstance(size, bool):
        amount = float(size)
    elif isinstance(size, str) and (match := re.fullmatch(r"\s*(\d+\.?\d*|\.\d+)\s*([kmgt]?)(i?b)?\s*", size, re.I)):
        amount = float(match[1]) * 1024 ** " kmgt".index(match[2].lower() or " ")
    if not 1 <= amount < math.inf:
        raise InputError(f"the memory limit must be a positive size such as 4G or 512M, but is {size!r}")
    return int(amount)


class Limits:
    """Raises `Stopped` once the time is up, or before the process outgrows its memory."""

    def __init__(self, time_limit: float | None = None, memory_limit: Any = None) -> None:
        self.began = time.monotonic()
        self._deadline = math.inf if time_limit is None else self.began + as_nonnegative(time_limit, "the time limit")
        self._memory_limit = None if memory_limit is None else parse_size(memory_limit)
        # Without a limit of the user's, a short job need not look at the system at all.
        self._next_poll = self.began + (0.0 if memory_limit else 10 * _POLL_SECONDS)

    @property
    def seconds(self) -> float:
        return time.monotonic() - self.began

    @property
    def memory_limit(self) -> int:
        if self._memory_limit is None:
            self._memory_limit = resident_bytes() + int(_SHARE_OF_AVAILABLE * available_bytes())
        return self._memory_limit

    def check(self) -> None:
        now = time.monotonic()
        if now >= self._deadline:
            self.stop("time_limit")
        elif now >= self._next_poll:
            self._next_poll = now + _POLL_SECONDS
            self._check_memory(0)

    def reserve(self, size: int) -> None:
        """Call before allocating `size` bytes."""
        if size > _UNCHECKED_BYTES:
            self._check_memory(size)
        self.check()

    def stop(self, status: str) -> None:
        raise Stopped(status)

    def _check_memory(self, extra: int) -> None:
        if resident_bytes() + extra + min(_HEADROOM, self.memory_limit // 4) > self.memory_limit:
            self.stop("memory_limit")


def resident_bytes() -> int:
    import psutil

    return int(psutil.Process().memory_info().rss)


def available_bytes(root: Path = Path("/")) -> int:
    """What the host has free, or less if a control group (a container, a Slurm job) allows less."""
    import psutil

    return min([int(psutil.virtual_memory().available), *_control_group_room(root)])


def _control_group_room(root: Path) -> list[int]:
    """The room left in the process's control group and each above it, in either version of the hierarchy."""
    rooms = []
    for line in _read(root / "proc/self/cgroup").splitlines():
        _, controllers, name = line.split(":", 2)
        if controllers == "":
            mount, limit_file, usage_file, cache_key = "", "memory.max", "memory.current", "inactive_file"
        elif "memory" in controllers.split(","):
            mount, limit_file, usage_file = "memory", "memory.limit_in_bytes", "memory.usage_in_bytes"
            cache_key = "total_inactive_file"
        else:
            continue
        group = Path(name.lstrip("/"))
        for folder in (root / "sys/fs/cgroup" / mount / level for level in (group, *group.parents)):
            limit, usage = _read(folder / limit_file).strip(), _read(folder / usage_file).strip()
            if limit.isdigit() and usage.isdigit():
                cache = re.search(rf"^{cache_key} (\d+)", _read(folder / "memory.stat"), re.M)
                rooms.append(max(0, int(limit) - int(usage) + (int(cache[1]) if cache else 0)))
    return rooms


def _read(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""
