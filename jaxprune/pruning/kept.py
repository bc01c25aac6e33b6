"""The kept vectors of a batch, with short sketches that tell roughly how far each is from a candidate.

Axis letters: G sets, K rows of a set, W columns, R sketch columns, L queries, M slots of a mixture.
"""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from jaxprune.arrays import Floats, Ints
from jaxprune.kernels.oracles import sketch_points, sketch_rows
from jaxprune.pruning.stack import CACHE_CELLS, PADDING, Stack, grown, rank_in_set, slices, top

_SKETCH_SIZE = 22
FAR = 1e6  # the squared distance to a padded row


class KeptStack(Stack):
    """A stack that grows."""

    def __init__(self, sets: int, width: int) -> None:
        super().__init__(sets, 8, width)
        self.basis = _sketch_basis(width)  # [W, R - 2]
        self.far = np.zeros(self.basis.shape[1] + 2)  # [R] the sketch of a padded row
        self.far[-2] = FAR
        self.sketches = np.full((sets, 8, len(self.far)), self.far)  # [G, K, R]
        self.written: list[tuple[Ints, Ints]] = []  # sets and places, for a copy on a device to catch up with

    def capacity_for(self, count: int) -> int:
        """The rows per set that are allocated once a set holds `count`."""
        return self.rows.shape[1] if count <= self.rows.shape[1] else int(1.5 * count)

    def append(self, sets: Ints, rows: Floats) -> Ints:
        """Add rows [L, W] and return their places [L]."""
        places = self.counts[sets] + rank_in_set(sets)
        self.counts += np.bincount(sets, minlength=len(self.counts))
        if (capacity := self.capacity_for(self.counts.max())) > self.rows.shape[1]:
            self.rows, self.sketches = grown(self.rows, capacity, PADDING), grown(self.sketches, capacity, self.far)
            self._by_state = None
        self._write(sets, places, rows, sketch_rows(np, rows @ self.basis))
        return places

    def discard(self, sets: Ints, places: Ints) -> None:
        """Make rows lose everywhere. Their places stay taken, since proofs refer to them."""
        self._write(sets, places, PADDING, self.far)

    def _write(self, sets: Ints, places: Ints, rows: Floats | float, sketches: Floats) -> None:
        self.rows[sets, places], self.sketches[sets, places] = rows, sketches
        if self._by_state is not None:
            self._by_state[sets, :, places] = rows
        self.written.append((sets, places))

    def points(self, candidates: Floats) -> Floats:
        """Candidates [L, W] as points [L, R] whose product with a sketch is a squared distance."""
        points = sketch_points(np, candidates @ self.basis)
        points[:, -1] += 1e-14  # above the rounding of that product, so that it stays positive
        return points

    def nearest(self, sets: Ints, points: Floats, excluded: Ints) -> Ints:
        """The row [L] that seems closest to each point [L, R], other than `excluded` [L]."""
        scores = ((part, product(-points[part], self.sketches)) for part, product in self.blocks(sets))
        return top(scores, len(sets), excluded[:, None])[0]

    def steepest(self, sets: Ints, beliefs: Floats, bars: Floats, points: Floats, excluded: Ints) -> Ints:
        """The row [L] with the largest lead over `bars` [L] at `beliefs` [L, W], for its distance from `points`."""

        def scores() -> Iterator[tuple[slice, Floats]]:
            for part, product in self.blocks(sets):
                leads = product(beliefs[part], self.rows)
                leads -= bars[part, None]
                leads /= product(points[part], self.sketches)
                yield part, leads

        return top(scores(), len(sets), excluded[:, None])[0]

    def mix(self, sets: Ints, rows: Ints, weights: Floats) -> Floats:
        """Sums [L, n, W] of the rows [L, M] under n lots of weights [L, n, M]."""
        _, capacity, width = self.rows.shape
        table, places = self.rows.reshape(-1, width), sets[:, None] * capacity + rows
        mixed = np.empty((*weights.shape[:2], width))
        for part in slices(0, len(sets), CACHE_CELLS // (rows.shape[1] * width)):
            np.matmul(weights[part], table.take(places[part], axis=0), out=mixed[part])
        return mixed


@lru_cache(maxsize=32)
def _sketch_basis(width: int) -> Floats:
    """A projection [W, R - 2] that roughly keeps distances, and ignores a shift of all columns alike."""
    size = _SKETCH_SIZE if width > 14 else 14 if width > 6 else 6
    scrambled = np.sin(np.arange(1.0, width * size + 1) ** 2).reshape(width, size) * np.sqrt(2 / (size * width))
    basis = scrambled if width > size else np.eye(width, size) / np.sqrt(width)
    return basis - basis.mean(0)
