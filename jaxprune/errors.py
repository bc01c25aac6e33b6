"""The exceptions and the warning that the package raises."""

from collections.abc import Callable

STOPS = ("time_limit", "memory_limit", "interrupted")


class JaxpruneError(Exception):
    """Base of every error that jaxprune raises on purpose."""


class InputError(JaxpruneError, ValueError):
    """A bad file, array or option. The message names the cause and the place."""


class LostProcess(JaxpruneError):
    """Another process of a cluster died."""


class JaxpruneWarning(UserWarning):
    """Input that was accepted, with an assumption that the user should know about."""


class Stopped(JaxpruneError):
    """A limit ended the work early. `status` is one of `STOPS`."""

    def __init__(self, status: str) -> None:
        super().__init__(f"stopped early: {status.replace('_', ' ')}")
        self.status = status


def stop_status(error: BaseException) -> str | None:
    """The status of a solve that `error` ends cleanly, or None for a real fault."""
    if isinstance(error, Stopped):
        return error.status
    if isinstance(error, KeyboardInterrupt):
        return "interrupted"
    # XLA reports a full device with an error of its own.
    return "memory_limit" if isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error) else None


def until_stopped(work: Callable[[], str]) -> str:
    """The status that `work` returns, or that of the limit or the Ctrl-C that ends it."""
    try:
        return work()
    except (Exception, KeyboardInterrupt) as error:
        if status := stop_status(error):
            return status
        raise
