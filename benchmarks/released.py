"""This checkout side by side with an earlier one."""

import sys
import tempfile
from argparse import Namespace
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np

import jaxprune
from benchmarks.harness import (
    JAXPRUNE,
    Finished,
    agree,
    chosen,
    header,
    mean_gain,
    model_files,
    print_mean,
    row,
    run,
    second_run,
    side,
    verdict,
)
from benchmarks.vector_sets import named_sets

# Each case is an epsilon and a horizon.
_LARGE = {"hallway2": (0.012, 7), "RockSample_4_4": (1.5, 7), "cit": (0.05, 6), "hallway": (0, 3)}
_GENERATED_LARGE = {"maze 10 10": (0.005, 11), "rock_sample 4 4": (3.0, 5)}
_SMALL = {"tiger.95": 10, "network": 20, "shuttle.95": 9}
_GENERATED_SMALL = {"tiger": 10, "rock_sample 2 2": 5, "maze 2 3": 3}
_SETS = named_sets([(10_000, 1000)])
_REPEATS = 5
_STAND_IN = "import sys; from jaxprune.cli.pomdp_solve import main; sys.exit(main())"
_WARM_PRUNE = """
import json, sys, time, numpy, jaxprune
seconds = []
for file in sys.argv[1:]:
    rows, began = numpy.load(file), time.perf_counter()
    result = jaxprune.prune(rows)
    seconds.append(time.perf_counter() - began)
print(json.dumps({"seconds": seconds, "rows": result.indices.tolist(), "stats": result.stats.as_dict()}))
"""


def side_by_side(options: Namespace) -> None:
    """against the checkout of --released; --only also takes large, sets, small and command"""
    print('\nIn "a against b", b is the released version\'s.')
    print_mean([*_large_models(_within(options, "large")), *_large_sets(_within(options, "sets"))])
    _small_models(_within(options, "small"))
    _command(_within(options, "command"))


def _within(options: Namespace, table: str) -> Namespace:
    """The name of a table chooses all of its cases."""
    return Namespace(**vars(options) | {"only": None}) if options.only == table else options


def _large_models(options: Namespace) -> Iterator[float]:
    """Whole processes on their second run, which save their solutions. Yields the speed-ups."""
    with model_files(options, _LARGE, _GENERATED_LARGE) as cases, tempfile.TemporaryDirectory() as folder:
        if cases:
            times = "Released, first s", "Released s", "First run s", "Second run s", "Speed-up", "Peak MB", "Backend"
            header("Model", *times, "Vectors", "Mean value gained", "Value at the start", "Within the bounds")
        saved = Path(folder, "solution.npz")
        for name, file, (epsilon, horizon) in cases:
            command = [*JAXPRUNE, "solve", file, "--epsilon", epsilon, "--horizon", horizon, "--json", "--save", saved]
            (first, ours), vectors = second_run(options, command), jaxprune.load_solution(saved).vectors
            their_first, theirs = second_run(options, command, released=True)
            gain = mean_gain(vectors, jaxprune.load_solution(saved).vectors, options.seed)
            new, old, speedup = ours.json, theirs.json, theirs.seconds / ours.seconds
            row(
                f"{name}, epsilon {epsilon}, horizon {horizon}",
                *(their_first, theirs.seconds, first, ours.seconds, f"{speedup:.2f}x"),
                f"{ours.megabytes:,.0f} against {theirs.megabytes:,.0f}",
                _backends(ours, theirs),
                f"{new['vectors']:,} against {old['vectors']:,}",
                f"{gain / epsilon:+.3f} epsilons" if epsilon else f"{gain:+.1e}",
                f"{new['value']:.6g} against {old['value']:.6g}",
                verdict(agree(ours, theirs)),
            )
            yield speedup


def _large_sets(options: Namespace) -> Iterator[float]:
    """The second call of a process, on a fresh seed. Yields the speed-ups."""
    if names := chosen(options, _SETS):
        header("Set", "Released s", "First call s", "Second call s", "Speed-up", "Backend", "Kept", "Same rows")
    for name in names:
        with tempfile.TemporaryDirectory() as folder, side(options) as new, side(options, released=True) as old:
            files = {seed: Path(folder, f"{seed}.npy") for seed in (options.seed + 1000, options.seed)}
            for seed, file in files.items():
                np.save(file, _SETS[name](seed))
            ours, theirs = (run([sys.executable, "-c", _WARM_PRUNE, *files.values()], **each) for each in (new, old))
        (first, second), slow, kept = ours.json["seconds"], theirs.json["seconds"][1], ours.json["rows"]
        same = verdict(kept == theirs.json["rows"])
        row(name, slow, first, second, f"{slow / second:.2f}x", _backends(ours, theirs), len(kept), same)
        yield slow / second


def _small_models(options: Namespace) -> None:
    with (
        model_files(options, _SMALL, _GENERATED_SMALL) as cases,
        side(options) as new,
        side(options, released=True) as old,
    ):
        if cases:
            header("Model", "Released, median s", "Median s", "Speed-up", "Backend", "Vectors", "Within the bounds")
        for name, file, horizon in cases:
            command = [*JAXPRUNE, "solve", file, "--horizon", horizon, "--json"]
            ours, theirs = _medians(options, partial(run, command, **new), partial(run, command, **old))
            vectors = f"{ours.json['vectors']:,} against {theirs.json['vectors']:,}"
            times = theirs.seconds, ours.seconds, f"{theirs.seconds / ours.seconds:.2f}x"
            row(f"{name}, horizon {horizon}", *times, _backends(ours, theirs), vectors, verdict(agree(ours, theirs)))


def _command(options: Namespace) -> None:
    """The command that stands in for pomdp-solve, with no flag but the files."""
    if not options.pomdp_solve:
        return
    with model_files(options, {"tiger.95": None}, {"tiger": None}) as cases, side(options) as variables:
        for name, file, _ in cases:
            header("Model", "pomdp-solve, median s", "jaxprune-pomdp-solve, median s", "Speed-up", "Epochs")
            programs = [sys.executable, "-c", _STAND_IN], [options.pomdp_solve]
            jobs = (partial(run, [*program, "-pomdp", file, "-o", "out"], **variables) for program in programs)
            ours, theirs = _medians(options, *jobs)
            epochs = f"{ours.output.count('Epoch:')} against {theirs.output.count('Epoch:')}"
            row(name, theirs.seconds, ours.seconds, f"{theirs.seconds / ours.seconds:.2f}x", epochs)


def _medians(options: Namespace, *jobs: Callable[[], Finished]) -> list[Finished]:
    """The median run of each job. They take turns, so that a slow spell of the machine falls on all."""
    turns = [[job() for job in jobs] for _ in range(_REPEATS + (not options.warm))][-_REPEATS:]
    assert not any(done.status for turn in turns for done in turn), "a command failed"
    return [sorted(runs, key=lambda done: done.seconds)[_REPEATS // 2] for runs in zip(*turns, strict=True)]


def _backends(*runs: Finished) -> str:
    return " against ".join(jaxprune.Stats.from_dict(done.json["stats"]).backend for done in runs)
