"""The loop of bounded policy iteration: improve the nodes, escape, and keep only what an exact evaluation confirms."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxprune.arrays import Floats
from jaxprune.bellman.graph import Graph
from jaxprune.model.scale import SUM_ROUNDING
from jaxprune.policy.stochastic import Improvement
from jaxprune.solvers.bpi.candidate import Candidate
from jaxprune.solvers.bpi.editing import joined, replaced
from jaxprune.solvers.bpi.improvement import propose
from jaxprune.solvers.bpi.problem import Problem
from jaxprune.solvers.bpi.seeding import seeded
from jaxprune.solvers.search.anytime import Search

_LEAST_GAIN = 1e-7  # of the scale of rewards, for which a node is changed
_PATIENCE = 24  # failed escapes in a row
_ESCAPES_PER_STEP = 6  # between two improvement steps
_SEED_AFTER = 12  # escapes at the latest
# The search's rounds and beliefs before the first seed, and before another when half the patience is gone.
_SEARCHES = ((30, 150), (100, 500))
_LAST_STEPS = 100
_QUICK_CELLS = 1e6  # up to here, the best one-action policy is found whatever the limits


class Evaluated(NamedTuple):
    graph: Graph
    vectors: Floats  # [N, S] exact
    clipped_vectors: Floats  # [N, S] the same, unless the problem is clipped
    worth: tuple[float, float]  # at the start, by both. The second ranks controllers that are worth -inf


class PolicyIteration:
    """`best` is replaced whole, and only by a better one, so a stop at any moment finds it exact."""

    def __init__(self, problem: Problem, most: int, on_improvement: Callable[[Improvement], object] | None) -> None:
        self._problem, self._most, self._on_improvement = problem, most, on_improvement
        self._rng = np.random.default_rng(0)
        self._search: Search | None = None
        first = int((problem.clipped_rewards @ problem.model.start).argmax())
        self.best = self._evaluate(self._repeating(first), None, polls=False)
        self.history = [self._record()]

    def run(self) -> str:
        """Until neither an improvement step nor `_PATIENCE` escapes gain. A limit raises `Stopped`."""
        problem, tolerance = self._problem, self._problem.tolerance
        candidate, failures, escapes, seeds = self._begin(), 0, 0, 0
        while failures < _PATIENCE and not (self._search and self.best.worth[0] >= self._search.upper - tolerance):
            before, escapes = self.best.worth, escapes + 1
            if (seeds == 0 and (failures >= 2 or escapes >= _SEED_AFTER)) or (seeds == 1 and 2 * failures >= _PATIENCE):
                trial, seeds = self._seed(*_SEARCHES[seeds]) or candidate, seeds + 1
            else:
                with problem.context.tally.timing("escapes"):
                    trial = candidate.escaped(self._most, self._rng)
            # Nodes that the start does not reach yet are kept while there is room: a later backup may build on them.
            if trial.value > candidate.value or (
                trial.graph.size > candidate.graph.size and trial.value > candidate.value - tolerance
            ):
                candidate = trial
                self._offer(candidate)
            if escapes % _ESCAPES_PER_STEP == 0 and self.improve() and self.best.worth[1] > candidate.value + tolerance:
                candidate = Candidate(problem, self.best.graph, self.best.clipped_vectors)
            has_gained = any(now > then + tolerance for now, then in zip(self.best.worth, before, strict=True))
            failures = 0 if has_gained else failures + 1
        for _ in range(_LAST_STEPS):
            if not self.improve():
                break
        return "converged"

    def improve(self) -> bool:
        """One improvement step on every node. It lowers no value in any state. Whether a node changed."""
        problem, (graph, vectors, clipped_vectors, _) = self._problem, self.best
        least = max(_LEAST_GAIN * problem.reward_scale, problem.rounding / 10)
        changes = propose(problem, graph, vectors, clipped_vectors, np.arange(graph.size), least)
        if not changes:
            return False
        nodes, forms, _ = zip(*changes, strict=True)
        improved = self._evaluate(replaced(graph, np.array(nodes), joined(*forms)), clipped_vectors)
        floor = vectors - SUM_ROUNDING * np.abs(vectors) - problem.rounding
        if (improved.vectors < floor).any():
            return False
        self._keep(improved)
        return True

    def _begin(self) -> Candidate:
        """Keep the best policy of one action, and return all of them as a candidate."""
        problem, model = self._problem, self._problem.model
        polls = sum(len(matrix.values) for matrix in (*model.transitions, *model.likelihoods)) > _QUICK_CELLS
        blind = []
        for action in range(model.num_actions):
            blind.append(self._evaluate(self._repeating(action), None, polls))
            self._keep_if_better(blind[-1])
        actions = np.arange(model.num_actions)
        graph = Graph.of(actions, actions[:, None].repeat(model.num_observations, 1), model.num_actions)
        values = np.concatenate([each.clipped_vectors for each in blind])
        candidate = Candidate(problem, graph, values).shrunk(self._most)
        self._offer(candidate)  # visible starts may each have an action of their own
        return candidate

    def _seed(self, rounds: int, beliefs: int) -> Candidate | None:
        """Let the search go on, and cut a controller from its policy if that is better than the best one."""
        problem, tolerance = self._problem, self._problem.tolerance / 2
        search = self._search = self._search or Search(problem.dynamics, problem.context)
        with problem.context.tally.timing("search"):
            for _ in range(rounds):
                is_done = search.upper - max(search.lower, self.best.worth[0]) <= tolerance
                if is_done or search.num_beliefs > beliefs or not search.step(tolerance):
                    break
        if search.lower <= self.best.worth[0] + tolerance:
            return None
        with problem.context.tally.timing("escapes"):
            return seeded(problem, search.policy(), self._most, self._rng)

    def _offer(self, candidate: Candidate) -> None:
        """Keep the part of `candidate` that the start reaches, if it is exactly better there."""
        if candidate.value > self.best.worth[1] + self._problem.rounding or self._problem.is_clipped:
            candidate = candidate.shrunk(int(candidate.visits.any(1).sum()))
            self._keep_if_better(self._evaluate(candidate.graph, candidate.values))

    def _keep_if_better(self, other: Evaluated) -> None:
        rank = 0 if max(other.worth[0], self.best.worth[0]) > -np.inf else 1
        if other.worth[rank] - self._problem.rounding > self.best.worth[rank]:
            self._keep(other)

    def _keep(self, evaluated: Evaluated) -> None:
        self.best = evaluated
        self.history.append(self._record())
        if self._on_improvement is not None:
            self._on_improvement(self.history[-1])

    def _record(self) -> Improvement:
        model, limits = self._problem.model, self._problem.context.limits
        return Improvement(limits.seconds, self.best.graph.size, model.sign * self.best.worth[0] + 0.0)

    def _evaluate(self, graph: Graph, guess: Floats | None, polls: bool = True) -> Evaluated:
        problem, equations = self._problem, self._problem.equations(graph, polls)
        guess = np.zeros((graph.size, problem.model.num_states)) if guess is None else guess
        vectors = clipped_vectors = problem.values(equations, graph.rewards(problem.model.signed_rewards), guess)
        if problem.is_clipped:
            clipped_vectors = problem.values(equations, graph.rewards(problem.clipped_rewards), guess, SUM_ROUNDING)
        return Evaluated(
            graph, vectors, clipped_vectors, (problem.at_start(vectors)[1], problem.at_start(clipped_vectors)[1])
        )

    def _repeating(self, action: int) -> Graph:
        model = self._problem.model
        return Graph.of(np.array([action]), np.zeros((1, model.num_observations), np.int64), model.num_actions)
