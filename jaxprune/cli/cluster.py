"""Run a command in several processes, of which only the first prints or writes."""

import os
import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager

from jaxprune.cli import console
from jaxprune.cli.process import FAILED
from jaxprune.errors import InputError, LostProcess


@contextmanager
def joined(options: Namespace) -> Iterator[bool]:
    """Join the processes that the options name, if any. Yields whether this is the one that reports."""
    address = {
        "--coordinator": options.coordinator,
        "--processes": options.processes,
        "--process-id": options.process_id,
    }
    missing = [flag for flag, value in address.items() if value is None]
    if 0 < len(missing) < len(address) and not options.distributed:
        raise InputError(f"--coordinator, --processes and --process-id go together: add {' and '.join(missing)}")
    if missing and not options.distributed:
        yield True
        return

    from jaxprune.distributed import cluster

    _reserve_standard_output()
    try:
        with cluster(options.coordinator, options.processes, options.process_id) as member:
            yield member.rank == 0
    except LostProcess as error:
        console.note(f"error: {error}")
        sys.stderr.flush()
        os._exit(FAILED)  # at a normal exit JAX would wait for the lost process, and then abort


def _reserve_standard_output() -> None:
    """Gloo prints notices to descriptor 1 until the process ends, so give the results a descriptor of their own."""
    if sys.stdout is not None:
        sys.stdout.flush()
        sys.stdout = os.fdopen(os.dup(1), "w", encoding=sys.stdout.encoding, errors="backslashreplace")
        console.discard(1)
