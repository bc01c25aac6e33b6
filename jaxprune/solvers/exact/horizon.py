"""What the stages of a horizon prove. Axis letters: S states, A actions."""

from copy import copy

import numpy as np

from jaxprune.arrays import Floats, Ints
from jaxprune.bellman.dynamics import Dynamics
from jaxprune.model.scale import default_tolerance
from jaxprune.policy.faces import FacePolicy
from jaxprune.policy.vectors import Policy
from jaxprune.pruning.penalties.values import values_at


class HorizonError:
    """How far a stage can lie below the optimum: by what pruning lost, and by no more than seeing the state gains."""

    def __init__(self, terminal: Floats, first: Dynamics) -> None:
        """`terminal` [L, S] are where the backups start. `first` has the start belief."""
        self.on_faces = 0.0
        self._start, self._negligible = first.model.start[None], default_tolerance(first.model)
        self._known: tuple[Floats, tuple[Dynamics, ...]] = terminal.max(0), ()  # a ceiling, and the steps since

    def after(self, dynamics: Dynamics, loss: float) -> "HorizonError":
        """With one more backup."""
        later = copy(self)
        later.on_faces = dynamics.contraction * self.on_faces + loss
        later._known = self._known[0], (*self._known[1], dynamics)
        return later

    @property
    def ceiling(self) -> Floats:
        """[S] the optimum if the state were seen. An exact solve never needs it, so it is brought up to date late."""
        values, steps = self._known
        for dynamics in steps:
            values = repeated(dynamics, values).max(0) + 2 * dynamics.rounding(values[None])
        self._known = values, ()
        return values

    def upper_bound(self, value: float) -> float:
        """On the optimum at the start, where the stage has that `value`."""
        if self.on_faces <= self._negligible:
            return value + self.on_faces
        seeing = float(values_at(self._start, self.ceiling[None])[0, 0])
        return min(seeing, value + self.on_faces) if self.on_faces < np.inf else seeing

    def everywhere(self, stage: Policy) -> float:
        faces, blocks = faces_and_blocks(stage)
        least = self.on_faces if any(len(states) == self._start.size for states in faces) else np.inf
        if least <= self._negligible:
            return least
        off_face = _room(self.ceiling, stage.floor if isinstance(stage, FacePolicy) else self.ceiling)
        for states, block in zip(faces, blocks, strict=True):
            inside = _room(self.ceiling[states], block).max(1).min()
            least = min(least, max(inside, np.delete(off_face, states).max(initial=0.0)))
        return max(float(least), min(self.on_faces, self._negligible))


def faces_and_blocks(stage: Policy) -> tuple[tuple[Ints, ...], tuple[Floats, ...]]:
    if isinstance(stage, FacePolicy):
        return stage.faces, stage.blocks
    return (np.arange(stage.vectors.shape[1]),), (stage.vectors,)


def same_faces(faces: tuple[Ints, ...], others: tuple[Ints, ...]) -> bool:
    return len(faces) == len(others) and all(map(np.array_equal, faces, others))


def repeated(dynamics: Dynamics, values: Floats) -> Floats:
    """The value [A, S] of each action, when `values` [S] follow every observation."""
    model = dynamics.model
    same = np.zeros((model.num_actions, model.num_observations), np.int64)
    return dynamics.follow(np.arange(model.num_actions), same, values[None])


def _room(ceiling: Floats, values: Floats) -> Floats:
    return np.subtract(ceiling, values, out=np.zeros(values.shape), where=np.isfinite(ceiling))
