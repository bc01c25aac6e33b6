"""The options of `jaxprune simulate`."""

from argparse import ArgumentParser

from jaxprune.cli.options.shared import (
    add_model_and_policy,
    add_output,
)
from jaxprune.cli.options.values import counting, path, positive, whole

PURPOSE = "run a policy for many episodes and report its mean return"


def add_options(parser: ArgumentParser) -> None:
    add_model_and_policy(parser)
    add = parser.add_argument_group("episodes", "At most 1e7 steps in one episode, and 1e10 in all.").add_argument
    add("--episodes", type=counting, default=1000, metavar="N", help="how many to run (default: 1000; at most 1e8)")
    add("--steps", type=counting, metavar="N", help="length of each (default: the horizon, or until rewards fade)")
    add("--seed", type=whole, default=0, metavar="N", help="random seed (default: 0)")
    add("--graph", action="store_true", help="follow the links of the .pg file, instead of tracking a belief")
    add("--time-limit", type=positive, metavar="SECONDS", help="run only as many episodes as fit")
    add = add_output(parser)
    add("--trajectories", type=path, metavar="FILE.csv", help="write every step of every episode (2e7 steps at most)")
