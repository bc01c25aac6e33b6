"""The options of `jaxprune controller`."""

from argparse import ArgumentParser

from jaxprune.cli.options.shared import METHODS, add_device, add_model, add_output
from jaxprune.cli.options.values import counting, path, positive

PURPOSE = "find a small stochastic controller, which needs no belief, by bounded policy iteration"


def add_options(parser: ArgumentParser) -> None:
    add_model(parser)
    add = parser.add_argument_group("what to find").add_argument
    add("--nodes", type=counting, required=True, metavar="N", help="the most nodes that it may have")
    add("--method", choices=METHODS, default="auto", help="how a node's LP is solved (default: auto; lark is in full)")
    add = parser.add_argument_group("long runs").add_argument
    add("--time-limit", type=positive, metavar="SECONDS", help="stop then, and keep the best controller so far")
    add("--memory-limit", metavar="SIZE", help="the same for memory, such as 4G (default: what is available)")
    add_device(add)
    add = add_output(parser)
    add("-o", "--output", type=path, metavar="FILE", help="save the controller, or if FILE ends in .dot, draw it")
    add("--report", type=path, metavar="FILE.html", help="write a self-contained page with plots")
