"""Holding back Ctrl-C across steps that must not be parted."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

SIGNALS = (signal.SIGINT, signal.SIGTERM)


class _Holder:
    """Notes signals for a `handler`, but not those that its `is_echo` disowns as they arrive."""

    def __init__(self, handler: Any, received: list[int]) -> None:
        self.is_echo, self._received = getattr(handler, "is_echo", lambda: False), received

    def __call__(self, number: int, frame: object) -> None:
        if not self.is_echo():
            self._received.append(number)


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Ctrl-C and SIGTERM take effect when the block ends. Only the main thread receives them."""
    received: list[int] = []
    on_main = threading.current_thread() is threading.main_thread()
    handlers: dict[int, Any] = {
        number: signal.signal(number, _Holder(signal.getsignal(number), received))
        for number in SIGNALS
        if on_main and callable(signal.getsignal(number))
    }
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
    if received:
        signal.raise_signal(received[0])
