"""What a solve tells while it runs: the `progress` callback, and the history of its bounds."""

import math
from collections.abc import Callable
from typing import NamedTuple

from jaxprune.model.pomdp import POMDP
from jaxprune.policy.records import Bounds, Progress
from jaxprune.policy.solution import as_reported
from jaxprune.runtime.limits import Limits

REPORT_SECONDS = 0.1
_MOST_RECORDS = 512


class Incumbent(NamedTuple):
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
        self.incumbent = Incumbent(math.nan, -math.inf, math.inf, math.inf, 0, False)
        self.history: list[Bounds] = []
        self._told_at = 0.0

    def note(self, incumbent: Incumbent) -> None:
        self.incumbent = incumbent
        if len(self.history) == _MOST_RECORDS:
            del self.history[1::2]
        self.history.append(Bounds(self._limits.seconds, *as_reported(self._model, incumbent.lower, incumbent.upper)))

    def tell(self, iteration: int, fraction: float, candidates: int = 0, searching: bool = False) -> None:
        self._told_at = now = self._limits.seconds
        if self._progress:
            incumbent, (_, lower, upper) = self.incumbent, self.history[-1]
            work = (iteration, fraction, incumbent.vectors, candidates, incumbent.error_bound, now)
            self._progress(Progress(*work, self._model.sign * incumbent.value + 0.0, lower, upper, searching))

    @property
    def is_due(self) -> bool:
        """Whether to tell of work that is still under way."""
        return self._progress is not None and self._limits.seconds - self._told_at >= REPORT_SECONDS
