"""Sets that are pruned together: their candidates, and the vectors kept so far.

A candidate is a pair (i, j) that stands for first[i] + second[j], so a cross-sum is never written out.
A plain set is a cross-sum with one zero row. Axis letters: G sets, W columns, L tests, K kept vectors.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxprune.arrays import Floats, Ints, Mask
from jaxprune.pruning.context import Context
from jaxprune.pruning.frame import Frame
from jaxprune.pruning.kept import KeptStack
from jaxprune.pruning.stack import Stack, grown, rank_in_set
from jaxprune.pruning.tasks import Task


class Tests(NamedTuple):
    """Candidates that wait for a verdict, sorted by set."""

    sets: Ints  # [L]
    pairs: Ints  # [L, 2]
    excluded: Ints  # [L] a kept row that is no rival of this candidate, or -1

    def select(self, which: Mask | Ints | slice) -> "Tests":
        return Tests(self.sets[which], self.pairs[which], self.excluded[which])

    @classmethod
    def none(cls) -> "Tests":
        return cls(np.zeros(0, np.int64), np.zeros((0, 2), np.int64), np.zeros(0, np.int64))

    @classmethod
    def join(cls, parts: Sequence["Tests"]) -> "Tests":
        joined = cls(*map(np.concatenate, zip(*parts, strict=True)))
        return joined.select(np.argsort(joined.sets, kind="stable"))

    @property
    def size(self) -> int:
        return len(self.sets)


class Batch:
    """Tasks in their frames, padded to one width."""

    def __init__(self, tasks: Sequence[Task], frames: Sequence[Frame], context: Context) -> None:
        self.frames, self.context = frames, context
        self.width = max(frame.width for frame in frames)
        self.floors = np.array([frame.floor for frame in frames])  # [G]
        self.first = self._stack([task.first for task in tasks])
        self.second = self._stack([task.second for task in tasks])
        self.sizes = self.first.counts * self.second.counts  # [G]
        self.kept = KeptStack(len(tasks), self.width)
        self.kept_pairs = np.zeros((len(tasks), 8, 2), np.int64)  # [G, K, 2]
        self.witnesses = np.zeros((len(tasks), 8, self.width))  # [G, K, W]

    def _stack(self, factors: list[Floats]) -> Stack:
        shape = (len(factors), max(map(len, factors)), self.width)
        self.context.limits.reserve(3 * 8 * math.prod(shape))
        stack = Stack(*shape)
        for frame, factor, out in zip(self.frames, factors, stack.rows, strict=True):
            frame.place(factor, out[: len(factor)])
        stack.counts[:] = [len(factor) for factor in factors]
        return stack

    def vectors(self, sets: Ints, pairs: Ints) -> Floats:
        """The candidates [L, W] behind `pairs` [L, 2]."""
        vectors = self.first.rows[sets, pairs[:, 0]]
        if self.second.rows.shape[1] > 1:
            vectors += self.second.rows[sets, pairs[:, 1]]
        return vectors

    def best_candidates(self, sets: Ints, beliefs: Floats) -> tuple[Ints, Floats]:
        """The best pair [L, 2] at each belief [L, W], and its value [L]: the best of each factor."""
        pairs = np.zeros((len(sets), 2), np.int64)
        pairs[:, 0], values = self.first.best(sets, beliefs)
        if self.second.rows.shape[1] > 1:
            pairs[:, 1], more = self.second.best(sets, beliefs)
            values += more
        return pairs, values

    def keep(self, sets: Ints, pairs: Ints, witnesses: Floats) -> None:
        if not len(sets):
            return
        capacity = self.kept.capacity_for((self.kept.counts + np.bincount(sets, minlength=len(self.sizes))).max())
        if capacity > self.witnesses.shape[1]:
            self.context.limits.reserve(3 * 8 * len(self.sizes) * capacity * self.width)
            self.kept_pairs, self.witnesses = grown(self.kept_pairs, capacity, 0), grown(self.witnesses, capacity, 0)
        places = self.kept.append(sets, self.vectors(sets, pairs))
        self.kept_pairs[sets, places], self.witnesses[sets, places] = pairs, witnesses

    def kept_places(self) -> tuple[Ints, Ints]:
        """The set and the place of every kept vector."""
        sets = np.repeat(np.arange(len(self.sizes)), self.kept.counts)
        return sets, rank_in_set(sets)

    def numbers(self, sets: Ints, pairs: Ints) -> Ints:
        """A number [L] for each candidate that is unique in the batch."""
        return (np.cumsum(self.sizes) - self.sizes)[sets] + pairs[:, 0] * self.second.counts[sets] + pairs[:, 1]

    def is_kept(self, tests: Tests) -> Mask:
        sets, places = self.kept_places()
        kept = np.sort(self.numbers(sets, self.kept_pairs[sets, places]))
        asked = self.numbers(tests.sets, tests.pairs)
        return kept[np.minimum(np.searchsorted(kept, asked), len(kept) - 1)] == asked

    def cohorts(self, size: Callable[[], int], best_first: bool) -> Iterator[Tests]:
        """All candidates that are not kept, about `size()` at a time.

        Each set is walked in golden-ratio strides: neighbouring pairs are alike, and would find the same witnesses.
        With `best_first`, for one set without near neighbours, the rows of its first factor go by their average.
        """
        ranking = np.argsort(-self.first.rows[0, :, 0], kind="stable") if best_first else None
        strides = np.array([1 if best_first else _coprime_stride(count) for count in self.sizes.tolist()])
        left, position = self.sizes.copy(), np.zeros_like(self.sizes)
        while left.any():
            taken = np.minimum(left, np.ceil(size() * left / left.sum()).astype(np.int64))
            sets = np.repeat(np.arange(len(left)), taken)
            numbers = (position[sets] + rank_in_set(sets) * strides[sets]) % self.sizes[sets]
            left, position = left - taken, (position + taken * strides) % self.sizes
            pairs = np.stack(np.divmod(numbers, self.second.counts[sets]), axis=1)
            if ranking is not None:
                pairs[:, 0] = ranking[pairs[:, 0]]
            tests = Tests(sets, pairs, np.full(len(sets), -1))
            yield tests.select(~self.is_kept(tests))
            self.context.advance(len(sets))


def _coprime_stride(count: int) -> int:
    stride = int(0.6180339887 * count)
    while math.gcd(stride, count) != 1:
        stride += 1
    return stride
