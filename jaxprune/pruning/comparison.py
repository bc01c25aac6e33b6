"""Tests against a fixed set of rivals: one vector's dominance, and the largest excess of one set over another."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxprune.arrays import Floats, Ints
from jaxprune.kernels.prune.admission import EXCESS_SLACK
from jaxprune.kernels.prune.marks import OPEN, WON
from jaxprune.kernels.prune.state import BOUND, DECIDE
from jaxprune.pruning.engine import shapes, stages
from jaxprune.pruning.engine.batch import Batch
from jaxprune.pruning.penalties.comparison import penalised_dominance, penalised_excess
from jaxprune.pruning.penalties.scale import competing_scale
from jaxprune.pruning.shortcuts.few_states import safe_scale
from jaxprune.pruning.shortcuts.two_states import can_sort, excess_by_sorting, witnesses_by_sorting
from jaxprune.pruning.tasks import Task
from jaxprune.runtime.backend import Backend
from jaxprune.runtime.context import Context
from jaxprune.runtime.store import fetched, padded_width

_HINT_TERMS = 1 << 29


class Excess(NamedTuple):
    bound: float  # proven, and never negative
    belief: Floats  # [S] where the largest excess was found


class Verdicts(NamedTuple):
    """Of n vectors against fixed rivals. Those that are not listed are covered."""

    winners: Ints  # [m]
    beliefs: Floats  # [m, S] where each beats every rival by more than epsilon
    undecided: Ints
    gap: float  # proven: no covered vector exceeds the rivals' value by more


def decide_dominance(
    vector: Floats, rivals: Floats, epsilon: float, context: Context
) -> tuple[Floats | None, Floats | None]:
    """A belief [S] at which `vector` [S] wins by more than epsilon, or a mixture [N] of `rivals` that covers it."""
    if scale := competing_scale(context, vector[None], rivals):
        return penalised_dominance(vector, rivals, scale, epsilon, context)
    scale = safe_scale(vector, rivals)
    batch = _against([(scale * vector[None], scale * rivals)], scale * epsilon, context)
    batch.proofs = []
    (verdicts,) = _decide(batch, pointwise_first=False)
    if not batch.proofs:
        return next(iter(verdicts.beliefs), None), None
    return None, np.bincount(batch.proofs[0].rows[0], batch.proofs[0].weights[0], len(rivals)).astype(float)


def find_witnesses(tests: Sequence[tuple[Floats, Floats]], epsilon: float, context: Context) -> list[Verdicts]:
    """For each pair of vectors [n, S] and rivals [K, S], none with penalties: which win somewhere, and where."""
    scale, verdicts = safe_scale(*(rows for pair in tests for rows in pair)), {}
    tests = [(scale * vectors, scale * rivals) for vectors, rivals in tests]
    by_width: dict[int, list[int]] = {}
    for which, (vectors, rivals) in enumerate(tests):
        if can_sort(vectors, context):
            winners, beliefs, gap = witnesses_by_sorting(vectors, rivals, scale * epsilon, context)
            verdicts[which] = Verdicts(winners, beliefs, winners[:0], gap)
        else:
            by_width.setdefault(padded_width(vectors.shape[1]), []).append(which)
    for width, numbers in by_width.items():
        context.announce(sum(_seconds(*tests[which], context) for which in numbers))
        backend = context.backend
        sizes = [Task.plain(np.broadcast_to(0.0, (sum(map(len, tests[which])), 1))) for which in numbers]
        for group in shapes.groups(sizes, shapes.form_for(context, backend), width, backend.room):
            members = [numbers[at] for at in group]
            batch = _against([tests[which] for which in members], scale * epsilon, context, backend)
            verdicts.update(zip(members, _decide(batch), strict=True))
    return [verdicts[which]._replace(gap=verdicts[which].gap / scale) for which in range(len(tests))]


def excess_over(upper: Floats, lower: Floats, context: Context, hints: Floats | None = None) -> Excess:
    """The most by which the value of `upper` [K, S] exceeds that of `lower` [L, S]. `hints` [K, S] may be close.

    Each witness raises epsilon to its margin, so in the end every row of `upper` is covered at the largest margin.
    """
    if scale := competing_scale(context, upper, lower):
        return Excess(*penalised_excess(upper, lower, scale, context, hints)[:2])
    scale = safe_scale(upper, lower)
    upper, lower = scale * upper, scale * lower
    if can_sort(upper, context):
        bound, belief = excess_by_sorting(upper, lower)
        return Excess(bound / scale, belief)
    bar, belief = _best_hint(upper, lower, hints)
    batch = _against([(upper, lower)], bar, context)
    batch.mode = BOUND
    undecided = stages.decide(batch)[0]
    # Any single rival gives a bound, if a loose one.
    loose = max(((row - lower).max(1).min() for row in upper[undecided - len(lower)]), default=0.0)
    gap, epsilon = batch.gaps(), batch.backend.get(batch.prune.sets.epsilon)
    if epsilon[0] * batch.scales.span[0] > bar * (1 + EXCESS_SLACK / 2):
        belief = np.asarray(batch.results(*[[np.zeros(1, np.int64)]] * 2)[1][0])[0]
    bound = batch.loss(np.maximum(gap, loose / batch.scales.span))[0]
    batch.close()
    return Excess(float(bound) / scale, belief)


def _best_hint(upper: Floats, lower: Floats, hints: Floats | None) -> tuple[float, Floats]:
    """A first epsilon from a sample of the hints, and the belief [S] that gave it."""
    beliefs = np.full((1, upper.shape[1]), 1 / upper.shape[1])
    if hints is not None:
        beliefs = np.concatenate([beliefs, hints[:: 1 + len(hints) * (upper.size + lower.size) // _HINT_TERMS]])
    margins = np.concatenate(
        [(part @ upper.T).max(1) - (part @ lower.T).max(1) for part in np.array_split(beliefs, 1 + len(beliefs) // 256)]
    )
    return max(0.0, float(margins.max())) * (1 + EXCESS_SLACK), beliefs[margins.argmax()]


def _against(
    tests: Sequence[tuple[Floats, Floats]], epsilon: float, context: Context, backend: Backend | None = None
) -> Batch:
    """A batch that keeps all the rivals of each pair, with the tests of its vectors open."""
    context.limits.reserve(2 * sum(rows.nbytes for pair in tests for rows in pair))
    tasks = [Task.plain(np.concatenate([rivals, vectors])) for vectors, rivals in tests]
    context.announce(0.0 if backend else _seconds(*tests[0], context))
    batch = _loaded(tasks, epsilon, context, backend or context.backend)
    batch.prepare(stages.of(batch))
    batch.open([np.full(task.size, OPEN) for task in tasks])
    batch.keep([np.arange(len(rivals)) for _, rivals in tests])
    return batch


def _loaded(tasks: list[Task], epsilon: float, context: Context, backend: Backend) -> Batch:
    while True:
        try:
            return Batch(tasks, epsilon, context, backend)
        except MemoryError:
            if not context.shrink(backend):
                raise


def _decide(batch: Batch, pointwise_first: bool = True) -> list[Verdicts]:
    batch.mode, firsts = DECIDE, batch.kept[: len(batch.tasks)].tolist()
    batch.make_room(int((batch.sizes - batch.kept).max()))
    is_direct = not pointwise_first and batch.context.method != "auto"
    undecided = stages.on_highs(batch, batch.still_open()) if is_direct else stages.decide(batch)
    winners = [first + np.flatnonzero(own[first:] == WON) for own, first in zip(batch.marks(), firsts, strict=True)]
    beliefs, losses = fetched(batch.results(winners, winners)[1]), batch.loss(batch.gaps()).tolist()
    batch.close()
    return [
        Verdicts(winners[which] - first, beliefs[which], undecided[which] - first, losses[which])
        for which, first in enumerate(firsts)
    ]


def _seconds(vectors: Floats, rivals: Floats, context: Context) -> float:
    """What NumPy would take."""
    return len(vectors) * (2e-5 + 1e-9 * rivals.size) * (context.method == "auto")
