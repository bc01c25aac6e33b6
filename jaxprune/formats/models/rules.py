"""Tables written as rules with wildcards, where a later rule overrides an earlier one and other cells are 0.

Both model formats work this way. The rules are never expanded further than a question needs.
"""

import math
import operator
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxprune.arrays import Floats, Ints
from jaxprune.formats import sizes

ANY = -1  # the wildcard
_DENSE_SHARE = 4  # a table with one cell in this many filled is expanded whole


class _Group(NamedTuple):
    """The rules that have their wildcards in the same places."""

    axes: list[int]  # those without a wildcard
    keys: Ints  # [G] ascending: a cell's flat index, with 0 on the other axes
    rules: Ints  # [G] the last rule for each key


class Rules:
    """`values[i]` fills the cells that match `patterns[:, i]`; patterns are [axes, n], in the order written."""

    def __init__(self, shape: Sequence[int], patterns: Ints, values: Floats) -> None:
        sizes.reserve(80 * len(values), f"{len(values):,} entries")
        self.shape, self.patterns = tuple(shape), patterns
        self._values = np.append(values, 0.0)  # rule -1 stands for "no rule"
        self._strides = [math.prod(self.shape[axis + 1 :]) for axis in range(len(self.shape))]
        self._groups = list(self._group())

    def depends_on(self, axis: int) -> bool:
        """Whether any rule names a place on this axis."""
        return any(axis in group.axes for group in self._groups)

    def at(self, *cells: Ints | int) -> Floats:
        """The values of the cells, given as one index array per axis; the arrays broadcast."""
        latest = np.full(np.broadcast_shapes(*map(np.shape, cells)), -1)
        for axes, keys, rules in self._groups:
            wanted = sum(cells[axis] * self._strides[axis] for axis in axes)
            found = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
            np.maximum(latest, np.where(keys[found] == wanted, rules[found], -1), out=latest)
        return self._values[latest]

    def has_infinity(self) -> bool:
        return bool(np.isinf(self._values).any())

    def part(self, first: int) -> "Rules":
        """The table at one place on the first axis."""
        matching = np.flatnonzero((self.patterns[0] == first) | (self.patterns[0] == ANY))
        return Rules(self.shape[1:], self.patterns[1:, matching], self._values[matching])

    def dense(self) -> Floats:
        """The whole table."""
        sizes.reserve(20 * math.prod(self.shape), f"a table of {math.prod(self.shape):,} numbers")
        if not self.shape:
            return np.asarray(self.at())
        latest = np.full(self.shape, -1, np.int32)
        for axes, _, rules in self._groups:
            view = np.moveaxis(latest, axes, range(len(axes)))
            cells = tuple(self.patterns[axis, rules] for axis in axes)
            view[cells] = np.maximum(view[cells], rules.astype(np.int32).reshape(-1, *[1] * (view.ndim - len(axes))))
        return self._values[latest]

    def filled(self) -> int:
        """An upper bound on the number of non-zero cells."""
        size = math.prod(self.shape)
        spans = (size // math.prod(self.shape[axis] for axis in axes) for axes, _, _ in self._groups)
        counts = (int(np.count_nonzero(self._values[rules])) for _, _, rules in self._groups)
        return min(size, sum(map(operator.mul, spans, counts)))

    def nonzero(self, what: str, limit: int) -> tuple[Ints, Floats]:
        """The ascending flat indices [E] of the non-zero cells, and their values [E]."""
        sizes.check_size(filled := self.filled(), limit, f"non-zero {what}", 48)
        if math.prod(self.shape) <= _DENSE_SHARE * filled:
            table = self.dense().ravel()
            flat = np.flatnonzero(table)
            return flat, table if len(flat) == len(table) else table[flat]
        parts = [np.zeros(0, np.int64)]
        for axes, keys, rules in self._groups:
            keys = keys[self._values[rules] != 0]
            for axis, length in enumerate(self.shape):
                if axis not in axes and len(keys):
                    keys = (keys[:, None] + np.arange(length) * self._strides[axis]).ravel()
            parts.append(keys)
        flat = np.concatenate(parts)
        del parts
        flat.sort()
        values = np.empty(len(flat))
        for first in range(0, len(flat), 1 << 18):
            block = slice(first, first + (1 << 18))
            values[block] = self.at(*np.unravel_index(flat[block], self.shape))
        keep = values != 0
        keep[1:] &= flat[1:] != flat[:-1]
        return flat[keep], values[keep]

    def last_rule(self, prefix: Sequence[int]) -> int | None:
        """The last rule that touches the cells whose index begins with `prefix`."""
        leading = self.patterns[: len(prefix)]
        matches = np.flatnonzero(((leading == np.array(prefix)[:, None]) | (leading == ANY)).all(axis=0))
        return int(matches[-1]) if len(matches) else None

    def _group(self) -> Iterator[_Group]:
        named, keys = np.zeros((2, self.patterns.shape[1]), np.int64)
        for axis, places in enumerate(self.patterns):
            named |= (places != ANY).astype(np.int64) << axis
            keys += np.maximum(places, 0) * self._strides[axis]
        order = np.lexsort((keys, named))  # stable, so equal rules stay in the order written
        named, keys = named[order], keys[order]
        last = (np.diff(named, append=-1) != 0) | (np.diff(keys, append=-1) != 0)
        named, keys, order = named[last], keys[last], order[last]
        first = 0
        for end in (np.flatnonzero(np.diff(named, append=-1)) + 1).tolist():
            axes = [axis for axis in range(len(self.shape)) if named[first] >> axis & 1]
            yield _Group(axes, keys[first:end], order[first:end])
            first = end
