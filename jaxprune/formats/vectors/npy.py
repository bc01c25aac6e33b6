"""NumPy's `.npy` and `.npz`, for arrays of real numbers. Sizes are checked first, and nothing is unpickled."""

import io
import math

import numpy as np

from jaxprune.arrays import Floats
from jaxprune.errors import InputError
from jaxprune.formats import sizes
from jaxprune.model.names import quote

ARRAY_MAGIC = b"\x93NUMPY"
ARCHIVE_MAGIC = (b"PK\x03\x04", b"PK\x05\x06")


def parse_array(data: bytes, numbers_before: int = 0) -> Floats:
    """The array in an `.npy` file. `numbers_before` counts toward the size limit."""
    stream, header = io.BytesIO(data), np.lib.format
    try:
        first_version = header.read_magic(stream) == (1, 0)
        read_header = header.read_array_header_1_0 if first_version else header.read_array_header_2_0
        shape, by_columns, dtype = read_header(stream)
    except Exception:  # NumPy passes on whatever Python's own parser raises
        raise InputError("the header of the array is damaged") from None
    if dtype.kind not in "fiub":
        found = "Python objects, which are never unpickled" if dtype.hasobject else f"entries of type {dtype}"
        raise InputError(f"expected an array of real numbers, but it holds {found}")
    if len(shape) > 3 or any(isinstance(length, bool) or length < 0 for length in shape):
        raise InputError(f"expected an array of 2 axes, or a batch of 3, but it has shape {shape}")
    sizes.check_size(numbers_before + math.prod(max(length, 1) for length in shape), sizes.DATA_NUMBERS, "numbers")
    needed, present = math.prod(shape) * dtype.itemsize, len(data) - stream.tell()
    if needed != present:
        cause = "is cut short" if needed > present else "has more after its array"
        raise InputError(f"the file {cause}: shape {shape} needs {needed:,} bytes, and {present:,} are there")
    array = np.frombuffer(data, dtype, offset=stream.tell()).reshape(shape, order="F" if by_columns else "C")
    with np.errstate(all="ignore"):  # what is not finite is refused later, with its place
        return array.astype(np.float64, order="C")


def parse_archive(data: bytes) -> dict[str, Floats]:
    """The arrays in an `.npz` file, in the order stored."""
    arrays: dict[str, Floats] = {}
    numbers = 0
    for number, (name, content) in enumerate(_members(data)):
        if name in arrays:
            raise InputError(f"the archive holds two arrays named {quote(name)}")
        try:
            arrays[name] = parse_array(content, numbers)
        except InputError as error:
            raise InputError(f"set {number} ({quote(name)}): {error}") from None
        numbers += arrays[name].size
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
    with zipfile.ZipFile(stream, "w") as archive:
        for name, array in arrays.items():
            archive.writestr(zipfile.ZipInfo(f"{name}.npy"), array_bytes(array))
    return stream.getvalue()


def _members(data: bytes) -> list[tuple[str, bytes]]:
    import zipfile
    import zlib

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            members = archive.infolist()
            sizes.check_size(len(members), sizes.SETS, "sets")
            limit = max(len(data), sizes.UNPACKED_BYTES)
            sizes.check_size(sum(member.file_size for member in members), limit, "bytes when unpacked")
            contents = []
            for member in members:
                if not member.filename.endswith(".npy"):
                    found = f"this zip archive or spreadsheet holds {quote(member.filename)}"
                    raise InputError(f"expected NumPy arrays, but {found}; unpack it, or save the sheet as CSV")
                if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                    raise InputError("the archive is compressed in a way that NumPy does not use")
                with archive.open(member) as file:
                    contents.append((member.filename.removesuffix(".npy"), file.read(member.file_size)))
            return contents
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, EOFError, OSError, OverflowError, RuntimeError, ValueError) as error:
        raise InputError(f"the archive is damaged or cut short: {str(error)[:100]}") from None
