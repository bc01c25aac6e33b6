"""The parser of `jaxprune`. docs/command-line.md describes each option."""

import re
from argparse import ArgumentParser, Namespace
from collections.abc import Sequence
from importlib import import_module
from typing import Any, NoReturn

from jaxprune import __version__
from jaxprune.errors import InputError

_COMMANDS = ("solve", "controller", "prune", "evaluate", "simulate", "verify", "convert")
_EXIT_STATUSES = "Exit status: 0 finished, 1 failed, 2 bad input, 3 stopped by a limit, 130 interrupted."


class _Parser(ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        super().__init__(allow_abbrev=False, epilog=_EXIT_STATUSES, **settings)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message.removeprefix('argument ')} (see `{self.prog} --help`)")


def parse_arguments(arguments: Sequence[str]) -> Namespace:
    return build_parser().parse_args(_attach_negative_numbers(arguments))


def _attach_negative_numbers(arguments: Sequence[str]) -> list[str]:
    """argparse takes the value in `--epsilon -1e-3` for a flag, and would complain that there is no value."""
    joined: list[str] = []
    for word in arguments:
        if joined and re.fullmatch(r"--[a-z-]+", joined[-1]) and re.match(r"-(\.?\d|inf$)", word):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined


def build_parser() -> ArgumentParser:
    parser = _Parser(prog="jaxprune", description="Solve POMDPs exactly, and prune sets of vectors.")
    parser.add_argument("--version", action="version", version=f"jaxprune {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name in _COMMANDS:
        options = import_module(f"jaxprune.cli.options.{name}")
        purpose = options.PURPOSE
        options.add_options(commands.add_parser(name, help=purpose, description=f"{purpose[0].upper()}{purpose[1:]}."))
    return parser
