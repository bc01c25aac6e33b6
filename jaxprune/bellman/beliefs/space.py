"""A model's beliefs on their faces: where they lead, and what listed vectors or beliefs make of them there."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxprune.arrays import Floats, Ints, spread
from jaxprune.bellman.beliefs.layout import Layout
from jaxprune.bellman.beliefs.tables import DeviceCopy, FaceIndex
from jaxprune.kernels.operators import AT_ONCE, columns_for
from jaxprune.kernels.search import bounds
from jaxprune.kernels.search import moves as kernels
from jaxprune.model.scale import penalised
from jaxprune.runtime.backend import Kernel, capacity
from jaxprune.runtime.context import Context
from jaxprune.runtime.costs import CALL, CELL, PRODUCT
from jaxprune.runtime.launch import Batch, Launcher, Shapes, power_of_two

TERMS = 3  # of a combination
_BLOCK_CELLS = 1 << 16  # what fits in a processor's cache
_BATCH_CELLS = 1 << 20


@dataclass(frozen=True)
class Successors:
    """Some beliefs that follow others, each for one action and observation. They last until the next are made."""

    moved: Any  # [L, W] where the kernels run
    lanes: Ints  # [E] the row of `moved`
    owners: Ints  # [E] the place of the question that it answers
    segments: Ints  # [E]
    emissions: Ints  # [E]
    faces: Ints  # [E]
    chances: Floats  # [E] discounted

    def only(self, chosen: Any) -> "Successors":
        return replace(self, **{name: part[chosen] for name, part in vars(self).items() if name != "moved"})


class BeliefSpace(Launcher):
    def __init__(self, layout: Layout, context: Context) -> None:
        super().__init__(context)
        self.layout, self.has_penalties = layout, bool(penalised(layout.model).any())
        width, spans = layout.width, layout.spans
        emissions = 2 * layout.moves.likelihoods.shape[1] or spans.emissions
        self._lane_cells = width * (layout.moves.forward.columns.shape[1] + emissions + spans.forward)
        dense_emissions = min(PRODUCT * len(layout.moves.emissions), CELL * spans.emissions) * width
        self._advance_seconds = CELL * (self._lane_cells - width * emissions) + dense_emissions
        cells = min(self._lane_cells, AT_ONCE * width)
        block = power_of_two(_BLOCK_CELLS / cells, 4, 64)
        self._rows = Batch(power_of_two(_BLOCK_CELLS / width, 64, 256), block, cells)
        lanes = power_of_two(_BATCH_CELLS / max(width, 4 * spans.emissions), max(16, block), 2048)
        self._lanes = Batch(lanes, max(16, block), cells)

    @property
    def moves(self) -> kernels.Moves:
        return self.resident("moves", self.layout.moves)  # type: ignore[no-any-return]

    def reserve(self, size: int) -> None:
        self.context.limits.reserve(size)

    def successors(self, beliefs: Floats, faces: Ints, rows: Ints, actions: Ints) -> Iterator[Successors]:
        """All that can follow when the `rows` [n] of `beliefs` on their `faces` take `actions` [n]."""
        layout = self.layout
        owners, segments = layout.segments_of(layout.choices(faces[rows], actions))
        for part, moved, chances in self._advance(beliefs, rows[owners], segments):
            lanes, offsets = np.nonzero(chances)
            own = segments[part][lanes]
            emissions, asked = layout.moves.first_emission[own] + offsets, owners[part][lanes]
            after = np.where(own == layout.still, faces[rows[asked]], layout.after(faces[rows[asked]], emissions))
            yield Successors(moved, lanes, asked, own, emissions, after, chances[lanes, offsets])

    def named(self, beliefs: Floats, rows: Ints, segments: Ints, emissions: Ints, faces: Ints) -> Iterator[Successors]:
        """One successor for each of the `rows` [n] of `beliefs`."""
        is_new = np.diff(rows * (self.layout.still + 1) + segments, prepend=-1) != 0
        lanes = np.cumsum(is_new) - 1
        for part, moved, chances in self._advance(beliefs, rows[is_new], segments[is_new]):
            own = np.arange(*np.searchsorted(lanes, [part.start, part.stop]))
            places = lanes[own] - part.start, emissions[own] - self.layout.moves.first_emission[segments[own]]
            yield Successors(moved, places[0], own, segments[own], emissions[own], faces[own], chances[places])

    def unmoved(self, beliefs: Floats, faces: Ints) -> Iterator[Successors]:
        """`beliefs` [n, W] themselves."""
        still = np.full(len(beliefs), self.layout.still)
        return self.named(beliefs, np.arange(len(beliefs)), still, self.layout.moves.first_emission[still], faces)

    def beliefs(self, successors: Successors) -> Floats:
        """[E, W], each summing to 1."""
        lanes, width = (successors.lanes, successors.emissions), self.layout.width
        self.spend(CELL * len(lanes[0]) * width)
        tables, batch = (successors.moved, self.moves.emissions), Batch(self._rows.size, 16, width)
        (beliefs,) = self.map(kernels.successors, [((width,), float)], lanes, batch, tables)
        return beliefs / successors.chances[:, None]  # type: ignore[no-any-return]

    def follow(self, choices: Ints, links: Any, vectors: DeviceCopy, discount: float) -> Floats:
        """The values [n, W] of making `choices` [n] and going on with the `vectors` that `links` number."""
        self.spend(self.follow_seconds(len(choices)))
        tables, shapes = (self.moves, vectors.on(self.backend)[0], discount), [((self.layout.width,), float)]
        return self.map(kernels.follow, shapes, (choices, links), self._rows, tables, spans=self._spans)[0]  # type: ignore[no-any-return]

    def follow_seconds(self, count: int) -> float:
        return CELL * count * self._lane_cells * max(1.0, self.layout.still / self.layout.stay)

    def evaluate(
        self, choices: Ints, links: Any, vectors: Floats, sweeps: int, discount: float = 1.0
    ) -> tuple[Floats, Floats]:
        """The `vectors` [n, W] of a closed controller before and after the last of an even number of sweeps."""
        count, size = len(choices), capacity(len(choices), self._rows.size * 2, 4)
        self.spend(sweeps * (self.follow_seconds(count) + CALL))
        arrays = self.padded(vectors, size), (self.padded(choices, size), self.padded(links, size)), count, self.moves

        def run() -> Any:
            block = min(size, self._batch(self._rows, size).block)
            return self.backend.get(
                self.backend.run(kernels.evaluate, *arrays, sweeps, discount, block=block, spans=self._spans)
            )

        before, after = self.halving(run)
        return before[:count], after[:count]

    def best(self, successors: Successors, index: FaceIndex, vectors: DeviceCopy) -> list[Any]:
        """The best [E] of the listed vectors at each successor, and a guess at its value times the chance."""
        tables, shapes = [vectors.on(self.backend)[1]], [((), np.int32), ((), float)]
        return self._in_tiles(bounds.best_vectors, shapes, successors, index, tables, penalties=self.has_penalties)

    def combine(self, successors: Successors, index: FaceIndex, beliefs: DeviceCopy, drops: Any, depth: int) -> Any:
        """Listed beliefs [E, TERMS] and their weights, which fit under each successor times its chance."""
        tables, shapes = [*beliefs.on(self.backend)[::-1], drops, depth], [((TERMS,), np.int32), ((TERMS,), float)]
        fixed = depth * self.is_wide
        return self._in_tiles(bounds.combine, shapes, successors, index, tables, 4 * depth, fixed_depth=fixed)

    @property
    def _spans(self) -> kernels.Spans:
        return self.layout.spans._replace(flat=self.is_wide)

    def _batch(self, batch: Batch, count: int) -> Batch:
        return self.fitted(batch if self.backend.compiled else batch._replace(block=4 * batch.block), count)

    def _advance(self, beliefs: Floats, rows: Ints, segments: Ints) -> Iterator[tuple[slice, Any, Floats]]:
        shapes = [((self.layout.width,), float), ((columns_for(self.layout.spans.emissions),), float)]
        is_new, first = np.diff(rows, prepend=-1) != 0, 0
        ranks, sources = np.cumsum(is_new) - 1, rows[is_new]

        def some() -> tuple[slice, Any, Floats]:
            batch, most = self._batch(self._lanes, len(rows) - first), self.fitted(self._rows, len(sources)).size
            end = min(first + batch.size, int(np.searchsorted(ranks, ranks[first] + most)))
            self.spend((end - first) * self._advance_seconds)
            tables = self.moves, self.padded(beliefs[sources[ranks[first] : ranks[end - 1] + 1]], most)
            lanes = ranks[first:end] - ranks[first], segments[first:end]
            moved, chances = self.launch(kernels.advance, shapes, lanes, batch, tables, spans=self._spans)
            return slice(first, end), moved, np.array(self.backend.get(chances)[: end - first])

        while first < len(rows):
            self.expect()
            yield (found := self.halving(some))
            first = found[0].stop

    def _tiles(self, queries: float, rows: int) -> tuple[int, int, int]:
        """Tiles in a block, queries in a tile and rows in a page, for that many of each on a face."""
        faces, width = self.layout.period, self.layout.width
        if self.backend.compiled:
            block, queries, page = (1, 128, 128) if faces <= 8 else (8, 32, 32) if faces <= 256 else (64, 4, 8)
            return block, queries, min(capacity(rows, page, 4), 512) if self.is_wide else page
        queries = power_of_two(min(queries / 2, 2 * _BLOCK_CELLS / width), 1, 512)
        page = min(rows, 512 if faces <= 8 else 64)
        return max(1, 2 * _BLOCK_CELLS // (queries * page + (queries + page) * width)), queries, page

    def _in_tiles(
        self, kernel: Kernel, shapes: Shapes, successors: Successors, index: FaceIndex, tables: list[Any],
        passes: int = 1, **static: Any,
    ) -> list[Any]:  # fmt: skip
        """Run a kernel of `bounds`. A successor on a face with nothing listed gets zeros."""
        results = [np.zeros((len(successors.faces), *shape), dtype) for shape, dtype in shapes]
        sizes, width = np.diff(index.starts), self.layout.width
        counts = np.bincount(successors.faces, minlength=len(sizes)) * (sizes > 0)
        if not len(faces := np.flatnonzero(counts)):
            return results
        faces = faces[np.argsort(sizes[faces], kind="stable")]  # so that the tiles of a block have equally many pages
        ranks = np.full(len(sizes), len(faces), np.int16 if len(faces) < 1 << 15 else np.int64)
        ranks[faces] = np.arange(len(faces))
        order = np.argsort(ranks[successors.faces], kind="stable")[: counts.sum()]
        block, queries, page = self._tiles(len(order) / len(faces), most := int(sizes[faces[-1]]))
        tiles = -(-counts[faces] // queries)
        owners, offsets = spread(counts[faces])
        places = (np.cumsum(tiles) - tiles)[owners] * queries + offsets
        lanes, emissions = np.zeros((2, tiles.sum() * queries), np.int32)
        lanes[places], emissions[places] = successors.lanes[order], successors.emissions[order]
        own = np.repeat(faces, tiles)
        questions = lanes.reshape(-1, queries), emissions.reshape(-1, queries), index.starts[own], sizes[own]
        self.spend(passes * width * (len(lanes) * CELL + PRODUCT * float(counts @ sizes)))
        shapes = [((queries, *shape), dtype) for shape, dtype in shapes]
        tables = [successors.moved, self.moves.emissions, self.resident(kernel.__name__, index.members), *tables]
        batch = Batch(8192 // queries, block, queries * page + (queries + page) * width)
        static |= {"page": page, "pages": self.is_wide * capacity(-(-most // page), 1)}
        for result, answer in zip(results, self.map(kernel, shapes, questions, batch, tables, **static), strict=True):
            result[order] = answer.reshape(-1, *result.shape[1:])[places]
        return results
