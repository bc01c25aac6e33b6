"""What work costs, by formulas of its sizes. No timer is read, so every run of one input chooses alike."""

import math
from typing import TYPE_CHECKING

import numpy as np

from jaxprune.arrays import Ints
from jaxprune.pruning.tasks import Task
from jaxprune.runtime.backend import Backend

if TYPE_CHECKING:
    from jaxprune.kernels.prune.state import Shape

_SAMPLE = 48
_LEAST_DIMENSION = 14  # of at most _SAMPLE
RESTART_SECONDS = 0.3  # left on NumPy, from which it pays to begin a batch again on compiled kernels
_LAUNCH_SECONDS = 0.1  # between two looks at the limits
_COMPILED_GAIN = {"cpu": 3}
_GPU_GAIN = 30
_UNSEEN = 6


def is_high_dimensional(task: Task) -> bool:
    """Whether a sample of the candidates varies in many directions about equally (its participation ratio).

    Such a set has no near neighbours to start from, and its masters are large.
    """
    if task.first.shape[1] <= 2 * _LEAST_DIMENSION or task.size < 2 * _SAMPLE or not isinstance(task.first, np.ndarray):
        return False
    shares = np.arange(_SAMPLE) * 0.6180339887 % 1
    first, second = (np.asarray(rows)[(shares * len(rows)).astype(np.int64)] for rows in (task.first, task.second))
    sample = first + second
    sample -= sample.mean(0)
    sample -= sample.mean(1, keepdims=True)
    sample /= np.abs(sample).max() or 1.0
    gram = sample @ sample.T
    return bool(np.trace(gram) ** 2 > _LEAST_DIMENSION * (gram * gram).sum())


def least_host_seconds(task: Task) -> float:
    """What a task takes NumPy even if it keeps few vectors."""
    states = task.first.shape[1]
    seconds = task.size * (1.5e-6 + 3e-8 * states) + (len(task.first) + len(task.second)) * states * 1e-8
    if seconds > 0.02 and is_high_dimensional(task):  # then it keeps many
        seconds += task.size * states * (2e-7 + 3e-11 * task.size)
    return seconds


def typical_seconds(task: Task) -> float:
    """What a task takes NumPy, if it keeps about as many vectors as it is given."""
    return sum_seconds(len(task.first), len(task.second), task.first.shape[1])


def sum_seconds(first: int, second: int, states: int) -> float:
    """What NumPy takes over the sums of two pruned sets of those sizes, of which it keeps at least the larger's."""
    return first * second * (2e-5 + 3e-7 * states + 1e-9 * max(first, second) * (10 + states / 5))


def host_seconds(stage: str, shape: "Shape", kept: Ints, rounds: int) -> float:
    """What that many rounds take NumPy."""
    lane = 1e-9 * float(kept.max()) * (2 + shape.width / 25) + 2e-8 * shape.width
    if stage in ("screen", "pursuit"):
        lane = 2 * lane + 1.5e-8 * shape.rivals * shape.states * math.log2(shape.states)
    elif stage == "regret matching":
        lane += 4e-10 * shape.pool * shape.width
    return rounds * (5e-4 + lane * shape.sets * shape.lanes / 2)


def rounds_per_launch(stage: str, shape: "Shape", kept: Ints, backend: Backend, workers: int) -> int:
    gain = _COMPILED_GAIN.get(backend.platform, _GPU_GAIN) if backend.compiled else 1
    rounds = max(1, min(256, int(gain * _LAUNCH_SECONDS / host_seconds("screen", shape, 2 * kept + 256, 1))))
    if stage == "hints":
        rounds *= 4
    if workers == 1:
        return rounds
    # Workers that have not seen each other's vectors keep near twins, so between exchanges each adds only a share.
    return min(
        rounds, 1 + int(kept.max()) // (_UNSEEN * workers * (shape.chunk if stage == "hints" else shape.lanes // 4))
    )
