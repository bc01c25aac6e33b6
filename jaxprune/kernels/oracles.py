"""The pointwise filter and the state oracle, for many candidates at once.

Axis letters: L tests, G sets, K kept vectors, W columns. Column 0 is an average of the others.
"""

from typing import Any, NamedTuple

from jaxprune.kernels.simplex import EMPTY, Array


class PointwiseSearch(NamedTuple):
    possible: Array  # [L, K] kept rows that may still dominate the candidate
    found: Array  # [L] one that does, or EMPTY


def worst_states(xp: Any, candidates: Array, mixed: Array) -> tuple[Array, Array]:
    """Eqs. 15 and 16: the column [L] where each candidate [L, W] most exceeds its mixture, and the excess [L] or 0."""
    excess = (candidates - mixed)[:, 1:]
    return excess.argmax(1) + 1, xp.maximum(excess.max(1), 0.0)


def begin_pointwise(xp: Any, kept: Array, sets: Array, excluded: Array, counts: Array) -> PointwiseSearch:
    """Each candidate's set has `counts` [L] rows."""
    row = xp.arange(kept.shape[1])
    return PointwiseSearch((row < counts[:, None]) & (row != excluded[:, None]), xp.full_like(sets, EMPTY))


def narrow_pointwise(xp: Any, search: PointwiseSearch, kept: Array, sets: Array, lowered: Array) -> PointwiseSearch:
    """Line 4 of Algorithm 1 without K x W comparisons for each candidate.

    Try one possible row. If it falls short of `lowered` [L, W] somewhere, that state rules out most other rows too.
    """
    lane = xp.arange(len(sets))
    row = search.possible.argmax(1)
    shortfall = lowered - kept[sets, row]
    state = shortfall.argmax(1)
    dominates = search.possible[lane, row] & (shortfall[lane, state] <= 0)
    reaches = lowered[lane, state][:, None] - kept[sets, :, state] <= 0
    return PointwiseSearch(search.possible & reaches & ~dominates[:, None], xp.where(dominates, row, search.found))


def sketch_rows(xp: Any, projected: Array) -> Array:
    """[n, R] from `projected` [n, R - 2]. Its product with `sketch_points` is the squared distance."""
    norms = (projected * projected).sum(1, keepdims=True)
    return xp.concatenate([-2 * projected, norms, xp.ones_like(norms)], axis=1)


def sketch_points(xp: Any, projected: Array) -> Array:
    norms = (projected * projected).sum(1, keepdims=True)
    return xp.concatenate([projected, xp.ones_like(norms), norms], axis=1)
