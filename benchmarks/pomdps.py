"""Finite-horizon solves: the paper's Table 2, a comparison with a baseline, and how far the exact backups reach."""

import tempfile
from argparse import Namespace
from pathlib import Path
from types import SimpleNamespace

import numpy as np

import jaxprune
from benchmarks.harness import (
    JAXPRUNE,
    LP_COLUMNS,
    baseline_module,
    header,
    lp_cells,
    mean_gain,
    model_files,
    print_mean,
    row,
    run,
    second_run,
    shares,
    side,
    timed,
)

# Each case is an epsilon and a horizon.
SMALL = {"hallway2": (0.012, 4), "RockSample_4_4": (1.5, 3), "cit": (0.05, 2)}
MEDIUM = {"hallway2": (0.012, 6), "RockSample_4_4": (1.5, 6), "cit": (0.05, 5)}
GENERATED = {"rock_sample 4 4": (3.0, 4), "maze 10 10": (0.005, 9)}


def table2(options: Namespace) -> None:
    """the columns of Table 2 for every method, at horizons where all finish"""
    header("Model", "Method", "Seconds", "Set size", *LP_COLUMNS)
    with model_files(options, SMALL, {name: (epsilon, 3) for name, (epsilon, _) in GENERATED.items()}) as cases:
        for name, file, (epsilon, horizon) in cases:
            for method in ("lark", "ws", "iws", "new", "auto"):
                solution = jaxprune.solve(jaxprune.read_model(file), horizon=horizon, epsilon=epsilon, method=method)
                sizes = f"{solution.stats.set_size.mean:,.0f} / {solution.stats.set_size.max:,}"
                row(f"{name}, horizon {horizon}", method, solution.seconds, sizes, *lp_cells(solution.stats))


def against_baseline(options: Namespace) -> None:
    """Table 2's models and epsilons against the baseline; jaxprune as a whole process"""
    columns = "Vectors", "Mean value gained, in epsilons", "Settled by"
    header("Model", "Baseline s", "First run s", "Second run s", "Speed-up", *columns)
    speedups = []
    with model_files(options, MEDIUM, GENERATED) as cases, tempfile.TemporaryDirectory() as folder:
        for name, file, (epsilon, horizon) in cases:
            settings = "--epsilon", epsilon, "--horizon", horizon
            command = [*JAXPRUNE, "solve", file, *settings, "--json", "-o", Path(folder, "out")]
            first, warm = second_run(options, command)
            model, ours = jaxprune.read_model(file), jaxprune.read_vectors(Path(folder, "out.alpha"))
            slow, theirs = timed(_baseline_solve, options, model, epsilon, horizon)
            gain = mean_gain(ours, theirs, options.seed) / epsilon
            speedups.append(slow / warm.seconds)
            cells = f"{len(ours):,} against {len(theirs):,}", f"{gain:+.3f}", shares(warm.json["stats"]["settled_by"])
            row(f"{name}, horizon {horizon}", slow, first, warm.seconds, f"{speedups[-1]:.1f}x", *cells)
    print_mean(speedups)


def _baseline_solve(options: Namespace, model: jaxprune.POMDP, epsilon: float, horizon: int) -> np.ndarray:
    if not (baseline := baseline_module(options)):
        return jaxprune.solve(model, horizon=horizon, epsilon=epsilon, method="new").vectors
    moves = np.array([transitions.toarray() for transitions in model.transitions])
    dense = SimpleNamespace(T=moves, O=model.observations, R=model.signed_rewards, discount=model.discount)
    vectors = np.zeros((1, model.num_states))
    for _ in range(horizon):
        vectors = baseline.backup(dense, vectors, epsilon)
    return vectors


def large(options: Namespace) -> None:
    """RockSample(7, 8), and cit a step beyond Table 2; one whole process each, until --time-limit"""
    header("Model", "Status", "Backups done", "Seconds", "Peak MB", "Vectors", "Set size", "Settled by")
    with (
        model_files(Namespace(models=None, only=options.only), {}, {"rock_sample 7 8": (0, 2)}) as wide,
        model_files(options, {"cit": (0.05, 7)}, {"maze 10 10": (0.005, 13)}) as deep,
        side(options) as variables,
    ):
        for name, file, (epsilon, horizon) in wide + deep:
            settings = "--epsilon", epsilon, "--horizon", horizon, "--time-limit", options.time_limit
            done = run([*JAXPRUNE, "solve", file, *settings, "--json"], **variables)
            result, stats = done.json, done.json["stats"]
            sizes = f"{stats['set_size']['mean']:,.0f} / {stats['set_size']['max']:,}"
            cells = done.seconds, done.megabytes, result["vectors"], sizes, shares(stats["settled_by"])
            row(f"{name}, horizon {horizon}", result["status"], result["iterations"], *cells)
