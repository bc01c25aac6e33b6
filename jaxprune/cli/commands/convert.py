"""`jaxprune convert`."""

from argparse import Namespace

from jaxprune import formats
from jaxprune.cli import inputs, process
from jaxprune.cli.destinations import check_destinations
from jaxprune.errors import InputError
from jaxprune.formats.conversion import MODEL_SUFFIXES
from jaxprune.formats.files import saved_kind, suffix


def run(options: Namespace) -> int:
    source, target = options.source, options.target
    check_destinations([("converting", target)], [("the input", source), ("the file of --model", options.model)])
    writes_model = suffix(target) in MODEL_SUFFIXES
    if writes_model and options.model:
        raise InputError(f"--model names the model of a policy or a table, but {target} is itself a model")
    asked = [name for name, value in inputs.question(options).items() if value is not None]
    changes = asked + ["discount"] * (options.discount is not None) + ["normalize"] * options.normalize
    if changes and not (writes_model or options.model):
        raise InputError(f"--{changes[0]} changes a model, and {target} is not a .POMDP, .pomdpx or .drn file")
    if asked and writes_model:
        if saved_kind(source):
            raise InputError(f"--{asked[0]} applies to a model file; convert {source} to one first")
        formats.write_model(inputs.read_model(options, source), target)
    else:
        model = inputs.read_model(options) if options.model else None
        reading = {"normalize": options.normalize, "discount": options.discount}
        formats.convert(source, target, model=model, keep_labels=options.keep_labels, **reading)
    return process.FINISHED
