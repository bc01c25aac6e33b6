"""The options of `jaxprune convert`."""

from argparse import ArgumentParser

from jaxprune.cli.options.shared import (
    add_model_options,
    add_output,
)
from jaxprune.cli.options.values import path

PURPOSE = "write a model, a policy or a table of vectors in another format"


def add_options(parser: ArgumentParser) -> None:
    parser.add_argument("source", type=path, metavar="FROM", help="a model, a policy, a table or a saved result")
    parser.add_argument("target", type=path, metavar="TO", help="the file to write, in the format of its suffix")
    parser.add_argument("--model", type=path, metavar="MODEL", help="the model of a policy or table, for its names")
    parser.add_argument("--keep-labels", action="store_true", help="write a table's header and row names too")
    add_model_options(parser)
    add_output(parser, json=False)
