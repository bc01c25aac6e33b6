"""`jaxprune solve --budget`."""

import os
from argparse import Namespace

from jaxprune.atomic import all_or_nothing
from jaxprune.cli import console, process
from jaxprune.cli.destinations import check_destinations
from jaxprune.cli.study_inputs import read_table
from jaxprune.cli.summary import HEADLINES
from jaxprune.errors import InputError
from jaxprune.model.names import first_repeat
from jaxprune.model.pomdp import POMDP
from jaxprune.report import write_report
from jaxprune.signals import uninterrupted
from jaxprune.solvers.budgets.constrained import Mixture, solve_constrained
from jaxprune.wording import count, duration, interval

_KEYS = "status feasible value lower_bound upper_bound costs budgets prices weights horizon solves seconds advice"


def run(options: Namespace, model: POMDP | list[POMDP], horizon: int | None) -> int:
    _check_options(options)
    paths = [path for path, _ in options.budget]
    names = [os.path.basename(path).removesuffix(".gz").rsplit(".", 1)[0] for path in paths]
    names = names if first_repeat(names) is None else paths
    if (repeat := first_repeat(names)) is not None:
        raise InputError(f"--budget names {paths[repeat]} twice")
    steps = model if isinstance(model, list) else [model]
    costs = {name: read_table(path, steps, "cost", name) for name, path in zip(names, paths, strict=True)}
    amounts = {name: amount for name, (_, amount) in zip(names, options.budget, strict=True)}
    settings = {name: getattr(options, name) for name in ("tolerance", "time_limit", "memory_limit")}
    settings |= {"progress": console.on_terminal() and not options.quiet, "devices": options.device}
    mixture = solve_constrained(model, costs=costs, budgets=amounts, horizon=horizon, **settings)
    written = ""
    try:
        with uninterrupted(), all_or_nothing():
            if options.save:
                mixture.save(options.save)
            if options.report:
                write_report(mixture, options.report, title=os.path.basename(options.models[0]))
        written = ", ".join(filter(None, (options.save, options.report))) or "nothing (--save FILE keeps the mixture)"
    finally:  # the bounds are worth having even when the disk is full
        if options.json:
            console.say_json({key: getattr(mixture, key) for key in _KEYS.split()})
        else:
            _summarise(mixture, written)
    if mixture.advice:
        console.note(mixture.advice)
    return process.exit_status(mixture.status)


def _check_options(options: Namespace) -> None:
    for flag, name in [("-o", "output"), ("--policy", "policy")]:
        if getattr(options, name):
            raise InputError(f"{flag} cannot hold the mixture of policies that --budget gives: use --save FILE")
    unused = [
        name
        for name in ("epsilon", "plain", "terminal_values", "checkpoint", "distributed", "coordinator")
        if getattr(options, name)
    ]
    if unused or options.algorithm == "witness":
        flag = f"--{unused[0].replace('_', '-')}" if unused else "--algorithm witness"
        raise InputError(f"{flag} cannot be used with --budget, which runs a series of searches from the start belief")
    read = [
        *(("the model", path) for path in options.models),
        *(("a table of --budget", path) for path, _ in options.budget),
    ]
    check_destinations([("--save", options.save), ("--report", options.report)], read)


def _summarise(mixture: Mixture, written: str) -> None:
    console.say(f"{HEADLINES[mixture.status]} after {count(mixture.solves, 'solve')} ({duration(mixture.seconds)}).")
    spending = [
        (name, f"{spent:.8g} of a budget of {mixture.budgets[name]:g}; one more is worth {mixture.prices[name]:.4g}")
        for name, spent in mixture.costs.items()
    ]
    console.say_table(
        [
            ("cost" if mixture.model.cost else "value", f"{mixture.value:.8g} at the start belief"),
            ("proven optimum", interval(mixture.lower_bound, mixture.upper_bound)),
            *spending,
            (
                "policies",
                f"{len(mixture.weights)}, with probabilities {', '.join(f'{w:.4g}' for w in mixture.weights)}",
            ),
            ("written", written),
        ]
    )
