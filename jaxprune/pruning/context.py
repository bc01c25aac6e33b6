"""What one call of the library carries through all its pruning: the method, the limits, the devices, the counts."""

import os
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Self, TypeVar

from jaxprune.devices.backend import HOST, Backend
from jaxprune.errors import InputError, stop_status
from jaxprune.limits import Limits
from jaxprune.pruning.runtime import Runtime
from jaxprune.pruning.stats import Tally

if TYPE_CHECKING:
    from concurrent.futures import ThreadPoolExecutor

METHODS = ("auto", "lark", "ws", "iws", "new")

Item = TypeVar("Item")
Result = TypeVar("Result")


class Context:
    """A context manager. Calls share nothing, so threads may run them side by side."""

    def __init__(self, method: str = "auto", devices: Any = None, limits: Limits | None = None) -> None:
        if not isinstance(method, str) or method not in METHODS:
            raise InputError(f"method must be one of {', '.join(METHODS)}, but is {method!r}")
        self.method = method
        self.limits = limits or Limits()
        self.tally = Tally()
        self.runtime = Runtime(devices, self.tally)
        self.on_advance: Callable[[int], None] = lambda candidates: None
        self.scale: float | None = None  # of the values that compete; inf without penalties; None if unknown
        self.closing = False
        self._pool: ThreadPoolExecutor | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        self.closing = True
        if self._pool is not None:
            self._pool.shutdown(cancel_futures=True)
        self.runtime.leave("done" if error is None else stop_status(error) or "failed")

    def advance(self, candidates: int = 0) -> None:
        """Report that more candidates are settled, and stop here if a limit says so."""
        self.on_advance(candidates)
        self.limits.check()

    def backend(self, seconds_ahead: float, seconds_now: float = 0.0) -> Backend:
        """Where to run work that would take NumPy `seconds_ahead`. If on NumPy, `seconds_now` count as spent there."""
        if not self.runtime.pays(seconds_ahead, seconds_now):
            return HOST
        from jaxprune.devices.compiled import CompiledBackend

        return CompiledBackend(self.runtime.launcher.devices[0], self.tally.counts)

    def on_threads(self, function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        """`function` of each item, in order, on threads of our own: HiGHS fixes settings per thread for good."""
        from concurrent.futures import ThreadPoolExecutor, wait

        threads = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        if self._pool is None:
            self._pool = ThreadPoolExecutor(threads, "jaxprune-highs")
        size = max(2, -(-len(items) // threads))
        futures = [self._pool.submit(list, map(function, items[at : at + size])) for at in range(0, len(items), size)]
        while wait(futures, timeout=0.1).not_done:
            self.advance()
        return [result for future in futures for result in future.result()]
