"""Compiled kernels on disk, so that a later process neither traces nor compiles them.

An entry is the SHA-256 digest of its content, and then a compressed executable. One that fails its digest is
compiled again and replaced. The cache only saves time, so a fault in it is a warning and no error.
"""

import hashlib
import io
import os
import pickle
import platform
import threading
import warnings
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from jaxprune.errors import JaxpruneWarning
from jaxprune.runtime.backend import Kernel, usable_cores

_SUFFIX = ".kernel"
_MOST_BYTES = 1 << 30
_DIGEST_BYTES = 32
_warned: set[str] = set()
_in_memory: dict[str, bytes] = {}  # for this process's other devices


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
    except OSError as error:
        _warn(named or own, "cannot be made", error)
        return None
    # Entries are machine code, so whoever can write there can run code as this user.
    is_shared = hasattr(os, "geteuid") and (found.st_uid != os.geteuid() or found.st_mode & 0o022)
    if is_shared and not named:
        _warn(own, "is not used", "others can write there")
        return None
    return Path(named or own)


def compiled(kernel: Kernel, signature: str, device: Any, compile_kernel: Callable[[], Any]) -> Any:
    """The stored executable of `kernel` for those arguments on that kind of device, or a new one."""
    from jax.experimental.serialize_executable import serialize

    home, is_alone = folder(), device.client.local_device_count() == 1
    if (home is None and is_alone) or not kernel.__module__.startswith("jaxprune.kernels."):
        return compile_kernel()
    identity = repr((_environment(), kernel.__module__, signature, device.device_kind, device.client.platform_version))
    name = f"{kernel.__name__}-{hashlib.sha256(identity.encode()).hexdigest()[:40]}{_SUFFIX}"
    try:
        if content := _in_memory.get(name) or (home and _stored(home / name)):
            return _loaded_on(device, *pickle.loads(zlib.decompress(content)))
    except Exception as error:
        _warn(str(home or "in memory"), "cannot be read", error)
    executable = compile_kernel()
    try:
        content = zlib.compress(pickle.dumps((device.id, *serialize(executable))), 1)
        if not is_alone:
            _in_memory[name] = content
        if home:
            _store(home / name, content)
    except Exception as error:
        _warn(str(home or "in memory"), "cannot be written", error)
    return executable


def _stored(path: Path) -> bytes | None:
    """The content of an entry, unless it is missing or damaged."""
    try:
        stored = path.read_bytes()
    except FileNotFoundError:
        return None
    with suppress(OSError):
        os.utime(path)
    digest, content = stored[:_DIGEST_BYTES], stored[_DIGEST_BYTES:]
    return content if hashlib.sha256(content).digest() == digest else None


def _loaded_on(device: Any, compiled_for: int, code: bytes, inputs: Any, outputs: Any) -> Any:
    from jax.experimental.serialize_executable import deserialize_and_load

    if compiled_for == device.id:
        return deserialize_and_load(code, inputs, outputs, device.client, [device])
    import numpy as np
    from jax.extend.backend import get_compile_options
    from jax.stages import Compiled
    from jaxlib.xla_client import DeviceList

    class Reassigning(pickle.Unpickler):
        """JAX's own would look for the device that the code was compiled for."""

        def persistent_load(self, stored: tuple[Any, ...]) -> Any:
            if stored[0] != "exec":
                return device if stored[0] == "device" else device.client
            options = get_compile_options(1, 1, np.array([[device.id]]))
            return device.client.deserialize_executable(stored[1], DeviceList((device,)), options)

    parts = Reassigning(io.BytesIO(code)).load()
    # From jax 0.12, a version comes first and the constants last.
    unloaded, arguments, no_keywords, constants = (*parts, []) if len(parts) == 3 else parts[1:5]
    return Compiled(unloaded.load(), constants, inputs.unflatten(arguments), outputs, no_kwargs=no_keywords)


def _warn(place: str, fault: str, cause: object) -> None:
    if place not in _warned:
        _warned.add(place)
        reason = getattr(cause, "strerror", None) or str(cause).partition("\n")[0][:160]
        advice = "Set JAXPRUNE_CACHE_DIR to a folder of your own, or to nothing to do without"
        message = f"the kernel cache {place} {fault} ({reason}), so every run compiles again. {advice}"
        warnings.warn(message, JaxpruneWarning, stacklevel=2)


def _store(path: Path, content: bytes) -> None:
    """Write one entry, and delete the longest unused ones beyond the size limit."""
    draft = path.with_name(f"{path.name}.{os.getpid()}-{threading.get_ident()}")
    try:
        draft.write_bytes(hashlib.sha256(content).digest() + content)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
    total = 0
    with suppress(FileNotFoundError):  # another thread or process is at the same work
        entries = [(entry.stat(), entry) for entry in path.parent.glob(f"*{_SUFFIX}")]
        for found, entry in sorted(entries, key=lambda pair: -pair[0].st_mtime):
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
