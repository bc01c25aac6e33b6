"""Our own saved files, for commands that take whichever kind they are given."""

from typing import Any

from jaxprune.atomic import FilePath
from jaxprune.errors import InputError
from jaxprune.formats.files import saved_kind as saved_kind


def read_saved(path: FilePath, mixture: bool = False) -> Any:
    """A `Solution` or a `Controller`, or if the caller can use one, a `Mixture`."""
    from jaxprune.formats.saved.controller import read_controller
    from jaxprune.formats.saved.mixture import read_mixture
    from jaxprune.formats.saved.solution import read_solution
    from jaxprune.policy.mixture import Mixture
    from jaxprune.policy.solution import Solution

    if (kind := saved_kind(path)) == "checkpoint":
        raise InputError(f"{path} is a checkpoint, not a result: resume it with `solve --checkpoint`, and add --save")
    if mixture and kind == "mixture":
        return read_mixture(path, Mixture, Solution)
    return read_controller(path) if kind == "controller" else read_solution(path, Solution)
