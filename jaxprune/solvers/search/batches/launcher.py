"""Cuts the search's work into batches of a few fixed shapes, runs the kernels on them, and counts what they cost."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxprune.arrays import Floats, Ints, spread
from jaxprune.kernels.search import bounds, moves
from jaxprune.model.scale import penalised
from jaxprune.runtime.backend import HOST, Kernel, capacity
from jaxprune.runtime.context import Context
from jaxprune.solvers.search.batches.layout import Layout
from jaxprune.solvers.search.batches.tables import Mirror, Roster

TERMS = 3  # of a combination
_BLOCK_CELLS = 1 << 16  # what fits in a processor's cache
_BATCH_CELLS = 1 << 20
_SAVED = 0.125  # the share of the work to come that is counted on to repay starting JAX
# What NumPy takes, in seconds. These choose the backend and share out the work, and no clock does.
_CALL, _CELL, _PRODUCT = 2e-4, 4e-9, 5e-11


@dataclass(frozen=True)
class Outcomes:
    """Some beliefs that follow others, each for one action and observation. They last until the next are made."""

    moved: Any  # [L, W] where the kernels run
    lanes: Ints  # [E] the row of `moved`
    owners: Ints  # [E] the place of the question that it answers
    segments: Ints  # [E]
    sights: Ints  # [E]
    faces: Ints  # [E]
    chances: Floats  # [E] discounted

    def only(self, chosen: Any) -> "Outcomes":
        return replace(self, **{name: part[chosen] for name, part in vars(self).items() if name != "moved"})


class Launcher:
    def __init__(self, layout: Layout, context: Context) -> None:
        self.layout, self.context, self.backend, self.moves = layout, context, HOST, layout.moves
        self.has_penalties = bool(penalised(layout.model).any())
        self.work = 0.0  # so far
        self._heavy = 0.0  # the part of it that compiling would speed up
        self._scratch: dict[Kernel, Any] = {}
        width, spans = layout.width, layout.spans
        sights = 2 * layout.moves.likelihoods.shape[1] or spans.sights
        self._lane_cells = width * (layout.moves.forward.columns.shape[1] + sights + spans.forward)
        dense_sights = min(_PRODUCT * len(layout.moves.sights), _CELL * spans.sights) * width
        self._advance_seconds = _CELL * (self._lane_cells - width * sights) + dense_sights
        self._block = _power_of_two(_BLOCK_CELLS / min(self._lane_cells, 32 * width), 4, 64)
        self._beliefs = _power_of_two(_BLOCK_CELLS / width, 64, 256)
        self._lanes = _power_of_two(_BATCH_CELLS / max(width, 4 * spans.sights), max(16, self._block), 2048)
        # Tiles, queries in a tile and rows in a page, when compiled.
        self._tile = (1, 128, 128) if layout.num_faces <= 8 else (8, 32, 32) if layout.num_faces <= 256 else (64, 4, 8)

    def spend(self, seconds: float) -> None:
        """Count a launch, and stop here if a limit says so."""
        self.context.advance()
        self.work += _CALL + seconds
        self._heavy += seconds

    def reserve(self, size: int) -> None:
        self.context.limits.reserve(size)

    def choose_backend(self, seconds: float = 0.0) -> None:
        """Before work of `seconds`, and never while outcomes are in use. A search stays on the device once there."""
        if not self.backend.compiled:
            spent, self._heavy = self._heavy, 0.0
            self.context.announce(_SAVED * (seconds + self.work), _SAVED * spent)
            backend = self.context.backend
            if backend.compiled:
                self.reserve(2 * self.layout.moves.sights.nbytes)
                self.moves, self.backend = backend.put(self.layout.moves), backend

    def outcomes(self, beliefs: Floats, rows: Ints, choices: Ints) -> Iterator[Outcomes]:
        """All that can follow when the `rows` [n] of `beliefs`, in rising order, make `choices` [n]."""
        owners, segments = self.layout.segments_of(choices)
        for part, moved, chances in self._advance(beliefs, rows[owners], segments):
            lanes, offsets = np.nonzero(chances)
            own = segments[part][lanes]
            sights = self.layout.moves.first_sight[own] + offsets
            faces = self.layout.sight_faces[sights]
            yield Outcomes(moved, lanes, owners[part][lanes], own, sights, faces, chances[lanes, offsets])

    def named(self, beliefs: Floats, rows: Ints, segments: Ints, sights: Ints, faces: Ints) -> Iterator[Outcomes]:
        """One outcome for each of the `rows` [n] of `beliefs`, in rising order."""
        is_new = np.diff(rows * (self.layout.still + 1) + segments, prepend=-1) != 0
        lanes = np.cumsum(is_new) - 1
        for part, moved, chances in self._advance(beliefs, rows[is_new], segments[is_new]):
            own = np.arange(*np.searchsorted(lanes, [part.start, part.stop]))
            places = lanes[own] - part.start, sights[own] - self.layout.moves.first_sight[segments[own]]
            yield Outcomes(moved, places[0], own, segments[own], sights[own], faces[own], chances[places])

    def standing(self, beliefs: Floats, faces: Ints) -> Iterator[Outcomes]:
        """`beliefs` [n, W] themselves."""
        still = np.full(len(beliefs), self.layout.still)
        return self.named(beliefs, np.arange(len(beliefs)), still, self.layout.moves.first_sight[still], faces)

    def beliefs(self, outcomes: Outcomes) -> Floats:
        """[E, W], each summing to 1."""
        lanes, shape = (outcomes.lanes, outcomes.sights), [((self.layout.width,), float)]
        self.spend(_CELL * len(lanes[0]) * self.layout.width)
        tables = outcomes.moved, self.moves.sights
        (beliefs,) = self._map(moves.successors, shape, lanes, self._beliefs, tables, block=16)
        return beliefs / outcomes.chances[:, None]  # type: ignore[no-any-return]

    def follow(self, choices: Ints, links: Any, vectors: Mirror) -> Floats:
        """The values [n, W] of making `choices` [n] and going on with the `vectors` that `links` number."""
        self.spend(self.follow_seconds(len(choices)))
        tables, shape = (self.moves, vectors.on(self.backend)[0]), [((self.layout.width,), float)]
        lanes, static = (choices, links), {"block": self._block, "spans": self.layout.spans}
        return self._map(moves.follow, shape, lanes, self._beliefs, tables, **static)[0]  # type: ignore[no-any-return]

    def follow_seconds(self, count: int) -> float:
        return _CELL * count * self._lane_cells

    def evaluate(self, choices: Ints, links: Any, vectors: Floats, sweeps: int) -> tuple[Floats, Floats]:
        """The `vectors` [n, W] of a closed controller before and after the last of an even number of sweeps."""
        count = len(choices)
        self.spend(sweeps * (self.follow_seconds(count) + _CALL))
        size = capacity(count, self._beliefs * 2, 4)
        lanes = self.padded(choices, size), self.padded(links, size)
        static: dict[str, Any] = {"block": self._block_for(self._block), "spans": self.layout.spans}
        pair = self.backend.run(moves.evaluate, self.padded(vectors, size), lanes, count, self.moves, sweeps, **static)
        before, after = self.backend.get(pair)
        return before[:count], after[:count]

    def best(self, outcomes: Outcomes, roster: Roster, vectors: Mirror) -> list[Any]:
        """The best [E] of the listed vectors at each outcome, and a guess at its value times the chance."""
        tables = [vectors.on(self.backend)[1]]
        return self._in_tiles(
            bounds.best_vectors, [((), np.int32), ((), float)], outcomes, roster, tables, penalties=self.has_penalties
        )

    def combine(self, outcomes: Outcomes, roster: Roster, beliefs: Mirror, drops: Any, depth: int) -> list[Any]:
        """Listed beliefs [E, TERMS] and their weights, which fit under each outcome times its chance."""
        tables, shapes = [*beliefs.on(self.backend)[::-1], drops, depth], [((TERMS,), np.int32), ((TERMS,), float)]
        return self._in_tiles(bounds.combine, shapes, outcomes, roster, tables, 4 * depth)

    def padded(self, array: Any, size: int) -> Any:
        if not self.backend.compiled:
            return array
        whole = np.zeros((size, *array.shape[1:]), array.dtype)
        whole[: len(array)] = array
        return whole

    def _block_for(self, block: int) -> int:
        return block if self.backend.compiled else 4 * block

    def _advance(self, beliefs: Floats, rows: Ints, segments: Ints) -> Iterator[tuple[slice, Any, Floats]]:
        shapes = [((self.layout.width,), float), ((moves.chance_columns(self.layout.spans),), float)]
        static = {"block": self._block_for(max(16, self._block)), "spans": self.layout.spans}
        ranks, first = np.cumsum(np.diff(rows, prepend=-1) != 0) - 1, 0
        sources = rows[np.diff(rows, prepend=-1) != 0]
        while first < len(rows):
            self.choose_backend()
            end = min(first + self._lanes, int(np.searchsorted(ranks, ranks[first] + self._beliefs)))
            self.spend((end - first) * self._advance_seconds)
            own = self.padded(beliefs[sources[ranks[first] : ranks[end - 1] + 1]], self._beliefs)
            lanes = ranks[first:end] - ranks[first], segments[first:end]
            moved, chances = self._launch(moves.advance, shapes, lanes, self._lanes, (self.moves, own), **static)
            yield slice(first, end), moved, np.array(self.backend.get(chances)[: end - first])
            first = end

    def _in_tiles(
        self, kernel: Kernel, shapes: list[Any], outcomes: Outcomes, roster: Roster, tables: list[Any],
        passes: int = 1, **static: Any,
    ) -> list[Any]:  # fmt: skip
        """Run a kernel of `bounds`. An outcome on a face with nothing listed gets zeros."""
        results = [np.zeros((len(outcomes.faces), *shape), dtype) for shape, dtype in shapes]
        sizes, width = np.diff(roster.starts), self.layout.width
        counts = np.bincount(outcomes.faces, minlength=len(sizes)) * (sizes > 0)
        if not len(faces := np.flatnonzero(counts)):
            return results
        faces = faces[np.argsort(sizes[faces], kind="stable")]  # so that the tiles of a block have equally many pages
        ranks = np.full(len(sizes), len(faces), np.int16 if len(faces) < 1 << 15 else np.int64)
        ranks[faces] = np.arange(len(faces))
        order = np.argsort(ranks[outcomes.faces], kind="stable")[: counts.sum()]
        block, queries, page = self._tile
        if not self.backend.compiled:
            queries = _power_of_two(min(len(order) / len(faces) / 2, 2 * _BLOCK_CELLS / width), 1, 512)
            page = int(min(sizes[faces[-1]], 512 if len(faces) <= 8 else 64))
            block = max(1, 2 * _BLOCK_CELLS // (queries * page + (queries + page) * width))
        tiles = -(-counts[faces] // queries)
        owners, offsets = spread(counts[faces])
        places = (np.cumsum(tiles) - tiles)[owners] * queries + offsets
        lanes, sights = np.zeros((2, tiles.sum() * queries), np.int32)
        lanes[places], sights[places] = outcomes.lanes[order], outcomes.sights[order]
        own = np.repeat(faces, tiles)
        questions = lanes.reshape(-1, queries), sights.reshape(-1, queries), roster.starts[own], sizes[own]
        self.spend(passes * width * (len(lanes) * _CELL + _PRODUCT * float(counts @ sizes)))
        shapes = [((queries, *shape), dtype) for shape, dtype in shapes]
        tables = [outcomes.moved, self.moves.sights, roster.members, *tables]
        answers = self._map(kernel, shapes, questions, 8192 // queries, tables, block=block, page=page, **static)
        for result, answer in zip(results, answers, strict=True):
            result[order] = answer.reshape(-1, *result.shape[1:])[places]
        return results

    def _map(self, kernel: Kernel, shapes: list[Any], lanes: Any, size: int, tables: Any, **static: Any) -> list[Any]:
        """The answers on the host, for any number of lanes."""
        answers = [np.empty((len(lanes[0]), *shape), dtype) for shape, dtype in shapes]
        for first in range(0, len(lanes[0]), size):
            self.context.advance()
            part = tuple(lane[first : first + size] for lane in lanes)
            found = self.backend.get(self._launch(kernel, shapes, part, size, tables, **static))
            for answer, block in zip(answers, found, strict=True):
                answer[first : first + size] = block[: len(part[0])]
        return answers

    def _launch(self, kernel: Kernel, shapes: list[Any], lanes: Any, size: int, tables: Any, **static: Any) -> Any:
        count = len(lanes[0])
        if not self.backend.compiled:
            out = tuple(np.empty((count, *shape), dtype) for shape, dtype in shapes)
            return self.backend.run(kernel, out, lanes, count, *tables, **static)
        out = self._scratch.pop(kernel, None) or self.backend.put(
            tuple(np.zeros((size, *shape), dtype) for shape, dtype in shapes)
        )
        lanes = tuple(self.padded(lane.astype(np.int32, copy=False), size) for lane in lanes)
        self._scratch[kernel] = self.backend.run(kernel, out, lanes, count, *tables, donate=True, **static)
        return self._scratch[kernel]


def _power_of_two(size: float, least: int, most: int) -> int:
    return max(least, min(most, 1 << max(0, int(size).bit_length() - 1)))
