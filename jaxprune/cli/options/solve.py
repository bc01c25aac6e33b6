"""The options of `jaxprune solve`."""

from argparse import ArgumentParser

from jaxprune.cli.options.shared import (
    add_hardware,
    add_model,
    add_output,
    add_pruning,
)
from jaxprune.cli.options.values import counting, path, positive

PURPOSE = "find the optimal policy of a model, with a proven error bound"


def add_options(parser: ArgumentParser) -> None:
    add_model(parser)
    add = parser.add_argument_group("what to solve").add_argument
    add("--horizon", type=counting, metavar="N", help="steps to plan for (default: an infinite horizon)")
    add("--terminal-values", type=path, metavar="FILE", help="vectors to start from (.alpha or a table)")
    add("--tolerance", type=positive, metavar="T", help="error at which to stop (default: 1e-6 of the largest reward)")
    add("--plain", action="store_true", help="plain value iteration, with no shortcuts between exact backups")
    add_pruning(parser)
    add = parser.add_argument_group("long runs").add_argument
    add("--time-limit", type=positive, metavar="SECONDS", help="stop then, and keep the last complete iteration")
    add("--memory-limit", metavar="SIZE", help="the same for memory, such as 4G (default: what is available)")
    add("--checkpoint", type=path, metavar="FILE", help="save progress there, and resume from it when it exists")
    add_hardware(parser)
    add = add_output(parser, quiet=True)
    add("-o", "--output", type=path, metavar="PREFIX", help="write PREFIX.alpha and PREFIX.pg")
    add("--save", type=path, metavar="FILE", help="save the whole solution, for jaxprune.load_solution")
    add("--report", type=path, metavar="FILE.html", help="write a self-contained page with plots")
