"""Compiled kernels on disk, so that a later process neither traces nor compiles them.

An entry is the SHA-256 digest of its content, and then a compressed executable. One that fails its digest is
compiled again and replaced. The cache only saves time, so no fault in it is an error.
"""

import hashlib
import os
import pickle
import platform
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from jaxprune.runtime.backend import Kernel, usable_cores

_SUFFIX = ".kernel"
_MOST_BYTES = 1 << 30
_DIGEST_BYTES = 32


def folder() -> Path | None:
    """The folder that the environment names, or else one of this user's own. None if there is to be no cache."""
    if os.environ.get("JAX_ENABLE_COMPILATION_CACHE", "").lower() in ("0", "false", "no", "off"):
        return None
    named = os.environ.get("JAXPRUNE_CACHE_DIR", os.environ.get("JAX_COMPILATION_CACHE_DIR"))
    base = os.environ.get("XDG_CACHE_HOME", "")
    own = os.path.join(base if os.path.isabs(base) else os.path.expanduser(os.path.join("~", ".cache")), "jaxprune")
    if not (named or (named is None and os.path.isabs(own))) or "://" in (named or ""):
        return None
    try:
        os.makedirs(named or own, mode=0o700, exist_ok=True)
        found = os.stat(named or own)
    except OSError:
        return None
    # Entries are machine code, so whoever can write there can run code as this user.
    is_shared = hasattr(os, "geteuid") and (found.st_uid != os.geteuid() or found.st_mode & 0o022)
    return None if is_shared and not named else Path(named or own)


def compiled(kernel: Kernel, signature: str, device: Any, compile_kernel: Callable[[], Any]) -> Any:
    """The stored executable of `kernel` for those arguments, or a new one."""
    from jax.experimental.serialize_executable import deserialize_and_load, serialize

    if (home := folder()) is None or not kernel.__module__.startswith("jaxprune.kernels."):
        return compile_kernel()
    identity = repr((_environment(), kernel.__module__, signature, device.device_kind, device.id))
    identity += device.client.platform_version
    path = home / f"{kernel.__name__}-{hashlib.sha256(identity.encode()).hexdigest()[:40]}{_SUFFIX}"
    with suppress(Exception):
        stored = path.read_bytes()
        if hashlib.sha256(stored[_DIGEST_BYTES:]).digest() == stored[:_DIGEST_BYTES]:
            code, inputs, outputs = pickle.loads(zlib.decompress(stored[_DIGEST_BYTES:]))
            executable = deserialize_and_load(code, inputs, outputs, device.client, [device])
            with suppress(OSError):
                os.utime(path)
            return executable
    executable = compile_kernel()
    with suppress(Exception):
        _store(path, zlib.compress(pickle.dumps(serialize(executable)), 1))
    return executable


def _store(path: Path, content: bytes) -> None:
    """Write one entry, and delete the longest unused ones beyond the size limit."""
    draft = path.with_name(f"{os.getpid()}-{path.name}")
    try:
        draft.write_bytes(hashlib.sha256(content).digest() + content)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
    total = 0
    for found, entry in sorted(((e.stat(), e) for e in path.parent.glob(f"*{_SUFFIX}")), key=lambda e: -e[0].st_mtime):
        total += found.st_size
        if total > _MOST_BYTES:
            entry.unlink()


@cache
def _environment() -> str:
    """All that an executable depends on, but for its arguments and its device."""
    import jax
    import jaxlib

    digest = hashlib.sha256()
    for source in [
        *sorted((Path(__file__).parents[1] / "kernels").rglob("*.py")),
        Path(__file__).with_name("compiled.py"),
    ]:
        digest.update(source.read_bytes())
    processor = platform.machine() + platform.node()
    with suppress(OSError, StopIteration), open("/proc/cpuinfo") as lines:
        processor = next(line for line in lines if line.startswith(("flags", "Features")))
    cores = usable_cores()  # XLA splits a loop by the cores that it sees when it compiles
    return repr(
        (digest.hexdigest(), jax.__version__, jaxlib.__version__, os.environ.get("XLA_FLAGS"), processor, cores)
    )
