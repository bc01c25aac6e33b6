"""Value iteration to a horizon, on the faces of the simplex that the start belief can reach."""

from functools import cached_property

import numpy as np

from jaxprune.bellman.exact.backup import Unfinished
from jaxprune.bellman.exact.links import FaceLinks, linked_faces
from jaxprune.errors import InputError
from jaxprune.model.pomdp import POMDP
from jaxprune.policy.faces import FacePolicy
from jaxprune.policy.vectors import Policy
from jaxprune.solvers.exact.horizon import repeated, same_faces
from jaxprune.solvers.exact.run import Run
from jaxprune.solvers.exact.value_iteration import ValueIteration


class FaceIteration(ValueIteration):
    """What pruning loses bounds the error on the faces. Off them, only the fully observed values do."""

    solved_by = "faces"

    @cached_property
    def links(self) -> dict[POMDP, FaceLinks]:
        with self.context.tally.timing("faces"):
            links = linked_faces(list(self.by_model.values()), self.context)
        if isinstance(last := self.run.stages[-1], FacePolicy) and not same_faces(last.faces, links[0].states):
            raise InputError("the checkpoint is for models that reach other states than these: name another file")
        return dict(zip(self.by_model, links, strict=True))

    def resume(self, run: Run, unfinished: Unfinished | None) -> None:
        # Only a stage records the faces, which an earlier step with a new model can change.
        super().resume(run, unfinished if run.history or not self.request.stage_models else None)

    def _next_backup(self) -> Unfinished:
        if isinstance(last := self.run.stages[-1], FacePolicy):
            return Unfinished(last.blocks, self.request.epsilon)
        faces = self.links[self.request.model].states
        return Unfinished([last.vectors[:, states] for states in faces], self.request.epsilon)

    def _stage(self, links: FaceLinks, state: Unfinished) -> Policy:
        results, last = [state.done[face] for face in range(len(links.states))], self.run.stages[-1]
        successors = np.concatenate([backed.successors for backed in results])
        if isinstance(last, FacePolicy):
            floor = last.floor
        else:  # every face had the same terminal vectors
            floor, successors = last.vectors.min(0), successors % len(last.vectors)
        return FacePolicy(
            len(floor),
            links.states,
            [backed.vectors for backed in results],
            np.concatenate([backed.actions for backed in results]),
            successors,
            repeated(links.dynamics, floor).min(0),  # no plan is worth less, whatever it observes
        )
