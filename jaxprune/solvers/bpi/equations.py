"""The linear equations of one controller: its values, and its discounted visits from the start.

Axis letters: N nodes, S states, A actions, E cells.
"""

from functools import cached_property, partial
from typing import Any

import numpy as np

from jaxprune.arrays import Floats, Ints
from jaxprune.kernels.bpi import evaluation
from jaxprune.kernels.bpi.evaluation import BLOCK, Cells, DenseMoves, Step
from jaxprune.policy.graph import Graph
from jaxprune.policy.linear import Factor
from jaxprune.runtime.backend import HOST, Backend, capacity
from jaxprune.solvers.bpi.problem import CALLS_AHEAD, Problem

_DIRECT_PAIRS = 300
_SLICE_CELLS = 1e8  # of products between two looks at the limits
_MOST_TURNS = 400
_FACTORED_CELLS = 2e5
_SECONDS_PER_CELL = 4e-7  # of one solve on NumPy
_CORRECTION = 1e-8  # the precision of one round of refinement
_ROUNDING = 1e-14
_MOST_REFINEMENTS = 12


class Equations:
    """Small systems are solved directly, and others by a kernel. `polls=False` lets no limit stop it."""

    def __init__(self, problem: Problem, graph: Graph, polls: bool = True) -> None:
        self._problem, self.graph, self._polls = problem, graph, polls
        model, actions = problem.model, graph.choices.columns
        self._pairs = graph.size * model.num_states
        self._cells = sum(len(model.likelihoods[action].values) for action in actions) + self._pairs
        self._cells += sum(len(model.transitions[action].values) for action in actions) // (10 * problem.is_dense or 1)
        if polls:
            problem.context.limits.reserve(160 * self._cells + 400 * self._pairs)

    def soft_values(self, guess: Floats, tolerance: float) -> Floats:
        """[N, S] under the problem's soft gains, to a relative `tolerance`."""
        return self._solve(self.graph.choices @ self._problem.soft_gains, guess, tolerance, forward=False)

    def visits(self, starts: Ints, guess: Floats, tolerance: float) -> Floats:
        """The discounted visits [N, S] from the node [X] of each start."""
        source = np.zeros(guess.shape)
        np.add.at(source, starts, self._problem.start_chances[:, None] * self._problem.starts)
        return self._solve(source, guess, tolerance, forward=True)

    def exact_values(self, guess: Floats) -> Floats:
        """[N, S] with a residual that is rounding at every entry, by a float64 product that the kernel has no part in.

        An entry is -inf where a forbidden action may come.
        """
        problem, graph, gains = self._problem, self.graph, self._problem.model.gains
        doomed = np.zeros(guess.shape, bool)
        while not problem.model.allowed.all():
            doomed, before = np.isneginf(problem.step_back(graph, np.where(doomed, -np.inf, 0.0), gains)), doomed
            if (doomed == before).all():
                break
        gains, values = problem.model.finite_gains, np.where(doomed, 0.0, guess)
        for _ in range(_MOST_REFINEMENTS):
            sizes = problem.step_back(graph, np.abs(values), np.abs(gains)) + problem.reward_scale
            residual = problem.step_back(graph, values, gains) - values
            residual[doomed | (np.abs(residual) <= _ROUNDING * sizes)] = 0.0
            if not (error := np.abs(residual).max()):
                break
            correction = self._solve(residual / error, np.zeros(guess.shape), _CORRECTION, forward=False)
            values = values + np.where(doomed, 0.0, error * correction)
        return np.where(doomed, -np.inf, values)

    def _solve(self, source: Floats, guess: Floats, tolerance: float, forward: bool) -> Floats:
        context = self._problem.context
        with context.tally.timing("evaluation"):
            if self._pairs > _DIRECT_PAIRS or self._backend.compiled:
                return self._iterate(source.ravel(), guess.ravel(), tolerance, forward).reshape(guess.shape)
            if self._polls:
                context.advance()
            solution = np.linalg.solve(self._matrix.T if forward else self._matrix, source.ravel())
            return np.asarray(solution, float).reshape(guess.shape)

    def _iterate(self, source: Floats, guess: Floats, tolerance: float, forward: bool) -> Floats:
        backend, (step, pairs, arrivals) = self._backend, self._step
        if not (size := np.abs(source).max()):
            return np.zeros(self._pairs)
        source, guess = (np.pad(part / size, (0, pairs - self._pairs)) for part in (source, guess))
        enough, error = tolerance * _length(source), _length(source)
        turns = int(np.clip(_SLICE_CELLS / self._cells, 10, _MOST_TURNS))
        run = partial(backend.run, arrivals=arrivals, forward=forward)
        slowest = np.log(_ROUNDING) / np.log(max(self._problem.dynamics.contraction, 0.5))
        for _ in range(2 + int(slowest / turns)):
            if self._polls:
                self._problem.context.advance()
            if self._problem.defeats_krylov and self._cells <= _FACTORED_CELLS:
                return size * self._factors.solve(source[: self._pairs], "T" if forward else "N")
            found, residual = backend.get(run(evaluation.solve, step, source, guess, tolerance, turns))
            if not _length(residual) < max(2 * enough, error / 2):  # it can break down on long chains and cycles
                found, residual = backend.get(run(evaluation.sweep, step, source, guess, turns))
            guess, error = found, _length(residual)
            if error <= max(2 * enough, _ROUNDING * _length(guess)):
                break
            self._problem.defeats_krylov |= turns == _MOST_TURNS
        return size * guess[: self._pairs]

    @cached_property
    def _backend(self) -> Backend:
        seconds = _SECONDS_PER_CELL * self._cells * (self._pairs > _DIRECT_PAIRS)
        if not self._polls:
            return HOST
        self._problem.context.announce(CALLS_AHEAD * seconds, 2 * seconds)
        return self._problem.context.backend

    @cached_property
    def _matrix(self) -> Floats:
        """The identity less one discounted step, [N * S, N * S]."""
        choices, states = self.graph.choices, self._problem.model.num_states
        links = Factor(*self._links(np.arange(len(choices.rows))), (len(choices.rows) * states, self._pairs)).toarray()
        steps = self._problem.dense_moves[choices.columns] @ links.reshape(-1, states, self._pairs)
        steps = np.add.reduceat(choices.values[:, None, None] * steps, choices.starts[:-1])
        return np.eye(self._pairs) - steps.reshape(self._pairs, -1)

    @cached_property
    def _factors(self) -> Any:
        """Sparse LU. Long corridors and cycles at a discount near 1 defeat iteration, but fill in little."""
        from scipy.sparse import eye_array
        from scipy.sparse.linalg import splu

        choices = np.arange(len(self.graph.targets))
        shape = self._pairs, len(choices) * self._problem.model.num_states
        step = Factor(*self._moves(), shape).tocsr() @ Factor(*self._links(choices), shape[::-1]).tocsr()
        return splu((eye_array(self._pairs) - step).tocsc())

    @cached_property
    def _step(self) -> tuple[Step, int, int]:
        """On the backend, with the numbers of pairs and of arrivals that it is padded to."""
        problem, backend, choices = self._problem, self._backend, self.graph.choices
        model, states = problem.model, problem.model.num_states
        nodes = capacity(self.graph.size, 64) if backend.compiled else self.graph.size
        if problem.is_dense:
            chances = np.pad(choices.toarray().T, [(0, 0), (0, nodes - self.graph.size)])
            links = self._packed(*self._links(choices.columns * nodes + choices.rows))
            moves = DenseMoves(backend.put(chances), problem.placed("dense_moves", backend))
            return Step(moves, links), nodes * states, model.num_actions * nodes * states
        count = capacity(len(choices.rows), nodes) if backend.compiled else len(choices.rows)
        links = self._packed(*self._links(np.arange(len(choices.rows))))
        return Step(self._packed(*self._moves()), links), nodes * states, count * states

    def _moves(self) -> tuple[Ints, Ints, Floats]:
        """The cells [E] from pairs to arrivals, where choice c arrives at c * S + state."""
        choices, model, parts = self.graph.choices, self._problem.model, []
        for choice, action in enumerate(choices.columns.tolist()):
            matrix, first = model.transitions[action], model.num_states * np.array([choices.rows[choice], choice])
            parts.append((first[0] + matrix.rows, first[1] + matrix.columns, choices.values[choice] * matrix.values))
        rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
        return rows, columns, values

    def _links(self, places: Ints) -> tuple[Ints, Ints, Floats]:
        """The discounted cells [E] from arrivals to pairs, where choice c arrives at places[c] * S + state."""
        graph, states, parts = self.graph, self._problem.model.num_states, []
        for choice, action in enumerate(graph.choices.columns.tolist()):
            cells = self._problem.arrivals(action, graph.targets[choice], graph.chances[choice])
            parts.append((places[choice] * states + cells.columns, cells.rows * states + cells.columns, cells.values))
        rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
        return rows, columns, self._problem.model.discount * values

    def _packed(self, rows: Ints, columns: Ints, values: Floats) -> Cells:
        if not self._backend.compiled:
            return Cells(rows, columns, values, len(values))
        size = capacity(len(values), 32 * BLOCK, 4 if len(values) < 1 << 21 else 2)
        cells = Cells(np.zeros(size, np.int32), np.zeros(size, np.int32), np.zeros(size), np.int64(len(values)))
        cells.rows[: len(values)], cells.columns[: len(values)], cells.values[: len(values)] = rows, columns, values
        return self._backend.put(cells)


def _length(vector: Floats) -> float:
    with np.errstate(over="ignore"):
        return float(np.linalg.norm(vector))
