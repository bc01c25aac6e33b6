"""Eq. 9 on a device, for sets that stay there. Axis letters: K vectors, S states."""

import numpy as np

from jaxprune.bellman.dynamics import Branch, Dynamics
from jaxprune.kernels import store as kernels
from jaxprune.kernels.operators import Operators, best_depth
from jaxprune.runtime.store import Rows, Store

_RESIDENT_CELLS = 1 << 24  # of the operators that stay on the device


class Projector:
    """All operators have one shape, so the kernel is compiled once. They are sent once, as far as there is room."""

    def __init__(self, dynamics: Dynamics, store: Store) -> None:
        lengths = np.array([np.diff(moves.starts) for moves in dynamics.model.transitions])
        self.store, self._states, self._depth = store, lengths.shape[1], best_depth(lengths)
        self._dense = int((lengths > self._depth).sum(1).max())
        self._operators: dict[Branch, Operators] = {}

    def project(self, branch: Branch, source: Rows) -> Rows:
        """The vectors [K, S] of `source`, as seen one step earlier."""
        store = self.store
        if (operator := self._operators.get(branch)) is None:
            operator = Operators.of(1, store.width, (0, *branch.cells()), lambda size: None, self._depth)
            dense = np.pad(operator.dense, [(0, self._dense + 1 - len(operator.dense)), (0, 0)])
            operator = store.backend.put(operator._replace(dense=dense))
            if len(self._operators) * (2 * self._depth + self._dense) * store.width < _RESIDENT_CELLS:
                self._operators[branch] = operator
        rows = store.allocate(len(source), self._states)
        store.update(kernels.project, np.array(source.extent), rows.start, operator, block=store.block)
        return rows
