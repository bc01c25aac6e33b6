"""The container behind saved solutions and checkpoints.

An archive is an uncompressed .npz file with one more member, `header.json`. Its zip comment ends with a SHA-256 of the
whole file, because zip's own checksums leave out the directory and the member names.
"""

import hashlib
import io
import json
import os
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import IO, Any

import numpy as np

from jaxprune.atomic import FilePath, as_path, atomic_write
from jaxprune.errors import InputError
from jaxprune.formats.files import saved_kind
from jaxprune.signals import uninterrupted

_HEADER = "header.json"
_SEAL = b"jaxprune sha256 "
_BLANK = b"0" * 64  # stands in for the digest while the digest is computed
_BLOCK = 1 << 20


def write_archive(
    path: FilePath, kind: str, version: int, header: Mapping[str, Any], arrays: Mapping[str, Any]
) -> None:
    """Replace `path` atomically. `kind` names the content in messages, such as "solution"."""
    text = json.dumps({"kind": kind, "version": version, "header": header}, default=lambda value: value.tolist())
    with atomic_write(path, binary=True) as file:
        stream = _HashingWriter(file)
        # Interrupted as it opens a member, zipfile fails to close and raises an error of its own in place of Ctrl-C.
        with uninterrupted(), zipfile.ZipFile(stream, "w") as archive:
            archive.comment = _SEAL + _BLANK
            archive.writestr(zipfile.ZipInfo(_HEADER), text)
            for name, array in arrays.items():
                with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as member:
                    np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)
        stream.seal()


@contextmanager
def making_sense_of(path: FilePath, kind: str) -> Iterator[None]:
    """Turn whatever goes wrong in building a `kind` from its stored parts into an `InputError`."""
    try:
        yield
    except (AttributeError, IndexError, KeyError, TypeError, ValueError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else error
        raise InputError(f"{path} is not a valid jaxprune {kind}: {cause}") from None


def read_archive(path: FilePath, kind: str, newest_version: int) -> tuple[int, dict[str, Any], dict[str, np.ndarray]]:
    """The version, header and arrays of an archive. A damaged, foreign or newer file raises `InputError`."""
    path = as_path(path)
    try:
        with open(path, "rb") as file:
            _check_seal(file, path, kind)
            with zipfile.ZipFile(file) as archive:
                if any(member.compress_type != zipfile.ZIP_STORED for member in archive.infolist()):
                    raise ValueError("a member is compressed")
                stored = json.loads(archive.read(_HEADER))
                if stored["kind"] != kind:
                    raise InputError(f"{path} holds a {stored['kind']}, not a {kind}")
                if stored["version"] > newest_version:
                    raise InputError(
                        f"{path} is a {kind} of format version {stored['version']}, and this jaxprune reads up to "
                        f"version {newest_version}: upgrade jaxprune"
                    )
                return stored["version"], stored["header"], _read_arrays(archive)
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"cannot read the {kind} {path}: {error.strerror or error}") from None
    except (zipfile.BadZipFile, EOFError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path} is not a valid jaxprune {kind}: {error}") from None


def _check_seal(file: IO[bytes], path: str, kind: str) -> None:
    size = file.seek(0, os.SEEK_END)
    file.seek(max(0, size - len(_SEAL + _BLANK)))
    comment = file.read(len(_SEAL + _BLANK))  # a device may have no end
    if not comment.startswith(_SEAL):
        if saved_kind(path):
            raise InputError(f"the {kind} {path} is damaged: its end is missing or changed")
        raise InputError(f"{path} is not a jaxprune {kind}, or is damaged" + ("" if size else ": the file is empty"))
    file.seek(0)
    digest, length = hashlib.sha256(), size - len(_BLANK)
    for start in range(0, length, _BLOCK):
        digest.update(file.read(min(_BLOCK, length - start)))
    digest.update(_BLANK)
    if comment != _SEAL + digest.hexdigest().encode():
        raise InputError(f"the {kind} {path} is damaged: its checksum does not match")


def _read_arrays(archive: zipfile.ZipFile) -> dict[str, np.ndarray]:
    arrays = {}
    for name in archive.namelist():
        if name != _HEADER:
            with archive.open(name) as member:
                arrays[name.removesuffix(".npy")] = np.lib.format.read_array(member, allow_pickle=False)
    return arrays


class _HashingWriter(io.RawIOBase):
    """Hashes what passes through. It cannot seek, so `zipfile` never goes back to change what was hashed."""

    def __init__(self, file: IO[bytes]) -> None:
        self.file, self.digest, self.tail = file, hashlib.sha256(), b""

    def write(self, data: Any) -> int:
        self.digest.update(data)
        waiting = self.tail + data
        self.file.write(memoryview(waiting)[: -len(_BLANK)])
        self.tail = waiting[-len(_BLANK) :]
        return len(data)

    def seal(self) -> None:
        """Write the digest in place of the blank, which was held back."""
        self.file.write(self.digest.hexdigest().encode())
