"""`jaxprune evaluate`."""

from argparse import Namespace
from dataclasses import asdict

from jaxprune.cli import console, inputs, process
from jaxprune.cli.study_inputs import read_runnable, read_table
from jaxprune.errors import InputError
from jaxprune.model.names import first_repeat, quote
from jaxprune.policy.evaluation.evaluate import evaluate
from jaxprune.policy.running.plan import warn_unless_closed
from jaxprune.policy.vectors import Policy, check_links
from jaxprune.wording import count, duration, interval


def run(options: Namespace) -> int:
    names = [name for name, _ in options.outcome]
    if (repeat := first_repeat(names)) is not None:
        raise InputError(f"--outcome names {quote(names[repeat])} twice")
    model = inputs.read_model(options)
    policy = read_runnable(options.policy, model)
    if isinstance(policy, Policy) and policy.successors is not None:
        check_links(policy, len(policy.actions), options.policy)
        warn_unless_closed(model, policy)
    outcomes = {name: read_table(path, [model], "outcome", name) for name, path in options.outcome}
    settings = {name: getattr(options, name) for name in ("horizon", "tolerance", "time_limit")}
    result = evaluate(model, policy, outcomes=outcomes, **settings)
    if options.json:
        console.say_json(asdict(result))
    else:
        span = "with no horizon" if result.horizon is None else f"over {count(result.horizon, 'step')}"
        stop = ", until the time limit" * (result.status == "time_limit")
        # A tool that sorts the keys of JSON changes where a guideline begins, so say where it did.
        what = f"guideline, beginning in node {quote(next(iter(policy)))}," if isinstance(policy, dict) else "policy"
        console.say(f"Evaluated the {what} from the start belief, {span}{stop} ({duration(result.seconds)}).")
        rows = [("cost" if model.cost else "value", _total(result.value, result.lower_bound, result.upper_bound))]
        console.say_table(
            rows + [(name, _total(result.outcomes[name], *result.outcome_bounds[name])) for name in names]
        )
    return process.exit_status(result.status)


def _total(value: float, lower: float, upper: float) -> str:
    is_exact = f"{lower:.8g}" == f"{upper:.8g}"
    return f"{value:.8g}" if is_exact else f"{value:.8g} (proven to lie from {interval(lower, upper)})"
