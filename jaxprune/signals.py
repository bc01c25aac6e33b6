"""Holding back Ctrl-C across steps that must not be parted."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

SIGNALS = (signal.SIGINT, signal.SIGTERM)


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Ctrl-C and SIGTERM take effect when the block ends. Only the main thread receives them."""
    received: list[int] = []
    on_main = threading.current_thread() is threading.main_thread()
    handlers: dict[int, Any] = {
        number: signal.signal(number, lambda number, _: received.append(number))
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
