"""The `jaxprune-pomdp-solve` command, which stands in for pomdp-solve."""

import sys
from collections.abc import Sequence

from jaxprune import __version__
from jaxprune.cli import console, process
from jaxprune.cli.pomdp_solve.flags import parse_flags, usage


def main() -> int:
    """The entry point: takes over the process, and returns its exit status."""
    with process.owned():
        process.use_one_blas_thread()
        return run(sys.argv[1:])


def run(arguments: Sequence[str]) -> int:
    """Carry out one command line, and return its exit status."""
    return process.exit_status_of(lambda: _command(arguments))


def _command(arguments: Sequence[str]) -> int:
    if {"-h", "-help", "--help"} & set(arguments):
        for line in usage():
            console.say(line)
        return process.FINISHED
    if "--version" in arguments:
        console.say(f"jaxprune {__version__}")
        return process.FINISHED
    flags = parse_flags(arguments)

    from jaxprune.cli.pomdp_solve.epochs import run_epochs

    return run_epochs(flags)
