"""One stage of a policy as named arrays, for saved solutions and checkpoints."""

from collections.abc import Mapping

import numpy as np

from jaxprune.errors import InputError
from jaxprune.policy.faces import FacePolicy
from jaxprune.policy.vectors import Policy

Arrays = dict[str, np.ndarray]


def prefixed(prefix: str, arrays: Mapping[str, np.ndarray | None]) -> Arrays:
    return {prefix + name: array for name, array in arrays.items() if array is not None}


def under(prefix: str, arrays: Mapping[str, np.ndarray]) -> Arrays:
    """The inverse of `prefixed`."""
    return {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}


def stage_arrays(stage: Policy, prefix: str) -> Arrays:
    """Short vectors stay short: the faces and their blocks are laid end to end."""
    decisions = {"actions": stage.actions, "successors": stage.successors}
    if not isinstance(stage, FacePolicy):
        return prefixed(prefix, {"vectors": stage.vectors, **decisions})
    on_faces = {
        "shapes": np.array([block.shape for block in stage.blocks], np.int64),
        "faces": np.concatenate(stage.faces),
        "blocks": np.concatenate([block.ravel() for block in stage.blocks]),
        "floor": stage.floor,
    }
    return prefixed(prefix, on_faces | decisions)


def stored_stage(arrays: Mapping[str, np.ndarray], prefix: str) -> Policy:
    actions, successors = arrays[f"{prefix}actions"], arrays.get(f"{prefix}successors")
    if f"{prefix}blocks" not in arrays:
        return Policy(arrays[f"{prefix}vectors"], actions, successors)
    shapes, states, values, floor = (arrays[prefix + name] for name in ("shapes", "faces", "blocks", "floor"))
    counts, widths = shapes.T
    fits = (counts.sum(), widths.sum(), (counts * widths).sum()) == (len(actions), len(states), len(values))
    if not fits or shapes.min() < 0 or states.min() < 0 or states.max() >= len(floor):
        raise InputError(f"the faces of {prefix[:-1]} do not fit its vectors")
    if not ((values < np.inf).all() and (floor < np.inf).all()):
        raise InputError(f"the vectors of {prefix[:-1]} hold entries that are no values")
    blocks = list(map(np.reshape, np.split(values, np.cumsum(counts * widths)[:-1]), shapes))
    return FacePolicy(len(floor), np.split(states, np.cumsum(widths)[:-1]), blocks, actions, successors, floor)
