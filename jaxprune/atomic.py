"""Writes that leave either all the new files, whole, or all the earlier ones."""

import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import IO, Any

from jaxprune.errors import InputError, JaxpruneError
from jaxprune.signals import uninterrupted

FilePath = str | os.PathLike[str]

# For each path, the hidden file that is to replace it, or None when it is to be removed.
_Changes = dict[str, str | None]
_waiting: ContextVar[_Changes | None] = ContextVar("waiting", default=None)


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

    with all_or_nothing() as changes:
        descriptor, temporary = _create_beside(name)
        try:
            with open(descriptor, "w" + suffix, **options) as file:
                yield file
                file.flush()
                os.fsync(descriptor)
            if mode is not None:
                with suppress(OSError):  # some file systems have no permissions
                    os.chmod(temporary, stat.S_IMODE(mode))
            _plan(changes, os.path.realpath(name), temporary)
        except BaseException as error:
            _discard(temporary)
            if isinstance(error, OSError):
                raise _failure(name, error) from error
            raise


def remove(path: FilePath) -> None:
    """Delete a file, if it is there."""
    folder, base = os.path.split(as_path(path))
    with all_or_nothing() as changes:
        _plan(changes, os.path.join(os.path.realpath(folder), base), None)


@contextmanager
def all_or_nothing() -> Iterator[_Changes]:
    """Every `atomic_write` and `remove` in the outermost block takes effect at its end, or after an error none does."""
    if (changes := _waiting.get()) is not None:
        yield changes
        return
    changes = {}
    token = _waiting.set(changes)
    try:
        yield changes
        with uninterrupted():
            _carry_out(changes)
    finally:
        _waiting.reset(token)
        for temporary in changes.values():
            _discard(temporary)


def _plan(changes: _Changes, name: str, temporary: str | None) -> None:
    _discard(changes.get(name))
    changes[name] = temporary


def _carry_out(changes: _Changes) -> None:
    """Rename the files into place. A rename can fail too, so the earlier files are kept until the last is done."""
    earlier: _Changes = {}
    try:
        for position, (name, temporary) in enumerate(changes.items(), 1):
            if position < len(changes):
                earlier[name] = _set_aside(name) if os.path.lexists(name) else None
            _replace(name, temporary)
    except OSError as error:
        for changed, kept in earlier.items():
            try:
                _replace(changed, kept)
                _discard(kept)  # a rename between two names of one file does nothing
            except OSError:
                lost = f"; {changed} could not be restored" + (f" from {kept}" if kept else "")
                raise JaxpruneError(f"cannot write {name}: {error.strerror or error}{lost}") from error
        raise _failure(name, error) from error
    for kept in earlier.values():
        _discard(kept)


def _set_aside(name: str) -> str:
    kept = _hidden_name(name)
    try:
        os.link(name, kept, follow_symlinks=False)
    except (OSError, NotImplementedError):  # some file systems have no hard links
        os.rename(name, kept)
    return kept


def _replace(name: str, source: str | None) -> None:
    if source is not None:
        os.replace(source, name)
    elif os.path.lexists(name):
        os.unlink(name)


def _discard(temporary: str | None) -> None:
    if temporary is not None:
        with suppress(OSError):
            os.unlink(temporary)


def _failure(name: str, error: OSError) -> JaxpruneError:
    kept = "; the earlier file is unchanged" if os.path.exists(name) else ""
    return JaxpruneError(f"cannot write {name}: {error.strerror or error}{kept}")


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


def _hidden_name(name: str) -> str:
    folder, base = os.path.split(name)
    return os.path.join(folder, f".{base[:40]}.{os.urandom(6).hex()}.tmp")


def _create_beside(name: str) -> tuple[int, str]:
    """Open a new hidden file in the folder of `name`, or of the file that it links to."""
    temporary = _hidden_name(os.path.realpath(name))
    try:
        return os.open(temporary, os.O_WRONLY | os.O_CREAT | os.O_EXCL | getattr(os, "O_BINARY", 0), 0o666), temporary
    except OSError as error:
        folder = os.path.dirname(temporary)
        reason = error.strerror if os.path.isdir(folder) else f"the folder {folder} does not exist"
        raise InputError(f"cannot write {name}: {reason}") from None
