"""What the public pruning functions return. Axis letters: N input rows, K kept rows, S states."""

from dataclasses import dataclass
from typing import Any

from jaxprune.arrays import Floats, Ints
from jaxprune.runtime.stats import Stats


@dataclass(frozen=True, eq=False)
class PruneResult:
    indices: Ints  # [K] ascending row numbers; of equal rows, the first
    vectors: Floats  # [K, S] those rows, bit for bit
    witnesses: Floats  # [K, S] a belief at which each is the best kept vector
    error_bound: float  # proven: no belief lost more value than this
    stats: Stats
    certificates: Any = None  # SciPy sparse [N, K]: row i is the mixture of kept vectors that covers row i


@dataclass(frozen=True, eq=False)
class CrossSumResult:
    pairs: Ints  # [K, 2] ascending; vectors[k] is first[pairs[k, 0]] + second[pairs[k, 1]]
    vectors: Floats  # [K, S]
    witnesses: Floats  # [K, S]
    error_bound: float
    stats: Stats


@dataclass(frozen=True, eq=False)
class DominanceResult:
    """A test that could not be decided counts as not dominated, and has neither proof."""

    dominated: bool
    belief: Floats | None  # [S] where the vector beats every rival by more than epsilon
    combination: Floats | None  # [N] a mixture of the rivals that covers it within epsilon
    stats: Stats
