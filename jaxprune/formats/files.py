"""The one place where files are opened: gzip, size limits, and the file's name in every error."""

import io
import os
import re
import warnings
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from importlib import import_module

from jaxprune.atomic import FilePath, as_path, atomic_write
from jaxprune.errors import InputError, JaxpruneWarning
from jaxprune.formats import sizes

_BLOCK = 1 << 20
_GZIP = b"\x1f\x8b"

UNREADABLE = "writing a file that jaxprune will refuse to read, as it is"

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


def warn_if_unreadable(path: FilePath, numbers: int, each: int) -> None:
    """Call before writing vectors with so many `numbers`, of at least `each` bytes."""
    try:
        sizes.check_size(numbers, sizes.DATA_NUMBERS, "numbers")
        if as_path(path).lower().endswith(".gz"):
            sizes.check_size(numbers * each, sizes.UNPACKED_BYTES, "bytes or more in a compressed file")
    except InputError as error:
        warn(path, f"{UNREADABLE} {error}")


def suffix(path: FilePath) -> str:
    """The last suffix before any `.gz`, in lower case; a stage's `.alpha3` and `.pg3` lose their number."""
    found = os.path.splitext(as_path(path).lower().removesuffix(".gz"))[1]
    return re.sub(r"^(\.alpha|\.pg)[0-9]+$", r"\1", found)


def opening(path: FilePath, size: int) -> bytes:
    """The first bytes of a file as it is stored. A pipe, which can be read only once, has none."""
    if not (os.path.isfile(as_path(path)) and os.access(path, os.R_OK)):
        return b""
    with open(path, "rb") as file:
        return file.read(size)


def saved_kind(path: FilePath) -> str | None:
    """Such as "solution", or None for a file that is not ours. A damaged file counts as a solution."""
    found = re.match(rb'(?s)PK.{,51}header\.json(?:.{,32}"kind": "(\w+)")?', opening(path, 160))
    return found and (found[1] or b"solution").decode()


def read_blocks(path: FilePath, limit: int, is_held: bool = True) -> Iterator[bytes]:
    """The content of a file or pipe, unpacked if it is gzip, and at most `limit` bytes long."""
    try:
        with open(as_path(path), "rb") as stored:
            size, is_packed = os.fstat(stored.fileno()).st_size, stored.peek(2).startswith(_GZIP)  # a pipe has size 0
            file, count = import_module("gzip").GzipFile(fileobj=stored) if is_packed else stored, 0
            limit = limit if not is_held or (size and not is_packed) else min(limit, sizes.UNPACKED_BYTES)
            while block := file.read(_BLOCK):
                if max(size, count := count + len(block)) > limit:
                    raise InputError(f"too large: the content is over the size limit of {limit:,} bytes")
                yield block
    except (OSError, EOFError, zlib.error) as error:
        reason = getattr(error, "strerror", None)  # the system's errors have one, and gzip's do not
        raise InputError(
            f"cannot be read: {reason}" if reason else f"the gzip data is damaged or cut short: {error}"
        ) from None


def read_bytes(path: FilePath, limit: int, screen: Screen | None = None) -> bytes:
    """All of `read_blocks`. `screen` sees content that may be large, and can refuse it before it is held in memory."""
    if magic := opening(path, 2):
        size, is_packed = os.path.getsize(path), magic == _GZIP  # that is measured first, so that a bomb is never held
        if screen and (is_packed or size > sizes.DATA_NUMBERS):
            screen(read_blocks(path, limit))
        sizes.reserve(sum(map(len, read_blocks(path, limit))) if is_packed else size * (size <= limit), "its content")
    return joined(read_blocks(path, limit), limit)


def joined(blocks: Iterable[bytes], limit: int) -> bytes:
    content = io.BytesIO()
    for block in blocks:
        sizes.check_size(content.tell() + len(block), limit, "bytes")
        sizes.reserve(content.tell() // 8, "its content")
        content.write(block)
    return content.getvalue()


def write_blocks(path: FilePath, blocks: Iterable[bytes]) -> None:
    """Write atomically, through gzip when the name ends in `.gz`."""
    with atomic_write(path, binary=True) as file:
        if as_path(path).lower().endswith(".gz"):
            with import_module("gzip").GzipFile("", "wb", compresslevel=6, fileobj=file, mtime=0) as packed:
                packed.writelines(blocks)
        else:
            file.writelines(blocks)
