"""What a prune is given, and what it returns. Axis letters: N and M rows of the factors, K kept rows, S states."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxprune.arrays import Ints

Held = Any  # `Floats` on the host, or `runtime.store.Rows` on a device; `np.asarray` fetches either


@dataclass(frozen=True, eq=False)
class Task:
    """One set to prune: every sum of a row of `first` [N, S] and a row of `second` [M, S]."""

    first: Held
    second: Held
    hints: tuple[Held, ...] = ()  # beliefs [n, S] that are likely to be witnesses
    skips_narrow: bool = False  # skip the columns whose whole range is within epsilon, and count that range as lost
    stays: bool = False  # leave the result on the device, in any order

    @classmethod
    def plain(
        cls, vectors: Held, hints: tuple[Held, ...] = (), skips_narrow: bool = False, stays: bool = False
    ) -> "Task":
        return cls(vectors, np.zeros((1, vectors.shape[1])), hints, skips_narrow, stays)

    @property
    def size(self) -> int:
        return len(self.first) * len(self.second)


@dataclass(frozen=True, eq=False)
class Pruned:
    """What is left of a task."""

    pairs: Ints  # [K, 2] ascending, unless the task `stays`
    witnesses: Held  # [K, S]
    loss: float  # proven: no belief lost more value
    certificates: Any = None  # SciPy sparse [N * M, K]
    vectors: Held | None = None  # [K, S] the sums, if they are at hand
