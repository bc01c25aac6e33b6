"""What work costs, by formulas of its sizes. No timer is read, so every run of one input chooses alike."""

from typing import TYPE_CHECKING

import numpy as np

from jaxprune.arrays import Floats
from jaxprune.kernels.ops import FLAT, LOOPED, NATIVE
from jaxprune.pruning.tasks import Task
from jaxprune.runtime.costs import CALL, CELL, PRODUCT

if TYPE_CHECKING:
    from jaxprune.kernels.prune.state import Shape

_SAMPLE = 48
_LEAST_DIMENSION = 14  # of at most _SAMPLE
RESTART_SECONDS = 0.3  # left on NumPy, from which it pays to begin a batch again on compiled kernels
_LAUNCH_SECONDS = 0.1  # between two looks at the limits
_SPEED_UPS = {None: 1, LOOPED: 3, NATIVE: 4, FLAT: 30}  # over NumPy


def is_high_dimensional(task: Task) -> bool:
    """Whether a sample of the candidates varies in many directions about equally (its participation ratio).

    Such a set has no near neighbours to start from, and its masters are large.
    """
    if task.first.shape[1] <= 2 * _LEAST_DIMENSION or task.size < 2 * _SAMPLE or not isinstance(task.first, np.ndarray):
        return False
    sample = _sample(task, _SAMPLE)
    sample -= sample.mean(0)
    sample -= sample.mean(1, keepdims=True)
    sample /= np.abs(sample).max() or 1.0
    gram = sample @ sample.T
    return bool(np.trace(gram) ** 2 > _LEAST_DIMENSION * (gram * gram).sum())


def has_long_proofs(task: Task) -> bool:
    """Whether the plain mean of many high candidates covers a good share of a sample."""
    sample = _sample(task, 10 * _SAMPLE)
    highest = sample[np.argsort(sample.sum(1))[-_SAMPLE // 2 :]]
    return bool((sample <= highest.mean(0)).all(1).mean() > 0.1)


def _sample(task: Task, count: int) -> Floats:
    """Candidates [count, S], evenly spread."""
    shares = np.arange(count) * 0.6180339887 % 1
    first, second = (np.asarray(rows)[(shares * len(rows)).astype(np.int64)] for rows in (task.first, task.second))
    return first + second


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


def loading_seconds(shape: "Shape", states: int) -> float:
    """What it takes NumPy to bring a batch in and its results out."""
    return 5 * CALL + 5 * CELL * states * shape.sets * (shape.first + shape.second + shape.hints - shape.width)


def host_seconds(stage: str, shape: "Shape", kept: int, rounds: int, work: int) -> float:
    """What NumPy takes over that many rounds, in which tests were begun or took a step `work` times."""
    seconds, calls = PRODUCT * kept * (shape.width + 20) + 4 * CELL * shape.width, 2
    if stage in ("screen", "pursuit"):
        seconds, calls = CELL * (kept + 8 * shape.width + 5 * shape.rivals * shape.states), 6
    elif stage == "regret matching":
        seconds, calls = seconds + 8 * PRODUCT * shape.pool * shape.width, 6
    return rounds * calls * CALL + work * seconds


def work_per_launch(stage: str, shape: "Shape", form: str | None, kept: int) -> int:
    lanes = 1000 if form == NATIVE else shape.sets * shape.lanes
    return 1 + int(_LAUNCH_SECONDS * _SPEED_UPS[form] * lanes / host_seconds(stage, shape, kept, 1, lanes))
