"""The namespace and the loops that a kernel is written against, and their NumPy form.

A kernel is a pure function `kernel(ops, *arrays, **static)`. With `NUMPY` it runs at once, and with a compiled form
it is traced. The writes (`put`, the scatters) may reuse their first argument, so use only what they return.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple, TypeVar

import numpy as np

Array = Any  # a NumPy array, a JAX array or a tracer
State = TypeVar("State")

NO_SCORE = -1e30
# The compiled forms: XLA's own loops, one lane in one native function, and many lanes with no loop that waits.
LOOPED, NATIVE, FLAT = "looped", "native", "flat"


class Scores(NamedTuple):
    """What some queries [G, Q] make of the rows of a table."""

    of: Callable[[Array, int], Array]  # from the number of a tile and its rows n, their scores [G, Q, n]
    rows: int  # in the table
    tile: int  # rows that compiled code scores at once
    dtype: Any = np.float64


class Ops:
    xp: Any = np
    compiled = False  # whether shapes must be known in advance
    native = False  # whether there is one set and one lane

    def set_by_set(self, count: Array, step: Callable[..., tuple], shared: Any, own: Any, *given: Any) -> tuple:
        """`shared, own = step(shared, own, *given)`. A CPU takes the `count` sets of `own` and `given` one by one."""
        return step(shared, own, *given)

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

    def if_needed(self, condition: Array, step: Callable[[State], State], state: State) -> State:
        """`when`, for a step that changes nothing unless the condition holds."""
        return self.when(condition, step, state)

    def at_least(self, turns: Array, most: int, step: Callable[[Array, State], State], state: State) -> State:
        """A loop of so many `turns`, for a step that may be repeated up to `most` to no effect."""
        return self.fori_loop(0, turns, step, state)

    def repeat(
        self, goes_on: Callable[[State], Array], step: Callable[[State], State], state: State, few: int
    ) -> State:
        """`while_loop`, for a step of which a `few` turns will also do."""
        return self.while_loop(goes_on, step, state)

    def once(self, arrays: Any) -> Any:
        """The same arrays. XLA would otherwise compute them anew in each step that uses them."""
        return arrays

    def block(self, array: Array, start: Array, size: int, axis: int = 0) -> Array:
        """`size` entries along an axis, which must all exist."""
        return array[(slice(None),) * axis + (slice(start, start + size),)]

    def put_block(self, array: Array, start: Array, values: Array, axis: int = 0) -> Array:
        self.block(array, start, values.shape[axis], axis)[...] = values
        return array

    def put_runs(self, table: Array, starts: Array, runs: Array) -> Array:
        """Write each of `runs` [G, n, ...] to consecutive rows, from its place in `starts` [G] on."""
        if len(runs) == 1:
            return self.put_block(table, starts[0], runs[0])
        return self.put(table, starts[:, None] + self.xp.arange(runs.shape[1]), runs)

    def put_columns(self, tiles: Array, places: Array, rows: Array) -> Array:
        """Write `rows` [..., X] to their `places` [...] in a table that is held in `tiles` [N / T, X, T]."""
        return self.put(tiles, (places // tiles.shape[2], slice(None), places % tiles.shape[2]), rows)

    def put(self, array: Array, index: Any, values: Array) -> Array:
        """`array[index] = values`, for indices in range. Where one is repeated, any of its values may win."""
        array[index] = values
        return array

    def add_at(self, array: Array, index: Any, values: Array) -> Array:
        np.add.at(array, index, values)
        return array

    def take(self, table: Array, rows: Array) -> Array:
        """`table[rows]`, for rows in range."""
        return table.take(rows, axis=0)

    def peak(self, scores: Array) -> Array:
        """Where [L] `scores` [L, n] are highest. Compiled, it may miss by 2 * n units in the last place."""
        return scores.argmax(1)

    def pick(self, array: Array, index: Array) -> Array:
        """For each set or lane, its own entries `index` [..., n] of `array` [..., N, any axes]."""
        lead, size = index.shape[:-1], array.shape[index.ndim - 1]
        table = array.reshape(-1, *array.shape[index.ndim :])
        return self.take(table, index if math.prod(lead) == 1 else index + _starts(lead, size))

    def entry(self, array: Array, index: Array) -> Array:
        """For each lane, its own entry `index` [n] of `array` [n, N, any axes]."""
        return array[_places(len(index)), index]

    def column(self, matrices: Array, index: Array) -> Array:
        """Column `index` [n] of each of `matrices` [n, D, C]."""
        return matrices[_places(len(index)), :, index]

    def cells(self, table: Array, rows: Array, columns: Array) -> Array:
        """[..., D, C]: the entries of `table` in its `columns` [..., D] and `rows` [..., C]."""
        return self.take(table.ravel(), (rows * table.shape[1])[..., None, :] + columns[..., None])

    def divmod(self, numbers: Array, divisors: Array) -> tuple[Array, Array]:
        """For numbers that are not negative."""
        return divmod(numbers, divisors)

    def chosen_first(self, chosen: Array, newest: int) -> Array:
        """The order [..., n] of the `chosen` [..., n], then of the others among the last `newest`, then of the rest."""
        size = chosen.shape[-1]
        return self.order(~chosen * (2 - (np.arange(size) >= size - newest)).astype(np.int8))

    def ranks(self, chosen: Array) -> Array:
        """How many of the `chosen` [..., n] come before each."""
        return self.xp.cumsum(chosen, axis=-1) - chosen

    def folded(self, array: Array, size: int) -> Array:
        """The sums [..., size] of `array` [..., X] over each class of places modulo `size`."""
        spare = [(0, 0)] * (array.ndim - 1) + [(0, -array.shape[-1] % size)]
        return self.xp.pad(array, spare).reshape(*array.shape[:-1], -1, size).sum(-2)

    def total(self, array: Array) -> Array:
        """The sum over the last axis. NumPy's own is slow on a short one, as are its `max` and `any`."""
        return array @ np.ones(array.shape[-1], array.dtype if array.dtype.kind == "f" else np.float64)

    def highest(self, array: Array) -> Array:
        return self.pick(array, array.argmax(-1)[..., None])[..., 0]

    def column_maxima(self, matrices: Array, scales: Array) -> Array:
        """[n, C] of `matrices` [n, D, C] whose rows are multiplied by `scales` [n, D]."""
        return np.einsum("ndc,nd->dnc", matrices, scales, order="C").max(0)

    def highest_sums(self, rows: Array, columns: Array) -> Array:
        """[G, Q, n]: the product of `rows` [G, Q, X] and `columns` [G, X, n], with max for plus and plus for times."""
        highest = rows[..., :1] + columns[:, None, 0]
        sums, columns = np.empty_like(highest), np.ascontiguousarray(columns)
        for term in range(1, rows.shape[2]):
            np.maximum(highest, np.add(rows[..., term, None], columns[:, None, term], out=sums), out=highest)
        return highest

    def highest_sums_at(self, rows: Array, table: Array, lines: Array) -> Array:
        """The same [1, n] for one of `rows` [1, X] and the columns `table[lines]`, where `lines` is [1, X]."""
        return self.highest_sums(rows[None], self.take(table, lines))[0]

    def until_done(self, step: Callable[[Any], Any], state: Any, most_steps: int) -> Any:
        """Repeat `step` on a named tuple of arrays [n, ...] while any row is `running`. The others must not change."""
        whole, rows = state, np.arange(len(state.running))
        for turn in range(most_steps + 1):
            left = np.count_nonzero(state.running) * (turn < most_steps)
            if 3 * left < 2 * len(rows) - 24 or not left:  # the finished ones leave
                for field, values in zip(whole, state, strict=True):
                    field[rows] = values
                if not left:
                    break
                stay = np.flatnonzero(state.running)
                state, rows = state._make([field.take(stay, axis=0) for field in state]), rows[stay]
            state = step(state)
        return whole

    def eliminated(self, body: Array, rows: Array, columns: Array, down: Array, across: Array) -> Array:
        """Matrices [n, D, C] less `down` [n, D] times `across` [n, C], once one row and column [n] of each are zero."""
        matrix = _places(len(body))
        body[matrix, rows] = body[matrix, :, columns] = 0.0
        body -= np.einsum("nd,nc->ndc", down, across)
        return body

    def columns(self, array: Array, index: Array) -> Array:
        """Each set's own columns `index` [G, m] of `array` [G, n, X]."""
        if len(array) == 1:
            return array.take(index[0], axis=2)
        return np.take_along_axis(array, index[:, None], axis=2)

    def order(self, keys: Array) -> Array:
        """The stable ascending order [..., n] of a few `keys` [..., n]."""
        return keys.argsort(-1, kind="stable")

    def running_max(self, array: Array) -> Array:
        return np.maximum.accumulate(array, axis=-1)

    def weighted_sum(self, table: Array, rows: Array, weights: Array) -> Callable[[Array], Array]:
        """From a shift, the sums [..., X] of `table[rows + shift]` under `weights` [..., M]. Last zeros are free."""
        if rows.shape[-1] == 1:
            return lambda shift: weights * table.take(rows[..., 0] + shift, axis=0)
        depth = int(self.depth(weights))
        return lambda shift: (weights[..., None, :depth] @ table.take(rows[..., :depth] + shift, axis=0))[..., 0, :]

    def depth(self, weights: Array) -> Array:
        """How many leading terms hold all the non-zero `weights` [..., M]."""
        terms = weights.shape[-1]
        return ((self.total(abs(weights).reshape(-1, terms).T) != 0) * self.xp.arange(1, terms + 1)).max()

    def support(self, weights: Array, most: int, least: float) -> tuple[Array, Array]:
        """The places and the values [n, most] of the largest `weights` [n, X], with 0 for those up to `least`."""
        places = self.leaders(weights, most)
        values = self.pick(weights, places)
        return places, values * (values > least)

    def leaders(self, scores: Array, count: int) -> Array:
        """`count` places [..., count] of high `scores` [..., X], the highest among them. Compiled, count divides X."""
        return np.argpartition(scores, -count, axis=-1)[..., -count:]

    def top_rows(self, scoring: Scores, counts: Array, excluded: Array, buckets: int) -> tuple[Array, Array]:
        """The best row [G, Q, buckets] in each bucket of the first `counts` [G] rows, and about its score.

        Row `excluded` [G, Q] is left out, and an empty bucket has NO_SCORE or less.
        """
        size = max(1, -(-int(counts.max()) // buckets))
        scores = scoring.of(0, size * buckets)
        if len(counts) == 1:
            scores[:, :, counts[0] :] = 2 * NO_SCORE
        else:
            np.copyto(scores, 2 * NO_SCORE, where=np.arange(size * buckets) >= counts[:, None, None])
        if excluded.max() >= 0:
            barred = np.nonzero(excluded >= 0)
            scores[(*barred, excluded[barred])] = 2 * NO_SCORE
        rows = scores.reshape(*excluded.shape, buckets, size).argmax(-1) + np.arange(0, size * buckets, size)
        return rows, self.pick(scores, rows)

    def for_chosen(
        self, ranks: Array, chunk: int, step: Callable[..., Any], state: State, inputs: tuple, outputs: tuple
    ) -> tuple[State, tuple]:
        """Run `state, results = step(state, live, *inputs)` on the lanes whose `ranks` [G, L] are positive.

        Compiled, they go highest first and `chunk` at a time. Sets are filled up with lanes that are not `live` [G, Q].
        The `outputs` [G, L, ...] come back with the results of the live lanes in them.
        """
        count = int((ranks > 0).sum(1).max())
        if not count:
            return state, outputs
        order = self.order(ranks <= 0)[:, :count]
        live = self.pick(ranks, order) > 0
        state, results = step(state, live, *(self.pick(array, order) for array in inputs))
        places, outputs = (live.nonzero()[0], order[live]), tuple(output.copy() for output in outputs)
        for output, result in zip(outputs, results, strict=True):
            output[places] = result[live]
        return state, outputs


@lru_cache(maxsize=512)
def _places(count: int) -> Array:
    return np.arange(count)


@lru_cache(maxsize=256)
def _starts(lead: tuple[int, ...], size: int) -> Array:
    return np.arange(0, math.prod(lead) * size, size).reshape(*lead, 1)


NUMPY = Ops()
