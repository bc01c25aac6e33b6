"""A backup's large products, on NumPy or on the work's devices.

Axis letters: K vectors, B beliefs, I states before a step, J states after it.
"""

from functools import partial

import numpy as np

from jaxprune.arrays import Floats, Ints
from jaxprune.model.dynamics import Branch
from jaxprune.policy.vectors import best_vectors
from jaxprune.pruning.context import Context
from jaxprune.pruning.engine import widened

_SECONDS_PER_TERM = 5e-11  # of a float64 product on NumPy
_LANES = 256
_MOST_PADDING = 8  # times the cells of a sparse operator; a few dense rows would fill its layers


def project(branch: Branch, vectors: Floats, context: Context) -> Floats:
    """Eq. 9: `vectors` [K, S] at the branch's sources [K, I]."""
    operator, seconds = branch.operator, _SECONDS_PER_TERM * len(vectors) * branch.operator.size
    depths = None if isinstance(operator, np.ndarray) else np.diff(operator.indptr)
    uneven = depths is not None and depths.max() * len(depths) > _MOST_PADDING * operator.size
    if uneven or not context.runtime.pays(seconds, seconds, gpu_only=True):
        return branch.project(vectors)
    from jaxprune.kernels import projection
    from jaxprune.pruning.launcher import FEWEST_LANES, bucket

    launcher = context.runtime.launcher
    before, after = map(launcher.padded_width, operator.shape)
    if depths is None:
        dense = widened(widened(operator, 0.0, after).T, 0.0, before).T
        launch = partial(launcher.launch, projection.project_dense, launcher.replicate(dense))
    else:
        rows = np.repeat(np.arange(len(depths)), depths)
        cells, shape = (np.arange(operator.size) - operator.indptr[rows], rows), (bucket(depths.max(), 4, 4), before)
        columns, weights = np.zeros(shape, np.int64), np.zeros(shape)
        columns[cells], weights[cells] = operator.indices, operator.data
        layers = launcher.replicate((columns, weights, np.array(depths.max(), np.int64)))
        launch = partial(launcher.launch, projection.project_sparse, layers)
    lanes = min(_LANES, bucket((1 << 18) // after, FEWEST_LANES))
    return launcher.map(launch, lanes, [widened(vectors[:, branch.targets], 0.0, after)])[:, : operator.shape[0]]


def best_at(vectors: Floats, beliefs: Floats, context: Context) -> tuple[Ints, Floats]:
    """Eq. 3: the best of `vectors` [K, J] at each belief [B, J], and its value."""
    seconds = _SECONDS_PER_TERM * len(beliefs) * len(vectors) * (vectors.shape[1] + 10)
    if not context.runtime.pays(seconds, seconds, gpu_only=True):
        return best_vectors(vectors, beliefs)
    from jaxprune.kernels import projection
    from jaxprune.pruning.launcher import bucket

    launcher = context.runtime.launcher
    width, rows = launcher.padded_width(vectors.shape[1]), np.arange(bucket(len(vectors), 256)) % len(vectors)
    launch = partial(launcher.launch, projection.best_vectors, launcher.replicate(widened(vectors, 0.0, width)[rows]))
    best, values = launcher.map(launch, _LANES, [widened(beliefs, 0.0, width)])
    return rows[best], values
