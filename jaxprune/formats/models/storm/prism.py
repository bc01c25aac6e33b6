"""The PRISM language, which stormpy builds for us."""

import json
import re
import subprocess
import sys
import tempfile
from collections.abc import Mapping
from contextlib import suppress
from importlib.util import find_spec
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from jaxprune.errors import InputError
from jaxprune.formats import sizes
from jaxprune.formats.files import at_line, read_bytes
from jaxprune.formats.models.storm.properties import Property, straight_quotes
from jaxprune.model.names import quote

_POLL_SECONDS = 0.1


def built(text: str, prop: Property | None, constants: Any) -> tuple[str, Property | None]:
    """The program as the text of a DRN file, and the property in terms of that file's labels."""
    request = {"constants": _as_constants(constants), "most_states": sizes.STATES}
    request |= {"safe": prop.safe, "goal": prop.goal} if prop else {"safe": "true", "goal": "false"}
    if find_spec("stormpy") is None:
        raise InputError(
            "reading the PRISM language needs stormpy: pip install 'jaxprune[prism]'. "
            "A DRN file that Storm has exported is read without it"
        )
    with tempfile.TemporaryDirectory() as folder:
        source, target, errors = (Path(folder, name) for name in ("model.prism", "model.drn", "errors"))
        source.write_text(re.sub(r"//.*", "", straight_quotes(text)) + "\n", encoding="utf-8")
        request |= {"source": str(source), "target": str(target)}
        if status := _run(json.dumps(request), errors):
            raise _refusal(errors.read_text(errors="replace").replace(str(source), "the file"), status)
        listing = read_bytes(target, sizes.MODEL_BYTES).decode()
    return listing, prop and prop._replace(safe='"jaxprune safe"', goal='"jaxprune goal"')


def _run(request: str, errors: Path) -> int:
    import psutil

    command = [sys.executable, "-P", str(Path(__file__).with_name("builder.py")), request]
    with errors.open("wb") as log:
        child = psutil.Popen(command, stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL, stderr=log)
    with sizes.within_available_memory():
        try:
            while True:
                with suppress(psutil.TimeoutExpired):
                    return int(child.wait(_POLL_SECONDS))
                with suppress(psutil.NoSuchProcess):
                    sizes.reserve(child.memory_info().rss, "Storm to build its states")
        finally:
            if child.poll() is None:
                child.kill()
                child.wait()


def _refusal(message: str, status: int) -> InputError:
    message = re.sub(r"^\w+Exception: ", "", " ".join(message.split()))[:600].removesuffix(" ^")
    if place := re.match(r"Parsing error at (\d+):\d+: (.*)", message):
        return at_line(int(place[1]), f"Storm cannot read the program: {place[2]}")
    return InputError(message or f"Storm ended with status {status} while it built the model")


def _as_constants(constants: Any) -> dict[str, str]:
    """From a dict, or from text such as "N=4,R=1"."""
    if isinstance(constants, str):
        pairs = [[word.strip() for word in part.split("=")] for part in constants.split(",") if part.strip()]
    elif isinstance(constants, Mapping | None):
        pairs = [[str(name), _spelt(value)] for name, value in (constants or {}).items()]
    else:
        raise InputError(f"constants must be a dict such as {{'N': 4}}, but is a {type(constants).__name__}")
    for pair in pairs:
        if len(pair) != 2 or not pair[0].isidentifier() or not re.fullmatch(r"true|false|[-+.0-9eE/]+", pair[1]):
            raise InputError(
                f"a constant is a name and a number, true or false, as in N=4, but found {quote('='.join(pair))}"
            )
    if len(result := dict(pairs)) < len(pairs):
        raise InputError(f"a constant is given twice in {quote(constants)}")
    return result


def _spelt(value: Any) -> str:
    if isinstance(value, bool | np.bool_):
        return str(value).lower()
    return str(int(float(value))) if isinstance(value, Real) and float(value).is_integer() else str(value)
