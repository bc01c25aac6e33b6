"""Limits that work can ask about between its steps, and that remember which of them was reached."""

from contextlib import suppress

from jaxprune.errors import Stopped
from jaxprune.runtime.limits import Limits


class RememberedLimits(Limits):
    status = ""

    @property
    def is_over(self) -> bool:
        with suppress(Stopped):
            self.check()
        return bool(self.status)

    def stop(self, status: str) -> None:
        self.status = status
        super().stop(status)
