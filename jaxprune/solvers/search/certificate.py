"""What a stored search proves, checked again without any search."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxprune.arrays import Floats
from jaxprune.errors import InputError
from jaxprune.policy.faces import FacePolicy
from jaxprune.solvers.search.objectives.objective import Objective, Stages
from jaxprune.solvers.search.stored import check_version, has_begun, require, restore_upper


def bound_everywhere(policy: FacePolicy, ceiling: Floats) -> float:
    """The most that the best vector of `policy` lies below the corners' values `ceiling` [S], at any belief."""
    with np.errstate(invalid="ignore"):  # -inf on both sides is no distance
        off, least = np.nan_to_num(ceiling - policy.floor, posinf=np.inf), math.inf
        for states, block in zip(policy.faces, policy.blocks, strict=True):
            elsewhere = np.delete(off, states).max(initial=0.0) if 2 * len(states) > len(off) else off.max()
            least = min(least, max(elsewhere, np.fmax(ceiling[states] - block, 0.0).max(1).min(initial=math.inf)))
    return float(least)


def recheck_all(objective: Objective, certificate: Mapping[str, Any], stages: Stages) -> tuple[float, float, Floats]:
    """The bounds at the start that `stages` and `certificate` prove, and a proven ceiling [S] on the corners."""
    size = objective.model.num_states
    try:
        check_version(certificate)
        if not has_begun(certificate):
            return *objective.crude_bounds(), np.full(size, objective.best)
        upper = restore_upper(objective, certificate)
        nodes, layout, roots = upper.nodes, upper.layout, upper.roots
        if len(roots):
            same = np.allclose(nodes.beliefs[roots], layout.root_beliefs, 1e-14, 1e-80)
            require(same and (nodes.faces[roots] == layout.root_faces).all(), "its start is not the model's")
        upper.fit()
        low, high, ceiling = objective.recheck(upper, stages, certificate)
    except InputError:
        raise
    except (KeyError, IndexError, TypeError, ValueError) as error:
        raise InputError(f"the proof of the search's bounds is malformed: {error}") from None
    return low, min(high, objective.crude_bounds()[1]), ceiling[:size]
