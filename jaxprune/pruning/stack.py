"""Several vector sets in one padded array on the host, with the float64 products that checks rely on.

Axis letters: G sets, K rows of a set, W columns, L queries. Queries come sorted by set.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import pairwise

import numpy as np

from jaxprune.arrays import Floats, Ints

PADDING = -4.0  # below every candidate of a frame, so a padded row is best nowhere
CACHE_CELLS = 1 << 16  # a block of scores this large stays in the processor's cache
_GATHER_COST = 24  # one gathered term costs about as much as this many terms of a matrix product
_FEW_SETS = 12
_NARROW = 16  # up to this width a product is bound by memory, and a second BLAS thread only adds waiting
_UNTHREADED_TERMS = 500_000  # OpenBLAS keeps a smaller product on one thread

# Multiplies a block's queries [n, C] by their own sets' rows in a table [G, K, C], giving [n, K].
Product = Callable[[Floats, Floats], Floats]


class Stack:
    """Sets of rows, of which the first `counts` are real."""

    def __init__(self, sets: int, capacity: int, width: int) -> None:
        self.rows = np.full((sets, capacity, width), PADDING)  # [G, K, W]
        self.counts = np.zeros(sets, np.int64)  # [G]
        self._by_state: Floats | None = None  # [G, W, K], made when sparse beliefs first need it

    def best(self, sets: Ints, beliefs: Floats, excluded: Ints | None = None) -> tuple[Ints, Floats]:
        """The best row [L] at each belief [L, W], other than `excluded` [L, n] (-1 for none), and its value [L]."""
        large = len(self.counts) == 1 and self.counts[0] * beliefs.shape[1] > 16 * CACHE_CELLS
        if large and _GATHER_COST * np.count_nonzero(beliefs) < beliefs.size:
            return top(self._gathered(beliefs), len(sets), excluded)
        scores = ((part, product(beliefs[part], self.rows)) for part, product in self.blocks(sets))
        return top(scores, len(sets), excluded)

    def blocks(self, sets: Ints) -> Iterator[tuple[slice, Product]]:
        """The queries in blocks of a good size, each with the way to multiply it."""
        if not len(sets):
            return
        edges = [0, *(np.flatnonzero(sets[1:] != sets[:-1]) + 1).tolist(), len(sets)]
        if len(edges) > _FEW_SETS and self.counts.max() * len(sets) < CACHE_CELLS // 16 * len(edges):
            yield slice(0, len(sets)), self._padded_product(sets, np.array(edges))
            return
        for start, stop in pairwise(edges):
            count = max(1, int(self.counts[sets[start]]))
            width = self.rows.shape[2]
            if width <= _NARROW:
                size = max(8, min(CACHE_CELLS, _UNTHREADED_TERMS // (width + 2)) // count)
            else:  # each block reads the whole set, so wide sets need tall blocks
                size = min(max(2 * width, CACHE_CELLS // count), 32 * CACHE_CELLS // count)
            for part in slices(start, stop, size):
                yield part, partial(_one_set_product, int(sets[start]), count)

    def _padded_product(self, sets: Ints, edges: Ints) -> Product:
        """One batched product, for many small sets."""
        sizes, present = np.diff(edges), sets[edges[:-1]]
        cells = np.repeat(np.arange(len(sizes)) * sizes.max() - edges[:-1], sizes) + np.arange(len(sets))
        count = max(1, self.counts[present].max())

        def product(queries: Floats, table: Floats) -> Floats:
            grid = np.zeros((len(sizes) * sizes.max(), queries.shape[1]))
            grid[cells] = queries
            scores = grid.reshape(len(sizes), -1, queries.shape[1]) @ table[present, :count].transpose(0, 2, 1)
            return scores.reshape(-1, count).take(cells, axis=0)

        return product

    def _gathered(self, beliefs: Floats) -> Iterator[tuple[slice, Floats]]:
        """Reads only the columns on which a belief has weight."""
        if self._by_state is None:
            self._by_state = np.ascontiguousarray(self.rows.transpose(0, 2, 1))
        by_state = self._by_state[0, :, : self.counts[0]]
        for part in slices(0, len(beliefs), CACHE_CELLS // by_state.shape[1]):
            scores = np.empty((part.stop - part.start, by_state.shape[1]))
            for belief, out in zip(beliefs[part], scores, strict=True):
                support = belief.nonzero()[0]
                np.dot(belief[support], by_state[support], out=out)
            yield part, scores


def _one_set_product(which: int, count: int, queries: Floats, table: Floats) -> Floats:
    return queries @ table[which, :count].T


def top(blocks: Iterable[tuple[slice, Floats]], count: int, excluded: Ints | None) -> tuple[Ints, Floats]:
    """The place [L] and the value [L] of each query's highest score, leaving out `excluded` [L, n]."""
    places, values = np.empty(count, np.int64), np.empty(count)
    barred = excluded if excluded is not None and (excluded >= 0).any() else None
    for part, scores in blocks:
        if barred is not None:
            hit = np.nonzero(barred[part] >= 0)
            scores[hit[0], barred[part][hit]] = -np.inf
        places[part] = scores.argmax(1)
        values[part] = scores[np.arange(len(scores)), places[part]]
    return places, values


def rank_in_set(sets: Ints) -> Ints:
    """How many earlier entries of the sorted `sets` [L] are equal to each."""
    return np.arange(len(sets)) - np.searchsorted(sets, sets)


def grown(array: np.ndarray, capacity: int, fill: Floats | float) -> np.ndarray:
    """`array` [G, K, ...] with room for `capacity` rows in each set."""
    larger = np.full((len(array), capacity, *array.shape[2:]), fill, array.dtype)
    larger[:, : array.shape[1]] = array
    return larger


def slices(start: int, stop: int, size: int) -> list[slice]:
    size = max(1, size)
    return [slice(at, min(at + size, stop)) for at in range(start, stop, size)]
