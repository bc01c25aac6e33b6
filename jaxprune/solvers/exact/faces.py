"""Value iteration to a horizon, on the faces of the simplex that the start belief can reach.

Axis letters: S states, A actions.
"""

from functools import cached_property

import numpy as np

from jaxprune.arrays import Floats
from jaxprune.bellman.dynamics import Dynamics
from jaxprune.bellman.exact.backup import Unfinished
from jaxprune.bellman.exact.links import FaceLinks, linked_faces
from jaxprune.errors import InputError
from jaxprune.policy.faces import FacePolicy
from jaxprune.solvers.exact.run import Run
from jaxprune.solvers.exact.value_iteration import ValueIteration


class FaceIteration(ValueIteration):
    """What pruning loses bounds the error on the faces. Off them, only the fully observed values do."""

    solved_by = "faces"
    _known: tuple[int, float, Floats] | None = None  # a number of backups, and the bounds after it

    @cached_property
    def links(self) -> list[FaceLinks]:
        with self.context.tally.timing("faces"):
            links = linked_faces(self.all_dynamics, self.context)
        faces = getattr(self.run.stages[-1], "faces", links[0].states)
        if len(faces) != len(links[0].states) or not all(map(np.array_equal, faces, links[0].states)):
            raise InputError("the checkpoint is for models that reach other states than these: name another file")
        return links

    def resume(self, run: Run, unfinished: Unfinished | None) -> None:
        # Only a stage records the faces, which an earlier step with a new model can change.
        super().resume(run, unfinished if run.history or not self.request.stage_models else None)

    def error_at_start(self) -> float:
        return self._bounds_after(len(self.run.history))[0]

    def _next_backup(self) -> Unfinished:
        if isinstance(last := self.run.stages[-1], FacePolicy):
            return Unfinished(last.blocks, self.request.epsilon)
        return Unfinished([last.vectors[:, states] for states in self.links[0].states], self.request.epsilon)

    def _after(self, links: FaceLinks, state: Unfinished, seconds: float) -> Run:
        results, last = [state.done[face] for face in range(len(links.states))], self.run.stages[-1]
        successors = np.concatenate([backed.successors for backed in results])
        if isinstance(last, FacePolicy):
            floor = last.floor
        else:  # every face had the same terminal vectors
            floor, successors = last.vectors.min(0), successors % len(last.vectors)
        stage = FacePolicy(
            len(floor),
            links.states,
            [backed.vectors for backed in results],
            np.concatenate([backed.actions for backed in results]),
            successors,
            _repeated(links.dynamics, floor).min(0),  # no plan is worth less, whatever it observes
        )
        loss = max(backed.loss for backed in results)
        on_faces, ceiling = _one_step_back(links.dynamics, *self._bounds_after(len(self.run.history)), loss)
        return self.extended(stage, _bound_everywhere(stage, ceiling, on_faces), loss, seconds)

    def _bounds_after(self, backups: int) -> tuple[float, Floats]:
        """The error on the faces, and the values [S] if the state were seen, which bound the optimum everywhere."""
        if self._known is None:
            self._known = 0, 0.0, self._start().stages[0].vectors.max(0)
        for done in range(self._known[0], backups):
            dynamics = self.all_dynamics[self._model_after(done)]
            self._known = done + 1, *_one_step_back(dynamics, *self._known[1:], self.run.history[done].loss)
        return self._known[1:]


def _one_step_back(dynamics: Dynamics, error: float, ceiling: Floats, loss: float) -> tuple[float, Floats]:
    return dynamics.contraction * error + loss, _repeated(dynamics, ceiling).max(0) + dynamics.rounding(ceiling[None])


def _bound_everywhere(stage: FacePolicy, ceiling: Floats, on_faces: float) -> float:
    """The error of `stage` at any belief, given its error `on_faces`, and `ceiling` [S]."""
    if any(len(states) == stage.num_states for states in stage.faces):
        return on_faces
    off_face, least = _room(ceiling, stage.floor), np.inf
    for states, block in zip(stage.faces, stage.blocks, strict=True):
        inside = _room(ceiling[states], block).max(1).min()
        least = min(least, max(inside, np.delete(off_face, states).max()))
    return max(float(least), on_faces)


def _room(ceiling: Floats, values: Floats) -> Floats:
    return np.subtract(ceiling, values, out=np.zeros(values.shape), where=np.isfinite(ceiling))


def _repeated(dynamics: Dynamics, values: Floats) -> Floats:
    """The value [A, S] of each action, when `values` [S] follow every observation."""
    model = dynamics.model
    same = np.zeros((model.num_actions, model.num_observations), np.int64)
    return dynamics.follow(np.arange(model.num_actions), same, values[None])
