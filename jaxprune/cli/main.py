"""The `jaxprune` command."""

import sys
from collections.abc import Sequence
from contextvars import copy_context
from importlib import import_module

from jaxprune.cli import console, process
from jaxprune.cli.options.parser import parse_arguments


def main() -> int:
    """The entry point: takes over the process, and returns its exit status."""
    with process.owned():
        return process.ended(run(sys.argv[1:]))


def run(arguments: Sequence[str]) -> int:
    """Carry out one command line, and return its exit status."""

    def command() -> int:
        options = parse_arguments(arguments)
        console.is_quiet.set(options.quiet)
        if getattr(options, "device", None) == "cpu":
            process.stay_off_the_gpu()
        if options.command != "prune":
            process.use_one_blas_thread()
        return import_module(f"jaxprune.cli.commands.{options.command}").run(options)

    return copy_context().run(process.exit_status_of, command)
