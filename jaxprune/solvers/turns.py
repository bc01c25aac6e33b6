"""How a run without a horizon divides its time between exact backups and the search.

Nobody can know in advance whether exact backups will converge. So they begin alone and are never given up, but the
less of the way to the tolerance they have come, the more of the time goes to the search.
"""

import contextvars
import math
import threading
import time
from collections.abc import Callable, Generator
from contextlib import closing
from queue import SimpleQueue
from typing import Any

from jaxprune.errors import Stopped
from jaxprune.runtime.context import Context
from jaxprune.solvers.exact.run import Request, Run

# Exact backups run alone this long: the first figure if they have gained nothing, the second if they are all but done.
_LEAST_HEAD_START, _MOST_HEAD_START = 2.0, 20.0
_HEAD_START_SHARE = 0.2  # of a time limit, at most
_SHORTEST_TURN_SECONDS = 0.25
_SLICE_SECONDS = 0.05
# Seconds of search for each second of exact backups, when those have gained nothing and when they are all but done.
_FIRST_ODDS, _LAST_ODDS = 20.0, 0.02
_LARGE_CELLS = 1 << 20  # states times actions: beyond this, even the first backups would take the search's memory


class TimeShare:
    """Keeps account of the seconds that the search is owed."""

    def __init__(self, request: Request, time_limit: float | None, context: Context) -> None:
        """The search has its own `context`, so that exact backups come to the same end whether or not it has run."""
        assert request.tolerance is not None
        self.context, self._tolerance, model = context, request.tolerance, request.model
        self._latest_start = _HEAD_START_SHARE * (math.inf if time_limit is None else time_limit)
        self._counted_until = 0.0
        self._owed = math.inf if model.num_states * model.num_actions > _LARGE_CELLS else 0.0

    def is_due(self, run: Run, now: float) -> bool:
        """Count the time until `now` as spent on exact backups, and say whether the search should have a turn."""
        way = way_come(run, self._tolerance)
        head_start = min(self._latest_start, _LEAST_HEAD_START + way * (_MOST_HEAD_START - _LEAST_HEAD_START))
        odds = _FIRST_ODDS * (_LAST_ODDS / _FIRST_ODDS) ** way
        self._owed += odds * max(0.0, now - max(self._counted_until, head_start))
        self._counted_until = now
        return self._owed >= _SHORTEST_TURN_SECONDS

    def pay(self, seconds: float) -> bool:
        """Count `seconds` as spent on the search, and say whether its turn goes on."""
        self._owed -= seconds
        self._counted_until += seconds
        return self._owed > 0


def time_sliced(
    steps: Generator[bool, None, None], context: Context, count: Callable[[int], None]
) -> Generator[bool | None, None, None]:
    """`steps`, and None whenever one of them has run for a while. `count` gets the candidates that they settle.

    One pruning step can outlast a whole time limit, and cannot yield from inside the engine. So the steps get a stack
    of their own, which is a thread that runs only while the caller waits for it.
    """
    orders, reports, until = SimpleQueue[bool](), SimpleQueue[Any](), 0.0

    def hand_over(report: bool | None) -> None:
        if report is not None or time.monotonic() >= until:
            reports.put(report)
            if not orders.get():
                orders.put(False)
                raise Stopped("interrupted")

    def on_advance(settled: int) -> None:
        count(settled)
        hand_over(None)

    def work() -> None:
        try:
            with closing(steps):
                while True:
                    hand_over(next(steps))
        except BaseException as error:
            reports.put(error)

    thread = threading.Thread(target=contextvars.copy_context().run, args=(work,), name="jaxprune-backups", daemon=True)
    outer, context.on_advance, until = context.on_advance, on_advance, time.monotonic() + _SLICE_SECONDS
    try:
        thread.start()
        while not isinstance(report := reports.get(), BaseException):
            yield report
            until = time.monotonic() + _SLICE_SECONDS
            orders.put(True)
        if not isinstance(report, StopIteration):
            raise report
    finally:
        until = 0.0
        orders.put(False)
        if thread.ident is not None:
            thread.join()
        context.on_advance = outer


def way_come(run: Run, tolerance: float) -> float:
    """How far the error bound has come from its first value to the tolerance: 0 to 1, on a logarithmic scale."""
    bounds = [iteration.error_bound for iteration in run.history if math.isfinite(iteration.error_bound)]
    if not bounds:
        return 0.0
    return 1.0 if min(bounds) <= tolerance else math.log(bounds[0] / min(bounds)) / math.log(bounds[0] / tolerance)
