"""A disk that fills at a chosen moment."""

import errno
import itertools
import os


def fail_call(monkeypatch, function, failing):
    """Make call number `failing`, from 1, of `os.function` fail. Each file that is written calls `fsync` once."""
    original, calls = getattr(os, function), itertools.count(1)

    def call(*arguments):
        if next(calls) == failing:
            raise OSError(errno.ENOSPC, "No space left on device")
        return original(*arguments)

    monkeypatch.setattr(os, function, call)
