"""Reading and writing sets of vectors, in whichever format the file has."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxprune.arrays import Floats, as_floats
from jaxprune.atomic import FilePath
from jaxprune.errors import InputError
from jaxprune.formats import sizes
from jaxprune.formats.files import read_bytes, reading, suffix, write_blocks
from jaxprune.formats.policies.alpha import alpha_blocks, parse_alpha
from jaxprune.formats.policies.files import read_policy
from jaxprune.formats.text import is_xml, plain_text
from jaxprune.formats.vectors import npy
from jaxprune.model.names import as_names, quote

_SEPARATORS = {".csv": ",", ".tsv": "\t", ".txt": " ", ".dat": " "}
VECTOR_SUFFIXES = (".npy", ".npz", *_SEPARATORS)

_ONE_SET = "vectors"  # the name of a set that its file does not name


@dataclass(frozen=True, eq=False)
class VectorSets:
    """The sets [N, S] in one file. `is_batch` tells a 3-D array, or an archive of several arrays, from a lone set."""

    sets: list[Floats]
    names: list[str]
    is_batch: bool


def read_vectors(path: FilePath) -> Floats:
    """Read one set [N, S] from `.npy`, a one-array `.npz`, a text table, `.alpha` or `.policy`."""
    found = read_vector_sets(path)
    if len(found.sets) != 1:
        raise InputError(f"{path}: expected one set of vectors, but the file holds a batch of {len(found.sets)}")
    return found.sets[0]


def read_vector_sets(path: FilePath) -> VectorSets:
    """Read a batch from a 3-D `.npy` or from an `.npz` of several arrays, or else one set as `read_vectors` does."""
    if suffix(path) in (".pg", ".policy"):
        return VectorSets([read_policy(path).vectors], [_ONE_SET], False)
    with reading(path):
        data = read_bytes(path, sizes.DATA_BYTES)
        if data.startswith(npy.ARRAY_MAGIC):
            return _as_sets({_ONE_SET: npy.parse_array(data)})
        if data.startswith(npy.ARCHIVE_MAGIC):
            return _as_sets(npy.parse_archive(data))
        if suffix(path) in (".npy", ".npz") and data:
            raise InputError(f"the file does not begin as a NumPy {suffix(path)} file does; pickles are never read")
        if suffix(path) in (".pomdp", ".pomdpx"):
            raise InputError(f"expected vectors, but a {suffix(path)} file holds a model")
        if is_xml(data):
            from jaxprune.formats.policies.sarsop import parse_sarsop

            vectors = parse_sarsop(data, None)[1]
        elif suffix(path) == ".alpha":
            vectors = parse_alpha(plain_text(data))[1]
        else:
            from jaxprune.formats.vectors.table import parse_table

            vectors = parse_table(plain_text(data))
    return VectorSets([vectors], [_ONE_SET], False)


def write_vectors(vectors: Any, path: FilePath) -> None:
    """Write a set [N, S] by the suffix of `path`: `.npy`, `.npz`, `.alpha` (all with action 0), or a text table."""
    vectors, kind = as_floats(vectors, "vectors", "row column"), suffix(path)
    if kind in (".pomdp", ".pomdpx", ".pg", ".policy", ".xml", ".json", ".xls", ".xlsx"):
        raise InputError(f"cannot write vectors as {path}: use one of .alpha, {', '.join(VECTOR_SUFFIXES)}")
    if kind == ".npy":
        write_blocks(path, [npy.array_bytes(vectors)])
    elif kind == ".npz":
        write_vector_sets([vectors], [_ONE_SET], path)
    elif kind == ".alpha":
        write_blocks(path, alpha_blocks(np.zeros(len(vectors), np.int64), vectors))
    else:
        separator = _SEPARATORS.get(kind, " ")
        write_blocks(path, (f"{separator.join(map(repr, row.tolist()))}\n".encode() for row in vectors))


def write_vector_sets(sets: Sequence[Any], names: Sequence[str] | None, path: FilePath) -> None:
    """Write sets [N, S] of any sizes to an `.npz`, under their names or else their numbers."""
    if suffix(path) != ".npz":
        raise InputError(f"cannot write {path}: a batch of sets is written as .npz")
    arrays = [as_floats(vectors, f"set {number}", "row column") for number, vectors in enumerate(sets)]
    write_blocks(path, [npy.archive_bytes(dict(zip(as_names(names, len(arrays), "set"), arrays, strict=True)))])


def _as_sets(arrays: dict[str, Floats]) -> VectorSets:
    if len(arrays) > 1:
        sets = [_as_set(array, f"set {number} ({quote(name)})") for number, (name, array) in enumerate(arrays.items())]
        return VectorSets(sets, list(arrays), True)
    [(name, array)] = arrays.items()
    if array.ndim != 3:
        return VectorSets([_as_set(array, "the array")], [name], False)
    if not array.size:
        raise InputError(f"the batch is empty: it has shape {array.shape}")
    sizes.check_size(len(array), sizes.SETS, "sets")
    sets = [_as_set(vectors, f"set {number}") for number, vectors in enumerate(array)]
    return VectorSets(sets, [str(number) for number in range(len(sets))], True)


def _as_set(array: Floats, name: str) -> Floats:
    if array.ndim == 1:
        count = len(array)
        raise InputError(f"{name} has shape ({count},): save one vector as (1, {count}), or one column as ({count}, 1)")
    if array.ndim == 2 and not array.shape[1]:
        raise InputError(f"{name} has no columns")
    return as_floats(array, name, "row column")
