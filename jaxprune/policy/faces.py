"""A policy whose vectors are short: each holds only the states of one face of the simplex.

Axis letters: S states, Z observations, K vectors, F faces.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from jaxprune.arrays import Floats, Ints
from jaxprune.policy.vectors import Policy, best_vectors


class FacePolicy(Policy):
    """Nodes are numbered block after block. Off its face a vector is `floor`, which keeps it below the optimum."""

    num_states: int
    faces: tuple[Ints, ...]  # the states of each face, ascending
    blocks: tuple[Floats, ...]  # for each face, its vectors [k, len(face)] in reward sign
    floor: Floats  # [S]
    offsets: Ints  # [F + 1] the number of each block's first node, and then K

    def __init__(
        self,
        num_states: int,
        faces: Sequence[Ints],
        blocks: Sequence[Floats],
        actions: Ints,
        successors: Ints | None,
        floor: float | Floats,
    ) -> None:
        vars(self).update(  # a Policy is frozen
            num_states=num_states,
            faces=tuple(faces),
            blocks=tuple(blocks),
            actions=actions,
            successors=successors,
            floor=np.broadcast_to(np.asarray(floor, float), num_states),
            offsets=np.cumsum([0, *map(len, blocks)]),
        )

    @cached_property
    def vectors(self) -> Floats:  # type: ignore[override]
        """[K, S], built on first use. For a large model it is many times the size of the blocks."""
        return self.rows(np.arange(self.offsets[-1]))

    def rows(self, numbers: Ints) -> Floats:
        """The full vectors [n, S] of the nodes `numbers` [n]."""
        rows = np.tile(self.floor, (len(numbers), 1))
        owners = np.searchsorted(self.offsets, numbers, side="right") - 1
        for face in np.flatnonzero(np.bincount(owners)):
            own = np.flatnonzero(owners == face)
            rows[own[:, None], self.faces[face]] = self.blocks[face][numbers[own] - self.offsets[face]]
        return rows

    def best(self, beliefs: Floats) -> tuple[Ints, Floats]:
        """The number [n] and the value [n] of the best full vector at each of beliefs [n, S]."""
        numbers, values = np.zeros(len(beliefs), np.int64), np.full(len(beliefs), -np.inf)
        support, on_floor = np.count_nonzero(beliefs, axis=1), beliefs @ self.floor
        for states, block, offset in zip(self.faces, self.blocks, self.offsets, strict=False):
            if not len(block):
                continue
            weights = beliefs[:, states]
            held = np.count_nonzero(weights, axis=1)
            # The floor can be huge, so a belief within the face is spared the rounding of this difference.
            worth = np.where(held == support, 0.0, on_floor - weights @ self.floor[states])
            chosen, touching = np.zeros(len(beliefs), np.int64), np.flatnonzero(held)
            chosen[touching], on_face = best_vectors(block, weights[touching])
            worth[touching] += on_face
            better = worth > values
            numbers[better], values[better] = offset + chosen[better], worth[better]
        return numbers, values

    def __repr__(self) -> str:
        return f"FacePolicy(vectors={len(self.actions)}, faces={len(self.faces)}, states={self.num_states})"


def best_of(policy: Policy, beliefs: Floats) -> tuple[Ints, Floats]:
    """The number [n] and the value [n] of the best vector of either kind of policy at each of beliefs [n, S]."""
    return policy.best(beliefs) if isinstance(policy, FacePolicy) else best_vectors(policy.vectors, beliefs)
