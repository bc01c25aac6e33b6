"""Exact POMDP solving and vector pruning, with a proof for every dropped vector."""

import os
import re
from importlib import import_module
from typing import Any

__version__ = "0.3.0"

# Names load on first use, so that `jaxprune --help` and small jobs start quickly. The stub says where each one is.
with open(os.path.join(__path__[0], "__init__.pyi"), encoding="utf-8") as _stub:
    _imports = re.findall(r"^from (\S+) import (\([^)]*|.*)", _stub.read(), re.MULTILINE)
_HOME = {name: module for module, names in _imports for name in re.findall(r" as (\w+)", names)}

__all__ = sorted(_HOME)


def __getattr__(name: str) -> Any:
    if _HOME.get(name) == __name__:
        return import_module(f"{__name__}.{name}")
    if name in _HOME:
        return getattr(import_module(_HOME[name]), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
