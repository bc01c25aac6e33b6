"""A solve that stops early, or prunes coarsely, must not mislead."""

import tracemalloc

import numpy as np
import pytest
from command_support import VINEYARD, run
from support import random_model, sample_beliefs, tree_value

import jaxprune

MODEL = random_model(7, discount=0.95)


def stop_after(iterations):
    def progress(report):
        if report.iteration >= iterations and report.fraction == 1:
            raise KeyboardInterrupt

    return progress


@pytest.mark.parametrize("scope", ["all", "start"])
def test_a_horizon_that_is_cut_short_says_so_and_advises_the_search(scope):
    with pytest.warns(jaxprune.JaxpruneWarning, match="only 2 of 60 steps") as caught:
        solution = jaxprune.solve(MODEL, horizon=60, scope=scope, progress=stop_after(2))
    assert caught[0].filename == __file__ and "iterations=2 of 60" in repr(solution)
    assert "--algorithm search" in solution.advice and "epsilon" not in solution.advice


@pytest.mark.parametrize("scope", ["all", "start"])
def test_no_bound_of_a_horizon_is_beaten_by_the_range_of_the_rewards(scope):
    model = random_model(1, 5, 3, 8, discount=1.0, cost=True)
    solution = jaxprune.solve(model, horizon=3, scope=scope, epsilon=100)
    assert sum(iteration.loss for iteration in solution.history) > 0
    optimum = -tree_value(model, np.vstack([model.start, sample_beliefs(5, 4)]), 3)
    assert 3 * model.rewards.min() <= solution.lower_bound <= optimum[0] <= solution.upper_bound
    assert (solution.value(sample_beliefs(5, 4)) - optimum[1:]).max() <= solution.error_bound
    seeing = np.zeros(5)
    for _ in range(3):
        seeing = (model.rewards + np.array(model.transitions) @ seeing).min(0)
    assert solution.lower_bound >= model.start @ seeing - 1e-9 and solution.error_bound <= 3 * np.ptp(model.rewards)


@pytest.mark.parametrize("accelerate", [False, True])
@pytest.mark.parametrize("shift", [-20, 20])
def test_nor_is_one_without_a_horizon(accelerate, shift):
    model = jaxprune.POMDP(MODEL.transitions, MODEL.observations, MODEL.rewards + shift, 0.95)
    solution = jaxprune.solve(model, epsilon=5, accelerate=accelerate, progress=stop_after(1))
    low, high = 20 * model.rewards.min() - 1e-6, 20 * model.rewards.max() + 1e-6
    for bounds in (solution, jaxprune.verify(model, solution)):
        assert low <= bounds.lower_bound <= bounds.upper_bound <= high
        assert bounds.error_bound <= max(high - solution.vectors.min(), solution.vectors.max() - low)


def test_a_very_long_list_of_models_takes_no_memory(ticking):
    tracemalloc.start()
    outcome = run("solve", VINEYARD, VINEYARD, "--horizon", "30000000,1", "--time-limit", 0.1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert outcome.status == 3 and "of the 30,000,001 steps" in outcome.out and peak < 30_000_000
    run("solve", VINEYARD, VINEYARD, "--horizon", f"{10**20},1").assert_refused("--horizon")
