"""NumPy's `.npy` and `.npz`, for arrays of real numbers. Sizes are checked first, and nothing is unpickled."""

import io
import math
from typing import IO

import numpy as np
from numpy.lib import format as npy

from jaxprune.arrays import Floats
from jaxprune.errors import InputError
from jaxprune.formats import sizes
from jaxprune.model.names import quote
from jaxprune.signals import uninterrupted

ARRAY_MAGIC = npy.MAGIC_PREFIX
ARCHIVE_MAGIC = (b"PK\x03\x04", b"PK\x05\x06")


def check_header(file: IO[bytes], numbers_before: int = 0) -> None:
    """NumPy allocates whatever a header asks for, so refuse what is too large, or is not real numbers."""
    try:
        read_header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
        shape, _, dtype = read_header(file)
    except Exception:  # NumPy passes on whatever Python's own parser raises
        raise InputError("the header of the array is damaged") from None
    if dtype.kind not in "fiub":
        found = "Python objects, which are never unpickled" if dtype.hasobject else f"entries of type {dtype}"
        raise InputError(f"expected an array of real numbers, but it holds {found}")
    count = math.prod(max(abs(length), 1) for length in shape)
    sizes.check_size(numbers_before + count, sizes.DATA_NUMBERS, "numbers")
    sizes.reserve(count * (8 if dtype == np.float64 else 8 + dtype.itemsize), f"{count:,} numbers")


def read_array(file: IO[bytes], numbers_before: int = 0) -> Floats:
    """The array in an `.npy` file. `numbers_before` counts toward the size limit."""
    check_header(file, numbers_before)
    file.seek(0)
    try:
        array = npy.read_array(file, allow_pickle=False)
    except (TypeError, ValueError) as error:
        raise InputError(f"the array is damaged or cut short: {str(error)[:100]}") from None
    if file.read(1):
        raise InputError("the file has more after its array")
    with np.errstate(all="ignore"):  # what is not finite is refused later, with its place
        return array.astype(np.float64, order="C", copy=False)


def parse_archive(data: bytes) -> dict[str, Floats]:
    """The arrays in an `.npz` file, in the order stored."""
    import zipfile
    import zlib

    arrays: dict[str, Floats] = {}
    numbers = 0
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            members = archive.infolist()
            sizes.check_size(len(members), sizes.SETS, "sets")
            limit = max(len(data), sizes.UNPACKED_BYTES)
            sizes.check_size(sum(member.file_size for member in members), limit, "bytes when unpacked")
            for member in members:
                name = _array_name(member.filename, arrays)
                if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                    raise InputError("the archive is compressed in a way that NumPy does not use")
                try:
                    with archive.open(member) as file:
                        arrays[name] = read_array(file, numbers)
                except InputError as error:
                    raise InputError(f"set {len(arrays)} ({quote(name)}): {error}") from None
                numbers += arrays[name].size
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, EOFError, OSError, OverflowError, RuntimeError, ValueError) as error:
        raise InputError(f"the archive is damaged or cut short: {str(error)[:100]}") from None
    if not arrays:
        raise InputError("the archive is empty")
    return arrays


def array_bytes(array: Floats) -> bytes:
    """An `.npy` file."""
    stream = io.BytesIO()
    np.save(stream, array, allow_pickle=False)
    return stream.getvalue()


def archive_bytes(arrays: dict[str, Floats]) -> bytes:
    """An `.npz` file. Unlike `np.savez`, this takes any name, such as `file`."""
    import zipfile

    stream = io.BytesIO()
    with uninterrupted(), zipfile.ZipFile(stream, "w") as archive:
        for name, array in arrays.items():
            archive.writestr(zipfile.ZipInfo(f"{name}.npy"), array_bytes(array))
    return stream.getvalue()


def _array_name(member: str, taken: dict[str, Floats]) -> str:
    if not member.endswith(".npy"):
        found = f"this zip archive or spreadsheet holds {quote(member)}"
        raise InputError(f"expected NumPy arrays, but {found}; unpack it, or save the sheet as CSV")
    if (name := member.removesuffix(".npy")) in taken:
        raise InputError(f"the archive holds two arrays named {quote(name)}")
    return name
