"""`jaxprune solve`."""

import sys
from argparse import Namespace

from jaxprune.atomic import all_or_nothing
from jaxprune.cli import console, inputs, policy_files, process, summary
from jaxprune.cli.cluster import joined
from jaxprune.cli.destinations import check_destinations
from jaxprune.cli.progress import ProgressLine
from jaxprune.errors import InputError
from jaxprune.formats import read_vectors, write_policy
from jaxprune.formats.sizes import within_memory
from jaxprune.model.pomdp import POMDP
from jaxprune.signals import uninterrupted
from jaxprune.solvers.exact.run import StepModels
from jaxprune.solvers.request import check_steps
from jaxprune.solvers.solution import Solution
from jaxprune.solvers.solve import solve
from jaxprune.wording import count

_MOST_ALPHA_ENTRIES = 50_000_000  # over a gigabyte of text


def run(options: Namespace) -> int:
    models = _read_models(options)
    with within_memory(options.memory_limit):
        terminal_values = read_vectors(options.terminal_values, model=models[0]) if options.terminal_values else None
    horizon = sum(options.horizon) if options.horizon else None
    if horizon and options.tolerance and options.algorithm != "search" and not options.budget:
        console.warn("--tolerance has no effect with --horizon, which runs all its backups")
    steps = zip(models, options.horizon or (), strict=False)
    if options.budget:
        from jaxprune.cli import budgets

        return budgets.run(options, models[0] if len(models) == 1 else list(StepModels(steps)), horizon)
    with joined(options) as reports:
        if reports:
            _check_outputs(options, horizon)
        only_searches = options.algorithm == "search" or (horizon is None and models[0].discount >= 1)
        line = ProgressLine(horizon, options.epsilon, "start" if only_searches else options.scope)
        try:
            solution = solve(
                models[0] if len(models) == 1 else StepModels(steps),
                horizon=horizon,
                scope=options.scope,
                epsilon=options.epsilon,
                tolerance=options.tolerance,
                method=options.method,
                algorithm=options.algorithm,
                terminal_values=terminal_values,
                accelerate=not options.plain,
                time_limit=options.time_limit,
                memory_limit=options.memory_limit,
                checkpoint=options.checkpoint,
                progress=line if reports and not options.quiet else None,
                devices=options.device,
            )
        finally:
            line.erase()
        if reports:
            written: list[str] | None = None
            try:
                written = _write(solution, options)
            finally:  # the bounds are worth having even when the disk is full
                _print(solution, written, options)
    return process.exit_status(solution.status)


def _read_models(options: Namespace) -> list[POMDP]:
    paths, horizons = options.models, options.horizon or []
    if len(horizons) != len(paths) and max(len(horizons), len(paths)) > 1:
        raise InputError(
            f"--horizon needs the number of steps of each model, as in `solve EARLY LATE --horizon 2,1`, "
            f"but has {count(len(horizons), 'number')} for {count(len(paths), 'model')}"
        )
    if len(paths) > 1 and sum(horizons) > sys.maxsize:
        raise InputError(f"--horizon may add up to at most {sys.maxsize:,} steps")
    read = {path: inputs.read_model(options, path) for path in dict.fromkeys(paths)}
    check_steps(list(read.values()), list(read))
    return [read[path] for path in paths]


def _check_outputs(options: Namespace, horizon: int | None) -> None:
    read = [
        *(("the model", path) for path in options.models),
        ("the file of --terminal-values", options.terminal_values),
    ]
    written = [(f"--{name}", getattr(options, name)) for name in ("checkpoint", "save", "policy", "report")]
    if options.output:
        planned = [*dict(written).values(), *policy_files.pair(options.output, horizon)]
        written += [("-o", name) for name in policy_files.names_at_risk(options.output, planned)]
    check_destinations(written, read)


def _write(solution: Solution, options: Namespace) -> list[str]:
    """Write all that was asked for or nothing, and say what that was."""
    written: list[str] = []
    stale = 0
    with uninterrupted(), all_or_nothing():
        if options.output:
            written, stale = _write_under_prefix(solution, options.output)
        if options.policy:
            write_policy(solution, options.policy)
        if options.save:
            solution.save(options.save)
        if options.report:
            from jaxprune.report import write_report

            write_report(solution, options.report, title=options.models[0].rpartition("/")[2])
    if stale:
        console.note(f"removed {count(stale, 'stage')} that an earlier run had left under {options.output}")
    return list(dict.fromkeys([*written, *filter(None, [options.policy, options.save, options.report])]))


def _write_under_prefix(solution: Solution, prefix: str) -> tuple[list[str], int]:
    """The files in words, and how many stages of an earlier run go."""
    entries = len(solution.actions) * solution.model.num_states
    if solution.solved_by == "search" and solution.horizon is None and entries > _MOST_ALPHA_ENTRIES:
        console.note(f"{prefix}.alpha would hold {entries:,} numbers, so the policy goes to {prefix}.policy instead")
        write_policy(solution, f"{prefix}.policy")
        return [f"{prefix}.policy"], 0
    stages = solution.stages if solution.horizon is not None and solution.iterations else ()
    policy_files.write_pair(solution.policy, solution.model_at(), prefix)
    for number, stage in enumerate(stages, 1):
        policy_files.write_pair(stage, solution.model_at(number), prefix, number)
    written = list(policy_files.pair(prefix))
    if stages:
        written.append(f"{prefix}.alphaK and .pgK for {count(len(stages), 'stage')}")
    return written, policy_files.remove_stages_after(prefix, len(stages))


def _print(solution: Solution, written: list[str] | None, options: Namespace) -> None:
    if options.json:
        console.say_json(summary.as_json(solution))
    else:
        summary.summarise(solution, written)
    if solution.advice and (options.json or options.quiet):
        console.note(solution.advice)
