"""The one place where files are opened: gzip, size limits, and the file's name in every error."""

import io
import os
import re
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from jaxprune.atomic import FilePath, as_path, atomic_write
from jaxprune.errors import InputError, JaxpruneWarning
from jaxprune.formats import sizes

_BLOCK = 1 << 20
_GZIP = b"\x1f\x8b"

Screen = Callable[[Iterator[bytes]], None]


@contextmanager
def reading(path: FilePath) -> Iterator[None]:
    """Put the file's name in front of any `InputError` from the block."""
    name = as_path(path)
    try:
        yield
    except InputError as error:
        message = str(error)
        raise InputError(f"{name}{',' if message.startswith('line ') else ':'} {message}") from None
    except MemoryError:
        raise InputError(f"{name}: too large to read in the memory that is available") from None


def at_line(line: int, message: object) -> InputError:
    """An error about one line, numbered from 1."""
    return InputError(f"line {line}: {message}")


def warn(path: FilePath, message: str) -> None:
    """Tell the caller of a public reader or writer about an assumption or a change."""
    warnings.warn(f"{as_path(path)}: {message}", JaxpruneWarning, stacklevel=3)


def suffix(path: FilePath) -> str:
    """The last suffix before any `.gz`, in lower case; a stage's `.alpha3` and `.pg3` lose their number."""
    found = os.path.splitext(as_path(path).lower().removesuffix(".gz"))[1]
    return re.sub(r"^(\.alpha|\.pg)[0-9]+$", r"\1", found)


def read_bytes(path: FilePath, limit: int, screen: Screen | None = None) -> bytes:
    """The content of a file or pipe, unpacked if it is gzip, and at most `limit` bytes long.

    `screen` sees content that may be large in blocks, and can refuse it before it is held in memory.
    """
    try:
        with open(as_path(path), "rb") as file:
            stored = os.fstat(file.fileno()).st_size  # 0 for a pipe
            if stored > limit:
                raise _too_long(limit)
            if screen and stored > sizes.DATA_NUMBERS and not file.peek(2).startswith(_GZIP):
                screen(_blocks(file, limit))
                file.seek(0)
            limit = min(limit, sizes.UNPACKED_BYTES)
            sizes.reserve(stored, "its content")
            data = file.read() if stored else _whole_pipe(file, limit)
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror or error}") from None
    return _gunzip(data, limit, screen) if data.startswith(_GZIP) else data


def write_blocks(path: FilePath, blocks: Iterable[bytes]) -> None:
    """Write atomically, through gzip when the name ends in `.gz`."""
    with atomic_write(path, binary=True) as file:
        if as_path(path).lower().endswith(".gz"):
            import gzip

            with gzip.GzipFile("", "wb", compresslevel=6, fileobj=file, mtime=0) as packed:
                packed.writelines(blocks)
        else:
            file.writelines(blocks)


def _gunzip(data: bytes, limit: int, screen: Screen | None) -> bytes:
    import gzip
    import zlib

    try:
        with gzip.GzipFile(fileobj=io.BytesIO(data)) as file:
            blocks = _blocks(file, limit)  # measured first, so that a bomb is never held
            if screen:
                screen(blocks)
            size = file.tell() + sum(map(len, blocks))
            sizes.reserve(2 * size, "its unpacked content")
            file.seek(0)
            return file.read(size)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"the gzip data is damaged or cut short: {error}") from None


def _whole_pipe(file: Any, limit: int) -> bytes:
    blocks = []
    for block in _blocks(file, limit):
        blocks.append(block)
        sizes.reserve(len(blocks) * _BLOCK, "its content")  # to join them
    return b"".join(blocks)


def _blocks(file: Any, limit: int) -> Iterator[bytes]:
    size = 0
    while block := file.read(_BLOCK):
        size += len(block)
        if size > limit:
            raise _too_long(limit)
        yield block


def _too_long(limit: int) -> InputError:
    return InputError(f"too large: the content is over the size limit of {limit:,} bytes")
