"""Prunes sets with penalties in two passes.

Rows with the same units form a block. In those units a block is an ordinary set, which the engine prunes. What is left
of the blocks then meets in one `Selection`. Axis letters: N and M rows of the factors, K kept rows, S states.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxprune.arrays import Floats, Ints
from jaxprune.pruning.penalties.cover import Cover
from jaxprune.pruning.penalties.selection import Selection
from jaxprune.pruning.penalties.values import Gauge, reach_of, sizes_of
from jaxprune.pruning.tasks import Pruned, Task
from jaxprune.runtime.context import Context

Engine = Callable[[Sequence[Task], float, Context, bool], Iterable[tuple[int, Pruned]]]

_FEW = 6  # candidates that are not worth the engine's while


class _Block(NamedTuple):
    left: Ints  # rows of the first factor
    right: Ints
    units: Floats  # [S] of every sum of them

    @property
    def pairs(self) -> Ints:
        return np.stack([np.repeat(self.left, len(self.right)), np.tile(self.right, len(self.left))], axis=1)


def prune_penalised(
    tasks: Sequence[Task], scales: Sequence[float], epsilon: float, context: Context, certificates: bool, engine: Engine
) -> list[Pruned]:
    """An epsilon-covering of each task, whose competing values have about the size given in `scales`."""
    with context.tally.timing("preparation"):
        sets = [_PenalisedSet(task, scale, epsilon, context) for task, scale in zip(tasks, scales, strict=True)]
        scaled = [[found.scaled(block) for block in found.large] for found in sets]
    share = min(found.engine_share for found in sets)
    by_number = dict(engine([task for blocks in scaled for task in blocks], share * epsilon, context, certificates))
    results = (by_number[number] for number in range(len(by_number)))
    with context.tally.timing("penalties"):
        return [found.select([next(results) for _ in found.large], certificates) for found in sets]


class _PenalisedSet:
    def __init__(self, task: Task, scale: float, epsilon: float, context: Context) -> None:
        self._task, self._epsilon, self._context = task, epsilon, context
        context.limits.reserve(6 * (task.first.nbytes + task.second.nbytes))
        sizes = sizes_of(task.first), sizes_of(task.second)
        self._gauge = Gauge.fit(sum(map(reach_of, sizes)), scale, epsilon)
        lefts, rights = (_alike(self._gauge.units(factor)) for factor in sizes)
        context.limits.reserve(len(lefts) * len(rights) * (8 * task.first.shape[1] + 300))
        self.large: list[_Block] = []
        self._small: list[_Block] = []
        for left, left_units in lefts:
            for right, right_units in rights:
                block = _Block(left, right, np.maximum(left_units, right_units))
                large = len(left) * len(right) > _FEW and np.isfinite(block.units).any()
                (self.large if large else self._small).append(block)

    @property
    def engine_share(self) -> float:
        """Of epsilon. The selection gets what the blocks have not really lost."""
        return 0.5 / min(2.0, 1 + self._gauge.reach / self._gauge.level)

    def scaled(self, block: _Block) -> Task:
        """The block on the states where it is finite, with every unit brought down to the level."""
        face = np.isfinite(block.units)
        weights = self._gauge.level / block.units[face]
        first, second = self._task.first[block.left][:, face], self._task.second[block.right][:, face]
        hints = [beliefs[:, face] * (weights == 1) for beliefs in self._task.hints]
        hints = [beliefs[beliefs.any(1)] for beliefs in hints]
        hints = [beliefs / beliefs.sum(1, keepdims=True) for beliefs in hints if len(beliefs)]
        return Task(first * weights, second * weights, tuple(hints), self._task.skips_narrow)

    def select(self, results: list[Pruned], certificates: bool) -> Pruned:
        task, gauge, states = self._task, self._gauge, self._task.first.shape[1]
        survivors, guesses, loss = [], [np.eye(states)] if states <= 2048 else [], 0.0
        for block, pruned in zip(self.large, results, strict=True):
            survivors.append(np.stack([block.left[pruned.pairs[:, 0]], block.right[pruned.pairs[:, 1]]], axis=1))
            beliefs, face = np.zeros((len(pruned.pairs), states)), np.isfinite(block.units)
            beliefs[:, face] = pruned.witnesses * (block.units.min() / block.units[face])
            guesses.append(beliefs / beliefs.sum(1, keepdims=True))
            loss = max(loss, pruned.loss / gauge.level * float(gauge.cost(block.units)))
        survivors += [block.pairs for block in self._small]
        pairs = np.concatenate(survivors)
        self._context.limits.reserve(8 * 8 * len(pairs) * states)
        units = np.repeat([block.units for block in self.large + self._small], list(map(len, survivors)), axis=0)
        rows = task.first[pairs[:, 0]] + task.second[pairs[:, 1]]
        left = max(self._epsilon - loss, self._epsilon / 2)
        selection = Selection(rows, units, gauge, left, self._context)
        selection.run([*guesses, *task.hints], minimal=self._epsilon == 0)
        kept = selection.kept[np.lexsort(pairs[selection.kept].T[::-1])]
        witnesses = np.array([selection.witnesses[row] for row in kept.tolist()])
        proofs = self._certificates(results, selection.covers, kept) if certificates else None
        return Pruned(pairs[kept], witnesses, loss + selection.loss, proofs)

    def _certificates(self, results: list[Pruned], covers: dict[int, Cover], kept: Ints) -> Any:
        """[N * M, K]: each candidate as a mixture of survivors of the blocks, and those as mixtures of kept rows."""
        from scipy.sparse import block_diag, csr_array, eye_array

        parts = [pruned.certificates for pruned in results] + [eye_array(len(block.pairs)) for block in self._small]
        pairs = np.concatenate([block.pairs for block in self.large + self._small])
        matrix = csr_array(block_diag(parts))[np.lexsort(pairs.T[::-1])]
        mixtures = {row: Cover(np.array([row]), np.ones(1), 0.0) for row in kept.tolist()} | covers
        owners = np.repeat(list(mixtures), [len(cover.rows) for cover in mixtures.values()])
        cited, weights = (np.concatenate([cover[field] for cover in mixtures.values()]) for field in (0, 1))
        step = csr_array((weights, (owners, cited)), shape=(len(mixtures), len(mixtures)))
        while not np.isin(matrix.indices, kept).all():
            matrix = matrix @ step
        return csr_array(matrix[:, kept])


def _alike(units: Floats) -> list[tuple[Ints, Floats]]:
    """The groups of rows that have the same `units` [N, S], each with those units [S]."""
    order = np.lexsort(units.T[(units != units[0]).any(0) | (np.arange(units.shape[1]) == 0)])
    starts = np.flatnonzero((units[order[1:]] != units[order[:-1]]).any(1)) + 1
    return [(rows, units[rows[0]]) for rows in np.split(order, starts)]
