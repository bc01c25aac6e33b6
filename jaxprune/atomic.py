"""Writes that leave either the whole new file or the whole earlier one."""

import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import IO, Any

from jaxprune.errors import InputError, JaxpruneError

FilePath = str | os.PathLike[str]


def as_path(path: Any) -> str:
    """`path` as text that can name a file."""
    if not isinstance(path, str | bytes | os.PathLike):
        raise InputError(f"expected the path of a file, but found {type(path).__name__}")
    name = os.fsdecode(path)
    if not name or "\0" in name:
        raise InputError(f"expected the path of a file, but found {name!r}")
    return name


def check_writable(path: FilePath) -> None:
    """Raise `InputError` unless `atomic_write(path)` could begin now. Leaves nothing behind."""
    name = as_path(path)
    if not _is_stream(name, _existing_mode(name)):
        descriptor, temporary = _create_beside(name)
        os.close(descriptor)
        os.unlink(temporary)


@contextmanager
def atomic_write(path: FilePath, binary: bool = False) -> Iterator[IO[Any]]:
    """Yield a file that replaces `path` when the block ends without an error. Text is UTF-8 with LF line ends."""
    name = as_path(path)
    mode = _existing_mode(name)
    suffix = "b" if binary else ""
    options: dict[str, Any] = {} if binary else {"encoding": "utf-8", "newline": "\n"}
    if _is_stream(name, mode):  # a rename would replace the pipe, the device, or the file that the shell opened
        try:
            with open(name, "a" + suffix, **options) as file:
                yield file
        except OSError as error:
            raise JaxpruneError(f"cannot write {name}: {error.strerror or error}") from error
        return

    descriptor, temporary = _create_beside(name)
    try:
        with open(descriptor, "w" + suffix, **options) as file:
            yield file
            file.flush()
            os.fsync(descriptor)
        if mode is not None:
            with suppress(OSError):  # some file systems have no permissions
                os.chmod(temporary, stat.S_IMODE(mode))
        os.replace(temporary, os.path.realpath(name))
    except BaseException as error:
        with suppress(OSError):
            os.unlink(temporary)
        if isinstance(error, OSError):
            kept = "" if mode is None else "; the earlier file is unchanged"
            raise JaxpruneError(f"cannot write {name}: {error.strerror or error}{kept}") from error
        raise


def _existing_mode(name: str) -> int | None:
    """The mode of the file that would be replaced, or None when there is none."""
    if name.endswith(("/", os.sep)) or os.path.isdir(name):
        raise InputError(f"cannot write {name}: it is a folder")
    try:
        mode = os.stat(name).st_mode
    except FileNotFoundError:
        return None
    except OSError as error:
        raise InputError(f"cannot write {name}: {error.strerror}") from None
    if not os.access(name, os.W_OK):
        raise InputError(f"cannot write {name}: the file is read-only")
    return mode


def _is_stream(name: str, mode: int | None) -> bool:
    is_descriptor = os.path.abspath(name).startswith(("/dev/std", "/dev/fd/", "/proc/self/fd/"))
    return mode is not None and (is_descriptor or not stat.S_ISREG(mode))


def _create_beside(name: str) -> tuple[int, str]:
    """Open a new hidden file in the folder of `name`, or of the file that it links to."""
    folder, base = os.path.split(os.path.realpath(name))
    temporary = os.path.join(folder, f".{base[:40]}.{os.urandom(6).hex()}.tmp")
    try:
        return os.open(temporary, os.O_WRONLY | os.O_CREAT | os.O_EXCL | getattr(os, "O_BINARY", 0), 0o666), temporary
    except OSError as error:
        reason = error.strerror if os.path.isdir(folder) else f"the folder {folder} does not exist"
        raise InputError(f"cannot write {name}: {reason}") from None
