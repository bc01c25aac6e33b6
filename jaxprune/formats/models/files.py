"""Reading and writing models, in whichever format the file has."""

from jaxprune.atomic import FilePath
from jaxprune.errors import InputError
from jaxprune.formats import sizes
from jaxprune.formats.files import read_bytes, reading, suffix, warn, write_blocks
from jaxprune.formats.models.pomdp.reader import parse_pomdp
from jaxprune.formats.text import is_xml, plain_text
from jaxprune.model.pomdp import POMDP, as_discount

_NOT_MODELS = (".alpha", ".pg", ".policy", ".npy", ".npz", ".csv", ".tsv")


def read_model(path: FilePath, *, normalize: bool = False, discount: float | None = None) -> POMDP:
    """Read a `.POMDP` or POMDPX file, plain or gzipped. The content decides the format, not the name.

    `normalize` rescales every row of probabilities to sum to 1. `discount` replaces the file's.
    """
    discount = None if discount is None else as_discount(discount)
    with reading(path):
        data = read_bytes(path, sizes.MODEL_BYTES)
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
        warn(path, assumption)
    return model


def write_model(model: POMDP, path: FilePath) -> None:
    """Write a `.POMDP` file that pomdp-solve accepts, gzipped if the name ends in `.gz`."""
    from jaxprune.formats.models.pomdp.writer import pomdp_blocks

    if not isinstance(model, POMDP):
        raise InputError(f"write_model takes a POMDP and then a path, but was given a {type(model).__name__} first")
    if suffix(path) in (*_NOT_MODELS, ".pomdpx", ".xml"):
        raise InputError(f"cannot write {path}: a model is written as .POMDP, not as {suffix(path)}")
    blocks, changes = pomdp_blocks(model)
    write_blocks(path, blocks)
    for change in changes:
        warn(path, change)
