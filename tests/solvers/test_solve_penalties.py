"""Solves of models that forbid actions, by a penalty or by -inf."""

from pathlib import Path

import numpy as np
import pytest
from forbidding import beliefs_on_faces, forbidding_model, tree_values

import jaxprune
from jaxprune.model.scale import reward_scale

CASES = Path(__file__).parents[1] / "data" / "cases"
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def with_rewards(rewards):
    rewards = np.array(rewards, float)
    actions, states = rewards.shape
    return jaxprune.POMDP([np.eye(states)] * actions, np.ones((actions, states, 1)), rewards, 0.9)


@pytest.mark.parametrize(
    ("rewards", "scale"),
    [
        ([[10, -100], [-1, -1]], 100),
        ([[10, -100], [-1, -1e6]], 100),
        ([[10, -np.inf], [-1, -1e9]], 10),
        ([[0, -2], [-3, -1e9]], 3),
        ([[1e9, -1], [0, -1e9]], 1e9),
        ([[-1e-17, -1], [-5, 0]], 5),
        ([[1e-30, -3e-30], [0, -1e-20]], 3e-30),
        ([[0, 0], [0, -np.inf]], 1),
    ],
)
def test_the_scale_is_that_of_the_rewards_that_compete(rewards, scale):
    assert reward_scale(with_rewards(rewards)) == scale


@pytest.mark.parametrize("name", ["penalty", "penalty-infinite"])
def test_the_pump_is_boosted(name):
    solution = jaxprune.solve(jaxprune.read_model(CASES / f"{name}.POMDP"))
    assert (solution.status, solution.action_name()) == ("converged", "boost")
    assert solution.value() == pytest.approx(52.711944, abs=2e-5)
    assert solution.error_bound <= solution.tolerance == pytest.approx(16e-6)


def test_the_pump_with_a_horizon():
    solution = jaxprune.solve(jaxprune.read_model(CASES / "penalty-1e12.POMDP"), horizon=7)
    assert solution.value() == pytest.approx(34.612122, abs=1e-6)
    assert solution.error_bound < 1e-6


@pytest.mark.parametrize("penalty", [1e6, 1e9, 1e18, 1e200, np.inf])
@pytest.mark.parametrize("seed", range(4))
def test_every_penalty_leaves_the_values_of_the_belief_tree(seed, penalty):
    model = forbidding_model(seed, penalty, safe_action=seed < 2, cost=seed == 1)
    solution, beliefs = jaxprune.solve(model, horizon=4), beliefs_on_faces(4)
    exact, found = tree_values([model] * 4, beliefs), model.sign * solution.value(beliefs)
    np.testing.assert_allclose(found, exact, rtol=1e-9, atol=1e-8)
    assert (found >= exact - solution.error_bound).all()
    assert solution.error_bound < 1e-7 or (seed >= 2 and penalty < np.inf)


@pytest.mark.parametrize("penalty", [1e9, np.inf])
@pytest.mark.parametrize("algorithm", ["incremental", "witness"])
def test_the_bound_of_an_epsilon_holds_and_ignores_the_penalty(penalty, algorithm):
    model, beliefs = forbidding_model(5, penalty), beliefs_on_faces(4)
    solution = jaxprune.solve(model, horizon=4, epsilon=0.3, algorithm=algorithm)
    lost = tree_values([model] * 4, beliefs) - solution.value(beliefs)
    assert -1e-9 <= lost.min() <= lost.max() <= solution.error_bound <= 4 * 4 * 0.3


def test_a_penalty_among_the_terminal_values():
    model, beliefs = forbidding_model(0, 5.0), beliefs_on_faces(4)
    terminal = np.array([[1.0, 2.0, 0.0, -1.0], [9.0, -1e12, 8.0, 7.0]])
    solution = jaxprune.solve(model, horizon=3, terminal_values=terminal)
    np.testing.assert_allclose(solution.value(beliefs), tree_values([model] * 3, beliefs, terminal), atol=1e-8)
    assert solution.error_bound < 1e-7


def corridor(penalty, discount=0.9):
    """Each of two states allows one action, which leads to the other. No action can be repeated, or taken unsure."""
    rewards = [[1.0, -penalty], [-penalty, 3.0]]
    return jaxprune.POMDP([[[0, 1], [1, 0]]] * 2, np.ones((2, 2, 1)), rewards, discount, start=[1, 0])


@pytest.mark.parametrize("options", [{}, {"accelerate": False}, {"terminal_values": [-np.inf, -np.inf]}])
def test_convergence_when_no_action_is_always_allowed(options):
    solution = jaxprune.solve(corridor(np.inf, 0.5), **options)
    assert solution.status == "converged"
    assert solution.value() == pytest.approx(2.5 / 0.75, abs=1e-5)
    assert solution.value([0.5, 0.5]) == -np.inf


def test_verify_is_not_content_with_forbidding_everything():
    assert jaxprune.verify(corridor(np.inf), [[-np.inf, -np.inf]]).error_bound == np.inf


@pytest.mark.parametrize("accelerate", [True, False])
def test_a_penalty_that_other_beliefs_cannot_avoid_leaves_the_start_exact(accelerate):
    solution = jaxprune.solve(corridor(1e15, 0.5), accelerate=accelerate)
    assert solution.value() == pytest.approx(2.5 / 0.75, abs=1e-5)
    assert solution.status == "epsilon_limit"
    assert solution.error_bound < 1e-9 * 1e15
    assert "-inf" in solution.advice


def test_a_penalty_that_the_start_must_pay_competes():
    model = jaxprune.POMDP([np.eye(2)] * 2, np.ones((2, 2, 1)), [[1, -1e12], [-2e12, 2]], 0.9)
    solution = jaxprune.solve(model)
    assert solution.status == "converged"
    assert solution.value() == pytest.approx(-5e12, rel=1e-9)
    assert solution.error_bound <= solution.tolerance <= 1e-6 * 5e12
    assert jaxprune.solve(model, tolerance=2e-6).status == "epsilon_limit"


def test_a_start_without_any_allowed_policy_is_explained():
    solution = jaxprune.solve(with_rewards([[1, -np.inf], [-np.inf, 1]]))
    assert solution.value() == -np.inf
    assert "no action is allowed" in solution.advice
