"""A backup's large products, on NumPy or on the context's device.

Axis letters: K vectors, B beliefs, S states, I states before a step, J states after it.
"""

import numpy as np

from jaxprune.arrays import Floats, Ints
from jaxprune.bellman.dynamics import Branch, Dynamics, best_vectors
from jaxprune.kernels import store as kernels
from jaxprune.runtime.backend import capacity
from jaxprune.runtime.context import Context
from jaxprune.runtime.store import Rows, Store, padded_width

_SECONDS_PER_TERM = 5e-11  # of a float64 product on NumPy
_BELIEFS = 256
_MOST_PADDING = 8  # times the cells of a sparse operator; a few dense rows would fill its layers
_RESIDENT_CELLS = 1 << 24  # of the operators that stay on the device


class Projector:
    """Eq. 9 in a store. The operators are sent once for each solve, as far as there is room."""

    def __init__(self, dynamics: Dynamics, store: Store) -> None:
        self.store, self._states = store, dynamics.model.num_states
        dense = [branch.operator.shape for own in dynamics.branches for branch in own if _is_dense(branch)]
        self._shape = [padded_width(max(sizes)) for sizes in zip(*dense, strict=True)]  # one, to compile once
        self._operators: dict[Branch, kernels.DenseOperator | kernels.SparseOperator | None] = {}
        self._cells = 0

    def project(self, branch: Branch, source: Rows, on_host: Floats) -> Rows | Floats:
        """The vectors [K, S], which are both in `source` and `on_host`, as seen one step earlier."""
        if (operator := self._operator(branch)) is None:
            return project_on_host(branch, on_host, self._states)
        rows = self.store.allocate(len(source), self._states)
        self.store.update(kernels.project, np.array(source.extent), rows.start, operator, block=self.store.block)
        return rows

    def _operator(self, branch: Branch) -> kernels.DenseOperator | kernels.SparseOperator | None:
        if branch in self._operators:
            return self._operators[branch]
        operator = self._dense(branch) if _is_dense(branch) else self._sparse(branch)
        if operator is not None:
            self._cells += operator[1].size
            operator = self.store.backend.put(operator)
        if self._cells <= _RESIDENT_CELLS:
            self._operators[branch] = operator
        return operator

    def _dense(self, branch: Branch) -> kernels.DenseOperator:
        (before, after), (rows, columns) = self._shape, branch.operator.shape
        targets, matrix, sources = (
            np.zeros(after, np.int64),
            np.zeros((after, before)),
            np.full(self.store.width, before - 1),
        )
        targets[:columns], matrix[:columns, :rows], sources[branch.sources] = (
            branch.targets,
            branch.dense().T,
            np.arange(rows),
        )
        return kernels.DenseOperator(targets, matrix, sources)

    def _sparse(self, branch: Branch) -> kernels.SparseOperator | None:
        matrix = branch.operator
        if (
            not hasattr(matrix, "indptr")
            or (depths := np.diff(matrix.indptr)).max() * len(depths) > _MOST_PADDING * matrix.size
        ):
            return None
        rows, shape = np.repeat(np.arange(len(depths)), depths), (capacity(depths.max(), 4, 4), self.store.width)
        cells = np.arange(matrix.size) - matrix.indptr[rows], branch.sources[rows]
        columns, weights = np.zeros(shape, np.int64), np.zeros(shape)
        columns[cells], weights[cells] = branch.targets[matrix.indices], matrix.data
        return kernels.SparseOperator(columns, weights, np.array(depths.max(), np.int64))


def _is_dense(branch: Branch) -> bool:
    return isinstance(branch.operator, np.ndarray)


def project_on_host(branch: Branch, vectors: Floats, states: int) -> Floats:
    """Eq. 9: `vectors` [K, J] as seen one step earlier [K, states]."""
    if len(branch.sources) == states:
        return branch.project(vectors)
    projected = np.zeros((len(vectors), states))
    projected[:, branch.sources] = branch.project(vectors)
    return projected


def best_at(vectors: Floats, beliefs: Floats, context: Context) -> tuple[Ints, Floats]:
    """Eq. 3: the best of `vectors` [K, J] at each belief [B, J], and its value."""
    seconds = _SECONDS_PER_TERM * len(beliefs) * len(vectors) * (vectors.shape[1] + 10)
    context.announce(seconds, seconds)
    backend = context.backend
    if not backend.compiled or (seconds < 1e-3 and not context.runtime.is_named) or vectors.min() == -np.inf:
        return best_vectors(vectors, beliefs)
    width = padded_width(vectors.shape[1])
    table = backend.put(_padded(vectors, capacity(len(vectors), 1024, 4), width))
    blocks = (_padded(beliefs[start : start + _BELIEFS], _BELIEFS, width) for start in range(0, len(beliefs), _BELIEFS))
    answers = backend.get([backend.run(kernels.best_vectors, table, len(vectors), block) for block in blocks])
    best, values = map(np.concatenate, zip(*answers, strict=True))
    return best[: len(beliefs)], values[: len(beliefs)]


def _padded(rows: Floats, count: int, width: int) -> Floats:
    return np.pad(rows, [(0, count - len(rows)), (0, width - rows.shape[1])])
