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
    side,
    verdict,
)
from benchmarks.vector_sets import named_sets, small_sets, sphere, uniform

# Each case is an epsilon and a horizon.
_LARGE = {"hallway2": (0.012, 7), "RockSample_4_4": (1.5, 7), "cit": (0.05, 6), "hallway": (0, 3)}
_GENERATED_LARGE = {"maze 10 10": (0.005, 11), "rock_sample 4 4": (3.0, 5)}
# Each case is a horizon for each algorithm.
_SMALL = {
    "tiger.95": {"incremental": 10},
    "network": {"incremental": 20, "witness": 15},
    "shuttle.95": {"incremental": 9, "witness": 8},
    "4x5x2.95": {"incremental": 10, "witness": 9},
}
_GENERATED_SMALL = {"tiger": {"incremental": 10}, "rock_sample 2 2": {"incremental": 5}, "maze 2 3": {"witness": 3}}
_SETS = named_sets([(10_000, 1000)]) | {
    "2,000 small sets": lambda seed: small_sets(seed, 2000),
    "uniform 1,000,000 x 5": partial(uniform, 1_000_000, 5),
    "sphere 20,000 x 3": partial(sphere, 20_000, 3),
}
_REPEATS = 5
_STAND_IN = "import sys; from jaxprune.cli.pomdp_solve import main; sys.exit(main())"
_PRUNE = """
import json, os, pathlib, sys, time, numpy, jaxprune
seconds, cached = [], []
for file in sys.argv[1:]:
    cached.append(len(list(pathlib.Path(os.environ["JAXPRUNE_CACHE_DIR"]).glob("*.kernel"))))
    sets, began = list(numpy.load(file).values()), time.perf_counter()
    results = jaxprune.prune_many(sets) if len(sets) > 1 else [jaxprune.prune(sets[0])]
    seconds.append(time.perf_counter() - began)
found = {"rows": [own.indices.tolist() for own in results], "stats": results[0].stats.as_dict()}
compiled = len(list(pathlib.Path(os.environ["JAXPRUNE_CACHE_DIR"]).glob("*.kernel"))) - cached[-1]
print(json.dumps(found | {"seconds": seconds, "compiled": compiled}))
"""


def side_by_side(options: Namespace) -> None:
    """against the checkout of --released; --only also takes large, sets, small and command"""
    print('\nIn "a against b", b is the released version\'s.')
    print_mean(list(_large_models(_within(options, "large"))))
    _sets(_within(options, "sets"))
    _small_models(_within(options, "small"))
    _command(_within(options, "command"))


def _within(options: Namespace, table: str) -> Namespace:
    """The name of a table chooses all of its cases."""
    return Namespace(**vars(options) | {"only": None}) if options.only == table else options


def _large_models(options: Namespace) -> Iterator[float]:
    """Whole processes, which save their solutions. Yields the speed-ups of the later runs' medians."""
    with model_files(options, _LARGE, _GENERATED_LARGE) as cases, tempfile.TemporaryDirectory() as folder:
        if cases:
            times = (
                "Released, first s",
                "Released, median s",
                "First run s",
                "Median s",
                "Speed-up",
                "Peak MB",
                "Backend",
            )
            header("Model", *times, "Vectors", "Mean value gained", "Value at the start", "Within the bounds")
        saved = Path(folder, "ours.npz"), Path(folder, "theirs.npz")
        for name, file, (epsilon, horizon) in cases:
            command = [*JAXPRUNE, "solve", file, "--epsilon", epsilon, "--horizon", horizon, "--json", "--save"]
            with side(options) as current, side(options, released=True) as earlier:
                jobs = partial(run, [*command, saved[0]], **current), partial(run, [*command, saved[1]], **earlier)
                first, their_first = ("-" if options.warm else job().seconds for job in jobs)
                ours, theirs = _medians(3, *jobs)
            gain = mean_gain(*(jaxprune.load_solution(path).vectors for path in saved), options.seed)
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


def _sets(options: Namespace) -> None:
    """Two processes each prune two sets. The first begins with an empty cache."""
    if names := chosen(options, _SETS):
        calls = "Empty cache s", "Cached s", "Another set s", "Speed-up", "It compiles"
        header("Set", *calls, "Backend", "Kept", "Same rows")
    for name in names:
        with tempfile.TemporaryDirectory() as folder, side(options) as new, side(options, released=True) as old:
            files = {seed: Path(folder, f"{seed}.npz") for seed in (options.seed + 1000, options.seed)}
            for seed, file in files.items():
                made = _SETS[name](seed)
                np.savez(file, *(made if isinstance(made, list) else [made]))
            command = [sys.executable, "-c", _PRUNE, *files.values()]
            cold, their_cold, ours, theirs = (run(command, **each) for each in (new, old, new, old))
        pairs = [(cold, their_cold, 0), (ours, theirs, 0), (ours, theirs, 1)]
        times = [" against ".join(f"{done.json['seconds'][call]:.3g}" for done in runs) for *runs, call in pairs]
        speedup, kept = f"{theirs.json['seconds'][1] / ours.json['seconds'][1]:.2f}x", ours.json["rows"]
        compiled, same = f"{cold.json['compiled']} against {their_cold.json['compiled']}", kept == theirs.json["rows"]
        row(name, *times, speedup, compiled, _backends(ours, theirs), sum(map(len, kept)), verdict(same))


def _small_models(options: Namespace) -> None:
    with (
        model_files(options, _SMALL, _GENERATED_SMALL) as cases,
        side(options) as new,
        side(options, released=True) as old,
    ):
        if cases:
            header("Model", "Released, median s", "Median s", "Speed-up", "Backend", "Vectors", "Within the bounds")
        for name, file, algorithm, horizon in ((*case, *one) for *case, ways in cases for one in ways.items()):
            command = [*JAXPRUNE, "solve", file, "--horizon", horizon, "--algorithm", algorithm, "--json"]
            ours, theirs = _medians(_REPEATS, partial(run, command, **new), partial(run, command, **old))
            vectors = f"{ours.json['vectors']:,} against {theirs.json['vectors']:,}"
            times = theirs.seconds, ours.seconds, f"{theirs.seconds / ours.seconds:.2f}x"
            cells = _backends(ours, theirs), vectors, verdict(agree(ours, theirs))
            row(f"{name}, {algorithm}, horizon {horizon}", *times, *cells)


def _command(options: Namespace) -> None:
    """The command that stands in for pomdp-solve, with no flag but the files."""
    if not options.pomdp_solve:
        return
    with model_files(options, {"tiger.95": None}, {"tiger": None}) as cases, side(options) as variables:
        for name, file, _ in cases:
            header("Model", "pomdp-solve, median s", "jaxprune-pomdp-solve, median s", "Speed-up", "Epochs")
            programs = [sys.executable, "-c", _STAND_IN], [options.pomdp_solve]
            jobs = (partial(run, [*program, "-pomdp", file, "-o", "out"], **variables) for program in programs)
            ours, theirs = _medians(_REPEATS, *jobs)
            epochs = f"{ours.output.count('Epoch:')} against {theirs.output.count('Epoch:')}"
            row(name, theirs.seconds, ours.seconds, f"{theirs.seconds / ours.seconds:.2f}x", epochs)


def _medians(repeats: int, *jobs: Callable[[], Finished]) -> list[Finished]:
    """The median run of each job. They take turns, so that a slow spell of the machine falls on all."""
    turns = [[job() for job in jobs] for _ in range(repeats)]
    assert not any(done.status for turn in turns for done in turn), "a command failed"
    return [sorted(runs, key=lambda done: done.seconds)[repeats // 2] for runs in zip(*turns, strict=True)]


def _backends(*runs: Finished) -> str:
    return " against ".join(jaxprune.Stats.from_dict(done.json["stats"]).backend for done in runs)
