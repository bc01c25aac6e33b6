"""What a solve reports while it runs, and remembers about each iteration."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Iteration:
    """One finished exact backup."""

    number: int  # from 1
    vectors: int
    error_bound: float  # of the solution that would be returned after it
    loss: float  # the most value that this backup's pruning lost
    seconds: float


@dataclass(frozen=True)
class Progress:
    """Passed to the `progress` callback several times a second, and once when each backup ends."""

    iteration: int  # the backup under way, from 1
    fraction: float  # of its pruning steps; 1.0 exactly when it has ended
    vectors: int  # in the last complete iteration
    candidates: int  # in the sets that are being pruned now
    error_bound: float  # of the last complete iteration
    seconds: float  # since the solve began
