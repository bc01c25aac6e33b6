"""The files that several commands read."""

from argparse import Namespace
from typing import TYPE_CHECKING

from jaxprune import formats
from jaxprune.errors import InputError
from jaxprune.formats.files import saved_kind
from jaxprune.formats.models.files import read_for
from jaxprune.model.pomdp import POMDP
from jaxprune.policy.vectors import Policy

if TYPE_CHECKING:
    from jaxprune.solvers.solution import Solution


def read_model(options: Namespace, path: str | None = None) -> POMDP:
    limit = getattr(options, "memory_limit", None)
    return read_for(path or options.model, options.normalize, options.discount, limit, **question(options))


def question(options: Namespace) -> dict[str, str | None]:
    """The options that say what to optimise."""
    return {name: getattr(options, name) for name in ("prop", "constants", "goal", "avoid")}


def read_policy_or_solution(path: str, model: POMDP) -> "Policy | Solution":
    """A policy file of any solver, or a solution saved by `solve --save`."""
    from jaxprune.solvers.solution import load_solution

    if not saved_kind(path):
        return formats.read_policy(path, model=model)
    solution = load_solution(path)
    if solution.model.num_states != model.num_states:
        raise InputError(
            f"{path} holds vectors of {solution.model.num_states} entries, but the model has {model.num_states} states"
        )
    return solution
