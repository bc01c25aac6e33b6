"""`jaxprune controller`."""

import math
import os
from argparse import Namespace
from functools import partial

from jaxprune.atomic import all_or_nothing
from jaxprune.cli import console, inputs, process
from jaxprune.cli.destinations import check_destinations
from jaxprune.cli.summary import HEADLINES
from jaxprune.errors import InputError
from jaxprune.formats.dot import write_dot
from jaxprune.formats.files import suffix
from jaxprune.formats.policies.files import POLICY_SUFFIXES
from jaxprune.policy.stochastic import Improvement
from jaxprune.progress import progress_line
from jaxprune.report import write_report
from jaxprune.signals import uninterrupted
from jaxprune.solvers.bpi.controller import Controller, bounded_policy_iteration
from jaxprune.wording import count, duration

_HEADLINES = HEADLINES | {"converged": "Found no further gain"}


def run(options: Namespace) -> int:
    check_destinations([("-o", options.output), ("--report", options.report)], [("the model", options.model)])
    if options.output and suffix(options.output) in POLICY_SUFFIXES:
        raise InputError(
            f"cannot write {options.output}: a controller draws its actions at random, which that format cannot hold; "
            "save it as FILE.controller, or draw it as FILE.dot"
        )
    model = inputs.read_model(options)
    describe = partial(_describe, "cost" if model.cost else "value")
    with progress_line(describe, console.on_terminal() and not options.quiet) as line:
        controller = bounded_policy_iteration(
            model,
            nodes=options.nodes,
            time_limit=options.time_limit,
            memory_limit=options.memory_limit,
            method=options.method,
            progress=line,
            devices=options.device,
        )
    _write(controller, options)
    if not math.isfinite(controller.value):
        console.warn("every controller that was found may take a forbidden action; more nodes may avoid that")
    if options.json:
        result = {key: getattr(controller, key) for key in ("status", "value", "start", "seconds")}
        console.say_json(result | {"nodes": controller.graph.size, "stats": controller.stats.as_dict()})
    else:
        _summarise(controller, options)
    return process.exit_status(controller.status)


def _describe(quantity: str, step: Improvement) -> str:
    return f"{quantity} {step.value:.6g} with {count(step.nodes, 'node')} after {duration(step.seconds)}"


def _write(controller: Controller, options: Namespace) -> None:
    with uninterrupted(), all_or_nothing():
        if options.output and suffix(options.output) in (".dot", ".gv"):
            write_dot(controller, options.output)
        elif options.output:
            controller.save(options.output)
        if options.report:
            write_report(controller, options.report, title=os.path.basename(options.model))


def _summarise(controller: Controller, options: Namespace) -> None:
    names, chances = controller.model.action_names, controller.action_probabilities[controller.start]
    first = [
        name + f" ({chance:.3g})" * bool(chance < 1) for name, chance in zip(names, chances, strict=True) if chance
    ]
    console.say(
        f"{_HEADLINES[controller.status]} after {count(len(controller.history) - 1, 'improvement')} "
        f"({duration(controller.seconds)} {console.place(controller.stats)})."
    )
    console.say_table(
        [
            ("cost" if controller.model.cost else "value", f"{controller.value:.8g} at the start belief"),
            ("nodes", f"{controller.graph.size:,} of at most {options.nodes:,}"),
            ("first action", f"{', '.join(first)} in node {controller.start}"),
            ("written", ", ".join(filter(None, (options.output, options.report))) or "nothing (-o FILE keeps it)"),
        ]
    )
