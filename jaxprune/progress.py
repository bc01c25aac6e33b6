"""A progress bar, in a terminal or a notebook."""

import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from jaxprune.errors import InputError


def check_progress(progress: Any) -> None:
    if not (progress is None or isinstance(progress, bool) or callable(progress)):
        raise InputError(f"progress must be True or a function of one argument, but is {progress!r}")


@contextmanager
def progress_line(describe: Callable[[Any], str], progress: Any) -> Iterator[Callable[[Any], object] | None]:
    """The callback for a `progress` option, if any. True gets one that shows what `describe` makes of its argument."""
    check_progress(progress)
    if progress is not True:
        yield progress or None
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
