"""What a solve tells while it runs: the `progress` callback, and the history of its bounds."""

import math
from collections.abc import Callable
from typing import NamedTuple

from jaxprune.model.pomdp import POMDP
from jaxprune.policy.records import Bounds, Progress
from jaxprune.policy.solution import as_reported
from jaxprune.runtime.limits import Limits

_REPORT_SECONDS = 0.1
_MOST_RECORDS = 512


class Standing(NamedTuple):
    """The answer that a stop would give now. Values are at the start belief, in reward sign."""

    value: float
    lower: float
    upper: float
    error_bound: float
    vectors: int
    from_search: bool

    @property
    def gap(self) -> float:
        return 0.0 if self.upper == self.lower else self.upper - self.lower  # both may be -inf


class Monitor:
    def __init__(self, model: POMDP, limits: Limits, progress: Callable[[Progress], object] | None) -> None:
        self._model, self._limits, self._progress = model, limits, progress
        self.standing = Standing(math.nan, -math.inf, math.inf, math.inf, 0, False)
        self.history: list[Bounds] = []
        self._told_at = 0.0

    def note(self, standing: Standing) -> None:
        self.standing = standing
        if len(self.history) == _MOST_RECORDS:
            del self.history[1::2]
        self.history.append(Bounds(self._limits.seconds, *as_reported(self._model, standing.lower, standing.upper)))

    def tell(self, iteration: int, fraction: float, candidates: int = 0, searching: bool = False) -> None:
        self._told_at = now = self._limits.seconds
        if self._progress:
            standing, (_, lower, upper) = self.standing, self.history[-1]
            work = (iteration, fraction, standing.vectors, candidates, standing.error_bound, now)
            self._progress(Progress(*work, self._model.sign * standing.value + 0.0, lower, upper, searching))

    def tell_if_due(self, iteration: int, fraction: float, candidates: int = 0, searching: bool = False) -> None:
        if self._progress and self._limits.seconds - self._told_at >= _REPORT_SECONDS:
            self.tell(iteration, fraction, candidates, searching)
