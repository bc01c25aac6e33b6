"""`jaxprune convert`."""

from argparse import Namespace

from jaxprune import formats
from jaxprune.cli import process
from jaxprune.cli.destinations import check_destinations
from jaxprune.errors import InputError
from jaxprune.formats.conversion import MODEL_SUFFIXES
from jaxprune.formats.files import suffix


def run(options: Namespace) -> int:
    source, target = options.source, options.target
    check_destinations([("converting", target)], [("the input", source), ("the file of --model", options.model)])
    reading = {"normalize": options.normalize, "discount": options.discount}
    writes_model = suffix(target) in MODEL_SUFFIXES
    if writes_model and options.model:
        raise InputError(f"--model names the model of a policy or a table, but {target} is itself a model")
    if not (writes_model or options.model) and (options.normalize or options.discount is not None):
        raise InputError(f"--discount and --normalize change a model, and {target} is not a .POMDP or .pomdpx file")
    model = formats.read_model(options.model, **reading) if options.model else None
    formats.convert(source, target, model=model, keep_labels=options.keep_labels, **reading)
    return process.FINISHED
