"""One node's LP (Poupart & Boutilier, 2003), on some of its variables and some of its constraints.

    maximise e  subject to  sum_a c(a) = 1,   sum_m c(a, z, m) = c(a) for each a and z,   c >= 0,   and for each s
    V(n, s) + e <= sum_a c(a) R(s, a) + sum_{a, z, m} c(a, z, m) * discount * sum_s' T(s, a, s') O(s', a, z) V(m, s')

The duals of the states are a belief. Axis letters: S states, Z observations, N nodes, U variables.
"""

from collections.abc import Callable

import numpy as np

from jaxprune.arrays import Floats, Ints, Mask, spread
from jaxprune.bellman.graph import Graph
from jaxprune.model.sparse import SparseMatrix
from jaxprune.pruning.master import Program
from jaxprune.solvers.bpi.problem import Problem

_SCALE = 1e2  # of the largest value in the LP, since HiGHS's tolerances are absolute and stop at 1e-10
_NEGLIGIBLE = 1e-12  # a probability that is the simplex's rounding


class NodeProgram:
    """Column 0 is e, and row 0 sums the actions. An action's own variable has the observation and the successor -1."""

    def __init__(self, problem: Problem, vectors: Floats, node: int, counted: Mask) -> None:
        self._problem, self._vectors, self.node, self.counted = problem, vectors, node, counted
        self._unit, self._program = _SCALE / problem.value_scale, Program()
        self._program.add_rows(np.ones(1), np.ones(1), np.zeros((1, 0)))
        self._program.add_columns(np.full(1, -1.0), np.full(1, -np.inf), np.zeros((1, 1)))
        self.variables = np.zeros((0, 3), np.int64)  # [U, 3] action, observation and successor
        self._gains = np.zeros((0, vectors.shape[1]))  # [U, S] what each adds to the node's gain
        self._link_rows = np.zeros((problem.model.num_actions, problem.model.num_observations), np.int64)
        self._rows, self._state_rows = 1, np.zeros(0, np.int64)
        self.states = np.zeros(0, np.int64)
        self.lps = 0
        # The last solution:
        self.weights, self.belief, self.margin = np.zeros(0), np.zeros(vectors.shape[1]), -np.inf

    def add_links(self, actions: Ints, observations: Ints, successors: Ints) -> int:
        """Add the missing ones of variables [n], and return how many. A new action must bring all its links."""
        sizes = self._link_rows.shape[0], self._link_rows.shape[1] + 1, len(self._vectors) + 1
        keys = np.ravel_multi_index((actions, observations + 1, successors + 1), sizes)
        keys = np.setdiff1d(keys, np.ravel_multi_index(tuple((self.variables + np.array([0, 1, 1])).T), sizes))
        new = np.column_stack(np.unravel_index(keys, sizes)) - np.array([0, 1, 1])
        for action in sorted(set(new[:, 0].tolist()) - set(self.variables[:, 0].tolist())):
            self._add_action(action)
        if len(new):
            links = np.zeros((len(new), self._rows))
            links[np.arange(len(new)), self._link_rows[new[:, 0], new[:, 1]]] = 1.0
            self._add_columns(new, self._projections(new), links)
        return len(new)

    def add_states(self, states: Ints) -> None:
        entries = np.column_stack([np.full(len(states), -1.0), self._unit * self._gains[:, states].T])
        self._program.add_rows(np.zeros(len(states)), np.full(len(states), np.inf), entries)
        self._state_rows = np.append(self._state_rows, self._rows + np.arange(len(states)))
        self.states, self._rows = np.append(self.states, states), self._rows + len(states)

    def solve(self, abandoned: Callable[[], bool]) -> bool:
        """Whether HiGHS found the optimum. It runs on a thread of HiGHS's."""
        self.lps += 1
        answer = self._program.solve(abandoned)
        if answer is None or not (total := (duals := np.maximum(answer[1][self._state_rows], 0.0)).sum()) > 0:
            return False
        self.margin, self.weights = answer[0][0] / self._unit, np.where(answer[0][1:] > _NEGLIGIBLE, answer[0][1:], 0.0)
        self.belief[self.states] = duals / total
        return True

    def gains(self) -> Floats:
        """What the last solution gains in each state [S]; infinite in those that do not count."""
        used = np.flatnonzero(self.weights)
        return np.where(self.counted, self.weights[used] @ self._gains[used], np.inf)

    def as_node(self) -> Graph:
        """The last solution, with probabilities that sum to 1. A link that has none stays in this node."""
        used, (num_actions, num_observations) = np.flatnonzero(self.weights), self._link_rows.shape
        variables, weights = self.variables[used], self.weights[used]
        own, zeros = variables[:, 1] < 0, np.zeros(len(used), np.int64)
        chances = weights[own] / weights[own].sum()
        choices = SparseMatrix.from_cells((1, num_actions), zeros[own], variables[own, 0], chances)
        is_link = ~own & np.isin(variables[:, 0], choices.columns)
        (actions, observations, successors), weights = variables[is_link].T, weights[is_link]
        rows = np.searchsorted(choices.columns, actions) * num_observations + observations
        shape = len(choices.columns) * num_observations, len(self._vectors)
        links = SparseMatrix.from_cells(shape, rows, successors, weights)
        places = spread(np.diff(links.starts))
        targets = np.full((shape[0], 1 + places[1].max(initial=0)), self.node)
        chances = np.zeros(targets.shape)
        chances[:, 0] = 1.0
        targets[places], chances[places] = links.columns, links.values / links.row_sums()[links.rows]
        by_choice = len(choices.columns), num_observations, -1
        return Graph(choices, targets.reshape(by_choice), chances.reshape(by_choice))

    def _add_action(self, action: int) -> None:
        possible = self._problem.model.possible_observations[action]
        self._link_rows[action, possible] = self._rows + np.arange(len(possible))
        self._rows += len(possible)
        self._program.add_rows(np.zeros(len(possible)), np.zeros(len(possible)), np.zeros((len(possible), 0)))
        links = np.zeros((1, self._rows))
        links[0, 0], links[0, self._link_rows[action, possible]] = 1.0, -1.0
        gains = self._problem.clipped_rewards[action] - self._vectors[self.node]
        self._add_columns(np.array([[action, -1, -1]]), gains[None], links)

    def _add_columns(self, variables: Ints, gains: Floats, entries: Floats) -> None:
        entries[:, self._state_rows] = self._unit * gains[:, self.states]
        self._program.add_columns(np.zeros(len(variables)), np.zeros(len(variables)), entries)
        self.variables, self._gains = np.concatenate([self.variables, variables]), np.concatenate([self._gains, gains])

    def _projections(self, variables: Ints) -> Floats:
        """Eq. 9 without its reward, [n, S], for variables [n, 3] that ascend by action."""
        model, parts = self._problem.model, []
        for action in np.flatnonzero(np.bincount(variables[:, 0])).tolist():
            _, observations, successors = variables[variables[:, 0] == action].T
            likelihoods = model.likelihoods[action].transposed.dense_rows(observations)
            parts.append(model.transitions[action].expect(model.discount * likelihoods * self._vectors[successors]))
        return np.concatenate(parts)
