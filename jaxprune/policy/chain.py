"""The Markov chain of a policy graph in its model, on the pairs of a node and a state that can be reached.

A step has two sparse halves, whose product would be far larger: a pair moves to arrivals, each a choice and a next
state, and an arrival is observed and follows a link to pairs. Axis letters: P pairs, R arrivals, E cells.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxprune.arrays import Floats, Ints, Mask
from jaxprune.model.pomdp import POMDP
from jaxprune.model.sparse import SparseMatrix
from jaxprune.policy.graph import Graph
from jaxprune.policy.linear import Factor, solve_chain
from jaxprune.policy.vectors import start_beliefs

# A controller is also evaluated after Ctrl-C, so the work is capped, by counts to keep it deterministic.
MOST_CELLS = 5e6
_MOST_PRODUCTS = 4e8
_ROUND_CELLS = 200  # what one round of the exploration is charged, however little it finds


class Cells(NamedTuple):
    """One half of a step. A pair's key is node * S + state, and an arrival's is choice * S + state."""

    sources: Ints  # [E]
    targets: Ints  # [E]
    chances: Floats  # [E]
    observations: Ints  # [E] in the second half, and empty in the first


def start_pairs(model: POMDP, nodes: Ints, size: int) -> SparseMatrix:
    """The probability [N, S] of each node and state at the start, from the node [X] of each of `model.starts`."""
    beliefs = start_beliefs(model)
    states = beliefs.columns
    return SparseMatrix.from_cells((size, model.num_states), nodes[beliefs.rows], states, model.start[states])


def absorbing_states(model: POMDP) -> Mask:
    """The states [S] that no action leaves, and where all earn the same: there every policy has the same value."""
    absorbing = (model.gains == model.gains[0]).all(0)
    for moves in model.transitions:
        absorbing[moves.rows[moves.rows != moves.columns]] = False
    return absorbing


def rows_by_action(
    matrices: Sequence[SparseMatrix], actions: Ints, rows: Ints, most: float = math.inf
) -> tuple[Ints, Ints, Floats]:
    """The cells of `matrices[actions[i]][rows[i]]`: their i [E], column [E] and value [E]. Whole rows, `most` cells."""
    parts = [(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0))]
    for action in np.flatnonzero(np.bincount(actions)).tolist():
        matrix, own = matrices[action], np.flatnonzero(actions == action)
        if most < math.inf:
            own = own[np.cumsum(matrix.starts[rows[own] + 1] - matrix.starts[rows[own]]) <= most]
        owners, cells = matrix.cells_in(rows[own])
        parts.append((own[owners], matrix.columns[cells], matrix.values[cells]))
        most -= len(cells)
    owners, columns, values = map(np.concatenate, zip(*parts, strict=True))
    return owners, columns, values


def dense_rows(matrix: SparseMatrix, rows: Ints) -> Floats:
    """`matrix[rows]`, without SciPy."""
    if matrix.shape[0] <= len(rows):
        return matrix.toarray()[rows]
    dense = np.zeros((len(rows), matrix.shape[1]))
    owners, cells = matrix.cells_in(rows)
    dense[owners, matrix.columns[cells]] = matrix.values[cells]
    return dense


def move(model: POMDP, graph: Graph, pairs: Ints, most: float = math.inf) -> Cells:
    """From pairs [n] to arrivals. An action that is forbidden there leads nowhere."""
    nodes, states = np.divmod(pairs, model.num_states)
    choosers, choices = graph.choices.cells_in(nodes)
    allowed = model.allowed[graph.choices.columns[choices], states[choosers]]
    choosers, choices = choosers[allowed], choices[allowed]
    owners, arrived, chances = rows_by_action(model.transitions, graph.choices.columns[choices], states[choosers], most)
    choices = choices[owners]
    arrivals = choices * model.num_states + arrived
    return Cells(pairs[choosers[owners]], arrivals, chances * graph.choices.values[choices], arrivals[:0])


def observe(model: POMDP, graph: Graph, arrivals: Ints, most: float = math.inf) -> Cells:
    """From arrivals [n] to pairs."""
    choices, states = np.divmod(arrivals, model.num_states)
    seers, observations, likelihoods = rows_by_action(model.likelihoods, graph.choices.columns[choices], states, most)
    owners, nodes, chances = graph.follow(choices[seers], observations)
    seers = seers[owners]
    pairs = nodes * model.num_states + states[seers]
    return Cells(arrivals[seers], pairs, chances * likelihoods[owners], observations[owners])


class Chain:
    """What can be reached from the pairs of `start` [N, S], breadth first, until `most` cells are found."""

    def __init__(self, model: POMDP, graph: Graph, start: SparseMatrix, most: float = math.inf) -> None:
        fresh = first = start.rows * model.num_states + start.columns
        found, halves = [first, first[:0]], ([move(model, graph, first[:0])], [observe(model, graph, first[:0])])
        largest = [max(int(np.diff(m.starts).max()) for m in half) for half in (model.transitions, model.likelihoods)]
        half, self._most_products = 0, _MOST_PRODUCTS if most < math.inf else math.inf
        while len(fresh) and most >= largest[half]:
            cells = (move, observe)[half](model, graph, fresh, most)
            halves[half].append(cells)
            most -= len(cells.chances) + _ROUND_CELLS
            was_cut, half = most < largest[half], 1 - half
            found[half], fresh = _merge(found[half], cells.targets)
            if was_cut:
                break
        else:
            was_cut = len(fresh) > 0
        self.is_whole = not was_cut
        self.pairs, self.arrivals = found  # [P] and [R], ascending
        self.nodes, self.states = np.divmod(self.pairs, model.num_states)
        self.start = np.zeros(len(self.pairs))
        self.start[np.searchsorted(self.pairs, first)] = start.values
        choosers, choices = graph.choices.cells_in(self.nodes)
        earned = graph.choices.values[choices] * model.gains[graph.choices.columns[choices], self.states[choosers]]
        self.gains = np.bincount(choosers, earned, len(self.pairs))  # [P]
        moves = _numbered(halves[0], self.pairs, self.arrivals)
        self.links = _numbered(halves[1], self.arrivals, self.pairs)
        self.moving = Factor(*moves[:3], (len(self.pairs), len(self.arrivals)))
        self.observing = Factor(*self.links[:3], (len(self.arrivals), len(self.pairs)))

    def visits(self, discount: float) -> tuple[Floats, Floats]:
        """The discounted visits [P] to each pair, and the mass that they leave unexplained, which may have any sign.

        The value at the start is `visits @ gains`, plus that mass times values of the model. It is all zero if the
        chain is whole and the work sufficed.
        """
        visits, unexplained = solve_chain(self.observing.T, self.moving.T, discount, self.start, self._most_products)
        if not self.is_whole:
            lost = visits[self.moving.empty_rows()], (self.moving.T @ visits)[self.observing.empty_rows()]
            unexplained = np.concatenate([unexplained, discount * np.concatenate(lost)])
        return visits, unexplained

    def values(self, discount: float) -> Floats:
        """The value [P] of each pair of a whole chain: -inf where a forbidden action may come."""
        doomed = fresh = np.isneginf(self.gains)
        while discount and fresh.any():
            fresh = (self.moving @ (self.observing @ fresh.astype(float)) > 0) & ~doomed
            doomed = doomed | fresh
        gains = np.where(doomed, 0.0, self.gains)
        return np.where(doomed, -np.inf, solve_chain(self.moving, self.observing, discount, gains, math.inf)[0])


def _merge(known: Ints, keys: Ints) -> tuple[Ints, Ints]:
    """The ascending `known` with `keys` among them, and those of `keys` that are new."""
    keys = np.sort(keys)
    keys = keys[np.diff(keys, prepend=-1) > 0]
    places = np.searchsorted(known, keys)
    is_new = np.append(known, -1)[places] != keys
    return np.insert(known, places[is_new], keys[is_new]), keys[is_new]


def _numbered(parts: list[Cells], sources: Ints, targets: Ints) -> Cells:
    """All the cells, with their keys replaced by places among `sources` and `targets`."""
    cells = Cells(*map(np.concatenate, zip(*parts, strict=True)))
    parts.clear()
    return cells._replace(sources=_places(sources, cells.sources), targets=_places(targets, cells.targets))


def _places(known: Ints, keys: Ints) -> Ints:
    if len(known) == 0 or known[-1] > len(keys):
        return np.searchsorted(known, keys)
    table = np.zeros(known[-1] + 1, np.int64)  # many times quicker than a search
    table[known] = np.arange(len(known))
    return table[keys]
