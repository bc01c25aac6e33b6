"""Policies that people write by hand, as JSON: a guideline is an object, and a schedule a list."""

import json
from typing import Any

from jaxprune.atomic import FilePath
from jaxprune.errors import InputError
from jaxprune.formats import sizes
from jaxprune.formats.files import at_line, read_bytes, reading
from jaxprune.formats.text import decode
from jaxprune.model.names import first_repeat, quote


def read_json(path: FilePath) -> dict[str, Any] | list[Any]:
    """An object or a list. A key that comes twice is refused, since JSON would keep only the last in silence."""
    with reading(path):
        try:
            found = json.loads(decode(read_bytes(path, sizes.MODEL_BYTES)), object_pairs_hook=_distinct)
        except json.JSONDecodeError as error:
            raise at_line(error.lineno, f"not valid JSON at column {error.colno}: {error.msg}") from None
        except RecursionError:
            raise InputError("the JSON is nested too deeply") from None
        if not isinstance(found, dict | list):
            raise InputError(f"expected a JSON object or list, but found {quote(json.dumps(found))}")
        return found


def _distinct(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if (repeat := first_repeat([key for key, _ in pairs])) is not None:
        raise InputError(f"the key {quote(pairs[repeat][0])} comes twice in one object")
    return dict(pairs)
