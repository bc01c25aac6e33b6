"""With two states a vector is a line over the beliefs, and pruning is a sort and a scan.

A line is its value at the first state and its slope. The scan only proposes: every row is then checked against a
mixture of two kept lines (Eq. 20). Axis letters: N and M rows, K kept rows.
"""

from bisect import bisect_left
from typing import Any, NamedTuple

import numpy as np

from jaxprune.arrays import Floats, Ints
from jaxprune.kernels.prune.tolerances import FLOOR, NEEDLESS, OFFSET_FLOOR, ROUNDING, WINS_ABOVE
from jaxprune.pruning.tasks import Pruned, Task
from jaxprune.runtime.context import Context


class Envelope(NamedTuple):
    """Lines by rising slope, each the highest between two beliefs."""

    rows: list[Any]
    starts: list[float]
    slopes: list[float]
    crossings: list[float]  # where each gives way to the next


def can_sort(rows: Any, context: Context) -> bool:
    """A named device is always used, and the published methods stay as they are."""
    return rows.shape[1] == 2 and context.method == "auto" and not context.runtime.is_named


def prune_by_sorting(task: Task, epsilon: float, context: Context, certificates: bool) -> Pruned:
    """Algorithm 1, where the best candidate at a belief is found by bisection."""
    first, second = np.asarray(task.first), np.asarray(task.second)
    highs, lowered = first.max(0), first - first.max(0)
    envelope, ranges, gap = _envelope(lowered), -lowered.min(0), 0.0
    if len(second) > 1:
        other = second - second.max(0)
        theirs, ranges = _envelope(other), ranges - other.min(0)
        gap = _excesses(lowered, envelope)[0].max() + _excesses(other, theirs)[0].max()
        envelope = _summed(envelope, theirs)
        lowered = np.array([envelope.starts, np.add(envelope.starts, envelope.slopes)]).T
    highs, span = (highs + second.max(0)).tolist(), float(ranges.max())
    largest = max(map(abs, highs)) + span
    floor = max(FLOOR * span, OFFSET_FLOOR * largest)
    kept = _covering(envelope, epsilon + WINS_ABOVE * floor, WINS_ABOVE * NEEDLESS * floor * (epsilon == 0))
    excesses, left, shares = _excesses(lowered, kept)
    context.tally.count_settled("sorting", len(lowered))
    context.advance(task.size)

    pairs = np.array(kept.rows if len(second) > 1 else [(row, 0) for row in kept.rows])
    order, edges = np.lexsort(pairs.T[::-1]), np.array([0.0, *kept.crossings, 1.0])
    middles = (edges[order] + edges[order + 1]) / 2
    loss = max(0.0, float(excesses.max())) + float(gap) + ROUNDING * (largest + span) if len(pairs) < task.size else 0.0
    proofs = _certificates(left, shares, len(pairs))[:, order] if certificates else None
    return Pruned(pairs[order], np.array([1 - middles, middles]).T, loss, proofs)


def excess_by_sorting(upper: Floats, lower: Floats) -> tuple[float, Floats]:
    """A proven bound on how far the value of `upper` [N, 2] exceeds that of `lower` [M, 2], and the belief [2]."""
    excesses, beliefs, rounding = _margins(upper, lower)
    return max(0.0, float(excesses.max())) + rounding, beliefs[excesses.argmax()]


def witnesses_by_sorting(
    vectors: Floats, rivals: Floats, epsilon: float, context: Context
) -> tuple[Ints, Floats, float]:
    """Which `vectors` [N, 2] beat all `rivals` by more than epsilon, where [n, 2], and the others' largest excess."""
    excesses, beliefs, rounding = _margins(vectors, rivals)
    both = np.concatenate([vectors, rivals])
    wins = excesses > epsilon + WINS_ABOVE * max(FLOOR * np.ptp(both, axis=0).max(), OFFSET_FLOOR * np.abs(both).max())
    context.tally.count_settled("sorting", len(vectors))
    context.advance()
    return np.flatnonzero(wins), beliefs[wins], float(excesses[~wins].max(initial=0.0)) + rounding


def _margins(vectors: Floats, rivals: Floats) -> tuple[Floats, Floats, float]:
    """The most [N] by which each of `vectors` exceeds the value of `rivals`, where [N, 2], and what rounding hides."""
    highs = rivals.max(0)
    envelope, lowered = _envelope(rivals - highs), vectors - highs
    where = np.array([0.0, *envelope.crossings, 1.0])[np.searchsorted(envelope.slopes, lowered[:, 1] - lowered[:, 0])]
    rounding = 2 * ROUNDING * float(max(np.abs(vectors).max(), np.abs(rivals).max()))
    return _excesses(lowered, envelope)[0], np.array([1 - where, where]).T, rounding


def _envelope(vectors: Floats) -> Envelope:
    slopes = vectors[:, 1] - vectors[:, 0]
    order = np.lexsort((-vectors[:, 0], slopes))
    found = rows, starts, rises, crossings = Envelope([], [], [], [])
    for row, start, slope in zip(order.tolist(), vectors[order, 0].tolist(), slopes[order].tolist(), strict=True):
        if rows and (slope == rises[-1] or start + slope <= starts[-1] + rises[-1]):
            continue
        while rows:
            crossing = (starts[-1] - start) / (slope - rises[-1])
            if crossing > (crossings[-1] if crossings else 0.0):
                crossings.append(min(crossing, 1.0))
                break
            del rows[-1], starts[-1], rises[-1], crossings[-1:]
        rows.append(row)
        starts.append(start)
        rises.append(slope)
    return found


def _summed(first: Envelope, second: Envelope) -> Envelope:
    """The envelope of all sums: at each belief it is the sum of the two best lines, so the crossings merge."""
    pairs, crossings = [(0, 0)], []
    for crossing, is_second in sorted([(at, 0) for at in first.crossings] + [(at, 1) for at in second.crossings]):
        pairs.append((pairs[-1][0] + 1 - is_second, pairs[-1][1] + is_second))
        crossings.append(crossing)
    return Envelope(
        [(first.rows[i], second.rows[j]) for i, j in pairs],
        [first.starts[i] + second.starts[j] for i, j in pairs],
        [first.slopes[i] + second.slopes[j] for i, j in pairs],
        crossings,
    )


def _covering(envelope: Envelope, needed: float, needless: float) -> Envelope:
    """The lines that win by more than `needed` when they are admitted, and by more than `needless` in the end."""
    rows, starts, slopes, crossings = envelope

    def crossing(left: int, right: int) -> float:
        """Where the kept lines are weakest between two of them. Beyond the first and the last, that is a corner."""
        if left < 0 or right == len(rows) or slopes[right] <= slopes[left]:
            return 1.0 * (left >= 0)
        return min(1.0, max(0.0, (starts[left] - starts[right]) / (slopes[right] - slopes[left])))

    def lead(line: int, left: int, right: int, where: float) -> float:
        rival = left if left >= 0 else right
        return starts[line] - starts[rival] + (slopes[line] - slopes[rival]) * where

    middle = bisect_left(crossings, 0.5)
    admitted, gaps = [middle], [(-1, middle), (middle, len(rows))]
    while gaps:
        left, right = gaps.pop()
        if right - left > 1:
            where = crossing(left, right)
            best = min(right - 1, max(left + 1, bisect_left(crossings, where)))
            if lead(best, left, right, where) > needed:
                admitted.append(best)
                gaps += (left, best), (best, right)
    kept = [-1]
    for line in [*sorted(admitted), len(rows)]:
        while (
            len(kept) > 1 + (line == len(rows)) and lead(kept[-1], kept[-2], line, crossing(kept[-2], line)) <= needless
        ):
            kept.pop()
        kept.append(line)
    kept = kept[1:-1]
    lines = ([field[line] for line in kept] for field in (rows, starts, slopes))
    return Envelope._make((*lines, list(map(crossing, kept, kept[1:]))))


def _excesses(vectors: Floats, envelope: Envelope) -> tuple[Floats, Ints, Floats]:
    """Eq. 20 for each of `vectors` [N, 2] and the mixture of two lines that has its slope.

    Gives the most by which each exceeds it [N], the first of the lines [N], and the share of the next [N].
    """
    place, slopes = np.arange(len(envelope.rows), dtype=float), np.array(envelope.slopes)
    between = np.interp(vectors[:, 1] - vectors[:, 0], slopes, place)
    starts, ends = np.interp(between, place, envelope.starts), np.interp(between, place, slopes + envelope.starts)
    left = between.astype(np.int64)
    return np.maximum(vectors[:, 0] - starts, vectors[:, 1] - ends), left, between - left


def _certificates(left: Ints, shares: Floats, count: int) -> Any:
    from scipy.sparse import csr_array

    rows, columns = np.tile(np.arange(len(left)), 2), np.concatenate([left, np.minimum(left + 1, count - 1)])
    return csr_array((np.concatenate([1 - shares, shares]), (rows, columns)), shape=(len(left), count))
