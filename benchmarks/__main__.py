"""Runs the named benchmarks and prints their tables as Markdown, under a line that records the hardware."""

import argparse
import sys
from pathlib import Path

from benchmarks import (
    controllers,
    devices,
    faces,
    faults,
    long_runs,
    objectives,
    pomdp_solve,
    pomdps,
    rehearsal,
    released,
    scaling,
    search,
    studies,
    vector_sets,
)
from benchmarks.harness import hardware

BENCHMARKS = {
    "table1": vector_sets.table1,
    "table2": pomdps.table2,
    "sets": vector_sets.against_baseline,
    "batch": vector_sets.batch,
    "undominated": vector_sets.inside_jax,
    "epsilon": pomdps.against_baseline,
    "large": pomdps.large,
    "released": released.side_by_side,
    "exact": pomdp_solve.exact,
    "minutes": pomdp_solve.minutes,
    "witness": pomdp_solve.witness,
    "convergence": pomdp_solve.convergence,
    "scaling": scaling.plot,
    "hull": scaling.hull,
    "device": devices.against_the_cpu,
    "gpu-rehearsal": rehearsal.rehearse,
    "processes": devices.two_processes,
    "faces": faces.against_the_whole_simplex,
    "search": search.against_sarsop,
    "plain": search.plain_solves,
    "largest": search.largest_model,
    "horizons": objectives.horizons,
    "horizon-memory": objectives.horizon_memory,
    "goals": objectives.goals,
    "node-lp": controllers.node_lp,
    "controllers": controllers.against_sarsop,
    "budget": studies.budget,
    "sweep": studies.sweep,
    "simulate": studies.simulation,
    "checkpoints": long_runs.checkpoints,
    "audits": long_runs.audits,
    "limits": faults.limits,
    "kills": faults.kills,
    "leaks": faults.leaks,
}


def main() -> None:
    options = _parse()
    sys.stdout.reconfigure(line_buffering=True)
    print(hardware())
    for name in options.names:
        print(f"\n## {name}: {BENCHMARKS[name].__doc__}")
        BENCHMARKS[name](options)


def _parse() -> argparse.Namespace:
    listing = "\n".join(f"  {name:14} {run.__doc__}" for name, run in BENCHMARKS.items())
    parser = argparse.ArgumentParser(
        "python -m benchmarks", description=listing, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("names", nargs="+", choices=BENCHMARKS, metavar="NAME")
    add("--only", help="run only the case of this name, or else those whose names contain it")
    add("--seed", type=int, default=1)
    add("--plot", type=Path, default=Path("scaling.png"), help="where `scaling` draws")
    add = parser.add_argument_group("what to compare with").add_argument
    add("--models", type=_existing, help="a folder with the public models; without it, generated ones stand in")
    add("--goals", type=_existing, help="a folder with the public goal models, as DRN files")
    add("--released", type=_existing, help="a checkout of an earlier version")
    add("--pomdp-solve", type=_existing, help="a pomdp-solve binary")
    add("--pomdpsol", type=_existing, help="SARSOP's solver")
    add("--baseline", type=_existing, help="a sequential Algorithm 6; without it, the method `new`")
    add = parser.add_argument_group("saving time").add_argument
    add("--cache", type=_absolute, help="a folder that keeps compilation caches; a first run may then be warm too")
    add("--warm", action="store_true", help="skip first runs, since --cache has seen these cases")
    add("--patience", type=float, default=60, help="seconds after which pomdp-solve is stopped (default: 60)")
    add("--time-limit", type=float, default=1800, help="seconds for each case of `large` (default: 1800)")
    options = parser.parse_args()
    if options.warm and not options.cache:
        parser.error("--warm needs --cache")
    if "released" in options.names and not options.released:
        parser.error("`released` needs --released FOLDER, which `git worktree add FOLDER COMMIT` makes")
    if options.released and not (options.released / "jaxprune" / "__init__.py").exists():
        parser.error(f"--released must be the root of a checkout, but {options.released} holds no package jaxprune")
    return options


def _absolute(text: str) -> Path:
    """Commands run in temporary folders."""
    return Path(text).resolve()


def _existing(text: str) -> Path:
    if not Path(text).exists():
        raise argparse.ArgumentTypeError(f"{text} does not exist")
    return _absolute(text)


if __name__ == "__main__":
    main()
