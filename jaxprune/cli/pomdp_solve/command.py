"""`jaxprune-pomdp-solve`, which stands in for pomdp-solve, and `jaxprune-pomdp-solve-r`, for the fork that R runs."""

import sys
from collections.abc import Sequence

from jaxprune import __version__
from jaxprune.cli import console, process
from jaxprune.cli.pomdp_solve.flags import parse_flags, usage


def main(for_r: bool = False) -> int:
    """The entry point: takes over the process, and returns its exit status."""
    with process.owned():
        process.use_one_blas_thread()
        return process.ended(run(sys.argv[1:], for_r))


def main_for_r() -> int:
    return main(for_r=True)


def run(arguments: Sequence[str], for_r: bool = False) -> int:
    """Carry out one command line, and return its exit status."""
    return process.exit_status_of(lambda: _command(arguments, for_r))


def _command(arguments: Sequence[str], for_r: bool) -> int:
    if {"-h", "-help", "--help"} & set(arguments):
        for line in usage(for_r):
            console.say(line)
        return process.FINISHED
    if "--version" in arguments:
        console.say(f"jaxprune {__version__}")
        return process.FINISHED
    flags = parse_flags(arguments)

    from jaxprune.cli.pomdp_solve.epochs import run_epochs

    return run_epochs(flags, for_r)
