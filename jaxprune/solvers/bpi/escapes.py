"""Ways out of a local optimum: new nodes from backups, in the places of those that the start needs least.

Axis letters: S states, N nodes.
"""

import numpy as np

from jaxprune.arrays import Floats, Ints
from jaxprune.bellman.chain import dense_rows
from jaxprune.bellman.forward import successors
from jaxprune.model.sparse import SparseMatrix
from jaxprune.solvers.bpi.candidate import Candidate
from jaxprune.solvers.bpi.problem import Problem

_EPISODES = 16
_STEPS = 12
_EXPLORATION = 0.3  # how often an episode takes a random action
_UNVISITED = 0.3  # the weight of a belief that the controller does not reach yet, beside that of the visits it has
_TANGENTS = 32


def escape(candidate: Candidate, most: int, tangents: Floats, rng: np.random.Generator) -> Candidate:
    """Add nodes, let the others use them, and come back to `most` nodes. The result may be worse.

    The new nodes are backups at the controller's own links, at beliefs reached from the start, and at those that follow
    the tangent beliefs [n, S].
    """
    problem, count = candidate.problem, int(rng.integers(2, max(8, min(most, 4 * candidate.graph.size) // 7)))
    unvisited = np.concatenate([_reached(candidate, rng), _beyond(problem, tangents, rng)])
    candidate = (
        candidate.grown(count, _UNVISITED * unvisited, rng)
        .replanned(1, rng)
        .grown(count, unvisited[:0], rng)
        .replanned(2, rng)
    )
    if candidate.graph.size <= most:
        return candidate
    return candidate.shrunk(most, rng if rng.random() < 0.5 else None).replanned(3, rng)


def _reached(candidate: Candidate, rng: np.random.Generator) -> Floats:
    """Discounted beliefs [n, S] of episodes that mostly act on the best node."""
    problem, found = candidate.problem, []
    beliefs = problem.starts[
        rng.choice(len(problem.starts), _EPISODES, p=problem.start_chances / problem.start_chances.sum())
    ]
    own_actions = candidate.graph.choices.toarray().argmax(1)
    for step in range(_STEPS):
        actions = own_actions[(beliefs @ candidate.values.T).argmax(1)]
        explores = rng.random(len(beliefs)) < _EXPLORATION
        actions[explores] = rng.integers(problem.model.num_actions, size=explores.sum())
        beliefs = _drawn_successors(problem, actions, beliefs, rng)
        found.append(problem.model.discount**step / _EPISODES * beliefs)
    return np.concatenate(found)


def _beyond(problem: Problem, tangents: Floats, rng: np.random.Generator) -> Floats:
    """Beliefs [n, S] one step after some of the tangent beliefs. A gain there lets an LP break the tangency."""
    beliefs = tangents[rng.integers(len(tangents), size=_TANGENTS)] if len(tangents) else tangents
    return (
        _drawn_successors(problem, rng.integers(problem.model.num_actions, size=len(beliefs)), beliefs, rng) / _TANGENTS
    )


def _drawn_successors(problem: Problem, actions: Ints, beliefs: Floats, rng: np.random.Generator) -> Floats:
    """One next belief for each of beliefs [n, S] that has any, drawn by the probability of its observation."""
    sources, _, after = successors(problem.model, actions, SparseMatrix.from_dense(beliefs))
    chances = after.row_sums()
    order = np.lexsort((chances / rng.exponential(size=len(chances)), sources))  # a race that each wins by its chance
    rows = order[np.diff(sources[order], append=len(beliefs)) > 0]
    rows = rows[chances[rows] > 0]
    return dense_rows(after, rows) / chances[rows, None]
