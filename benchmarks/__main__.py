"""Runs the named benchmarks and prints their tables as Markdown, under a line that records the hardware."""

import argparse
from pathlib import Path

from benchmarks import convergence, devices, faults, pomdps, scaling, vector_sets
from benchmarks.harness import hardware

BENCHMARKS = {
    "table1": vector_sets.table1,
    "table2": pomdps.table2,
    "sets": vector_sets.against_baseline,
    "batch": vector_sets.batch,
    "epsilon": pomdps.against_baseline,
    "exact": pomdps.against_pomdp_solve,
    "large": pomdps.large,
    "startup": pomdps.startup,
    "convergence": convergence.against_pomdp_solve,
    "scaling": scaling.plot,
    "device": devices.against_numpy,
    "processes": devices.two_processes,
    "limits": faults.limits,
    "kills": faults.kills,
    "leaks": faults.leaks,
}


def main() -> None:
    listing = "\n".join(f"  {name:12} {run.__doc__}" for name, run in BENCHMARKS.items())
    parser = argparse.ArgumentParser(
        "python -m benchmarks", description=listing, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("names", nargs="+", choices=BENCHMARKS, metavar="NAME")
    add("--models", type=Path, help="a folder with the public models; without it, generated ones stand in")
    add("--pomdp-solve", type=Path, help="a pomdp-solve binary to compare with")
    add("--baseline", type=Path, help="a sequential Algorithm 6 to compare with; without it, the method `new`")
    add("--only", help="run only the cases whose name contains this")
    add("--seed", type=int, default=1)
    add("--plot", type=Path, default=Path("scaling.png"), help="where `scaling` draws")
    options = parser.parse_args()
    print(hardware())
    for name in options.names:
        print(f"\n## {name}: {BENCHMARKS[name].__doc__}\n")
        BENCHMARKS[name](options)


if __name__ == "__main__":
    main()
