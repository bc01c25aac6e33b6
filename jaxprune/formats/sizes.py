"""Limits on what a file may make us allocate. docs/formats.md lists them."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import Any

from jaxprune.errors import InputError, Stopped
from jaxprune.runtime.limits import Limits, resident_bytes

MODEL_BYTES = 2**28  # of a model file after gzip, apart from the runs of entries in a POMDPX file
DATA_BYTES = 2**34  # of a policy, vector or POMDPX file
UNPACKED_BYTES = 2**30  # of what comes out of gzip, zip or a pipe, and is held
DATA_NUMBERS = 2**28  # in the vectors of one file
SETS = 1_000_000  # in one batch
XML_ELEMENTS = 5_000_000  # apart from those runs
XML_ENTRIES = 200_000_000  # in them
VARIABLES = 1000  # of a POMDPX file, apart from rewards
STATES = 2_000_000
ACTIONS = 100_000
OBSERVATIONS = 1_000_000
OBSERVATION_CELLS = 100_000_000  # non-zero cells of the observations
TABLE_CELLS = 50_000_000  # non-zero cells of the transitions, or of one POMDPX table
REWARD_TERMS = 500_000_000  # possible (a, s, s', z), visited in blocks when rewards depend on the observation

_UNASKED_BYTES = 2**28  # without a limit of the user's, less than this is not worth asking the system about
_limits: ContextVar[Limits | None] = ContextVar("limits", default=None)


@contextmanager
def within_memory(limit: Any) -> Iterator[None]:
    """Make `reserve` keep the process under `limit`, a number of bytes or text such as "1G". None changes nothing."""
    token = _limits.set(_limits.get() if limit is None else Limits(memory_limit=limit))
    try:
        yield
    finally:
        _limits.reset(token)


def within_available_memory() -> AbstractContextManager[None]:
    """Without a limit, make what is free now the limit, for memory that another process is about to take."""
    return within_memory(None if _limits.get() else Limits().memory_limit)


def reserve(size: int, what: str) -> None:
    """Call before allocating `size` bytes for `what`. Refuses to pass the limit, or without one the free memory."""
    limits = _limits.get()
    if limits is None and size < _UNASKED_BYTES:
        return
    try:
        (limits or Limits()).reserve(size)
    except Stopped:
        room = f"the memory limit of {limits.memory_limit >> 20:,} MB" if limits else "the memory that is available"
        advice = "; raise --memory-limit (memory_limit in Python), or make the file sparser" if limits else ""
        needed = f"{1 + (size >> 20):,} MB more for {what}, with {resident_bytes() >> 20:,} MB in use"
        raise InputError(f"too large to read within {room}: it needs {needed} and some held back{advice}") from None


def check_size(count: int, limit: int, what: str, each: int = 0) -> None:
    """Refuse `count` of `what` when that is over the limit, and reserve `each` bytes for each."""
    if count > limit:
        found = f"{count:,}" if count < 10**30 else "more than 1e30"
        raise InputError(f"too large: {found} {what}, and the limit is {limit:,}")
    if each:
        reserve(count * each, f"{count:,} {what}")


def check_model_size(states: int, actions: int, observations: int) -> None:
    """Refuse a model whose names or rewards would be too large."""
    check_size(states, STATES, "states")
    check_size(actions, ACTIONS, "actions")
    check_size(observations, OBSERVATIONS, "observations")
    check_size(actions * states, TABLE_CELLS, "rows of transitions (actions x states)")
    reserve(200 * (states + observations) + 64 * actions * states, f"{actions:,} actions and {states:,} states")
