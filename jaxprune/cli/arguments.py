"""The options of `jaxprune`. docs/command-line.md describes each one."""

import re
from argparse import ArgumentParser, Namespace
from collections.abc import Sequence
from typing import Any, NoReturn

from jaxprune import __version__
from jaxprune.cli.values import counting, fraction, nonnegative, path, positive, whole
from jaxprune.errors import InputError

_METHODS = ("auto", "lark", "ws", "iws", "new")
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
    for name, purpose, add_options in [
        ("solve", "find the optimal policy of a model, with a proven error bound", _solve),
        ("prune", "keep the vectors that are the best at some belief", _prune),
        ("simulate", "run a policy for many episodes and report its mean return", _simulate),
        ("verify", "prove how far any solver's value function is from the optimum", _verify),
        ("convert", "write a model, a policy or a table of vectors in another format", _convert),
    ]:
        add_options(commands.add_parser(name, help=purpose, description=f"{purpose[0].upper()}{purpose[1:]}."))
    return parser


def _solve(parser: ArgumentParser) -> None:
    _model(parser)
    add = parser.add_argument_group("what to solve").add_argument
    add("--horizon", type=counting, metavar="N", help="steps to plan for (default: an infinite horizon)")
    add("--terminal-values", type=path, metavar="FILE", help="vectors to start from (.alpha or a table)")
    add("--tolerance", type=positive, metavar="T", help="error at which to stop (default: 1e-6 of the largest reward)")
    add("--plain", action="store_true", help="plain value iteration, with no shortcuts between exact backups")
    _pruning(parser)
    add = parser.add_argument_group("long runs").add_argument
    add("--time-limit", type=positive, metavar="SECONDS", help="stop then, and keep the last complete iteration")
    add("--memory-limit", metavar="SIZE", help="the same for memory, such as 4G (default: what is available)")
    add("--checkpoint", type=path, metavar="FILE", help="save progress there, and resume from it when it exists")
    _hardware(parser)
    add = _output(parser, quiet=True)
    add("-o", "--output", type=path, metavar="PREFIX", help="write PREFIX.alpha and PREFIX.pg")
    add("--save", type=path, metavar="FILE", help="save the whole solution, for jaxprune.load_solution")
    add("--report", type=path, metavar="FILE.html", help="write a self-contained page with plots")


def _prune(parser: ArgumentParser) -> None:
    parser.add_argument("vectors", type=path, metavar="VECTORS", help=".npy, .npz, .alpha, or a table of rows")
    _pruning(parser)
    _hardware(parser)
    add = _output(parser, quiet=True)
    add("-o", "--output", type=path, metavar="FILE", help="write the kept vectors, in the format of the suffix")


def _simulate(parser: ArgumentParser) -> None:
    _model_and_policy(parser)
    add = parser.add_argument_group("episodes").add_argument
    add("--episodes", type=counting, default=1000, metavar="N", help="how many to run (default: 1000)")
    add("--steps", type=counting, metavar="N", help="length of each (default: the horizon, or until rewards fade)")
    add("--seed", type=whole, default=0, metavar="N", help="random seed (default: 0)")
    add("--graph", action="store_true", help="follow the links of the .pg file, instead of tracking a belief")
    _output(parser)


def _verify(parser: ArgumentParser) -> None:
    _model_and_policy(parser)
    add = parser.add_argument_group("the audit").add_argument
    add("--previous", type=path, metavar="FILE", help="the iteration before POLICY: report what that backup lost")
    add("--epsilon", type=nonnegative, default=0.0, metavar="E", help="prune the audit's backup: quicker, but looser")
    add("--time-limit", type=positive, metavar="SECONDS", help="give up after this long")
    _device(add)
    _output(parser)


def _convert(parser: ArgumentParser) -> None:
    parser.add_argument("source", type=path, metavar="FROM", help="a model, a policy or a table of vectors")
    parser.add_argument("target", type=path, metavar="TO", help="the file to write, in the format of its suffix")
    _model_options(parser)


def _model(parser: ArgumentParser) -> None:
    parser.add_argument("model", type=path, metavar="MODEL", help="a .POMDP or .pomdpx file, plain or gzipped")
    _model_options(parser)


def _model_and_policy(parser: ArgumentParser) -> None:
    _model(parser)
    parser.add_argument("policy", type=path, metavar="POLICY", help=".alpha, .policy, or a file from solve --save")


def _model_options(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("reading a model").add_argument
    add("--discount", type=fraction, metavar="G", help="use this discount instead of the file's")
    add("--normalize", action="store_true", help="rescale rows of probabilities that do not sum to 1")


def _pruning(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("pruning").add_argument
    add("--epsilon", type=nonnegative, default=0.0, metavar="E", help="value one pruning step may lose (default: 0)")
    add("--method", choices=_METHODS, default="auto", help="the dominance test (default: auto, the fastest)")


def _device(add: Any) -> None:
    add("--device", choices=("cpu", "gpu"), help="where to compute (default: the best there is)")


def _hardware(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("devices and machines").add_argument
    _device(add)
    add("--distributed", action="store_true", help="share the work between the processes of a Slurm or MPI job")
    add("--coordinator", metavar="HOST:PORT", help="or between processes started by hand: the address of process 0")
    add("--processes", type=counting, metavar="N", help="how many there are")
    add("--process-id", type=whole, metavar="I", help="which one this is, from 0")


def _output(parser: ArgumentParser, quiet: bool = False) -> Any:
    add = parser.add_argument_group("output").add_argument
    add("--json", action="store_true", help="print the result as one JSON object")
    if quiet:
        add("-q", "--quiet", action="store_true", help="print no progress and no summary")
    return add
