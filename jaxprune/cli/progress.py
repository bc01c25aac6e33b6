"""The line that shows how a solve is going."""

import math
import os
import sys
from contextlib import suppress

from jaxprune.cli import console
from jaxprune.policy.records import Progress

_REDRAW_SECONDS = 0.1
_BAR_AFTER_SECONDS = 0.5
_BAR_WIDTH = 20

# An exact backup is called exploding once it has run this long, with this many candidates for each earlier vector.
_EXPLOSION_SECONDS = 4.0
_EXPLOSION_GROWTH = 20


class ProgressLine:
    """A `progress` callback. Away from a terminal it prints nothing but the one warning of an explosion."""

    def __init__(self, horizon: int | None, epsilon: float) -> None:
        self._horizon = horizon
        self._may_warn = epsilon == 0
        self._visible = console.on_terminal()
        self._backup_began = self._drawn = 0.0

    def __call__(self, progress: Progress) -> None:
        if progress.fraction == 1:
            self._backup_began = progress.seconds
        in_backup = progress.seconds - self._backup_began
        has_grown = progress.candidates >= _EXPLOSION_GROWTH * progress.vectors
        if self._may_warn and has_grown and in_backup >= _EXPLOSION_SECONDS:
            self._may_warn = False
            console.warn(
                f"exact backup {progress.iteration} is exploding ({console.count(progress.candidates, 'candidate')} "
                f"after {console.duration(in_backup)}). The remedy is --epsilon, which keeps far fewer vectors for a "
                "proven loss. Ctrl-C keeps the last complete iteration and suggests a value."
            )
        if self._visible and progress.seconds - self._drawn >= _REDRAW_SECONDS:
            self._drawn = progress.seconds
            console.redraw(self._describe(progress, in_backup))

    def erase(self) -> None:
        if self._drawn:
            console.redraw("")

    def _describe(self, progress: Progress, in_backup: float) -> str:
        parts = [f"iteration {progress.iteration}" + (f"/{self._horizon}" if self._horizon else "")]
        if in_backup >= _BAR_AFTER_SECONDS:
            parts.append(f"[{'#' * int(progress.fraction * _BAR_WIDTH):-<{_BAR_WIDTH}}]")
        parts += [console.count(progress.vectors, "vector"), console.duration(progress.seconds)]
        if in_backup >= _BAR_AFTER_SECONDS and progress.candidates:
            parts.append(console.count(progress.candidates, "candidate"))
        if math.isfinite(progress.error_bound):
            parts.append(f"bound {console.bound(progress.error_bound)}")
        while len("  ".join(parts)) >= _columns():  # a line that wraps cannot be redrawn
            parts.pop()
        return "  ".join(parts)


def _columns() -> int:
    with suppress(OSError, ValueError):
        return os.get_terminal_size(sys.stderr.fileno()).columns or 80
    return 80
