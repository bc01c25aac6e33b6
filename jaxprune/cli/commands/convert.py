"""`jaxprune convert`."""

from argparse import Namespace

from jaxprune import formats
from jaxprune.cli import process
from jaxprune.cli.destinations import check_destinations
from jaxprune.errors import InputError
from jaxprune.formats.files import suffix


def run(options: Namespace) -> int:
    check_destinations([("converting", options.target)], [("the input", options.source)])
    if suffix(options.target) == ".pomdp":
        model = formats.read_model(options.source, normalize=options.normalize, discount=options.discount)
        formats.write_model(model, options.target)
    elif options.normalize or options.discount is not None:
        raise InputError(f"--discount and --normalize change a model, and {options.target} is not a .POMDP file")
    else:
        formats.convert(options.source, options.target)
    return process.FINISHED
