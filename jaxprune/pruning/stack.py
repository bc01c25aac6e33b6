"""Several vector sets in one padded array on the host, with the float64 products that checks rely on.

Axis letters: G sets, K rows of a set, W columns, L queries, M slots of a mixture. Queries come sorted by set.
"""

from collections.abc import Iterator

import numpy as np

from jaxprune.arrays import Floats, Ints

PADDING = -4.0  # below every candidate of a frame, so a padded row is best nowhere
_CACHE_CELLS = 1 << 16  # a block of scores this large stays in the processor's cache
_GATHER_COST = 24  # one gathered term costs about as much as this many terms of a matrix product
_FEW_SETS = 12


class Stack:
    """Sets of rows that can grow."""

    def __init__(self, sets: int, capacity: int, width: int) -> None:
        self.rows = np.full((sets, capacity, width), PADDING)  # [G, K, W]
        self.counts = np.zeros(sets, np.int64)  # [G]
        self._by_state: Floats | None = None  # [G, W, K], made when a sparse belief first needs it

    def append(self, sets: Ints, rows: Floats) -> Ints:
        """Add rows [L, W] and return their places [L]."""
        places = self.counts[sets] + rank_in_set(sets)
        self.counts += np.bincount(sets, minlength=len(self.counts))
        if self.counts.max() > self.rows.shape[1]:
            self.rows, self._by_state = grown(self.rows, self.capacity_for(self.counts.max()), PADDING), None
        self.overwrite(sets, places, rows)
        return places

    def overwrite(self, sets: Ints, places: Ints, rows: Floats | float) -> None:
        self.rows[sets, places] = rows
        if self._by_state is not None:
            self._by_state[sets, :, places] = rows

    def capacity_for(self, count: int) -> int:
        """The rows per set that are allocated once a set holds `count`."""
        return self.rows.shape[1] if count <= self.rows.shape[1] else int(1.5 * count)

    def best(self, sets: Ints, beliefs: Floats, excluded: Ints | None = None) -> tuple[Ints, Floats]:
        """The best row [L] at each belief [L, W], other than `excluded` [L, n] (-1 for none), and its value [L]."""
        return _top(self._scores(sets, beliefs, sparse=True), len(sets), excluded)

    def nearest(self, sets: Ints, points: Floats, excluded: Ints | None = None) -> Ints:
        """The row [L] closest to each point [L, W], other than `excluded` [L, n]."""
        used = self.rows[:, : self.counts.max()]
        half_norms = 0.5 * np.einsum("gkw,gkw->gk", used, used)

        def closeness() -> Iterator[tuple[slice, Floats]]:
            for part, scores in self._scores(sets, points, sparse=False):
                one_set = sets[part.start] == sets[part][-1]
                scores -= half_norms[sets[part.start] if one_set else sets[part], : scores.shape[1]]
                yield part, scores

        return _top(closeness(), len(sets), excluded)[0]

    def mix(self, sets: Ints, rows: Ints, weights: Floats) -> Floats:
        """Sums [L, n, W] of the rows [L, M] under n lots of weights [L, n, M]."""
        _, capacity, width = self.rows.shape
        table, places = self.rows.reshape(-1, width), sets[:, None] * capacity + rows
        mixed = np.empty((*weights.shape[:2], width))
        for part in _blocks(0, len(sets), _CACHE_CELLS // (rows.shape[1] * width)):
            np.matmul(weights[part], table.take(places[part], axis=0), out=mixed[part])
        return mixed

    def _scores(self, sets: Ints, beliefs: Floats, sparse: bool) -> Iterator[tuple[slice, Floats]]:
        """Blocks of queries, each with the values [block, K] of its set's rows."""
        if not len(sets):
            return
        edges = [0, *(np.flatnonzero(sets[1:] != sets[:-1]) + 1).tolist(), len(sets)]
        if len(edges) > _FEW_SETS and self.counts.max() * len(sets) < _CACHE_CELLS // 16 * len(edges):
            yield slice(0, len(sets)), self._padded_scores(sets, beliefs, np.array(edges))
            return
        width = beliefs.shape[1]
        gather = sparse and width > 2 * _GATHER_COST and _GATHER_COST * np.count_nonzero(beliefs) < beliefs.size
        for start, stop in zip(edges[:-1], edges[1:], strict=True):
            which, count = sets[start], max(1, self.counts[sets[start]])
            if gather and count * width > 4 * _CACHE_CELLS:
                yield from self._gathered_scores(which, beliefs, start, stop)
                continue
            for part in _blocks(start, stop, max(2 * width, _CACHE_CELLS // count), most=64 * _CACHE_CELLS // count):
                yield part, beliefs[part] @ self.rows[which, :count].T

    def _padded_scores(self, sets: Ints, beliefs: Floats, edges: Ints) -> Floats:
        """One batched product, for many small sets."""
        sizes = np.diff(edges)
        group, slot = np.repeat(np.arange(len(sizes)), sizes), rank_in_set(sets)
        grid = np.zeros((len(sizes), sizes.max(), beliefs.shape[1]))
        grid[group, slot] = beliefs
        present = sets[edges[:-1]]
        return (grid @ self.rows[present, : max(1, self.counts[present].max())].transpose(0, 2, 1))[group, slot]

    def _gathered_scores(self, which: int, beliefs: Floats, start: int, stop: int) -> Iterator[tuple[slice, Floats]]:
        """Reads only the columns on which a belief has weight."""
        if self._by_state is None:
            self._by_state = np.ascontiguousarray(self.rows.transpose(0, 2, 1))
        by_state = self._by_state[which, :, : self.counts[which]]
        for part in _blocks(start, stop, _CACHE_CELLS // by_state.shape[1]):
            scores = np.empty((part.stop - part.start, by_state.shape[1]))
            for belief, out in zip(beliefs[part], scores, strict=True):
                support = belief.nonzero()[0]
                np.dot(belief[support], by_state[support], out=out)
            yield part, scores


def rank_in_set(sets: Ints) -> Ints:
    """How many earlier entries of the sorted `sets` [L] are equal to each."""
    return np.arange(len(sets)) - np.searchsorted(sets, sets)


def grown(array: np.ndarray, capacity: int, fill: float) -> np.ndarray:
    """`array` [G, K, ...] with room for `capacity` rows in each set."""
    if capacity == array.shape[1]:
        return array
    larger = np.full((len(array), capacity, *array.shape[2:]), fill, array.dtype)
    larger[:, : array.shape[1]] = array
    return larger


def _blocks(start: int, stop: int, size: int, most: int | None = None) -> Iterator[slice]:
    size = max(1, size if most is None else min(size, most))
    return (slice(at, min(at + size, stop)) for at in range(start, stop, size))


def _top(blocks: Iterator[tuple[slice, Floats]], count: int, excluded: Ints | None) -> tuple[Ints, Floats]:
    places, values = np.empty(count, np.int64), np.empty(count)
    barred = excluded if excluded is not None and (excluded >= 0).any() else None
    for part, scores in blocks:
        query = np.arange(len(scores))
        if barred is not None:
            hit = np.nonzero(barred[part] >= 0)
            scores[hit[0], barred[part][hit]] = -np.inf
        places[part] = scores.argmax(1)
        values[part] = scores[query, places[part]]
    return places, values
