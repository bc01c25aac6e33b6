"""What a solve reports while it runs, and remembers about each iteration."""

import math
from dataclasses import dataclass
from typing import NamedTuple


@dataclass(frozen=True)
class Iteration:
    """One finished exact backup."""

    number: int  # from 1
    vectors: int
    error_bound: float  # of the solution that would be returned after it
    loss: float  # the most value that this backup's pruning lost
    seconds: float


class Bounds(NamedTuple):
    """What was proven at one moment about the optimum at the start belief. For a cost model they are costs."""

    seconds: float  # since the solve began
    lower: float
    upper: float


@dataclass(frozen=True)
class Progress:
    """Passed to the `progress` callback several times a second, and once when each backup ends."""

    iteration: int  # the backup under way, from 1
    fraction: float  # of its pruning steps; 1.0 exactly when it has ended
    vectors: int  # in the last complete iteration
    candidates: int  # in the sets that are being pruned now
    error_bound: float  # of the last complete iteration
    seconds: float  # since the solve began
    value: float = math.nan  # at the start belief; for a cost model, this and the bounds are costs
    lower_bound: float = math.nan
    upper_bound: float = math.nan
    searching: bool = False  # from the start belief, with no exact backup under way
