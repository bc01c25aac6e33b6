"""The graph of the upper bound as an explicit decision process, which can be solved where sweeps stall.

Its nodes are the known beliefs and then the corners. An edge's successor becomes a sum of known beliefs, and the rest
reveals the state. In a loop that costs nothing even the least rest is reached in the end, so none is rounded away:
every sum is shrunk to leave a rest beyond doubt, unless exact arithmetic confirms that there is none.
Axis letters: N known beliefs, S states, R rows, E edges.
"""

from collections.abc import Callable
from fractions import Fraction
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array, vstack

from jaxprune.arrays import Floats, Ints, Mask, spread
from jaxprune.bellman.decisions import Process, end_components
from jaxprune.kernels.search.moves import DOOMED
from jaxprune.model.pomdp import POMDP
from jaxprune.model.sparse import SparseMatrix
from jaxprune.runtime import costs
from jaxprune.solvers.search.upper.graph import Upper

CORNERS, ITSELF, COMBINATION = range(3)  # what an edge's successor is valued by
MARGIN = 1e-12  # of a value: what a sweep's rounding cannot reach
_EPSILON = float(np.finfo(np.float64).eps)
_SHRINK = 1e-8
_SAME = 32  # roundings by which an exact belief may differ from the known one that stands for it
_MOST_CONFIRMED = 200_000  # cells of successors

Exact = dict[int, Fraction]  # a belief by state


class Solved(NamedTuple):
    process: Process
    values: Floats  # [N + S]
    is_row: Mask  # [N, A] the actions that are its rows
    uses: Ints  # [E]


def _best_uses(upper: Upper, tie: float) -> Ints:
    """For each edge [E]. Within a `tie` the successor itself is best, since only that can close a loop."""
    parts = upper.drops()[upper.edges.terms] * upper.edges.weights
    itself, combination = parts[:, 0], parts[:, 1:].sum(1)
    is_itself = upper.edges.followed & (itself + tie * upper.edges.chances >= np.maximum(combination, 0.0))
    return np.where(is_itself, ITSELF, COMBINATION * (combination > 0)).astype(np.int8)


class Explicit:
    """`model` is the layout's, whose rows lack the chance `exits` [A, S] that the run ends."""

    def __init__(self, upper: Upper, exits: Floats, scale: float, exact: POMDP | None) -> None:
        """Loops are confirmed in the `exact` model, if there is one."""
        self.upper, self._exits, self._exact, model = upper, exits, exact, upper.layout.model
        self._moves = SparseMatrix.stacked(model.transitions).tocsr() * model.discount
        self._scale = scale
        self._likelihoods = SparseMatrix.stacked(model.likelihoods)
        self._beliefs = csr_array((0, model.num_states))
        self._exact_successors = cache(self._find_exact_successors)

    def solve(self, enough: float, accepts: Callable[[Solved], bool]) -> None:
        """Give the graph its optimal values, within about `enough`, if the caller `accepts` them once they are set."""
        upper, nodes, window = self.upper, self.upper.nodes, enough + 1e-7 * self._scale
        uses, values = _best_uses(upper, 1e-8 * self._scale), upper.uncapped_values()
        margins = self.margins(values)
        # Actions that cannot be the best, or that the informed bound values lower, stay constants.
        is_row = (values <= nodes.caps + margins) & (values > np.minimum(nodes.lows, nodes.values)[:, None] - window)
        is_row &= values > DOOMED
        constants = np.where(is_row, -np.inf, np.minimum(nodes.caps + 2 * margins, values + window)).max(1)
        process, corners, before = self.process(is_row, uses), upper.action_values.max(0), nodes.values.copy()
        stops, guess = np.maximum(np.append(constants, corners), upper.least), np.append(before, corners)
        slack = max(1e-6 * enough, MARGIN * self._scale)
        for found, visits in process.upper_bounds(stops, guess, slack, upper.space.context.advance):
            upper.space.spend(20 * costs.CELL * process.moves.nnz + 100 * costs.CALL)
            is_accepted = False
            try:
                upper.set_values(found[: nodes.count])
                is_accepted = accepts(Solved(process, found, is_row, uses))
            finally:
                if not is_accepted:
                    upper.set_values(before)
            if is_accepted:
                upper.visits = visits(np.bincount(upper.roots, upper.layout.root_weights, len(found)).astype(float))
                return

    def margins(self, values: Floats) -> Floats:
        """[N, A] beyond the rounding of those action `values`, and of their caps."""
        upper = self.upper
        sizes = sum(np.abs(part) * (part > DOOMED) for part in (values, upper.nodes.bases, upper.nodes.caps))
        share = max(MARGIN, 8 * (upper.layout.width + upper.layout.num_links) * _EPSILON)
        return share * (sizes + 2 * max(0.0, float(upper.action_values.max())) + 2 * self._scale)  # type: ignore[return-value]

    def tight(self) -> Mask:
        """The actions [N, A] that one sweep does not show to be worth less than their belief's value."""
        nodes, values = self.upper.nodes, self.upper.uncapped_values()
        nodes.actions[:] = np.minimum(values, nodes.caps)
        return ~(nodes.actions + self.margins(values) <= nodes.values[:, None])  # type: ignore[no-any-return]

    def corner_nodes(self) -> Ints:
        """The node [S] of each corner."""
        nodes = self.upper.nodes
        numbers, known = nodes.count + np.arange(self._moves.shape[1]), np.flatnonzero(nodes.corners >= 0)
        numbers[nodes.corners[known]] = known
        return numbers

    def process(self, chosen: Mask, uses: Ints) -> Process:
        """With a row for each of the `chosen` [N, A] actions, which must be allowed."""
        owners, actions = np.nonzero(chosen)
        upper, model, known = self.upper, self.upper.layout.model, self._known()
        (count, size), rows = known.shape, known[owners]
        columns = rows.indices + size * np.repeat(actions, np.diff(rows.indptr))
        rows = csr_array((rows.data, columns, rows.indptr), shape=(len(owners), self._moves.shape[0]))
        rewards = model.finite_rewards.ravel()
        whose, observations, successors = self._successors(rows @ self._moves, actions)

        # The edge of each successor, if it has one.
        keys, (places, offsets) = (
            whose * model.num_observations + observations,
            spread(upper.nodes.counts[owners, actions]),
        )
        edges = upper.nodes.firsts[owners, actions][places] + offsets
        asked = places * model.num_observations + upper.layout.emission_observations[upper.edges.emissions[edges]]
        found = np.minimum(np.searchsorted(keys, asked), len(keys) - 1)
        is_used = (np.append(keys, -1)[found] == asked) & (uses[edges] != CORNERS)
        edges, found = edges[is_used], found[is_used]
        weights = upper.edges.weights[edges] * (
            (np.arange(upper.edges.weights.shape[1]) == 0) == (uses[edges, None] == ITSELF)
        )
        weights[np.diff(successors.indptr)[found] == 1] = 0.0  # a single state is a corner anyway
        edge, term = np.nonzero(weights)
        terms = csr_array(
            (weights[edge, term], (found[edge], upper.edges.terms[edges[edge], term])), (len(keys), count)
        )

        covered = terms @ known
        inverses = csr_array((1 / successors.data, successors.indices, successors.indptr), successors.shape)
        ratios = covered.multiply(inverses).tocsr()
        most = ratios.max(1).toarray().ravel() if ratios.nnz else np.zeros(len(keys))
        fits = (np.diff(ratios.indptr) == np.diff(covered.indptr)) & (most > 0)
        shares = np.divide(1 - _SHRINK, most, out=np.zeros(len(keys)), where=fits)
        exits, paid, sizes = rows @ self._exits.ravel(), rows @ rewards, rows @ np.abs(rewards)
        is_whole = np.zeros(len(keys), bool)
        if self._exact is not None:
            free = (exits == 0) & (sizes == 0)
            is_whole = self._confirmed(owners, actions, whose, observations, successors, terms, shares, free)
        shares[is_whole] = successors.sum(1)[is_whole] / terms.sum(1)[is_whole]
        terms, covered = _scaled(terms, shares), _scaled(covered, shares * ~is_whole)
        rests = _scaled(successors, 1.0 * ~is_whole) - covered
        by_row = csr_array((np.ones(len(keys)), (whose, np.arange(len(keys)))), (len(owners), len(keys)))
        shape, corners = (len(owners), count + size), self.corner_nodes()
        terms, rests, covered = (by_row @ part for part in (terms, rests, covered))
        moves = csr_array((terms.data, terms.indices, terms.indptr), shape)
        rests, doubts = (csr_array((part.data, corners[part.indices], part.indptr), shape) for part in (rests, covered))
        upper.space.spend(10 * costs.EDGE * len(keys) + 4 * costs.EDGE * successors.nnz)
        rounded = (
            2 * upper.layout.width
            + 4 * _SAME
            + int(np.diff(self._likelihoods.starts).max() + np.diff(self._moves.indptr).max())
        )
        paid += rounded * _EPSILON * sizes
        return Process(owners, moves + rests, exits, paid, self._scale, rounded, doubts)

    def _known(self) -> Any:
        """The known beliefs [N, S]."""
        nodes, old = self.upper.nodes, self._beliefs
        rows, places = np.nonzero(fresh := nodes.beliefs[old.shape[0] :])
        states = self.upper.layout.states[nodes.faces[old.shape[0] :][rows], places]
        cells = csr_array(
            ((fresh / fresh.sum(1, keepdims=True))[rows, places], (rows, states)), (len(fresh), old.shape[1])
        )
        self._beliefs = vstack([old, cells], "csr")
        return self._beliefs

    def _successors(self, moved: Any, actions: Ints) -> tuple[Ints, Ints, Any]:
        """For each observation that can follow a row of `moved` [R, S]: that row, itself, and the successor [., S]."""
        rows, seen = np.repeat(np.arange(len(actions)), np.diff(moved.indptr)), self._likelihoods
        self.upper.space.reserve(200 * moved.nnz * len(seen.values) // seen.shape[0])
        owners, cells = seen.cells_in(actions[rows] * moved.shape[1] + moved.indices)
        keys, places = np.unique(rows[owners] * seen.shape[1] + seen.columns[cells], return_inverse=True)
        chances = moved.data[owners] * seen.values[cells]
        successors = csr_array((chances, (places, moved.indices[owners])), (len(keys), moved.shape[1]))
        return *np.divmod(keys, seen.shape[1]), successors

    def _confirmed(
        self, owners: Ints, actions: Ints, whose: Ints, observations: Ints, successors: Any, terms: Any, shares: Floats,
        free: Mask,
    ) -> Mask:  # fmt: skip
        """The successors on free loops that are exactly the belief that their one term stands for.

        A known belief may stand for an exact one that differs from it by a few roundings, the same in all its edges.
        """
        count, sizes = terms.shape[1], np.diff(successors.indptr)
        is_near = (np.diff(terms.indptr) == 1) & (terms.sum(1) * shares >= (1 - 1.01 * _SHRINK) * successors.sum(1))
        corners = self.corner_nodes()[successors.indices[successors.indptr[:-1]]]
        targets = np.where(is_near, np.append(terms.indices, 0)[terms.indptr[:-1]], corners)
        free = free & (np.bincount(whose, ~is_near & ((sizes > 1) | (targets >= count)), len(owners)) == 0)
        own = free[whose]
        links = csr_array((np.ones(own.sum()), (whose[own], targets[own])), (len(owners), count))
        looping = np.flatnonzero(end_components(owners, links, free)[1][whose] & is_near)
        waiting: dict[int, list[int]] = {}
        for number in looping[np.cumsum(sizes[looping]) <= _MOST_CONFIRMED].tolist():
            waiting.setdefault(int(owners[whose[number]]), []).append(number)
        exact: dict[int, Exact] = {}
        confirmed, stack = np.zeros(len(whose), bool), sorted(waiting, reverse=True)
        while stack:
            self.upper.space.context.advance()
            node = stack.pop()
            belief = exact.setdefault(node, self._as_fractions(node))
            for number in waiting.pop(node, ()):
                after = self._exact_successors(tuple(belief.items()), int(actions[whose[number]]))
                successor, target = after[int(observations[number])], int(targets[number])
                if target not in exact and _agree(successor, self._as_fractions(target)):
                    exact[target] = successor
                    stack.append(target)
                confirmed[number] = exact.get(target) == successor
        return confirmed

    def _as_fractions(self, node: int) -> Exact:
        return _row(self._beliefs.indices, self._beliefs.data, self._beliefs.indptr, node)

    def _find_exact_successors(self, belief: tuple[tuple[int, Fraction], ...], action: int) -> dict[int, Exact]:
        """By observation."""
        assert self._exact is not None
        moves, seen = self._exact.transitions[action], self._exact.likelihoods[action]
        moved: Exact = {}
        found: dict[int, Exact] = {}
        for state, weight in belief:
            for target, chance in _row(moves.columns, moves.values, moves.starts, state).items():
                moved[target] = moved.get(target, 0) + weight * chance
        for state, weight in sorted(moved.items()):
            for observation, chance in _row(seen.columns, seen.values, seen.starts, state).items():
                found.setdefault(observation, {})[state] = weight * chance
        return {observation: _normalised(successor) for observation, successor in found.items()}


def _row(columns: Ints, values: Floats, starts: Ints, row: int) -> Exact:
    cells = slice(starts[row], starts[row + 1])
    return _normalised(dict(zip(columns[cells].tolist(), map(Fraction, values[cells].tolist()), strict=True)))


def _normalised(weights: Exact) -> Exact:
    total = sum(weights.values())
    return {key: weight / total for key, weight in weights.items()}


def _agree(first: Exact, second: Exact) -> bool:
    return first.keys() == second.keys() and all(abs(first[key] / second[key] - 1) < _SAME * 2**-53 for key in first)


def _scaled(matrix: Any, factors: Floats) -> Any:
    return csr_array(
        (matrix.data * np.repeat(factors, np.diff(matrix.indptr)), matrix.indices, matrix.indptr), matrix.shape
    )
