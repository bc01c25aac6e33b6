"""A batch's sets on its backend: how they get there, what the host reads and writes, and how the results leave.

Axis letters: G sets, K kept rows, S states, W columns, n rows.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from jaxprune.arrays import Floats, Ints
from jaxprune.kernels import store as store_kernels
from jaxprune.kernels.ops import FLAT, LOOPED, NATIVE
from jaxprune.kernels.prune import admission, frame, loading
from jaxprune.kernels.prune.marks import DONE
from jaxprune.kernels.prune.state import NARROW, Prune
from jaxprune.pruning.engine import costs, shapes
from jaxprune.pruning.tasks import Task
from jaxprune.runtime.backend import Backend, Kernel
from jaxprune.runtime.context import Context
from jaxprune.runtime.store import Rows

_HINT_SETS = 4  # room in a compiled launch
_MARKS_AT_ONCE = 1 << 16

Labels = list[Ints]  # for each task


class Tables:
    def __init__(self, tasks: Sequence[Task], epsilon: float, context: Context, backend: Backend) -> None:
        self.tasks, self.context, self.backend = tasks, context, backend
        self.store = store = context.store(tasks[0].first.shape[1], backend)
        form, is_auto = shapes.form_for(context, backend), context.method == "auto"
        self._form = FLAT if form == FLAT else LOOPED  # of the kernels that only move rows
        is_dense = len(tasks) == 1 and is_auto and costs.is_high_dimensional(tasks[0])
        shape_for = partial(
            shapes.shape_for, tasks, form, store.width, room=backend.room, halvings=context.runtime.halvings
        )
        shape = shape_for(store.width, is_dense=is_dense)

        self._held, extents = self._hold(shape.sets, shape.hints - shape.width if form == FLAT else None)
        # The published methods keep every column, so that their statistics compare with the paper's.
        narrow = np.array([task.skips_narrow * epsilon if is_auto else -1.0 for task in tasks])
        arrays = (
            extents[:, :2],
            _padded([task.first.shape[1] for task in tasks], shape.sets),
            _padded(narrow, shape.sets),
        )
        sizes = {"block": store.block, "most": (0, 0)}
        if form == FLAT:
            sizes = {"block": shape.tile, "most": (shape.first, shape.second)}
        self._frame = store.run(frame.fit, *arrays, form=self._form, poll=context.advance, **sizes)
        self.scales = frame.Scales._make(np.array(field[: len(tasks)]) for field in backend.get(self._frame.scales))

        columns = int(self.scales.width.max())
        self.shape = self._first_shape = shape_for(columns, is_dense=is_dense and columns > NARROW // 2)._replace(
            sets=shape.sets
        )
        self._factors, self.seconds = extents[:, :2, 0], np.maximum(extents[:, 1, 1], 1)
        self.sizes, self.kept = _padded([task.size for task in tasks], shape.sets), np.zeros(shape.sets, np.int64)
        self.window = self.shape.marks  # the most candidates of a set in one sweep
        self.window -= self.window % int(self.seconds[0]) * int(self.sizes.max() > self.window)
        self.offset, self.ends = 0, 0 * self.sizes  # the first candidate of the sweep, and its labels [G]
        layout = shapes.layout_for(tasks, self.shape)
        self.layout, self._room = loading.Layout(*layout.T[:5]), layout[:, 5]
        # Any one candidate covers all others within 1, so a larger epsilon says no more.
        epsilons = _padded(np.minimum(epsilon, 1.5 * self.scales.span) / self.scales.span, shape.sets)
        arrays = extents, np.column_stack([layout, np.minimum(self.sizes, self.window)]), epsilons
        self.prune, self._hints = store.run(
            loading.begin,
            self._frame,
            *arrays,
            state=self._blank(),
            form=self._form,
            poll=context.advance,
            shape=self.shape,
        )

    @property
    def hints(self) -> Ints:
        """Their number [G]."""
        return self.backend.get(self._hints) * (self.sizes > 0)

    def close(self) -> None:
        """Leave the tables for the next batch of this shape."""
        if self.backend.compiled and self.shape == self._first_shape:
            self.context.reusable["tables", self.context.worker] = self.shape, self.prune._replace(sets=None)

    def run(self, kernel: Kernel, *arrays: Any, **static: Any) -> Any:
        """A kernel that uses up its first argument."""
        return self.backend.run(kernel, *arrays, donate=True, poll=self.context.advance, **static)

    def open(self, marks: Sequence[np.ndarray], offset: int = 0) -> None:
        """Set the marks [n] of each task's labels, for the sweeps to come."""
        self.offset, self.ends = offset, _padded(list(map(len, marks)), self.shape.sets)
        size, table = int(self.layout.marks[len(marks) - 1]) + len(marks[-1]), self.prune.marks
        assert size < len(table)  # XLA would move a write beyond the end onto other marks
        is_native = self.shape.form == NATIVE
        written = np.full(-(-size // _MARKS_AT_ONCE) * _MARKS_AT_ONCE if is_native else len(table), DONE, np.uint8)
        for start, own in zip(self.layout.marks.tolist(), marks, strict=False):
            written[start : start + len(own)] = own
        for start in range(0, len(written) * is_native, _MARKS_AT_ONCE):
            table = self.run(store_kernels.copied, table, written[start : start + _MARKS_AT_ONCE], start)
        self.prune = self.prune._replace(marks=table if is_native else written)

    def marks(self) -> list[np.ndarray]:
        return self._read(self.prune.marks, self.layout.marks, list(map(np.arange, self.ends[: len(self.tasks)])))

    def numbers(self, places: Labels | None = None) -> Labels:
        """The candidates that are kept at `places`, or at all."""
        places = list(map(np.arange, self.kept[: len(self.tasks)])) if places is None else places
        return self._read(self.prune.kept.numbers, self.layout.kept, places)

    def witnesses(self, places: Labels) -> list[Floats]:
        return self._read(self.prune.kept.witnesses, self.layout.kept, places)

    def kept_rows(self, places: Labels) -> list[Floats]:
        return self._read(self.prune.kept.vectors.rows, self.layout.kept, places)

    def candidates(self, numbers: Labels) -> list[Floats]:
        pairs = [np.divmod(own, seconds) for own, seconds in zip(numbers, self.seconds, strict=False)]
        first = self._read(self.prune.first.rows, self.layout.first, [pair[0] for pair in pairs])
        second = self._read(self.prune.second.rows, self.layout.second, [pair[1] for pair in pairs])
        return list(map(np.add, first, second))

    def keep(self, numbers: Labels, witnesses: Floats | None = None) -> None:
        """Add candidates to the kept sets with no test. Without `witnesses` [n, W], each gets the interior."""
        self.make_room(max(map(len, numbers)))
        places = [count + np.arange(len(own)) for count, own in zip(self.kept, numbers, strict=False)]
        self.kept = self.kept + _padded(list(map(len, numbers)), self.shape.sets)
        self._write(places, numbers, witnesses, False)

    def discard(self, places: Labels) -> None:
        self._write(places, self.numbers(places), None, True)

    def make_room(self, more: int) -> None:
        """For `more` kept rows in each set. In the native form, only a set that is alone can lack it."""
        shape, needed = self.shape, int(self.kept.max()) + more
        if (self.kept + more <= self._room)[: len(self.tasks)].all() or (shape.form == NATIVE and len(self.tasks) > 1):
            return
        self.shape = shapes.with_room_for(shape, needed)
        self.backend.reserve(
            32 * shape.slots * (needed if shape.form == NATIVE else self.shape.kept) * shape.width, self.context.limits
        )
        larger = self.backend.blank(
            lambda make: loading.blank(self.shape._replace(first=1, second=1, hints=1, marks=1), make).kept
        )
        layout = shapes.layout_for(self.tasks, self.shape)
        self.layout, self._room = loading.Layout(*layout.T[:5]), layout[:, 5]
        prune = self.prune._replace(kept=self.run(loading.moved, larger, self.prune.kept, slots=shape.slots))
        self.prune = prune.with_sets(
            kept=prune.sets.kept._replace(start=self.layout.kept.copy()), room=self._room.copy()
        )

    def results(self, places: Labels, numbers: Labels) -> tuple[list[Rows], list[Rows]]:
        """For each task, the sums with those `numbers` and the witnesses at its `places`, in the store."""
        counts, states = list(map(len, places)), [task.first.shape[1] for task in self.tasks]
        vectors, witnesses = (self.store.allocate(sum(counts), self.store.width) for _ in range(2))
        sets, at = _owners(places), np.arange(sum(counts))
        rows = self._factors[sets].T + np.divmod(np.concatenate(numbers), self.seconds[sets])
        entries = np.array(
            [*rows, sets, self.layout.kept[sets] + np.concatenate(places), vectors.start + at, witnesses.start + at]
        )
        block = self.store.block if self.backend.compiled else max(1, min(self.store.block, len(at)))
        block, size = (2048, 2048) if self._form == FLAT else (block, 16 * block if self.backend.compiled else block)
        for start in range(0, len(at), size):
            part = entries[:, start : start + size]
            arrays = self.prune.kept.witnesses, self._frame, _padded(part.T, size).T, part.shape[1]
            self.store.update(loading.finish, *arrays, form=self._form, block=block)
        return vectors.split(counts, states), witnesses.split(counts, states)

    def gaps(self) -> Floats:
        return np.array(self.backend.get(self.prune.sets.gap)[: len(self.tasks)])

    def loss(self, gaps: Floats) -> Floats:
        """The value [G], in the input's units, that mixtures with these gaps in the frame may lose at any state."""
        return (np.maximum(gaps, self.scales.ignored) + self.scales.noise) * self.scales.span

    def _hold(self, sets: int, most_hints: int | None) -> tuple[list[Rows], Ints]:
        """The tasks' rows in the store, and the extents [G, n, 2] of the two factors and the hints."""
        uses_hints = self.context.method == "auto"
        parts = [(task.first, task.second, *(task.hints if uses_hints else ())) for task in self.tasks]
        held = self.store.hold([rows for own in parts for rows in own])
        extents = np.zeros((sets, max(*map(len, parts), 3, 2 + _HINT_SETS * self.backend.compiled), 2), np.int64)
        extents[..., 0], arrived = store_kernels.ZERO_ROW, iter(held)
        for own, rows in zip(extents, parts, strict=False):
            own[: len(rows)] = [next(arrived).extent for _ in rows]
        if most_hints is not None:
            extents[len(parts) :, :2, 1] = 1  # every lane computes, so no set may be empty
            extents[:, 2:, 1] = np.diff(np.minimum(np.cumsum(extents[:, 2:, 1], axis=1), most_hints), prepend=0)
        return held, extents

    def _blank(self) -> Prune:
        shape, spare = self.context.reusable.pop(("tables", self.context.worker), (None, None))
        if shape != self.shape or self.shape.form == NATIVE:
            self.backend.reserve(shapes.bytes_of(self.shape, self.tasks), self.context.limits)
        return spare if shape == self.shape else self.backend.blank(partial(loading.blank, self.shape))

    def _read(self, table: Any, starts: Ints, places: Labels) -> list[Any]:
        rows, ends = (
            self.backend.take(table, starts[_owners(places)] + np.concatenate(places)),
            np.cumsum(list(map(len, places))),
        )
        return [rows[end - len(own) : end] for own, end in zip(places, ends.tolist(), strict=True)]

    def _write(self, places: Labels, numbers: Labels, witnesses: Floats | None, discards: bool) -> None:
        sets, flat, layout = _owners(places), np.concatenate(numbers), self.layout
        first, second = np.divmod(flat, self.seconds[sets])
        labels, no_mark = flat - self.offset, len(self.prune.marks) - 1
        marks = np.where(
            (labels >= 0) & (labels < self.ends[sets]) & (not discards), layout.marks[sets] + labels, no_mark
        )
        rows = layout.first[sets] + first, layout.second[sets] + second, layout.kept[sets] + np.concatenate(places)
        entries = np.column_stack([*rows, flat, marks, self.scales.width[sets], np.full(len(flat), discards)])
        size = {None: max(1, len(flat)), NATIVE: 64, FLAT: 1024}[self.shape.form]
        for start in range(0, len(flat), size):
            part, beliefs = (
                np.tile([0, 0, len(self.prune.kept.numbers) - 1, 0, no_mark, 1, 0], (size, 1)),
                np.zeros((size, self.shape.width)),
            )
            count, beliefs[:, 0] = len(entries[start : start + size]), 1.0
            part[:count] = entries[start : start + size]
            if witnesses is not None:
                beliefs[:count] = witnesses[start : start + size]
            self.prune = self.run(admission.put_kept, self.prune, part.T, beliefs, self.kept.copy())


def _owners(labels: Labels) -> Ints:
    return np.repeat(np.arange(len(labels)), list(map(len, labels)))


def _padded(values: Any, size: int) -> np.ndarray:
    values = np.asarray(values)
    return (
        values
        if len(values) == size
        else np.concatenate([values, np.zeros((size - len(values), *values.shape[1:]), values.dtype)])
    )
