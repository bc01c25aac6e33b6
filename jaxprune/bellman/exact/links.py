"""A model's branches, cut down to the faces that they join. Axis letters: F faces, A actions, Z observations."""

from collections.abc import Sequence

import numpy as np

from jaxprune.arrays import Ints
from jaxprune.bellman.dynamics import Branch, Dynamics
from jaxprune.model.faces import face_successors, reachable_faces, with_all_actions
from jaxprune.runtime.context import Context
from jaxprune.runtime.limits import Limits


class FaceLinks:
    def __init__(self, dynamics: Dynamics, states: tuple[Ints, ...], successors: np.ndarray, limits: Limits) -> None:
        self.dynamics, self._limits = dynamics, limits
        self.states = states  # of each face
        self.successors = successors  # [F, A, Z] the face that follows, or -1
        self.is_whole = len(states) == 1 and len(states[0]) == dynamics.model.num_states
        self.actions = [np.flatnonzero(dynamics.model.allowed[:, own].any(1)).tolist() for own in states]
        self.steps = 1 + np.maximum(0, 2 * (successors >= 0).sum(2) - 1).sum(1)  # [F] prunes in a backup, at most
        self._branches: dict[tuple[int, int], list[Branch]] = {}

    def branches(self, face: int, action: int) -> list[Branch]:
        """Their sources number the states of `face`, and their targets those of the face that follows."""
        if self.is_whole:
            return self.dynamics.branches[action]
        if (face, action) not in self._branches:
            self._limits.check()
            following = self.successors[face, action].tolist()
            self._branches[face, action] = [
                branch.between(self.states[face], self.states[following[branch.observation]])
                for branch in self.dynamics.branches[action]
                if following[branch.observation] >= 0
            ]
        return self._branches[face, action]


def whole_simplex(dynamics: Dynamics, limits: Limits) -> FaceLinks:
    model = dynamics.model
    successors = np.full((1, model.num_actions, model.num_observations), -1, np.int32)
    for action, observations in enumerate(model.possible_observations):
        successors[0, action, observations] = 0
    return FaceLinks(dynamics, (np.arange(model.num_states),), successors, limits)


def linked_faces(dynamics: Sequence[Dynamics], context: Context, states: Sequence[Ints] = ()) -> list[FaceLinks]:
    """Faces that are closed under all of `dynamics`, with the links of each. The first has the start belief.

    If the `states` of the faces are given and are not closed, that is a ValueError.
    """
    models = [each.model for each in dynamics]
    merged = with_all_actions(models)
    faces = list(states) or reachable_faces(merged, context.advance)
    parts = np.split(face_successors(merged, faces, context.advance), len(models), axis=1)
    return [FaceLinks(each, tuple(faces), part, context.limits) for each, part in zip(dynamics, parts, strict=True)]
