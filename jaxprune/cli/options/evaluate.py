"""The options of `jaxprune evaluate`."""

from argparse import ArgumentParser, ArgumentTypeError

from jaxprune.cli.options.shared import add_model, add_output
from jaxprune.cli.options.values import counting, path, positive

PURPOSE = "find the exact value of any policy, and what else it adds up to"


def add_options(parser: ArgumentParser) -> None:
    add_model(parser)
    what = "a policy file; a saved solution, controller or mixture; or a guideline or schedule in a .json file"
    parser.add_argument("policy", type=path, metavar="POLICY", help=what)
    add = parser.add_argument_group("what to add up").add_argument
    add("--horizon", type=counting, metavar="N", help="steps to count (default: the policy's own, or no end)")
    what = "also total this file, which has a row for each action and a column for each state"
    add("--outcome", type=_outcome, action="append", default=[], metavar="NAME=TABLE", help=what)
    add("--tolerance", type=positive, metavar="T", help="for vectors without a graph: how close the bounds must come")
    add("--time-limit", type=positive, metavar="SECONDS", help="stop then, with the bounds that are proven")
    add_output(parser)


def _outcome(text: str) -> tuple[str, str]:
    name, _, table = text.partition("=")
    if not name or not table:
        raise ArgumentTypeError(f"must be a name and a file, as in screens=screens.csv, but is {text!r}")
    return name, table
