"""Reading and writing models, in whichever format the file has."""

from typing import Any

from jaxprune.atomic import FilePath
from jaxprune.errors import InputError
from jaxprune.formats import sizes
from jaxprune.formats.files import read_bytes, reading, suffix, warn, write_blocks
from jaxprune.formats.models.pomdp.reader import FULLY_OBSERVED, parse_pomdp
from jaxprune.formats.text import is_xml, plain_text
from jaxprune.model.pomdp import POMDP, as_discount

_NOT_MODELS = (".alpha", ".pg", ".policy", ".npy", ".npz", ".csv", ".tsv")


def read_model(
    path: FilePath, *, normalize: bool = False, discount: float | None = None, memory_limit: Any = None
) -> POMDP:
    """Read a `.POMDP`, MDP or POMDPX file, plain or gzipped. The content decides the format, not the name.

    `normalize` rescales every row of probabilities to sum to 1. `discount` replaces the file's. A file that
    would take the process past `memory_limit`, in bytes or as text such as "1G", is refused.
    """
    discount = None if discount is None else as_discount(discount)
    with sizes.within_memory(memory_limit), reading(path):
        data = read_bytes(path, sizes.MODEL_BYTES)
        sizes.reserve(len(data) * (3 if data.isascii() else 8), f"its {len(data) >> 20:,} MB of text")
        try:
            if is_xml(data):
                from jaxprune.formats.models.pomdpx.reader import parse_pomdpx

                model, assumptions = parse_pomdpx(data, normalize, discount)
            else:
                model, assumptions = parse_pomdp(plain_text(data), normalize, discount)
        except InputError as error:
            if suffix(path) in _NOT_MODELS:
                raise InputError(f"{error} (a model is needed here, and a {suffix(path)} file is not one)") from None
            raise
    for assumption in assumptions:
        if assumption != FULLY_OBSERVED or suffix(path) != ".mdp":
            warn(path, assumption)
    return model


def write_model(model: POMDP, path: FilePath) -> None:
    """Write a file that SARSOP accepts if the name ends in `.pomdpx` or `.xml`, and otherwise one for pomdp-solve.

    `.MDP` leaves out the observations of a fully observed model, and a further `.gz` compresses the file.
    """
    if not isinstance(model, POMDP):
        raise InputError(f"write_model takes a POMDP and then a path, but was given a {type(model).__name__} first")
    if suffix(path) in _NOT_MODELS:
        raise InputError(f"cannot write {path}: a model is written as .POMDP or .pomdpx, not as {suffix(path)}")
    if suffix(path) in (".pomdpx", ".xml"):
        from jaxprune.formats.models.pomdpx.writer import pomdpx_blocks

        blocks, changes = pomdpx_blocks(model)
    else:
        from jaxprune.formats.models.pomdp.writer import pomdp_blocks

        as_mdp = suffix(path) == ".mdp" and len(model.visible_names) == model.num_states
        blocks, changes = pomdp_blocks(model, as_mdp)
    write_blocks(path, blocks)
    for change in changes:
        warn(path, change)
