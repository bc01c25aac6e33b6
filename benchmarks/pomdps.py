"""Finite-horizon solves: the paper's Table 2, and comparisons with a baseline and with pomdp-solve."""

import sys
import tempfile
from argparse import Namespace
from pathlib import Path
from statistics import median
from types import SimpleNamespace

import numpy as np

import jaxprune
from benchmarks.harness import (
    JAXPRUNE,
    LP_COLUMNS,
    baseline_module,
    cold_and_warm,
    header,
    lp_cells,
    model_files,
    print_mean,
    row,
    run,
    shares,
    timed,
)

# Each case is an epsilon and a horizon.
SMALL = {"hallway2": (0.012, 4), "RockSample_4_4": (1.5, 3), "cit": (0.05, 2)}
MEDIUM = {"hallway2": (0.012, 6), "RockSample_4_4": (1.5, 6), "cit": (0.05, 5)}
LARGE = {"hallway2": (0.012, 7), "RockSample_4_4": (1.5, 7), "cit": (0.05, 6)}
GENERATED = {"rock_sample 4 4": (3.0, 4), "maze 10 10": (0.005, 9)}
EXACT = {"shuttle.95": 9, "network": 20, "query.s2": 5, "4x5x2.95": 10, "hallway": 3, "RockSample_4_4": 4}
GENERATED_EXACT = {"rock_sample 3 3": 4, "maze 2 3": 4}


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
            cold, warm = cold_and_warm([*JAXPRUNE, "solve", file, *settings, "--json", "-o", Path(folder, "out")])
            model, ours = jaxprune.read_model(file), jaxprune.read_vectors(Path(folder, "out.alpha"))
            slow, theirs = timed(_baseline_solve, options, model, epsilon, horizon)
            beliefs = np.random.default_rng(options.seed).dirichlet(np.ones(model.num_states), 2000)
            gain = ((beliefs @ ours.T).max(1) - (beliefs @ theirs.T).max(1)).mean() / epsilon
            speedups.append(slow / warm.seconds)
            cells = f"{len(ours):,} against {len(theirs):,}", f"{gain:+.3f}", shares(warm.json["stats"]["settled_by"])
            row(f"{name}, horizon {horizon}", slow, cold.seconds, warm.seconds, f"{speedups[-1]:.1f}x", *cells)
    print_mean(speedups)


def _baseline_solve(options: Namespace, model: jaxprune.POMDP, epsilon: float, horizon: int) -> np.ndarray:
    if not (baseline := baseline_module(options)):
        return jaxprune.solve(model, horizon=horizon, epsilon=epsilon, method="new").vectors
    moves = np.array([transitions.toarray() for transitions in model.transitions])
    dense = SimpleNamespace(T=moves, O=model.observations, R=model.gains, discount=model.discount)
    vectors = np.zeros((1, model.num_states))
    for _ in range(horizon):
        vectors = baseline.backup(dense, vectors, epsilon)
    return vectors


def against_pomdp_solve(options: Namespace) -> None:
    """exact solves against pomdp-solve -dom_check true -inc_prune generalized; whole processes"""
    header("Model", "pomdp-solve s", "First run s", "Second run s", "Speed-up", "Vectors", "Settled by")
    speedups = []
    with model_files(options, EXACT, GENERATED_EXACT) as cases, tempfile.TemporaryDirectory() as folder:
        for name, file, horizon in cases:
            command = [*JAXPRUNE, "solve", file, "--horizon", horizon, "--json", "-o", Path(folder, "ours")]
            cold, warm = cold_and_warm(command)
            slow, speedup, counts = "-", "-", f"{warm.json['vectors']:,}"
            if options.pomdp_solve:
                flags = "-horizon", horizon, "-dom_check", "true", "-inc_prune", "generalized"
                slow = run([options.pomdp_solve, "-pomdp", file, *flags, "-o", Path(folder, "theirs")]).seconds
                speedups.append(slow / warm.seconds)
                speedup = f"{speedups[-1]:.1f}x"
                counts += f" against {len(jaxprune.read_vectors(Path(folder, 'theirs.alpha'))):,}"
            stages = shares(warm.json["stats"]["settled_by"])
            row(f"{name}, horizon {horizon}", slow, cold.seconds, warm.seconds, speedup, counts, stages)
    print_mean(speedups)


def large(options: Namespace) -> None:
    """Table 2 in full, and RockSample(7, 8); whole processes, stopped at ten minutes or 4 GB"""
    header("Model", "Status", "Seconds", "Peak MB", "Vectors", "Set size", "Settled by")
    with (
        model_files(options, LARGE, {"maze 10 10": (0.005, 11)}) as cases,
        model_files(Namespace(models=None, only=options.only), {}, {"rock_sample 7 8": (0, 2)}) as more,
    ):
        for name, file, (epsilon, horizon) in cases + more:
            settings = "--epsilon", epsilon, "--horizon", horizon, "--time-limit", 600, "--memory-limit", "4G"
            done = run([*JAXPRUNE, "solve", file, *settings, "--json"])
            result, stats = done.json, done.json["stats"]
            sizes = f"{stats['set_size']['mean']:,.0f} / {stats['set_size']['max']:,}"
            cells = done.seconds, done.megabytes, result["vectors"], sizes, shares(stats["settled_by"])
            row(f"{name}, horizon {horizon}", result["status"], *cells)


def startup(options: Namespace) -> None:
    """Tiger to horizon 10 with an empty cache, against importing JAX; medians of seven whole processes"""
    with model_files(options, {"tiger.95": 10}, {"tiger": 10}) as ((_, file, horizon),):
        solve, load = [*JAXPRUNE, "solve", file, "--horizon", horizon], [sys.executable, "-c", "import jax"]
        runs = [(cold_and_warm(solve)[0].seconds, run(load).seconds) for _ in range(7)]
    ours, importing = map(median, zip(*runs, strict=True))
    header("jaxprune s", "import jax s", "Ratio")
    row(ours, importing, ours / importing)
