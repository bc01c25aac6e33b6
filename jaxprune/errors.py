"""The exceptions and the warning that the package raises."""


class JaxpruneError(Exception):
    """Base of every error that jaxprune raises on purpose."""


class InputError(JaxpruneError, ValueError):
    """A bad file, array or option. The message names the cause and the place."""


class JaxpruneWarning(UserWarning):
    """Input that was accepted, with an assumption that the user should know about."""


class Stopped(JaxpruneError):
    """A limit ended the work early. `status` is `time_limit`, `memory_limit` or `interrupted`."""

    def __init__(self, status: str) -> None:
        super().__init__(f"stopped early: {status.replace('_', ' ')}")
        self.status = status
