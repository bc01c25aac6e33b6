"""Checks on where a command will write, made before the work begins."""

import os
from collections.abc import Iterable

from jaxprune.atomic import check_writable
from jaxprune.errors import InputError
from jaxprune.formats.policies.files import companions

# What the user called a file, such as "--report" or "the model", and its path. None is an option that was not given.
Named = tuple[str, str | None]


def check_destinations(outputs: Iterable[Named], inputs: Iterable[Named]) -> None:
    """Each output must be writable, and be neither an input, nor a file that is read with one, nor another output."""
    read = [(label, path) for label, path in inputs if path is not None]
    taken = {_identity(other): f"read with {path}" for _, path in read for other in companions(path)}
    taken |= {_identity(path): label for label, path in read}
    for label, path in outputs:
        if path is None:
            continue
        identity = _identity(path)
        if identity in taken:
            raise InputError(f"{label} would overwrite {path}, which is also {taken[identity]}: choose another name")
        check_writable(path)
        taken[identity] = f"the file of {label}"
        if label == "--report":
            from jaxprune.report import require_matplotlib

            require_matplotlib()


def _identity(path: str) -> tuple[int, int] | str:
    """The same for all names of one file, whether it exists yet or not."""
    try:
        found = os.stat(path)
    except OSError:
        return os.path.normcase(os.path.realpath(path))
    return found.st_dev, found.st_ino
