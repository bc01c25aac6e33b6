"""`jaxprune solve`."""

from argparse import Namespace
from typing import Any

from jaxprune.cli import console, inputs, policy_files, process
from jaxprune.cli.cluster import joined
from jaxprune.cli.destinations import check_destinations
from jaxprune.cli.progress import ProgressLine
from jaxprune.signals import uninterrupted
from jaxprune.solvers.solution import Solution
from jaxprune.solvers.solve import solve

_HEADLINES = {
    "horizon": "Reached the horizon",
    "converged": "Converged",
    "epsilon_limit": "Got as close as this epsilon allows",
    "time_limit": "Stopped at the time limit",
    "memory_limit": "Stopped at the memory limit",
    "interrupted": "Interrupted",
}


def run(options: Namespace) -> int:
    model = inputs.read_model(options)
    terminal_values = inputs.read_terminal_values(options.terminal_values, model)
    if options.horizon and options.tolerance:
        console.warn("--tolerance has no effect with --horizon, which runs all its backups")
    with joined(options) as reports:
        if reports:
            _check_outputs(options)
        line = ProgressLine(options.horizon, options.epsilon)
        try:
            solution = solve(
                model,
                horizon=options.horizon,
                epsilon=options.epsilon,
                tolerance=options.tolerance,
                method=options.method,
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
            _print(solution, _write(solution, options), options)
    return process.exit_status(solution.status)


def _check_outputs(options: Namespace) -> None:
    read = [("the model", options.model), ("the file of --terminal-values", options.terminal_values)]
    written = [("--checkpoint", options.checkpoint), ("--save", options.save), ("--report", options.report)]
    if options.output:
        planned = [*dict(written).values(), *policy_files.pair(options.output, options.horizon)]
        written += [("-o", name) for name in policy_files.names_at_risk(options.output, planned)]
    check_destinations(written, read)
    if options.report:
        from jaxprune.report import require_matplotlib

        require_matplotlib()


def _write(solution: Solution, options: Namespace) -> list[str]:
    """Write what was asked for, the policy first, and say what that was."""
    written = []
    with uninterrupted():
        if options.output:
            written += _write_policy(solution, options.output)
        if options.save:
            solution.save(options.save)
            written.append(options.save)
    if options.report:
        from jaxprune.report import write_report

        write_report(solution, options.report, title=options.model.rpartition("/")[2])
        written.append(options.report)
    return written


def _write_policy(solution: Solution, prefix: str) -> list[str]:
    stages = solution.stages if solution.horizon is not None and solution.iterations else ()
    policy_files.write_pair(solution.policy, solution.model, prefix)
    for number, stage in enumerate(stages, 1):
        policy_files.write_pair(stage, solution.model, prefix, number)
    if stale := policy_files.remove_stages_after(prefix, len(stages)):
        console.note(f"removed {console.count(stale, 'stage')} that an earlier run had left under {prefix}")
    written = list(policy_files.pair(prefix))
    return [*written, f"{prefix}.alphaK and .pgK for {console.count(len(stages), 'stage')}"] if stages else written


def _print(solution: Solution, written: list[str], options: Namespace) -> None:
    if options.json:
        console.say_json(_as_json(solution))
    elif not options.quiet:
        _summarise(solution, written)
    if solution.advice and (options.json or options.quiet):
        console.note(solution.advice)


def _as_json(solution: Solution) -> dict[str, Any]:
    result = {
        "status": solution.status,
        "iterations": solution.iterations,
        "vectors": len(solution.vectors),
        "value": solution.value(),
        "action": solution.action_name() if _has_decided(solution) else None,
        "error_bound": solution.error_bound,
        "seconds": solution.seconds,
        "stats": solution.stats.as_dict(),
    }
    if solution.horizon is None:
        result["policy_value"] = solution.policy_value
    if solution.resumed_from is not None:
        result["resumed_from"] = solution.resumed_from
    if solution.advice:
        result["advice"] = solution.advice
    return result


def _summarise(solution: Solution, written: list[str]) -> None:
    quantity = "cost" if solution.model.cost else "value"
    endless = solution.horizon is None
    exact = f"the optimal {quantity}" if endless else f"the exact {solution.iterations}-step {quantity}"
    resumed = f", resumed from iteration {solution.resumed_from}" if solution.resumed_from is not None else ""
    console.say(
        f"{_HEADLINES[solution.status]} after {console.count(solution.iterations, 'iteration')}{resumed} "
        f"({console.duration(solution.seconds)} on {solution.stats.device})."
    )
    console.say_table(
        [
            (quantity, f"{solution.value():.8g} at the start belief"),
            ("first action", solution.action_name() if _has_decided(solution) else ""),
            ("error bound", f"{console.bound(solution.error_bound)} from {exact}, at every belief"),
            ("vectors", f"{len(solution.vectors):,}"),
            (f"policy {quantity}", f"{solution.policy_value:.8g} by following the policy graph" if endless else ""),
            ("written", ", ".join(written) or "nothing (-o PREFIX keeps the policy)"),
            ("next", solution.advice),
        ]
    )


def _has_decided(solution: Solution) -> bool:
    """Terminal vectors come with no action."""
    return solution.horizon is None or solution.iterations > 0
