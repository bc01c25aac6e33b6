"""The Markov chain of a policy graph in its model. Its states are pairs of a node and a state of the model.

A step has two sparse halves, whose product would be far larger: a pair moves to arrivals, each a choice and a next
state, and an arrival is observed and follows a link to pairs. Without a discount the chain is that of the model whose
rows are rescaled to sum to 1 exactly. Axis letters: N nodes, S states, P pairs, R arrivals, E cells.
"""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from jaxprune.arrays import Floats, Ints, Mask
from jaxprune.bellman.equations import Equations
from jaxprune.bellman.graph import Graph
from jaxprune.model.pomdp import POMDP
from jaxprune.model.probabilities import rescaled
from jaxprune.model.sparse import ByAction, SparseMatrix

_DENSE_PAIRS = 800  # up to here a dense inverse is quicker than importing SciPy
_DENSE_SHARE = 0.1  # of the cells of the transitions, above which dense products are quicker
_ROUND_CELLS = 400  # what one round of the exploration is charged, however little it finds


class Cells(NamedTuple):
    """One half of a step. A pair's key is node * S + state, and an arrival's is choice * S + state."""

    sources: Ints  # [E]
    targets: Ints  # [E]
    chances: Floats  # [E]
    observations: Ints  # [E] in the second half, and empty in the first

    def matrix(self, shape: tuple[int, int], dense: bool) -> Any:
        if dense:
            places = self.sources * shape[1] + self.targets
            return np.bincount(places, self.chances, math.prod(shape)).astype(float, copy=False).reshape(shape)
        from scipy.sparse import coo_array

        return coo_array((self.chances, (self.sources, self.targets)), shape=shape)


def rows_by_action(matrices: Sequence[SparseMatrix], actions: Ints, rows: Ints) -> tuple[Ints, Ints, Floats]:
    """The cells of `matrices[actions[i]][rows[i]]`: their i [E], column [E] and value [E]."""
    parts = [(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0))]
    for action in np.flatnonzero(np.bincount(actions)).tolist():
        matrix, own = matrices[action], np.flatnonzero(actions == action)
        owners, cells = matrix.cells_in(rows[own])
        parts.append((own[owners], matrix.columns[cells], matrix.values[cells]))
    owners, columns, values = map(np.concatenate, zip(*parts, strict=True))
    return owners, columns, values


def absorbing_states(model: POMDP) -> Mask:
    """The states [S] that no action leaves, and where all earn the same: there every policy has the same value."""
    absorbing = (model.signed_rewards == model.signed_rewards[0]).all(0)
    for moves in model.transitions:
        absorbing[moves.rows[moves.rows != moves.columns]] = False
    return absorbing


def leading_to(model: POMDP, targets: Mask) -> Mask:
    """The states [S] from which allowed actions may reach one of `targets` [S]."""
    found, fresh = targets.copy(), np.flatnonzero(targets)
    while len(fresh) and not found.all():
        sources = [moves.transposed.columns[moves.transposed.cells_in(fresh)[1]] for moves in model.transitions]
        fresh = np.concatenate([own[allowed[own]] for own, allowed in zip(sources, model.allowed, strict=True)])
        fresh = np.unique(fresh[~found[fresh]])
        found[fresh] = True
    return found


def _move(model: POMDP, graph: Graph, pairs: Ints) -> Cells:
    """From pairs [n] to arrivals. An action that is forbidden there leads nowhere."""
    nodes, states = np.divmod(pairs, model.num_states)
    choosers, choices = graph.choices.cells_in(nodes)
    allowed = model.allowed[graph.choices.columns[choices], states[choosers]]
    choosers, choices = choosers[allowed], choices[allowed]
    owners, arrived, chances = rows_by_action(model.transitions, graph.choices.columns[choices], states[choosers])
    choices = choices[owners]
    arrivals = choices * model.num_states + arrived
    return Cells(pairs[choosers[owners]], arrivals, chances * graph.choices.values[choices], arrivals[:0])


def _observe(model: POMDP, graph: Graph, arrivals: Ints) -> Cells:
    """From arrivals [n] to pairs."""
    choices, states = np.divmod(arrivals, model.num_states)
    seers, observations, likelihoods = rows_by_action(model.likelihoods, graph.choices.columns[choices], states)
    owners, nodes, chances = graph.follow(choices[seers], observations)
    seers = seers[owners]
    pairs = nodes * model.num_states + states[seers]
    return Cells(arrivals[seers], pairs, chances * likelihoods[owners], observations[owners])


class Chain:
    """The pairs that can be reached from the ascending keys `first`, breadth first, until about `most` cells are found.

    For a controller on faces, `first` may be each node with each state of its face.
    """

    def __init__(
        self, model: POMDP, graph: Graph, first: Ints, most: float = math.inf, poll: Callable[[], None] = lambda: None
    ) -> None:
        self._graph, self._poll, self._discount, model = graph, poll, model.discount, exact_model(model)
        pairs, arrivals, waiting, left = first, first[:0], first, most
        moves, links = [_move(model, graph, first[:0])], [_observe(model, graph, first[:0])]
        widths = [1 + graph.targets.shape[2] * np.diff(seen.starts).max() for seen in model.likelihoods]
        cells = np.array([np.diff(matrix.starts) for matrix in model.transitions]) * np.array(widths)[:, None]
        while len(waiting) and left > 0:
            poll()
            nodes, states = np.divmod(waiting, model.num_states)
            count = 1 + np.searchsorted(np.cumsum(graph.expected(cells, nodes, states)), most / 4)
            moves.append(_move(model, graph, waiting[:count]))
            arrivals, fresh = _merge(arrivals, moves[-1].targets)
            links.append(_observe(model, graph, fresh))
            pairs, fresh = _merge(pairs, links[-1].targets)
            waiting = np.concatenate([waiting[count:], fresh])
            left -= len(moves[-1].chances) + len(links[-1].chances) + _ROUND_CELLS
        self.pairs, self.arrivals = pairs, arrivals  # [P] and [R], ascending
        self.nodes, self.states = np.divmod(pairs, model.num_states)
        self.first = np.searchsorted(pairs, first)
        self.unexplored = np.searchsorted(pairs, waiting)  # the chain ends at these pairs
        self.moves, self.links = _numbered(moves, pairs, arrivals), _numbered(links, arrivals, pairs)

    def rewards(self, table: Floats) -> Floats:
        """What each pair [P] earns by a table [A, S]."""
        return self._graph.expected(table, self.nodes, self.states)

    def equations(self, discount: float | None = None, work: float = math.inf) -> Equations:
        """With the model's discount, unless another is given."""
        shape = len(self.pairs), len(self.arrivals)
        dense = shape[0] <= _DENSE_PAIRS and shape[1] <= 4 * _DENSE_PAIRS
        factors = self.moves.matrix(shape, dense), self.links.matrix(shape[::-1], dense)
        return Equations(factors, self._discount if discount is None else discount, self._poll, work)


def equations_everywhere(
    model: POMDP,
    graph: Graph,
    poll: Callable[[], None] = lambda: None,
    work: float = math.inf,
    dense_pairs: int = _DENSE_PAIRS,
) -> Equations:
    """The equations of all N * S pairs, node by node, built without exploring.

    With a discount, a link may name a node beyond the graph. It then counts as 0, and the rewards must make up for it.
    """
    model, choices, states = exact_model(model), graph.choices, model.num_states
    shape = graph.size * states, len(choices.rows) * states
    dense = shape[0] <= dense_pairs and shape[1] <= 4 * dense_pairs
    owners, observations, places = np.nonzero(graph.chances * (graph.targets < graph.size))
    targets, chances = graph.targets[owners, observations, places], graph.chances[owners, observations, places]
    used, seen, likelihoods = rows_by_action(
        [matrix.transposed for matrix in model.likelihoods], choices.columns[owners], observations
    )
    arrivals, pairs = (states * owners)[used] + seen, (states * targets)[used] + seen
    links = Cells(arrivals, pairs, chances[used] * likelihoods, used[:0])
    moves: Any = _DenseMoves(model.transitions, choices, shape)
    if dense or moves.cells < _DENSE_SHARE * len(choices.rows) * states**2:
        moves = moves.as_cells().matrix(shape, dense)
    return Equations((moves, links.matrix(shape[::-1], dense)), model.discount, poll, work)


@dataclass(frozen=True)
class _DenseMoves:
    """The first half of a step on all pairs, as one matrix product for each action."""

    transitions: Sequence[SparseMatrix]
    choices: SparseMatrix
    shape: tuple[int, int]
    forward: bool = False

    @property
    def T(self) -> "_DenseMoves":
        return replace(self, forward=not self.forward)

    @property
    def cells(self) -> int:
        return sum(len(self.transitions[action].values) for action in self.choices.columns.tolist())

    @property
    def size(self) -> float:
        return _DENSE_SHARE * self.cells

    def __matmul__(self, vector: Floats) -> Floats:
        choices, rows = self.choices, vector.reshape(-1, self.transitions[0].shape[0])
        rows = choices.values[:, None] * (rows[choices.rows] if self.forward else rows)
        for action in np.flatnonzero(np.bincount(choices.columns)).tolist():
            own, matrix = choices.columns == action, self.transitions[action]
            rows[own] = matrix.advance(rows[own]) if self.forward else matrix.expect(rows[own])
        is_mixed = len(rows) > len(choices) and not self.forward
        return (np.add.reduceat(rows, choices.starts[:-1]) if is_mixed else rows).ravel()

    def as_cells(self) -> Cells:
        choices, states, parts = self.choices, self.transitions[0].shape[0], []
        for action in np.flatnonzero(np.bincount(choices.columns)).tolist():
            own, matrix = np.flatnonzero(choices.columns == action)[:, None], self.transitions[action]
            pairs, arrivals = states * choices.rows[own] + matrix.rows, states * own + matrix.columns
            parts.append((pairs.ravel(), arrivals.ravel(), (choices.values[own] * matrix.values).ravel(), own[:0, 0]))
        return Cells(*map(np.concatenate, zip(*parts, strict=True)))

    def tocsr(self) -> Any:
        return self.as_cells().matrix(self.shape, dense=False).tocsr()


def exact_model(model: POMDP) -> POMDP:
    """Without a discount, a row that misses 1 by a file's rounding would leak or grow without limit."""
    if model.discount < 1:
        return model
    exact = copy.copy(model)
    exact.transitions = ByAction(rescaled(model.transitions, "transitions"))
    exact.likelihoods = ByAction(rescaled(model.likelihoods, "transitions"))
    return exact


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
