"""What a study asks: a budget, a sweep over a cost, and many episodes of a large sparse model. All in one process."""

import time
from argparse import Namespace
from collections.abc import Callable
from typing import Any

import numpy as np

import jaxprune
from benchmarks.harness import header, row, verdict
from benchmarks.study_models import SCREENS, maintenance, screening


def budget(options: Namespace) -> None:
    """60 steps of screening with eight screens, to a gap of 1e-4"""
    header("Lower bound", "Upper bound", "Screens", "Solves", "Seconds", "CPU seconds", "Within 20 s")
    models, asked = screening(), {"costs": {"screens": SCREENS}, "budgets": {"screens": 8}}
    times, mixture = _timed(lambda: jaxprune.solve_constrained(models, tolerance=1e-4, time_limit=120, **asked))
    spent = jaxprune.evaluate(models, mixture, outcomes=asked["costs"]).outcomes["screens"]
    bounds = f"{mixture.lower_bound:.6f}", f"{mixture.upper_bound:.6f}"
    row(*bounds, f"{spent:.6f}", mixture.solves, *times, verdict(mixture.status == "converged" and times[0] <= 20))


def sweep(options: Namespace) -> None:
    """20 inspection costs from 1.5 to 3 for two components, each to a gap of 0.6, with and without warm_start"""
    header("Start", "Seconds", "CPU seconds", "Widest gap", "Speed-up", "Bounds overlap")
    models = [maintenance(2, inspection=cost) for cost in np.linspace(1.5, 3, 20)]

    def solve_all(is_warm: bool) -> np.ndarray:
        bounds, solution = [], None
        for model in models:
            solution = jaxprune.solve(model, scope="start", tolerance=0.6, warm_start=solution if is_warm else None)
            bounds.append((solution.lower_bound, solution.upper_bound))
        return np.array(bounds)

    # The warm run comes first, so that it is the one to pay for starting JAX.
    (warm_times, warm), (cold_times, cold) = _timed(lambda: solve_all(True)), _timed(lambda: solve_all(False))
    overlap = (np.maximum(warm, cold)[:, 0] <= np.minimum(warm, cold)[:, 1]).all()
    row("from nothing", *cold_times, np.diff(cold).max(), "-", "-")
    row("warm", *warm_times, np.diff(warm).max(), cold_times[0] / warm_times[0], verdict(overlap))


def simulation(options: Namespace) -> None:
    """200 episodes of 454 steps on 8,000 states, acting on the best vector of a search of 15 s"""
    header("Vectors", "Seconds", "CPU seconds", "Mean cost", "Standard error", "Claimed")
    solution = jaxprune.solve(model := maintenance(3, ages=5), scope="start", time_limit=15)
    times, run = _timed(lambda: jaxprune.simulate(model, solution, episodes=200, seed=options.seed))
    row(len(solution.actions), *times, run.mean, run.standard_error, run.claimed_value)


def _timed(work: Callable[[], Any]) -> tuple[tuple[float, float], Any]:
    began, used = time.perf_counter(), time.process_time()
    result = work()
    return (time.perf_counter() - began, time.process_time() - used), result
