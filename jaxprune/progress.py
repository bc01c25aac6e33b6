"""A progress bar, in a terminal or a notebook."""

import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def progress_line(describe: Callable[[Any], str], is_shown: bool) -> Iterator[Callable[[Any], object] | None]:
    """A `progress` callback that shows what `describe` makes of its argument, or None if nothing is to be shown."""
    if not is_shown:
        yield None
        return
    with new_bar(leave=False) as line:
        yield lambda progress: line.set_description_str(describe(progress))


def new_bar(leave: bool) -> Any:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "IProgress not found")  # a notebook without widgets gets the text bar
        from tqdm.auto import tqdm

    # By default tqdm would leave a thread behind, and take a lock between processes.
    bar: Any = type("Bar", (tqdm,), {"monitor_interval": 0})
    bar.set_lock(threading.RLock())
    return bar(total=1.0, file=sys.stderr, leave=leave, dynamic_ncols=True, bar_format="{desc}")
