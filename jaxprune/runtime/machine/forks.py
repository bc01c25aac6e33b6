"""A process that was forked after JAX started has JAX's state but none of its threads, and waits on them for ever."""

import os
import sys
from contextlib import suppress
from pathlib import Path

ADVICE = (
    "this process was forked from one that had started JAX, which cannot run here. "
    'Start workers with multiprocessing.get_context("spawn") or "forkserver"'
)
_FORKED_WITHOUT_EXEC = 0x40  # among Linux's flags of a process
_inherited: list[bool] = []


def has_inherited_jax() -> bool:
    if not _has_started_jax():
        return False
    with suppress(OSError):  # the fork may have come before this module was imported
        if int(Path("/proc/self/stat").read_text().rpartition(")")[2].split()[6]) & _FORKED_WITHOUT_EXEC:
            return not any("XLA" in name.read_text() for name in Path("/proc/self/task").glob("*/comm"))
    return any(_inherited)


def _has_started_jax() -> bool:
    """Asking JAX itself would take a lock, which another thread may have held at the fork."""
    return bool(getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None))


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: _inherited.append(_has_started_jax()))
