"""Where the fully observed problem can go, whatever its probabilities."""

from collections.abc import Sequence

import numpy as np

from jaxprune.arrays import Mask
from jaxprune.model.sparse import SparseMatrix


class Choices:
    """A choice is an action in a state, numbered a * S + s. Masks of choices are [A, S]."""

    def __init__(self, transitions: Sequence[SparseMatrix]) -> None:
        self._size, self._moves = len(transitions[0]), SparseMatrix.stacked(transitions)

    def reached(self, sources: Mask, chosen: Mask, backwards: bool = False) -> Mask:
        """The states [S] that the `chosen` lead to from `sources` [S]; or `backwards`, from which they lead there."""
        moves = self._moves.keeping_rows(chosen.ravel())
        pairs = (moves.rows % self._size, moves.columns)
        graph = SparseMatrix.from_cells((self._size,) * 2, pairs[backwards], pairs[not backwards], moves.values)
        seen, frontier = sources.copy(), np.flatnonzero(sources)
        while len(frontier):
            found = graph.columns[graph.cells_in(frontier)[1]]
            frontier = np.unique(found[~seen[found]])
            seen[frontier] = True
        return seen

    def lasting(self, chosen: Mask, safe: Mask | bool = False) -> Mask:
        """Those of the `chosen` with which a run can go on for ever, or until it is `safe` [S]."""
        kept, sources = chosen.flatten(), self._moves.transposed
        left = chosen.sum(axis=0) + safe
        frontier = np.flatnonzero(left == 0)
        while len(frontier):
            lost = sources.columns[sources.cells_in(frontier)[1]]
            lost = np.unique(lost[kept[lost]])
            kept[lost] = False
            states, counts = np.unique(lost % self._size, return_counts=True)
            left[states] -= counts
            frontier = states[left[states] == 0]
        return kept.reshape(chosen.shape)

    def sure_of(self, goal: Mask, chosen: Mask) -> Mask:
        """Those of the `chosen` after which `goal` [S] can still be reached with probability 1."""
        while True:
            kept = self.lasting(chosen & self.reached(goal, chosen, backwards=True), goal)
            if np.array_equal(kept, chosen):
                return kept
            chosen = kept

    def on_a_loop(self, chosen: Mask) -> tuple[int, int] | None:
        """An action and a state on a loop of the `chosen` that a run need never leave, if there is one."""
        lasting = self.lasting(chosen)
        if not lasting.any():
            return None
        actions, state, seen = lasting.argmax(axis=0), int(lasting.any(axis=0).argmax()), set()
        while state not in seen:
            seen.add(state)
            state = int(self._moves.columns[self._moves.starts[actions[state] * self._size + state]])
        return int(actions[state]), state
