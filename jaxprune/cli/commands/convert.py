"""`jaxprune convert`."""

from argparse import Namespace
from typing import Any

from jaxprune import formats
from jaxprune.cli import inputs, process
from jaxprune.cli.destinations import check_destinations
from jaxprune.errors import InputError
from jaxprune.formats.conversion import MODEL_SUFFIXES
from jaxprune.formats.files import suffix


def run(options: Namespace) -> int:
    source, target = options.source, options.target
    check_destinations([("converting", target)], [("the input", source), ("the file of --model", options.model)])
    reading: dict[str, Any] = {"normalize": options.normalize, "discount": options.discount, **inputs.question(options)}
    writes_model = suffix(target) in MODEL_SUFFIXES
    if writes_model and options.model:
        raise InputError(f"--model names the model of a policy or a table, but {target} is itself a model")
    given = [name for name, value in reading.items() if value is not None and value is not False]
    if given and not (writes_model or options.model):
        raise InputError(f"--{given[0]} changes a model, and {target} is not a .POMDP, .pomdpx or .drn file")
    model = inputs.read_model(options) if options.model else None
    formats.convert(source, target, model=model, keep_labels=options.keep_labels, **reading)
    return process.FINISHED
