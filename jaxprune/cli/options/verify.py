"""The options of `jaxprune verify`."""

from argparse import ArgumentParser

from jaxprune.cli.options.shared import (
    add_device,
    add_model_and_policy,
    add_output,
)
from jaxprune.cli.options.values import nonnegative, path, positive

PURPOSE = "prove how far any solver's value function is from the optimum"


def add_options(parser: ArgumentParser) -> None:
    add_model_and_policy(parser)
    add = parser.add_argument_group("the audit").add_argument
    add("--previous", type=path, metavar="FILE", help="the iteration before POLICY: report what that backup lost")
    add("--epsilon", type=nonnegative, default=0.0, metavar="E", help="prune the audit's backup: quicker, but looser")
    add("--time-limit", type=positive, metavar="SECONDS", help="give up after this long")
    add_device(add)
    add_output(parser)
