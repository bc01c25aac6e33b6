"""Our own saved files, for commands that take whichever kind they are given."""

import os
from typing import Any

from jaxprune.atomic import FilePath, as_path
from jaxprune.errors import InputError


def saved_kind(path: FilePath) -> str | None:
    """Such as "solution", or None for a file that is not ours. A damaged file counts as a solution."""
    if not _is_zip(as_path(path)):
        return None
    import json
    import zipfile

    from jaxprune.formats.saved.archive import is_archive

    if not is_archive(path):
        return None
    try:
        with zipfile.ZipFile(path) as archive, archive.open("header.json") as header:
            return str(json.load(header)["kind"])
    except Exception:  # the reader of solutions says what is damaged
        return "solution"


def read_saved(path: FilePath) -> Any:
    """A `Solution` or a `Controller`."""
    from jaxprune.formats.saved.controller import read_controller
    from jaxprune.formats.saved.solution import read_solution
    from jaxprune.policy.solution import Solution

    if (kind := saved_kind(path)) == "checkpoint":
        raise InputError(f"{path} is a checkpoint, not a result: resume it with `solve --checkpoint`, and add --save")
    return read_controller(path) if kind == "controller" else read_solution(path, Solution)


def _is_zip(name: str) -> bool:
    if not (os.path.isfile(name) and os.access(name, os.R_OK)):  # a pipe can be read only once
        return False
    with open(name, "rb") as file:
        return file.read(2) == b"PK"
