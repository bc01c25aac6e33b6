"""Probability one step forward, for every observation at once: Eq. 1 without its normaliser, and without the discount.

Axis letters: S states, E cells.
"""

from collections.abc import Iterator

import numpy as np

from jaxprune.arrays import Ints
from jaxprune.bellman.chain import Cells
from jaxprune.model.pomdp import POMDP
from jaxprune.model.sparse import SparseMatrix

_BLOCK_CELLS = 1 << 22
_SORTED_CELL = 30  # what a cell that must be sorted costs, in terms of a sparse product


def observed(model: POMDP, actions: Ints, mass: SparseMatrix) -> Iterator[Cells]:
    """Block by block, the cells from the rows of mass [n, S] to next states, if those rows take actions [n]."""
    for action in np.flatnonzero(np.bincount(actions)).tolist():
        own, moves, seen = np.flatnonzero(actions == action), model.transitions[action], model.likelihoods[action]
        spread = -(-len(moves.values) // model.num_states) * -(-len(seen.values) // model.num_states)
        sizes = np.minimum(np.diff(mass.starts)[own] * spread, len(seen.values))
        for rows in np.split(own, np.flatnonzero(np.diff(np.cumsum(sizes) // _BLOCK_CELLS)) + 1):
            after = moved(moves, mass, rows)
            owners, cells = seen.cells_in(after.columns)
            chances = after.values[owners] * seen.values[cells]
            yield Cells(rows[after.rows[owners]], after.columns[owners], chances, seen.columns[cells])


def moved(moves: SparseMatrix, mass: SparseMatrix, rows: Ints) -> SparseMatrix:
    """`mass[rows] @ moves`, by whichever of a dense and a sparse product is quicker."""
    (owners, cells), size = mass.cells_in(rows), len(moves)
    states = mass.columns[cells]
    terms = int((moves.starts[states + 1] - moves.starts[states]).sum())
    if _SORTED_CELL * terms > len(rows) * (5 * size + min(len(moves.values), size**2 // 20)):
        return SparseMatrix.from_dense(moves.advance(mass.dense_rows(rows)))
    sources, entries = moves.cells_in(states)
    chances = mass.values[cells[sources]] * moves.values[entries]
    return SparseMatrix.from_cells((len(rows), size), owners[sources], moves.columns[entries], chances)


def successors(model: POMDP, actions: Ints, mass: SparseMatrix) -> tuple[Ints, Ints, SparseMatrix]:
    """For each row of mass [n, S] and each observation that may follow: that row [m], it [m], and the mass [m, S]."""
    blocks = [Cells(actions[:0], actions[:0], np.zeros(0), actions[:0]), *observed(model, actions, mass)]
    cells = Cells(*map(np.concatenate, zip(*blocks, strict=True)))
    branches, rows = np.unique(cells.sources * model.num_observations + cells.observations, return_inverse=True)
    after = SparseMatrix.from_cells((len(branches), model.num_states), rows, cells.targets, cells.chances)
    return branches // model.num_observations, branches % model.num_observations, after
