"""The search from the start belief, beside SARSOP."""

import re
import tempfile
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import jaxprune
from benchmarks.harness import JAXPRUNE, header, print_mean, row, run

_PUBLIC = [
    "hallway.POMDP",
    "hallway2.POMDP",
    "cit.POMDP",
    "tiger-grid.POMDP",
    "TagAvoid.POMDP",
    "RockSample_7_8.pomdpx",
]
_GENERATED = ["maze 8 8", "rock_sample 6 6"]
_SECONDS, _EARLY_SECONDS = 30, 10
# SARSOP's log: time, trials, backups, lower bound, upper bound, and three more.
_LOG_LINE = re.compile(r"^ *([\d.e+-]+) +\d+ +\d+ +(\S+) +(\S+) +\S+ +\d+ +\d+ *$", re.MULTILINE)


def against_sarsop(options: Namespace) -> None:
    """time until the bounds are as close as SARSOP's after 30 s, whole processes on their second run"""
    if not options.pomdpsol:
        print("This needs --pomdpsol.")
        return
    header("Model", "SARSOP's bounds", "SARSOP s", "Our bounds", "Overlap", "jaxprune s", "MB", "Sooner")
    speedups = []
    with _files(options, _PUBLIC, _GENERATED) as files:
        for file in files:
            seconds, lower, upper = sarsop(options.pomdpsol, file, _SECONDS)
            flags = "--scope", "start", "--tolerance", max(upper - lower, 1e-9), "--time-limit", 2 * _SECONDS
            ours = [run([*JAXPRUNE, "solve", file, *flags, "--json"]) for _ in range(2)][1]
            low, high = ours.json["lower_bound"], ours.json["upper_bound"]
            overlap = "yes" if low <= upper + 1e-4 and lower - 1e-4 <= high else "NO"  # its log has six digits
            speedups.append(seconds / ours.seconds)
            sooner = f"{speedups[-1]:.1f}x" + ("" if ours.json["status"] == "converged" else " (not reached)")
            row(file.name, span(lower, upper), seconds, span(low, high), overlap, ours.seconds, ours.megabytes, sooner)
    print_mean(speedups)


def plain_solves(options: Namespace) -> None:
    """bounds with no flag but --time-limit 30, beside SARSOP's after 10 s"""
    header("Model", "SARSOP's bounds", "Our bounds", "Our gap / SARSOP's", "jaxprune s", "MB")
    with _files(options, _PUBLIC, _GENERATED) as files:
        for file in files:
            ours = run([*JAXPRUNE, "solve", file, "--time-limit", _SECONDS, "--json"])
            low, high = ours.json["lower_bound"], ours.json["upper_bound"]
            theirs, ratio = "-", "-"
            if options.pomdpsol:
                _, lower, upper = sarsop(options.pomdpsol, file, _EARLY_SECONDS)
                theirs, ratio = span(lower, upper), f"{(high - low) / max(upper - lower, 1e-9):.2f}"
            row(file.name, theirs, span(low, high), ratio, ours.seconds, ours.megabytes)


def largest_model(options: Namespace) -> None:
    """bounds on a model of very many states, within 120 s and 4 GB"""
    header("Model", "Bounds", "Status", "jaxprune s", "MB")
    with _files(options, ["RockSample_11_11.pomdpx"], ["rock_sample 8 8"]) as files:
        for file in files:
            flags = "--scope", "start", "--time-limit", 110, "--memory-limit", "4G"
            ours = run([*JAXPRUNE, "solve", file, *flags, "--json"])
            bounds = span(ours.json["lower_bound"], ours.json["upper_bound"])
            row(file.name, bounds, ours.json["status"], ours.seconds, ours.megabytes)


def eighteen_rounds(devices: object) -> tuple[float, float, jaxprune.Stats]:
    """The bounds and the counts after 18 rounds of the search on `rock_sample(7, 8)`: a job for the GPU's rehearsal."""
    from jaxprune.bellman.dynamics import Dynamics
    from jaxprune.runtime.context import Context
    from jaxprune.solvers.search.anytime import Search

    with Context(devices=devices) as context:
        search = Search(Dynamics(jaxprune.models.rock_sample(7, 8), context.limits), context)
        for _ in range(18):
            search.step(1e-3)
        return search.lower, search.upper, context.tally.stats()


@contextmanager
def _files(options: Namespace, public: list[str], generated: list[str]) -> Iterator[list[Path]]:
    names = [name for name in (public if options.models else generated) if (options.only or "") in name]
    if options.models:
        yield [(options.models / name).resolve() for name in names]
        return
    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder, f"{'-'.join(name.split())}.POMDP") for name in names]
        for (generator, *sizes), file in zip(map(str.split, names), files, strict=True):
            jaxprune.write_model(getattr(jaxprune.models, generator)(*map(int, sizes)), file)
        yield files


def sarsop(binary: Path, file: Path, seconds: float) -> tuple[float, float, float]:
    """The time that it searched by its own log, which leaves out reading and writing, and its last bounds."""
    with tempfile.TemporaryDirectory() as folder:
        done = run([binary, file, "--timeout", seconds, "--precision", 1e-6, "-o", Path(folder, "out.policy")])
    searched, lower, upper = map(float, _LOG_LINE.findall(done.output)[-1])
    return min(searched, seconds) or done.seconds, lower, upper


def span(lower: float, upper: float, digits: int = 5) -> str:
    return f"{lower:.{digits}g} to {upper:.{digits}g}"
