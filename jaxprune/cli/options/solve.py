"""The options of `jaxprune solve`."""

import math
from argparse import ArgumentParser, ArgumentTypeError
from contextlib import suppress

from jaxprune.cli.options.shared import (
    add_hardware,
    add_model_options,
    add_output,
    add_pruning,
)
from jaxprune.cli.options.values import countings, path, positive

PURPOSE = "find the optimal policy of a model, with a proven error bound"


def add_options(parser: ArgumentParser) -> None:
    what = "a .POMDP or .pomdpx file, plain or gzipped; or several, for a model that changes with time"
    parser.add_argument("models", type=path, nargs="+", metavar="MODEL", help=what)
    add_model_options(parser)
    add = parser.add_argument_group("what to solve").add_argument
    add("--horizon", type=countings, metavar="N", help="steps to plan for; 2,1 for two models (default: no end)")
    add("--scope", choices=("all", "start"), default="all", help="solve for all beliefs, or only from the start belief")
    within = "keep the expected total of this table, by action and state, within the amount; may be repeated"
    add("--budget", type=_budget, action="append", default=[], metavar="TABLE=AMOUNT", help=within)
    add("--terminal-values", type=path, metavar="FILE", help="vectors to start from (.alpha or a table)")
    add("--tolerance", type=positive, metavar="T", help="error at which to stop (default: 1e-6 of the largest reward)")
    add("--plain", action="store_true", help="plain value iteration, with no shortcuts between exact backups")
    how = "how exact backups are made; or search, which bounds a long horizon from the start belief"
    add("--algorithm", choices=("incremental", "witness", "search"), default="incremental", help=how)
    add_pruning(parser)
    add = parser.add_argument_group("long runs").add_argument
    add("--time-limit", type=positive, metavar="SECONDS", help="stop then, and keep the best policy so far")
    add("--memory-limit", metavar="SIZE", help="the same for memory, such as 4G (default: what is available)")
    add("--checkpoint", type=path, metavar="FILE", help="save progress there, and resume from it when it exists")
    add_hardware(parser)
    add = add_output(parser)
    add("-o", "--output", type=path, metavar="PREFIX", help="write PREFIX.alpha and PREFIX.pg")
    add("--policy", type=_sarsop_path, metavar="FILE.policy", help="write the policy as SARSOP does")
    add("--save", type=path, metavar="FILE", help="save the whole solution, for jaxprune.load_solution")
    add("--report", type=path, metavar="FILE.html", help="write a self-contained page with plots")


def _budget(text: str) -> tuple[str, float]:
    table, _, amount = text.rpartition("=")
    with suppress(ValueError):
        if table and math.isfinite(float(amount)):
            return table, float(amount)
    raise ArgumentTypeError(f"must be TABLE=AMOUNT, as in screens.csv=8, but is {text!r}")


def _sarsop_path(text: str) -> str:
    if not text.endswith(".policy"):
        raise ArgumentTypeError(f"must end in .policy, but is {text!r}")
    return text
