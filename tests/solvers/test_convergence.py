"""Discounts near 1, and what a solve says when it does not converge."""

import numpy as np
import pytest
from forbidding import forbidding_model
from support import random_model

import jaxprune
from jaxprune.models import tiger


def graph_values(model, policy):
    """Each node's value, from one dense linear system."""
    count, states = policy.vectors.shape
    chain = np.zeros((count, states, count, states))
    for node, action in enumerate(policy.actions):
        for observation, following in enumerate(policy.successors[node]):
            chain[node, :, following] += (
                model.transitions[action].toarray() * model.observations[action, :, observation]
            )
    matrix = np.eye(count * states) - model.discount * chain.reshape(count * states, -1)
    return np.linalg.solve(matrix, model.signed_rewards[policy.actions].ravel()).reshape(count, states)


@pytest.mark.parametrize("discount", [0.999, 0.9999])
@pytest.mark.parametrize("model", [tiger(), random_model(1), random_model(3, cost=True)])
def test_a_discount_near_one_converges_in_few_backups(model, discount):
    model = model.with_discount(discount)
    solution = jaxprune.solve(model)
    assert solution.status == "converged"
    assert solution.iterations < 40
    assert solution.error_bound <= solution.tolerance <= 1e-6 * abs(solution.value())
    worth = (graph_values(model, solution.policy) @ model.start).max()
    assert model.sign * solution.value() == pytest.approx(worth, rel=1e-8)


@pytest.mark.parametrize("penalty", [1e9, 1e100])
def test_a_discount_near_one_with_a_penalty(penalty):
    barred, fined = (jaxprune.solve(forbidding_model(2, size, states=3, discount=0.9999)) for size in (np.inf, penalty))
    assert barred.status == fined.status == "converged"
    assert fined.value() == pytest.approx(barred.value(), abs=barred.error_bound + fined.error_bound)


def test_rounding_widens_only_a_default_tolerance():
    model = random_model(3, discount=0.999999)
    default = jaxprune.solve(model)
    assert default.status == "converged"
    assert 1e-5 < default.error_bound <= default.tolerance <= 1e-6 * abs(default.value())
    solution = jaxprune.solve(model, tolerance=1e-5)
    assert (solution.status, solution.tolerance) == ("epsilon_limit", 1e-5)
    assert "--tolerance" in solution.advice


def test_the_advice_of_a_stopped_solve_names_the_tolerance():
    def stop(progress):
        if progress.iteration > 2:
            raise KeyboardInterrupt

    solution = jaxprune.solve(tiger(), accelerate=False, progress=stop)
    assert solution.status == "interrupted"
    assert "--tolerance" in solution.advice
