"""What a task on the host goes through before it is pruned: extreme sizes are scaled, and a long list is sifted.

With few states, most rows of a long list lie under one of a few high rows. Axis letters: N rows, S states.
"""

from dataclasses import dataclass, replace

import numpy as np

from jaxprune.arrays import Floats, Ints
from jaxprune.pruning.tasks import Pruned, Task
from jaxprune.runtime.context import Context

_FEW_STATES = 8
_MANY_ROWS = 4096
_LEAST_SHARE = 0.03  # of the remaining rows, which one pass must remove for there to be another


@dataclass(frozen=True, eq=False)
class Reduced:
    task: Task
    scale: float = 1.0  # a power of two
    rows: Ints | None = None  # those of the original that remain
    above: Ints | None = None  # [N] for each original row, a remaining one that is nowhere lower

    def restore(self, pruned: Pruned) -> Pruned:
        """The result for the original task."""
        if self.scale != 1:
            pruned = replace(pruned, loss=pruned.loss / self.scale)
        if self.rows is None or self.above is None:
            return pruned
        pairs = np.stack([self.rows[pruned.pairs[:, 0]], pruned.pairs[:, 1]], axis=1)
        if pruned.certificates is None:
            return replace(pruned, pairs=pairs)
        return replace(pruned, pairs=pairs, certificates=pruned.certificates[np.searchsorted(self.rows, self.above)])


def reduced(task: Task, context: Context) -> Reduced:
    if task.stays:
        return Reduced(task)
    if (scale := safe_scale(task.first, task.second)) != 1:
        task = replace(task, first=task.first * scale, second=task.second * scale)
    is_long = len(task.first) >= _MANY_ROWS and task.first.shape[1] <= _FEW_STATES and len(task.second) == 1
    if not is_long or context.method != "auto" or context.runtime.is_named:
        return Reduced(task, scale)
    with context.tally.timing("preparation"):
        rows, above = _sifted(task.first, context)
    context.tally.count_settled("filter", len(above) - len(rows))
    return Reduced(replace(task, first=task.first[rows]), scale, rows, above)


def safe_scale(*sets: Floats) -> float:
    """A power of two that keeps differences of the entries finite, and above the denormals that XLA reads as zero."""
    peak = max(max(float(rows.max()), -float(rows.min())) for rows in sets)
    return 1.0 if 1e-100 < peak < 1e100 else float(np.ldexp(1.0, min(1000, -int(np.frexp(peak)[1]))))


def _sifted(vectors: Floats, context: Context) -> tuple[Ints, Ints]:
    """The rows that remain, and for every row one of them that is nowhere lower. The comparison is exact."""
    above, rows, sums = np.arange(len(vectors)), np.arange(len(vectors)), vectors @ np.ones(vectors.shape[1])
    left, leaders = vectors, []
    while len(rows) > 64:
        context.advance()
        leader = int(sums.argmax())
        stays = left[:, 0] > left[leader, 0]
        for state in range(1, left.shape[1]):
            stays |= left[:, state] > left[leader, state]
        above[rows[~stays]] = rows[leader]
        leaders.append(rows[leader])
        at = np.flatnonzero(stays)
        rows, left, sums = rows[at], left.take(at, axis=0), sums[at]
        if len(at) > (1 - _LEAST_SHARE) * len(stays):
            break
    return np.sort(np.concatenate([rows, leaders])), above
