"""What one call of the library carries through all its pruning: the method, the limits, the devices, the counts."""

import copy
import threading
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Self, TypeVar

from jaxprune.errors import InputError, stop_status
from jaxprune.runtime.backend import HOST, Backend, usable_cores
from jaxprune.runtime.limits import Limits
from jaxprune.runtime.placement import Placement
from jaxprune.runtime.stats import Tally
from jaxprune.runtime.store import Store, padded_width

if TYPE_CHECKING:
    from concurrent.futures import ThreadPoolExecutor

METHODS = ("auto", "lark", "ws", "iws", "new")
_MOST_HALVINGS = 3

Item = TypeVar("Item")
Result = TypeVar("Result")


class Context:
    """A context manager. Calls share nothing, so threads may run them side by side."""

    def __init__(
        self,
        method: str = "auto",
        devices: Any = None,
        limits: Limits | None = None,
        nearby: Any = None,
        scale: float | None = None,
    ) -> None:
        if not isinstance(method, str) or method not in METHODS:
            raise InputError(f"method must be one of {', '.join(METHODS)}, but is {method!r}")
        self.method = method
        self.limits = limits or Limits()
        self.tally = Tally()
        self.runtime = Placement(devices, self.tally.counts, nearby)
        self.tally.place = self.runtime.describe
        self.on_advance: Callable[[int], None] = lambda candidates: None
        self.scale = scale  # of the values that compete; inf without penalties; None to judge each set by itself
        self._closed = threading.Event()
        self.worker = 0
        self.reusable: dict[Any, Any] = {}  # what is on the devices and can serve again
        self._stores: dict[tuple[Backend, int], Store] = {}
        self._pool: ThreadPoolExecutor | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        self._closed.set()
        self.reusable, self._stores = {}, {}
        if self._pool is not None:
            self._pool.shutdown(cancel_futures=True)
        self.runtime.leave("done" if error is None else stop_status(error) or "failed")

    @property
    def closing(self) -> bool:
        return self._closed.is_set()

    def advance(self, candidates: int = 0) -> None:
        """Report that more candidates are settled, and stop here if a limit says so."""
        self.on_advance(candidates)
        self.limits.check()

    def announce(self, seconds_ahead: float, seconds_now: float = 0.0) -> None:
        """Work is coming that would take NumPy `seconds_ahead`. If that repays starting JAX, `backend` changes."""
        self.runtime.announce(seconds_ahead, seconds_now)

    @property
    def backend(self) -> Backend:
        """Where work runs now."""
        return self.runtime.workers[self.worker] if self.runtime.has_started else HOST

    @property
    def device(self) -> int:
        """The number of the device in use, among those of all processes."""
        return self.runtime.number_of(self.worker)

    def shrink(self, backend: Backend) -> bool:
        """After a `MemoryError`, make later batches smaller, and say whether to try again.

        Several processes could not agree on that.
        """
        if not backend.compiled or self.runtime.team or self.runtime.halvings == _MOST_HALVINGS:
            return False
        self.runtime.halvings += 1
        self.reusable.clear()
        return True

    def for_worker(self, worker: int, on_advance: Callable[[int], None]) -> "Context":
        """What another thread of this call works with. It has a tally of its own."""
        self._start_pool()
        own = copy.copy(self)
        own.tally, own.on_advance, own.worker = Tally(), on_advance, worker
        return own

    def store(self, states: int, backend: Backend) -> Store:
        """Where that backend holds the sets with that many states."""
        key = backend, padded_width(states)
        return self._stores.get(key) or self._stores.setdefault(key, Store(*key, self.limits))

    def on_threads(self, function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        """`function` of each item, in order, on threads of our own: HiGHS fixes settings per thread for good."""
        from concurrent.futures import wait

        pool, size = self._start_pool(), max(2, -(-len(items) // usable_cores()))
        futures = [pool.submit(list, map(function, items[at : at + size])) for at in range(0, len(items), size)]
        while wait(futures, timeout=0.1).not_done:
            self.advance()
        return [result for future in futures for result in future.result()]

    def _start_pool(self) -> "ThreadPoolExecutor":
        from concurrent.futures import ThreadPoolExecutor

        self._pool = self._pool or ThreadPoolExecutor(usable_cores(), "jaxprune-highs")
        return self._pool
