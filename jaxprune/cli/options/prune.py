"""The options of `jaxprune prune`."""

from argparse import ArgumentParser

from jaxprune.cli.options.shared import (
    add_hardware,
    add_output,
    add_pruning,
)
from jaxprune.cli.options.values import path

PURPOSE = "keep the vectors that are the best at some belief"


def add_options(parser: ArgumentParser) -> None:
    parser.add_argument("vectors", type=path, metavar="VECTORS", help=".npy, .npz, .alpha, or a table of rows")
    add_pruning(parser)
    add_hardware(parser)
    add = add_output(parser)
    add("-o", "--output", type=path, metavar="FILE", help="write the kept vectors, in the format of the suffix")
    add("--keep-labels", action="store_true", help="write a table's header and row names too")
