"""Reading and writing sets of vectors, in whichever format the file has."""

import io
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxprune.arrays import Floats, Ints, as_floats, as_reals, refuse_entries
from jaxprune.atomic import FilePath
from jaxprune.errors import InputError
from jaxprune.formats import sizes
from jaxprune.formats.files import read_bytes, reading, suffix, warn, warn_if_unreadable, write_blocks
from jaxprune.formats.numbers import check_number_count
from jaxprune.formats.policies.alpha import ALPHA_BYTES, alpha_blocks
from jaxprune.formats.policies.files import Nodes, companions, parse_nodes, read_policy, write_policy
from jaxprune.formats.policies.zmdp import is_zmdp
from jaxprune.formats.saved.contents import read_saved, saved_kind
from jaxprune.formats.text import decode, is_xml, reserve_for_text
from jaxprune.formats.vectors import npy
from jaxprune.formats.vectors.labels import Labels, action_labels, in_state_order
from jaxprune.model.beliefs import block_length
from jaxprune.model.labels import is_numbered
from jaxprune.model.names import as_names, quote
from jaxprune.model.pomdp import POMDP

if TYPE_CHECKING:
    from jaxprune.formats.policies.sarsop import ObsValues

_FLATTENED = (
    "written without its {} obsValues: each vector now covers all the states, and has a value that loses on those "
    "of the other obsValues. SARSOP refuses that for a model with fully observed variables"
)
_SEPARATORS = {".csv": ",", ".tsv": "\t", ".txt": " ", ".dat": " ", "": " "}  # a pipe has no suffix
VECTOR_SUFFIXES = (".npy", ".npz", *filter(None, _SEPARATORS))

_ONE_SET = "vectors"  # the name of a set that its file does not name


@dataclass(frozen=True, eq=False)
class VectorSets:
    """The sets [N, S] in one file. `is_batch` tells a 3-D array, or an archive of several arrays, from a lone set."""

    sets: list[Floats]
    names: list[str] = field(default_factory=lambda: [_ONE_SET])
    is_batch: bool = False
    labels: Labels = field(default_factory=Labels)  # of a table
    actions: Ints | list[str] | None = None  # [N] of a policy
    obs_values: "ObsValues | None" = None  # of SARSOP's, whose vectors then hold only the states of their own
    unwritten: str = ""  # what else its files say, in words

    def of_rows(self, indices: Sequence[Ints]) -> "VectorSets":
        """Some rows of each set, with their labels and actions."""
        sets, rows = [vectors[kept] for vectors, kept in zip(self.sets, indices, strict=True)], indices[0].tolist()
        actions = self.actions
        if actions is not None:
            actions = [actions[row] for row in rows] if isinstance(actions, list) else actions[rows]
        obs_values = self.obs_values and self.obs_values._replace(of_vectors=self.obs_values.of_vectors[rows])
        return replace(self, sets=sets, labels=self.labels.of_rows(rows), actions=actions, obs_values=obs_values)

    def rivals(self) -> list[Ints]:
        """The rows of a lone set, in groups whose vectors compete with each other."""
        if self.obs_values is None:
            return [np.arange(len(self.sets[0]))]
        order = np.argsort(values := self.obs_values.of_vectors, kind="stable")
        return np.split(order, np.flatnonzero(np.diff(values[order])) + 1)

    def flattened(self) -> "VectorSets":
        """With vectors over all the states."""
        if self.obs_values is None:
            return self
        sizes.check_size(self.sets[0].size * self.obs_values.total, sizes.DATA_NUMBERS, "numbers in full vectors", 8)
        return replace(
            self, sets=[self.obs_values.policy(self.sets[0], np.asarray(self.actions)).vectors], obs_values=None
        )


def read_vectors(path: FilePath, *, model: POMDP | None = None) -> Floats:
    """Read one set [N, S] from `.npy`, a one-array `.npz`, a text table, or a policy file.

    With `model` the vectors must fit it, a table's header is matched to the names of its states, and -inf is allowed.
    """
    found = read_vector_sets(path, model=model)
    if len(found.sets) != 1:
        raise InputError(f"{path}: expected one set of vectors, but the file holds a batch of {len(found.sets)}")
    return found.sets[0]


def read_vector_sets(path: FilePath, *, model: POMDP | None = None) -> VectorSets:
    """Read a batch from a 3-D `.npy` or from an `.npz` of several arrays, or else one set as `read_vectors` does."""
    found = read_as_stored(path, model)
    with reading(path):
        return found.flattened()


def read_as_stored(path: FilePath, model: POMDP | None = None) -> VectorSets:
    """As `read_vector_sets`, but SARSOP's vectors stay short."""
    held = read_saved(path) if saved_kind(path) else read_policy(path, model=model) if suffix(path) == ".pg" else None
    with reading(path):
        actions = getattr(held, "actions", None)  # a controller mixes its actions
        found, assumptions = (VectorSets([held.vectors], actions=actions), []) if held else _read(path, model)
        if model and not found.obs_values:
            matched = [in_state_order(vectors, found.labels, model.state_names) for vectors in found.sets]
            found = replace(found, sets=[vectors for vectors, _ in matched], labels=matched[0][1])
    for assumption in assumptions:
        warn(path, assumption)
    return replace(found, unwritten="the policy graph, which only a .pg file holds") if companions(path) else found


def write_vectors(vectors: Any, path: FilePath) -> None:
    """Write a set [N, S] by the suffix of `path`: `.npy`, `.npz`, `.alpha` (all with action 0), or a text table."""
    vectors = as_floats(vectors, "vectors", "row column")
    has_actions = suffix(path) in (".alpha", ".policy")
    write_sets(VectorSets([vectors], actions=np.zeros(len(vectors), np.int64) if has_actions else None), path)


def check_format(given: VectorSets, path: FilePath, keep_labels: bool = False) -> None:
    """Refuse a file name whose format cannot hold `given`."""
    if given.is_batch and len(given.sets) > 1 and suffix(path) != ".npz":
        raise InputError(f"cannot write {path}: the input is a batch of sets, and a batch is written as .npz")
    known = [*VECTOR_SUFFIXES, ".alpha", *([".policy"] if isinstance(given.actions, np.ndarray) else [])]
    if suffix(path) not in ["", *known]:
        hint = "; .policy needs the model (--model), to number the actions" * isinstance(given.actions, list)
        raise InputError(f"cannot write {path}: these vectors can be written as {', '.join(known)}{hint}")
    if keep_labels and given.labels.description and suffix(path) not in _SEPARATORS:
        raise InputError(f"cannot write {path} with --keep-labels: only a table, such as .csv, can hold the names")


def write_sets(given: VectorSets, path: FilePath, keep_labels: bool = False, model: POMDP | None = None) -> None:
    """Write in the format of the suffix. A `model` decides SARSOP's obsValues, which otherwise stay as they are."""
    check_format(given, path, keep_labels)
    kind, actions, obs_values = suffix(path), given.actions, given.obs_values
    values = obs_values.total if obs_values else 1
    written = (
        1
        if kind != ".policy"
        else model.num_states // block_length(model.visible, model.num_states)
        if model
        else values
    )
    if kind == ".policy" and obs_values and written == values:
        write_blocks(path, obs_values.blocks(given.sets[0], np.asarray(actions)))
    elif kind in (".alpha", ".policy") and isinstance(actions, np.ndarray):
        write_policy(Nodes(actions, given.sets[0], obs_values).policy(), path, model=model)
    else:
        with reading(path):
            given = given.flattened()
        _write_rows(given, path, keep_labels)
    keeps_labels = keep_labels and kind in _SEPARATORS
    lost = given.labels.description if actions is None else "the actions" * (kind not in (".alpha", ".policy"))
    if lost and not keeps_labels:
        where = "" if kind in _SEPARATORS else " in a table, such as .csv"
        warn(path, f"written without {lost}; --keep-labels keeps them{where}")
    if values > 1 == written:
        warn(path, _FLATTENED.format(values))
    if given.unwritten:
        warn(path, f"written without {given.unwritten}")


def _write_rows(given: VectorSets, path: FilePath, keep_labels: bool) -> None:
    kind, vectors, actions = suffix(path), given.sets[0], given.actions
    each = ALPHA_BYTES if kind == ".alpha" else 4 if kind in _SEPARATORS else 8
    warn_if_unreadable(path, sum(rows.size for rows in given.sets), each)
    if kind == ".npz":
        write_vector_sets(given.sets, given.names, path)
    elif kind == ".npy":
        write_blocks(path, [npy.array_bytes(vectors)])
    elif kind == ".alpha":
        write_blocks(path, alpha_blocks([0] * len(vectors) if actions is None else actions, [vectors]))
        if actions is None:
            warn(path, "the input has no actions, so every vector was given action 0")
    else:
        from jaxprune.formats.vectors.writer import table_blocks

        labels = given.labels if actions is None else action_labels(actions, vectors.shape[1])
        write_blocks(path, table_blocks(vectors, labels if keep_labels else Labels(), _SEPARATORS[kind]))


def write_vector_sets(sets: Sequence[Any], names: Sequence[str] | None, path: FilePath) -> None:
    """Write sets [N, S] of any sizes to an `.npz`, under their names or else their numbers."""
    if suffix(path) != ".npz":
        raise InputError(f"cannot write {path}: a batch of sets is written as .npz")
    arrays = [as_reals(vectors, f"set {number}", "row column") for number, vectors in enumerate(sets)]
    write_blocks(path, [npy.archive_bytes(dict(zip(as_names(names, len(arrays), "set"), arrays, strict=True)))])


def _read(path: FilePath, model: POMDP | None) -> tuple[VectorSets, list[str]]:
    """The sets, and what was assumed in reading them."""
    data, kind = read_bytes(path, sizes.DATA_BYTES, _screen), suffix(path)
    if data.startswith(npy.ARRAY_MAGIC):
        return _as_sets({_ONE_SET: npy.read_array(io.BytesIO(data))}, model is not None), []
    if data.startswith(npy.ARCHIVE_MAGIC):
        return _as_sets(npy.parse_archive(data), model is not None), []
    if kind in (".npy", ".npz") and data:
        raise InputError(f"the file does not begin as a NumPy {kind} file does; pickles are never read")
    if kind in (".pomdp", ".pomdpx"):
        raise InputError(f"expected vectors, but a {kind} file holds a model")
    reserve_for_text(data)
    if kind in (".alpha", ".policy") or is_xml(data) or is_zmdp(text := decode(data)):
        nodes = parse_nodes(data, model)
        lost = "ZMDP's lists of states: elsewhere a plane has a value that always loses" * nodes.is_zmdp
        return VectorSets([nodes.vectors], actions=nodes.actions, obs_values=nodes.obs_values, unwritten=lost), []
    from jaxprune.formats.vectors.table import parse_table

    states = () if model is None or is_numbered(model.state_names) else frozenset(model.state_names)
    vectors, labels, assumptions = parse_table(text, states, forbidden=model is not None)
    return VectorSets([vectors], labels=labels), assumptions


def _screen(blocks: Iterator[bytes]) -> None:
    first = next(blocks, b"")
    if first.startswith(npy.ARRAY_MAGIC):
        npy.check_header(io.BytesIO(first))
    elif not first.startswith(npy.ARCHIVE_MAGIC):
        check_number_count(chain([first], blocks))


def _as_sets(arrays: dict[str, Floats], forbidden: bool) -> VectorSets:
    if len(arrays) > 1:
        titles = [f"set {number} ({quote(name)})" for number, name in enumerate(arrays)]
        sets = [_as_set(array, title, forbidden) for array, title in zip(arrays.values(), titles, strict=True)]
        return VectorSets(sets, list(arrays), True)
    [(name, array)] = arrays.items()
    if array.ndim != 3:
        return VectorSets([_as_set(array, "the array", forbidden)], [name], False)
    if not array.size:
        raise InputError(f"the batch is empty: it has shape {array.shape}")
    sizes.check_size(len(array), sizes.SETS, "sets")
    sets = [_as_set(vectors, f"set {number}", forbidden) for number, vectors in enumerate(array)]
    return VectorSets(sets, [str(number) for number in range(len(sets))], True)


def _as_set(array: Floats, name: str, forbidden: bool) -> Floats:
    if array.ndim == 1:
        count = len(array)
        raise InputError(f"{name} has shape ({count},): save one vector as (1, {count}), or one column as ({count}, 1)")
    if array.ndim == 2 and not array.shape[1]:
        raise InputError(f"{name} has no columns")
    array = as_reals(array, name, "row column")
    allowed = array < np.inf if forbidden else np.isfinite(array)
    refuse_entries(array, ~allowed, f"{name} must be finite", "row column")
    return array
