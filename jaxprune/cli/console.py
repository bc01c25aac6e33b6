"""Everything that the commands print: results to standard output, all else to standard error."""

import math
import os
import sys
from collections.abc import Iterable
from contextlib import suppress
from contextvars import ContextVar
from typing import Any, TextIO

from jaxprune.errors import JaxpruneError

_ERASE_LINE = "\r\x1b[K"
is_quiet = ContextVar("is_quiet", default=False)


def printable(text: str) -> str:
    """`text` with control characters spelt out, so that a name from a file cannot drive the terminal."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)


def write(text: str, stream: TextIO | None) -> None:
    """Write at once. When the reader has gone away, the command goes on quietly."""
    if stream is None:
        return
    try:
        stream.write(text)
        stream.flush()
    except OSError as error:
        discard(stream.fileno())  # or Python would complain again at exit
        if not isinstance(error, BrokenPipeError):
            raise JaxpruneError(f"cannot write to {stream.name}: {error.strerror}") from None


def discard(descriptor: int) -> None:
    """Send whatever is written to `descriptor` nowhere."""
    with open(os.devnull, "wb") as nowhere:
        os.dup2(nowhere.fileno(), descriptor)


def say(line: str) -> None:
    """One line of the result, unless the command is to be quiet."""
    if not is_quiet.get():
        write(printable(line) + "\n", sys.stdout)


def say_table(rows: Iterable[tuple[str, str]]) -> None:
    """Labelled lines of the result. Rows with no text are left out."""
    filled = [row for row in rows if row[1]]
    width = max(len(label) for label, _ in filled)
    for label, text in filled:
        say(f"  {label:<{width}}  {text}")


def say_json(result: dict[str, Any]) -> None:
    """The result as strict JSON, in which a number that is not finite is null."""
    import json

    write(json.dumps(_plain(result), allow_nan=False) + "\n", sys.stdout)


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def on_terminal() -> bool:
    """Whether standard error can show a line that is redrawn."""
    return sys.stderr is not None and sys.stderr.isatty() and os.environ.get("TERM") != "dumb"


def note(line: str) -> None:
    """One line on standard error. Failing to show it is no reason to stop."""
    with suppress(JaxpruneError):
        write(f"{_ERASE_LINE if on_terminal() else ''}jaxprune: {printable(line)}\n", sys.stderr)


def place(stats: Any) -> str:
    """Where a call ran, from its `Stats`."""
    return f"on {stats.device}, with {'compiled kernels' if stats.backend == 'jax' else 'NumPy'}"


def warn(message: str) -> None:
    note("warning: " + " ".join(message.split("\n")))
