"""Exact backups on the faces of the simplex that the start belief can reach.

Each face has a set of short vectors. An action and an observation lead from a face into a single face, so the backup of
Eqs. 5 to 9 needs only that one's set. Axis letters: S states, F faces, K vectors, Z observations.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from jaxprune.arrays import Floats, Ints
from jaxprune.bellman.dynamics import Dynamics
from jaxprune.policy.faces import FacePolicy
from jaxprune.policy.vectors import Policy
from jaxprune.runtime.context import Context
from jaxprune.solvers.exact.backup import Hints, backup
from jaxprune.solvers.faces.incremental import FaceBackup
from jaxprune.solvers.faces.links import FaceLinks, linked_faces

_BATCH_CELLS = 1 << 22  # of the projections of the faces that are backed up together


class FaceBackups:
    """The backups of one solve. `dynamics` are those of its distinct models, and the first has the start belief."""

    def __init__(
        self, dynamics: Sequence[Dynamics], context: Context, terminal: Floats | None, algorithm: str = "incremental"
    ) -> None:
        self._dynamics, self._context, self._algorithm = dynamics, context, algorithm
        self._terminal = np.zeros((1, dynamics[0].model.num_states)) if terminal is None else terminal
        self._hints: Hints = {}
        self._running: FaceBackup | None = None
        self._share_done = self._share_running = 0.0

    @property
    def fraction(self) -> float:
        """Of the backup under way."""
        return self._share_done + (self._share_running * self._running.fraction if self._running else 0.0)

    @property
    def candidates(self) -> int:
        """In the pruning steps under way."""
        return self._running.candidates if self._running else 0

    def step(self, dynamics: Dynamics, previous: FacePolicy | None, epsilon: float) -> tuple[FacePolicy, float]:
        """The backup of `previous`, or of the terminal vectors, and the most value that it lost on any face."""
        links, model = self._links[self._dynamics.index(dynamics)], dynamics.model
        if previous is None:
            blocks, floor = [self._terminal[:, states] for states in links.states], self._terminal.min(0)
            offsets = np.zeros(len(blocks), np.int64)
        else:
            blocks, floor, offsets = list(previous.blocks), previous.floor, previous.offsets
        self._share_done = 0.0
        results = list(self._back_up(dynamics, links, blocks, offsets, epsilon))
        stage = FacePolicy(
            model.num_states,
            links.states,
            [policy.vectors for policy, _ in results],
            np.concatenate([policy.actions for policy, _ in results]),
            np.concatenate([policy.successors for policy, _ in results]),  # type: ignore[arg-type]
            _repeated(dynamics, floor).min(0),  # no plan is worth less, whatever it observes
        )
        return stage, max(loss for _, loss in results) + max(map(dynamics.rounding, blocks))

    @cached_property
    def _links(self) -> list[FaceLinks]:
        with self._context.tally.timing("faces"):
            return linked_faces(self._dynamics, self._context)

    def _back_up(
        self, dynamics: Dynamics, links: FaceLinks, blocks: list[Floats], offsets: Ints, epsilon: float
    ) -> Iterator[tuple[Policy, float]]:
        if len(links.states) == 1 and len(links.states[0]) == dynamics.model.num_states:
            backed = backup(dynamics, blocks[0], epsilon, self._context, self._hints, self._algorithm)
            yield backed.policy, backed.loss
            return
        counts = np.array([*map(len, blocks), 0])  # the last is for the successor -1
        cells = np.cumsum(counts[links.successors].sum((1, 2)) * list(map(len, links.states)))
        batches = np.flatnonzero(np.diff(cells // _BATCH_CELLS)) + 1
        for faces in np.split(np.arange(len(blocks)), batches):
            self._share_running = len(faces) / len(blocks)
            self._running = FaceBackup(dynamics, links, blocks, epsilon, self._context, self._hints)
            try:
                yield from self._running.run(faces.tolist(), offsets, self._algorithm)
            finally:
                self._running = None
            self._share_done += self._share_running


def ceiling_after(dynamics: Dynamics, ceiling: Floats) -> Floats:
    """The values [S] one step before `ceiling` [S], if the state were seen. They bound the optimum at every belief."""
    return _repeated(dynamics, ceiling).max(0) + dynamics.rounding(ceiling[None])


def bound_everywhere(stage: FacePolicy, ceiling: Floats, on_faces: float) -> float:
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
