"""The public pruning functions. Axis letters: N and M input rows, K kept rows, S states."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxprune.arrays import Floats, Ints, as_floats, as_nonnegative
from jaxprune.errors import InputError
from jaxprune.pruning.columns import in_order_of
from jaxprune.pruning.comparison import decide_dominance
from jaxprune.pruning.results import CrossSumResult, DominanceResult, PruneResult
from jaxprune.pruning.scheduler import prune_tasks
from jaxprune.pruning.tasks import Pruned, Task
from jaxprune.runtime.context import Context
from jaxprune.runtime.stats import Stats

_FEW_ROWS = 1024
_MANY_SUMS = 10_000
_TOO_MANY_SUMS = 2_000_000  # from here the factors get a share of epsilon too


def prune(
    vectors: Any, *, epsilon: float = 0.0, method: str = "auto", certificates: bool = False, devices: Any = None
) -> PruneResult:
    """The rows of `vectors` [N, S] that keep its upper envelope within `epsilon` (Algorithm 1)."""
    rows = _as_set(vectors, "vectors")
    return _prune_sets([rows], epsilon, Context(method, devices, nearby=_home(vectors)), certificates)[0]


def prune_many(
    sets: Iterable[Any], *, epsilon: float = 0.0, method: str = "auto", certificates: bool = False, devices: Any = None
) -> list[PruneResult]:
    """`prune` of each set, in shared kernel launches. The sets may differ in shape; `stats` covers them all."""
    try:
        given = list(np.asarray(sets) if _home(sets) else sets)
    except TypeError:
        raise InputError(f"sets must be a sequence of vector sets, but is a {type(sets).__name__}") from None
    checked = [_as_set(vectors, f"set {number}") for number, vectors in enumerate(given)]
    return _prune_sets(checked, epsilon, Context(method, devices, nearby=_home(sets, *given)), certificates)


def cross_sum(
    first: Any, second: Any, *, epsilon: float = 0.0, method: str = "auto", devices: Any = None
) -> CrossSumResult:
    """The pruned set of all sums of a row of `first` [N, S] and a row of `second` [M, S]. They are not written out."""
    second = in_order_of(first, "first", second, "second")
    task = Task(_as_set(first, "first"), _as_set(second, "second"))
    _check_same_states(task.first, "first", task.second, "second")
    epsilon = as_nonnegative(epsilon, "epsilon")
    with Context(method, devices, nearby=_home(first, second)) as context:
        if not task.size:
            nothing = task.first[:0]
            return CrossSumResult(np.zeros((0, 2), np.int64), nothing, nothing, 0.0, context.tally.stats())
        with np.errstate(over="ignore"):
            extremes = np.abs([task.first.max(0) + task.second.max(0), task.first.min(0) + task.second.min(0)]).max(0)
        if np.isinf(extremes).any():
            raise InputError(f"the sums overflow in column {extremes.argmax()}: scale both sets down")
        pruned = _prune_sums(task, epsilon, context)
    pairs = np.stack([_first_equal(task.first, pruned.pairs[:, 0]), _first_equal(task.second, pruned.pairs[:, 1])], 1)
    order = np.lexsort(pairs.T[::-1])
    pairs = pairs[order]
    vectors = task.first[pairs[:, 0]] + task.second[pairs[:, 1]]
    return CrossSumResult(pairs, vectors, pruned.witnesses[order], pruned.loss, context.tally.stats())


def dominance(
    vector: Any, rivals: Any, *, epsilon: float = 0.0, method: str = "auto", devices: Any = None
) -> DominanceResult:
    """Whether a mixture of `rivals` [N, S] covers `vector` [S] within `epsilon`, with the proof (Algorithms 2 to 6)."""
    rivals = in_order_of(vector, "vector", rivals, "rivals")
    candidate, others = as_floats(vector, "vector", "column"), _as_set(rivals, "rivals")
    _check_same_states(candidate, "vector", others, "rivals")
    epsilon = as_nonnegative(epsilon, "epsilon")
    with Context(method, devices, nearby=_home(vector, rivals)) as context:
        if not len(others):
            return DominanceResult(False, np.full(len(candidate), 1 / len(candidate)), None, context.tally.stats())
        belief, combination = decide_dominance(candidate, others, epsilon, context)
    return DominanceResult(combination is not None, belief, combination, context.tally.stats())


def _prune_sums(task: Task, epsilon: float, context: Context) -> Pruned:
    """A row that its own factor does not need is in no needed sum, so large factors are pruned first."""
    rows, loss = [np.arange(len(task.first)), np.arange(len(task.second))], 0.0
    for many, share in ((_MANY_SUMS, 0.0), (_TOO_MANY_SUMS, epsilon / 4)):
        if task.size > many and min(map(len, rows)) > 1:
            first, second = prune_tasks([Task.plain(task.first), Task.plain(task.second)], share, context)
            left, right = first.pairs[:, 0], second.pairs[:, 0]
            task = Task(task.first[left], task.second[right], (first.witnesses, second.witnesses))
            rows, loss = [rows[0][left], rows[1][right]], loss + first.loss + second.loss
    (sums,) = prune_tasks([task], max(0.0, epsilon - loss), context)
    pairs = np.stack([rows[0][sums.pairs[:, 0]], rows[1][sums.pairs[:, 1]]], axis=1)
    return Pruned(pairs, sums.witnesses, loss + sums.loss)


def _prune_sets(sets: list[Floats], epsilon: float, context: Context, certificates: bool) -> list[PruneResult]:
    epsilon = as_nonnegative(epsilon, "epsilon")
    with context:
        pruned = iter(
            prune_tasks([Task.plain(rows) for rows in sets if len(rows)], epsilon, context, bool(certificates))
        )
    stats = context.tally.stats()
    return [_result(rows, next(pruned) if len(rows) else _nothing(rows, certificates), stats) for rows in sets]


def _result(rows: Floats, pruned: Pruned, stats: Stats) -> PruneResult:
    indices = _first_equal(rows, pruned.pairs[:, 0])
    order = np.argsort(indices)
    proofs = None if pruned.certificates is None else pruned.certificates[:, order]
    return PruneResult(indices[order], rows[indices[order]], pruned.witnesses[order], pruned.loss, stats, proofs)


def _nothing(rows: Floats, certificates: bool) -> Pruned:
    from scipy.sparse import csr_array

    return Pruned(np.zeros((0, 2), np.int64), rows, 0.0, csr_array((0, 0)) if certificates else None)


def _first_equal(rows: Floats, indices: Ints) -> Ints:
    """For each of `indices`, the first row that equals it."""
    # Only rows that share a kept row's middle entry need hashing. Adding zero turns -0.0 into 0.0.
    probe = rows[:, rows.shape[1] // 2]
    if len(probe) <= _FEW_ROWS and len(set(probe.tolist())) == len(probe):
        return indices
    alike = np.flatnonzero(np.isin(probe, probe[indices]))
    if len(alike) == len(set(indices.tolist())):
        return indices
    first = {(rows[at] + 0.0).tobytes(): at for at in alike[::-1].tolist()}
    return np.array([first[(rows[at] + 0.0).tobytes()] for at in indices], np.int64)


def _as_set(vectors: Any, name: str) -> Floats:
    rows = as_floats(vectors, name, "row column")
    if not rows.shape[1]:
        raise InputError(f"{name} must have at least one column, but has shape {rows.shape}")
    return rows


def _check_same_states(left: Floats, left_name: str, right: Floats, right_name: str) -> None:
    if left.shape[-1] != right.shape[-1]:
        raise InputError(f"{left_name} has {left.shape[-1]} columns, but {right_name} has {right.shape[-1]}")


def _home(*inputs: Any) -> list[Any] | None:
    """The devices of the first JAX array."""
    placed = next((array for array in inputs if hasattr(type(array), "devices") and hasattr(array, "sharding")), None)
    return None if placed is None else sorted(placed.devices(), key=lambda device: device.id)
