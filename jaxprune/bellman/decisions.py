"""The optimum of a finite, fully observed decision process, by policy iteration, and the proof of an upper bound.

Nothing needs a discount, as long as no end component (a set that a run need never leave) pays a positive reward.
Axis letters: N nodes, R rows, each an action in a node.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import csr_array, eye_array
from scipy.sparse.csgraph import breadth_first_order, connected_components
from scipy.sparse.linalg import splu

from jaxprune.arrays import Floats, Ints, Mask
from jaxprune.bellman.equations import Equations
from jaxprune.model.pomdp import POMDP
from jaxprune.model.sparse import SparseMatrix

_EPSILON = float(np.finfo(np.float64).eps)
_MOST_ITERATIONS = 200
_LOOK_AHEAD = 12  # sweeps between two evaluations
_FACTORED_NODES = 4000  # in one loop: beyond it, an LU factorisation may fill in badly
# Tried in turn: below which chance a way out of a loop is too rare to solve for, and a factor on the slack.
_ATTEMPTS = ((1e-6, 1.0), (1e-6, 2.0), (1e-6, 100.0), (1e-2, 100.0), (1.0, 100.0))


@dataclass(frozen=True, eq=False)
class Process:
    """Each chance is known to a relative `rounding`, and a row's true ones sum to 1 with its exit."""

    owners: Ints  # [R] the node of each row
    moves: Any  # [R, N] a SciPy `csr_array` without zeros
    exits: Floats  # [R] the chance that the run ends
    rewards: Floats  # [R] never too low
    scale: float  # of the rewards
    terms: int  # roundings in a chance
    doubts: Any = None  # [R, N] where a chance is a difference: what was subtracted, whose rounding it has too

    @classmethod
    def of(cls, model: POMDP, scale: float, exits: Floats) -> "Process":
        """The model with its states revealed. Row r is the r-th allowed pair, and `exits` [A, S] are what rows lack."""
        rows = np.flatnonzero(model.allowed)
        moves = SparseMatrix.stacked(model.transitions).tocsr()[rows] * model.discount
        ends = exits.ravel()[rows]
        if model.discount < 1:  # rows of observations are used as written too
            seen = np.array([likelihoods.row_sums() for likelihoods in model.likelihoods])
            moves.data *= seen[rows[_rows_of(moves)] // model.num_states, moves.indices]
        return cls(rows % model.num_states, moves, ends, model.signed_rewards.ravel()[rows], scale, 8)

    @property
    def rounding(self) -> float:
        return (self.terms + 2 * int(np.diff(self.moves.indptr).max(initial=0))) * _EPSILON

    def violations(self, values: Floats) -> Mask:
        """The rows [R] that keep `values` [N] from being a proven upper bound.

        No row may promise more than its node's value, and a node where a run can stay for free is worth at least 0.
        Only differences of values count, so a loop on one level passes whatever the rounding of its chances.
        """
        own = values[self.owners]
        change = self.rewards + self._expected(self.moves, values, np.positive) - self.exits * own
        failed = ~(change + self._error(values) <= 0)
        if own.min(initial=0.0) < 0:
            failed |= end_components(self.owners, self.moves, (self.rewards == 0) & (self.exits == 0))[1] & (own < 0)
        return failed

    def upper_bounds(
        self, stops: Floats, guess: Floats, slack: float, poll: Callable[[], None]
    ) -> Iterator[tuple[Floats, Callable[[Floats], Floats]]]:
        """Ever safer and looser answers of `optimum`, for as long as the caller finds `violations`."""
        for rare, factor in _ATTEMPTS:
            if (found := self.optimum(stops, guess, rare, factor, slack, poll)) is not None:
                yield found
                guess = found[0]

    def optimum(
        self, stops: Floats, guess: Floats, rare: float, factor: float, slack: float, poll: Callable[[], None]
    ) -> tuple[Floats, Callable[[Floats], Floats]] | None:
        """The values [N] if each node may also stop for `stops` [N], and every step earns `slack` and its rounding.

        Nodes on a loop that is left with chances below `rare` share one value, which is exact for an end component.
        Returned too is what gives the visits [N] of the best policy from a start [N]. None if float64 fails.
        """
        labels = np.arange(len(stops))
        while True:
            poll()
            moves = _between(self.moves, labels, self.owners)
            leaving = moves.sum(1) + self.exits
            shares = np.divide(1.0, leaving, out=np.zeros(len(leaving)), where=leaving > 1e-300)
            moves.data *= shares[_rows_of(moves)]
            if rare < 1:
                free = (
                    (shares > 0) & (self.exits * shares < rare) & (np.abs(self.rewards) * shares <= rare * self.scale)
                )
                merged = end_components(labels[self.owners], without_rare(moves, rare), free)[0]
            else:
                merged = _loops(labels[self.owners], moves)
            if merged.max() == labels.max():
                break
            labels = merged[labels]
        owners, (ends, values) = labels[self.owners], np.full((2, labels.max() + 1), -np.inf)
        np.maximum.at(ends, labels, stops)
        np.maximum.at(ends, owners[(leaving == 0) & (self.rewards == 0)], 0.0)
        np.maximum.at(values, labels, guess)
        errors = (self._error(values[labels]) + self.rounding * np.abs(self.rewards)) * shares
        rewards = self.rewards * shares + factor * (slack + 2 * errors + self.rounding * np.abs(values[owners]))
        rows = np.flatnonzero(shares > 0)
        rows = rows[np.argsort(owners[rows], kind="stable")]
        found = _iterate(
            owners[rows], moves[rows], rewards[rows], self.exits[rows] > 0, ends, values, factor * slack, poll
        )
        if found is None:
            return None
        values, policy, solve = found

        def visits(start: Floats) -> Floats:
            counts = solve(np.bincount(labels, start, len(values)), True).clip(0)
            shared, leavers = (counts / np.sqrt(np.bincount(labels)))[labels], self.owners[rows[policy[policy >= 0]]]
            shared[leavers] = counts[labels[leavers]]
            return shared  # type: ignore[no-any-return]

        return values[labels], visits

    def _error(self, values: Floats) -> Floats:
        """[R] the most that rounding hides of the change of `values` [N] in one step."""
        sizes = self._expected(self.moves, values, np.abs) + self.exits * np.abs(values[self.owners])
        return self.rounding * (sizes if self.doubts is None else sizes + self._expected(self.doubts, values, np.abs))

    def _expected(self, matrix: Any, values: Floats, measure: Callable[[Floats], Floats]) -> Floats:
        """[R] that `measure` of the difference to the next value."""
        rows = _rows_of(matrix)
        terms = matrix.data * measure(values[matrix.indices] - values[self.owners][rows])
        return np.bincount(rows, terms, len(self.owners)).astype(float, copy=False)


def end_components(owners: Ints, moves: Any, chosen: Mask) -> tuple[Ints, Mask]:
    """The maximal end components of the `chosen` rows [R]: a number [N] for each node, and the rows [R] inside one."""
    rows = np.flatnonzero(chosen)
    while True:
        own = moves[rows]
        labels, cells = _loops(owners[rows], own), _rows_of(own)
        stays = np.bincount(cells, labels[own.indices] != labels[owners[rows]][cells], len(rows)) == 0
        if stays.all():
            return labels, np.bincount(rows, minlength=len(owners)) > 0
        rows = rows[stays]


def _iterate(
    owners: Ints, moves: Any, rewards: Floats, may_end: Mask, stops: Floats, values: Floats, slack: float,
    poll: Callable[[], None],
) -> tuple[Floats, Ints, Any] | None:  # fmt: skip
    """Policy iteration on rows sorted by owner, where any endless run costs. A node that stops has the row -1."""
    size, firsts = len(stops), np.flatnonzero(np.diff(owners, prepend=-1))
    acting, policy = owners[firsts], np.full(size, -1)

    def sweep(values: Floats) -> tuple[Floats, Floats]:
        poll()
        ahead, best = rewards + moves @ values, stops.copy()
        best[acting] = np.maximum(stops[acting], np.maximum.reduceat(ahead, firsts) if len(firsts) else 0.0)
        return ahead, best

    for turn in range(_MOST_ITERATIONS):
        for _ in range(_LOOK_AHEAD):
            values = sweep(values)[1]
        ahead, best = sweep(values)
        # Ties keep their row, or the policy could change for ever.
        changing = (policy < 0) | (np.append(ahead, 0.0)[policy] < best - slack / 8)
        policy[changing] = -1
        rows = np.flatnonzero((ahead == best[owners]) & changing[owners])
        policy[owners[rows]] = rows
        step = _rows_or_none(moves, policy)
        if len(endless := np.flatnonzero(~_reaching(step, np.append(may_end, True)[policy]))):
            if turn:
                return None
            policy[endless] = -1
            step = _rows_or_none(moves, policy)
        solve = _solver(step, values, slack / 8, poll)
        values = solve(np.where(policy < 0, stops, np.append(rewards, 0.0)[policy]), False)
        if not np.isfinite(values).all():
            return None
        if (sweep(values)[1] <= values + slack / 2 + 4 * _EPSILON * np.abs(values)).all():
            return np.maximum(values, stops), policy, solve
    return None


def _solver(step: Any, guess: Floats, enough: float, poll: Callable[[], None]) -> Callable[[Floats, bool], Floats]:
    """Solves x = source + step @ x, or with the transposed step."""
    loops = connected_components(step, connection="strong")[1]
    if np.bincount(loops).max() > _FACTORED_NODES:
        equations = Equations([step], 1 - _EPSILON / 2, poll, 3000 * (step.nnz + 20_000))
        return lambda source, forward: (
            equations.visits(source, None, 1e-5) if forward else equations.values(source, guess, enough)
        )
    matrix = (eye_array(len(guess)) - step).tocsc()
    try:
        factors = splu(matrix, diag_pivot_thresh=0.0)
    except RuntimeError:  # singular
        return lambda source, forward: np.full(len(source), np.nan)

    def solve(source: Floats, forward: bool) -> Floats:
        found = factors.solve(source, "T" if forward else "N")
        return found if forward else found + factors.solve(source - matrix @ found)  # type: ignore[no-any-return]

    return solve


def _reaching(step: Any, targets: Mask) -> Mask:
    """The nodes [N] from which the `step` [N, N] may lead to one of the `targets` [N]."""
    size, back, firsts = len(targets), step.T.tocsr(), np.flatnonzero(targets)
    cells = np.append(back.indices, firsts), np.append(back.indptr, back.nnz + len(firsts))
    graph = csr_array((np.ones(len(cells[0])), *cells), shape=(size + 1, size + 1))
    return np.bincount(breadth_first_order(graph, size, return_predecessors=False), minlength=size + 1)[:-1] > 0


def _loops(owners: Ints, moves: Any) -> Ints:
    """The strongly connected component [N] of each node."""
    size = moves.shape[1]
    graph = csr_array((np.ones(moves.nnz, bool), (owners[_rows_of(moves)], moves.indices)), shape=(size, size))
    return connected_components(graph, connection="strong")[1]  # type: ignore[no-any-return]


def _between(matrix: Any, labels: Ints, owners: Ints) -> Any:
    """Its columns merged by their `labels` [N], without the cells that stay with the label of their row's owner."""
    columns = labels[matrix.indices]
    chances = matrix.data * (columns != labels[owners][_rows_of(matrix)])
    merged = csr_array((chances, columns, matrix.indptr.copy()), shape=(len(owners), labels.max() + 1))
    merged.eliminate_zeros()
    if merged.shape != matrix.shape:
        merged.sum_duplicates()
    return merged


def without_rare(matrix: Any, least: float) -> Any:
    """Without its cells below `least`."""
    matrix = matrix.copy()
    matrix.data[matrix.data < least] = 0.0
    matrix.eliminate_zeros()
    return matrix


def _rows_or_none(matrix: Any, rows: Ints) -> Any:
    """Those rows, and an empty one for -1."""
    longer = csr_array(
        (matrix.data, matrix.indices, np.append(matrix.indptr, matrix.nnz)), np.add(matrix.shape, (1, 0))
    )
    return longer[rows]


def _rows_of(matrix: Any) -> Ints:
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
