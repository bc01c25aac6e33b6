"""Exact POMDP solving and vector pruning, with a proof for every dropped vector."""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

# Names load on first use, so that `jaxprune --help` and small jobs start quickly.
_PUBLIC = {
    "errors": ["InputError", "JaxpruneError", "JaxpruneWarning"],
    "formats": ["read_model", "write_model", "read_policy", "write_policy", "read_vectors"],
    "policy.running.agent": ["Agent"],
    "solvers.bpi.controller": ["Controller", "bounded_policy_iteration", "load_controller"],
    "solvers.solve": ["solve"],
    "model.pomdp": ["POMDP"],
    "policy.vectors": ["Policy"],
    "policy.records": ["Bounds", "Iteration", "Progress"],
    "policy.running.simulation": ["Simulation", "Trajectories", "simulate"],
    "solvers.solution": ["Solution", "load_solution"],
    "solvers.verification": ["Verification", "verify"],
    "pruning.api": ["cross_sum", "dominance", "prune", "prune_many"],
    "pruning.results": ["CrossSumResult", "DominanceResult", "PruneResult"],
    "runtime.stats": ["Stats"],
}
_SUBMODULES = ["models", "report"]
_HOME = {name: module for module, names in _PUBLIC.items() for name in names}

__all__ = sorted([*_HOME, *_SUBMODULES])


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return import_module(f"{__name__}.{name}")
    if name in _HOME:
        return getattr(import_module(f"{__name__}.{_HOME[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
