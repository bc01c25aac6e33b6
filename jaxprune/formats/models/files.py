"""Reading and writing models, in whichever format the file has."""

import re
from collections.abc import Iterator, Mapping
from itertools import chain
from typing import Any

from jaxprune.atomic import FilePath, check_writable
from jaxprune.errors import InputError
from jaxprune.formats import sizes
from jaxprune.formats.files import (
    UNREADABLE,
    joined,
    opening,
    read_blocks,
    read_bytes,
    reading,
    suffix,
    warn,
    write_blocks,
)
from jaxprune.formats.models.pomdp.reader import FULLY_OBSERVED, parse_pomdp
from jaxprune.formats.text import is_xml, plain_text
from jaxprune.model.pomdp import POMDP, as_discount

MODEL_SUFFIXES = (".pomdp", ".pomdpx", ".mdp", ".drn")  # those that are written
PRISM_SUFFIXES = (".prism", ".nm", ".pm")
_XML_SUFFIXES = (".pomdpx", ".xml")
_DRN_BEGINNING = re.compile(r"(?:\s*+(?://|#).*+)*+\s*+@")
_NOT_MODELS = (".alpha", ".pg", ".policy", ".npy", ".npz", ".csv", ".tsv")


def read_model(
    path: FilePath,
    *,
    normalize: bool = False,
    discount: float | None = None,
    memory_limit: Any = None,
    prop: str | None = None,
    constants: Mapping[str, Any] | str | None = None,
) -> POMDP:
    """Read a `.POMDP`, MDP, POMDPX, DRN or PRISM file, plain or gzipped. The content decides the format, not the name.

    `normalize` rescales every row of probabilities to sum to 1. `discount` replaces the file's. A file that
    would take the process past `memory_limit`, in bytes or as text such as "1G", is refused. With a property `prop`,
    such as 'Pmax=? [F "goal"]', the model's value is that property's. `constants` are those of a PRISM program.
    """
    return read_for(path, normalize, discount, memory_limit, prop=prop, constants=constants)


def read_for(path: FilePath, normalize: bool, discount: float | None, memory_limit: Any, **question: Any) -> POMDP:
    """`read_model` for any of the fields of a `Question`."""
    discount = None if discount is None else as_discount(discount)
    with sizes.within_memory(memory_limit), reading(path):
        try:
            model, assumptions = _parse(path, normalize, discount is not None, question)
        except InputError as error:
            if suffix(path) in _NOT_MODELS:
                raise InputError(f"{error} (a model is needed here, and a {suffix(path)} file is not one)") from None
            raise
    for assumption in assumptions:
        if assumption != FULLY_OBSERVED or suffix(path) != ".mdp":
            warn(path, assumption)
    return model if discount is None else model.with_discount(discount)


def _parse(path: FilePath, normalize: bool, has_discount: bool, fields: dict[str, Any]) -> tuple[POMDP, list[str]]:
    blocks = read_blocks(path, sizes.DATA_BYTES, is_held=False)
    first, text = next(blocks, b""), ""
    if not is_xml(first):  # which alone is streamed
        data = (
            read_bytes(path, sizes.MODEL_BYTES)
            if opening(path, 1)
            else joined(chain([first], blocks), sizes.MODEL_BYTES)
        )
        sizes.reserve(len(data) * (3 if data.isascii() else 8), f"its {len(data) >> 20:,} MB of text")
        text = plain_text(data)
    is_prism = _is_prism(text, suffix(path))
    is_storm = is_prism or _DRN_BEGINNING.match(text)
    question = None
    if is_storm or any(value is not None for value in fields.values()):
        from jaxprune.formats.models.storm.objectives import Question

        question = Question(**fields)
        question.check(is_prism)
        if is_storm:
            return question.of_storm_file(text, is_prism, normalize, has_discount)
        has_discount = True  # a goal or a property needs none
    if text:
        model, assumptions = parse_pomdp(text, normalize, has_discount)
    else:
        from jaxprune.formats.models.pomdpx.reader import parse_pomdpx

        model, assumptions = parse_pomdpx(chain([first], blocks), normalize, has_discount)
    return question.of_model(model) if question else model, assumptions


def _is_prism(text: str, ending: str) -> bool:
    if ending not in PRISM_SUFFIXES and "endmodule" not in text:
        return False
    return bool(re.search(r"(?m)^[^#/\n]*?\b(module|const|formula)\s+\w", text)) and not re.search(
        r"(?im)^\s*states\s*:", text
    )


def write_model(model: POMDP, path: FilePath) -> None:
    """Write a file for SARSOP if the name ends in `.pomdpx` or `.xml`, for Storm if in `.drn`, or else for pomdp-solve.

    `.MDP` leaves out the observations of a fully observed model, and a further `.gz` compresses the file.
    """
    if not isinstance(model, POMDP):
        raise InputError(f"write_model takes a POMDP and then a path, but was given a {type(model).__name__} first")
    if suffix(path) in (*_NOT_MODELS, *PRISM_SUFFIXES):
        raise InputError(f"cannot write {path}: a model is written as .POMDP, .pomdpx or .drn, not as {suffix(path)}")
    check_writable(path)
    if suffix(path) == ".drn":
        from jaxprune.formats.models.storm.writer import drn_blocks

        with reading(path):
            blocks, changes = drn_blocks(model)
    elif suffix(path) in _XML_SUFFIXES:
        from jaxprune.formats.models.pomdpx.writer import pomdpx_blocks

        blocks, changes = pomdpx_blocks(model)
    else:
        from jaxprune.formats.models.pomdp.writer import pomdp_blocks

        as_mdp = suffix(path) == ".mdp" and len(model.visible_names) == model.num_states
        blocks, changes = pomdp_blocks(model, as_mdp)
    write_blocks(path, _checked_for_reading(model, path, blocks))
    for change in changes:
        warn(path, change)


def _checked_for_reading(model: POMDP, path: FilePath, blocks: Iterator[bytes]) -> Iterator[bytes]:
    """The same `blocks`, after a warning if our own reader would refuse them. Nothing has been written by then."""
    held, size = [], 0
    try:
        sizes.check_size(model.num_states, sizes.STATES, "states")
        sizes.check_size(model.num_actions, sizes.ACTIONS, "actions")
        sizes.check_size(model.num_observations, sizes.OBSERVATIONS, "observations")
        is_streamed = suffix(path) in _XML_SUFFIXES
        most_seen = sizes.TABLE_CELLS if is_streamed else sizes.OBSERVATION_CELLS
        for kind, matrices, limit in [
            ("transition", model.transitions, sizes.TABLE_CELLS),
            ("observation", model.likelihoods, most_seen),
        ]:
            sizes.check_size(sum(len(matrix.values) for matrix in matrices), limit, f"non-zero {kind} probabilities")
        for block in blocks:
            held.append(block)
            if (size := size + len(block)) > sizes.MODEL_BYTES:
                if not is_streamed:
                    raise InputError(f"too large: over {sizes.MODEL_BYTES >> 20} MiB. A .pomdpx file may be larger")
                warn(
                    path,
                    f"writing a large file, of over {sizes.MODEL_BYTES >> 20} MiB, because every cell is written out",
                )
                break
    except InputError as error:
        warn(path, f"{UNREADABLE} {error}")
    return chain(held, blocks)
