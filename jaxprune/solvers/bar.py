"""The line that shows how a solve is going, in a terminal or a notebook."""

import math
from typing import Any

from jaxprune.policy.records import Progress
from jaxprune.progress import new_bar
from jaxprune.solvers.monitor import REPORT_SECONDS
from jaxprune.wording import count, duration, interval


class ProgressBar:
    """A `progress` callback. It appears after `delay` seconds, so a quick solve need not import tqdm."""

    def __init__(self, horizon: int | None, *, delay: float = 0.0, leave: bool = True) -> None:
        self._horizon, self._leave = horizon, leave
        self._next_draw = delay
        self._bar: Any = None
        self._last: Progress | None = None

    def __call__(self, progress: Progress) -> None:
        self._last = progress
        if progress.seconds >= self._next_draw:
            self._next_draw = progress.seconds + REPORT_SECONDS
            self._draw(progress)

    def close(self) -> None:
        if self._bar is not None and self._last is not None:
            if self._leave:
                self._draw(self._last)
            self._bar.close()

    def _draw(self, progress: Progress) -> None:
        if self._bar is None:
            self._bar = new_bar(self._leave)
        self._bar.n = 0.0 if progress.searching else progress.fraction
        self._bar.bar_format = "{desc}" if progress.searching else "{desc} |{bar}|"
        self._bar.set_description_str(describe(progress, self._horizon))


def describe(progress: Progress, horizon: int | None) -> str:
    """What matters most comes first, since a narrow terminal cuts the line short."""
    doing = "searching" if progress.searching else f"iteration {progress.iteration}{f'/{horizon}' if horizon else ''}"
    parts = [doing]
    if math.isfinite(progress.value):
        parts.append(f"value {progress.value:.6g} ({interval(progress.lower_bound, progress.upper_bound)})")
    parts += [duration(progress.seconds), count(progress.vectors, "vector")]
    if progress.candidates:
        parts.append(count(progress.candidates, "candidate"))
    return "  ".join(parts)
