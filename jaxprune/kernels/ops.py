"""The namespace and the loops that a kernel is written against, and their NumPy form.

A kernel is a pure function `kernel(ops, *arrays, **static)`. With `NUMPY` it runs at once, and with `jax_ops.JAX` it
is traced. The writes (`put`, `put_block`, the scatters) may reuse their first argument, so use only what they return.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

Array = Any  # a NumPy array, a JAX array or a tracer
State = TypeVar("State")


class Ops:
    xp: Any = np
    compiled = False  # whether shapes must be known in advance

    def while_loop(self, goes_on: Callable[[State], Array], step: Callable[[State], State], state: State) -> State:
        while goes_on(state):
            state = step(state)
        return state

    def fori_loop(self, start: Array, stop: Array, step: Callable[[Array, State], State], state: State) -> State:
        for turn in range(int(start), int(stop)):
            state = step(turn, state)
        return state

    def when(self, condition: Array, step: Callable[[State], State], state: State) -> State:
        """`step(state)` if the condition holds, else `state`."""
        return step(state) if condition else state

    def block(self, array: Array, start: Array, size: int, axis: int = 0) -> Array:
        """`size` entries along an axis, which must all exist."""
        return array[(slice(None),) * axis + (slice(start, start + size),)]

    def put_block(self, array: Array, start: Array, values: Array, axis: int = 0) -> Array:
        self.block(array, start, values.shape[axis], axis)[...] = values
        return array

    def put(self, array: Array, index: Any, values: Array) -> Array:
        """`array[index] = values`, for indices in range. Where one is repeated, any of its values may win."""
        array[index] = values
        return array

    def add_at(self, array: Array, index: Any, values: Array) -> Array:
        np.add.at(array, index, values)
        return array

    def max_at(self, array: Array, index: Any, values: Array) -> Array:
        np.maximum.at(array, index, values)
        return array

    def take(self, table: Array, rows: Array) -> Array:
        """`table[rows]`, for rows in range."""
        return table.take(rows, axis=0)

    def peak(self, scores: Array) -> Array:
        """Where [L] `scores` [L, n] are highest. Compiled, it may miss by 2 * n units in the last place."""
        return scores.argmax(1)


NUMPY = Ops()
