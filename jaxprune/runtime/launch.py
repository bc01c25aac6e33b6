"""Pads work to a few fixed shapes, runs kernels on it where that pays, and counts what it costs."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from jaxprune.runtime import costs
from jaxprune.runtime.backend import HOST, Kernel, capacity
from jaxprune.runtime.context import Context

_SAVED = 0.125  # the share of the work to come that is counted on to repay starting JAX
_GPU_CELLS = 1 << 25  # of one launch, unless the card has less room
_MOST_HALVINGS = 8

Result = TypeVar("Result")
Shapes = Sequence[tuple[tuple[int, ...], Any]]  # the shape and type of what a kernel answers for one lane


class Batch(NamedTuple):
    """How a processor takes a kernel's lanes."""

    size: int  # in a launch
    block: int  # at a time, so that they stay in its cache
    cells: int  # that one lane works on


class Launcher:
    """Begins on NumPy, and stays on the context's device once `expect` has moved there."""

    def __init__(self, context: Context) -> None:
        self.context, self.backend = context, HOST
        self.work = 0.0  # so far, in the seconds of `costs`
        self.halvings = 0  # of every batch, after the device ran out of memory
        self._unannounced = 0.0
        self._scratch: dict[tuple[Kernel, int], Any] = {}
        self._resident: dict[str, tuple[Any, Any]] = {}

    @property
    def is_wide(self) -> bool:
        """Whether this is a GPU, which wants all lanes at once, and waits for the host at each turn of an open loop."""
        return self.backend.platform != "cpu"

    def spend(self, seconds: float) -> None:
        """Count a launch, and stop here if a limit says so."""
        self.context.advance()
        self.work += costs.CALL + seconds
        self._unannounced += seconds

    def expect(self, seconds: float = 0.0) -> None:
        """Choose the backend for work of `seconds`. Call it while no earlier answer is still on the backend."""
        if not self.backend.compiled:
            spent, self._unannounced = self._unannounced, 0.0
            self.context.announce(_SAVED * (seconds + self.work), _SAVED * spent)
            if self.context.backend.compiled:
                self.backend = self.context.backend

    def resident(self, name: str, tables: Any) -> Any:
        """`tables` where the kernels run. They are sent again only when other ones come under that `name`."""
        if not self.backend.compiled:
            return tables
        if self._resident.get(name, (None,))[0] is not tables:
            self._resident[name] = tables, self.backend.put(tables)
        return self._resident[name][1]

    def padded(self, array: Any, size: int) -> Any:
        """With zeros up to `size` rows, if kernels are compiled."""
        if not self.backend.compiled:
            return array
        whole = np.zeros((size, *array.shape[1:]), array.dtype)
        whole[: len(array)] = array
        return whole

    def fitted(self, batch: Batch, count: int) -> Batch:
        """`batch` as this backend takes the first of `count` lanes."""
        if not self.is_wide:
            size = max(1, batch.size >> self.halvings)
            return Batch(size, min(size, batch.block), batch.cells)
        most = min(_GPU_CELLS, (self.backend.room or 1 << 62) // 128) // batch.cells >> self.halvings
        size = min(capacity(count, 8, 4), power_of_two(most, 1, 1 << 16))
        return Batch(size, size, batch.cells)

    def halving(self, work: Callable[[], Result]) -> Result:
        """`work()`, again with batches of half the size for as long as the device runs out of memory."""
        while True:
            try:
                return work()
            except MemoryError:
                if not self.backend.compiled or self.halvings == _MOST_HALVINGS:
                    raise
                self.halvings, self._scratch = self.halvings + 1, {}

    def launch(self, kernel: Kernel, shapes: Shapes, lanes: Any, batch: Batch, tables: Any, **static: Any) -> Any:
        """`kernel(out, lanes, count, *tables, block=)` on a `fitted` batch. The answers last until its next launch."""
        count, backend, key = len(lanes[0]), self.backend, (kernel, batch.size)
        if not backend.compiled:
            out = tuple(np.empty((count, *shape), dtype) for shape, dtype in shapes)
            return backend.run(kernel, out, lanes, count, *tables, block=batch.block, **static)
        out = self._scratch.pop(key, ())
        if [part.shape[1:] for part in out] != [shape for shape, _ in shapes]:
            out = backend.put(tuple(np.zeros((batch.size, *shape), dtype) for shape, dtype in shapes))
        lanes = tuple(self.padded(lane.astype(np.int32, copy=False), batch.size) for lane in lanes)
        self._scratch[key] = backend.run(kernel, out, lanes, count, *tables, donate=True, block=batch.block, **static)
        return self._scratch[key]

    def map(self, kernel: Kernel, shapes: Shapes, lanes: Any, batch: Batch, tables: Any, **static: Any) -> list[Any]:
        """The answers of `launch` on the host, for any number of lanes."""
        count, first = len(lanes[0]), 0
        answers = [np.empty((count, *shape), dtype) for shape, dtype in shapes]

        def some() -> int:
            own = self.fitted(batch, count - first)
            part = tuple(lane[first : first + own.size] for lane in lanes)
            found = self.backend.get(self.launch(kernel, shapes, part, own, tables, **static))
            for answer, rows in zip(answers, found, strict=True):
                answer[first : first + own.size] = rows[: len(part[0])]
            return own.size

        while first < count:
            self.context.advance()
            first += self.halving(some)
        return answers


def power_of_two(size: float, least: int, most: int) -> int:
    """The largest that is at most `size`, within those limits."""
    return max(least, min(most, 1 << max(0, int(size).bit_length() - 1)))
