"""A policy whose vectors are short: each holds only the states of one face of the simplex.

Axis letters: S states, Z observations, K vectors, F faces.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from jaxprune.arrays import Floats, Ints
from jaxprune.model.sparse import SparseMatrix
from jaxprune.policy.vectors import Policy, best_vectors
from jaxprune.pruning.penalties.values import values_at


class FacePolicy(Policy):
    """Nodes are numbered block after block. Off its face a vector is `floor`, which keeps it below the optimum."""

    num_states: int
    faces: tuple[Ints, ...]  # the states of each face, ascending
    blocks: tuple[Floats, ...]  # for each face, its vectors [k, len(face)] in reward sign
    floor: Floats  # [S], and -inf where a forbidden action can be met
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
        held = np.flatnonzero(beliefs.any(0))
        on_held = beliefs[:, held]
        for states, block, offset in zip(self.faces, self.blocks, self.offsets, strict=False):
            if not len(block):
                continue
            # The floor can be huge, so its part is summed afresh, not found as a difference.
            off_face = np.where(np.isin(held, states, kind="table"), 0.0, self.floor[held])
            worth, weights = values_at(on_held, off_face[None])[:, 0], beliefs[:, states]
            chosen, touching = np.zeros(len(beliefs), np.int64), np.flatnonzero(weights.any(1))
            chosen[touching], on_face = best_vectors(block, weights[touching])
            worth[touching] += on_face
            better = worth > values
            numbers[better], values[better] = offset + chosen[better], worth[better]
        return numbers, values

    def columns(self, states: Ints) -> Floats:
        """Every vector at the ascending `states` [n], as [K, n]."""
        columns = np.tile(self.floor[states], (self.offsets[-1], 1))
        for face, block, offset in zip(self.faces, self.blocks, self.offsets, strict=False):
            _, asked, own = np.intersect1d(states, face, assume_unique=True, return_indices=True)
            columns[offset : offset + len(block), asked] = block[:, own]
        return columns

    def best_sparse(self, beliefs: SparseMatrix) -> tuple[Ints, Floats]:
        """As `best`. Only a belief that lies within no face is made dense."""
        count = beliefs.shape[0]
        numbers, values = np.zeros(count, np.int64), np.full(count, -np.inf)
        firsts = beliefs.columns[np.minimum(beliefs.starts[:-1], len(beliefs.columns) - 1)] if count else numbers
        holders, found = self._places.cells_in(firsts)  # the faces that hold each belief's first state
        faces, places = self._places.columns[found], np.full(self.num_states, -1)
        for face in np.flatnonzero(np.bincount(faces)):
            rows, states = holders[faces == face], self.faces[face]
            owners, cells = beliefs.cells_in(rows)
            places[states] = np.arange(len(states))
            weights = np.zeros((len(rows), len(states) + 1))  # the last column collects what lies outside
            weights[owners, places[beliefs.columns[cells]]] = beliefs.values[cells]
            places[states] = -1
            chosen, worth = best_vectors(self.blocks[face], weights[:, :-1])
            better = (weights[:, -1] == 0) & (worth > values[rows])
            numbers[rows[better]], values[rows[better]] = self.offsets[face] + chosen[better], worth[better]
        for row in np.flatnonzero(np.isneginf(values)):
            belief, own = np.zeros((1, self.num_states)), slice(*beliefs.starts[row : row + 2])
            belief[0, beliefs.columns[own]] = beliefs.values[own]
            (numbers[row],), (values[row],) = self.best(belief)
        return numbers, values

    @cached_property
    def _places(self) -> SparseMatrix:
        """[S, F] 1 where a face that has vectors holds the state."""
        faces = [face if len(block) else face[:0] for face, block in zip(self.faces, self.blocks, strict=True)]
        states, owners = np.concatenate(faces), np.arange(len(faces)).repeat([len(face) for face in faces])
        return SparseMatrix.from_cells((self.num_states, len(faces)), states, owners, np.ones(len(states)))

    def __repr__(self) -> str:
        return f"FacePolicy(vectors={len(self.actions)}, faces={len(self.faces)}, states={self.num_states})"
