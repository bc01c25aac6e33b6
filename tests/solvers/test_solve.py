import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import full_lp_margin, largest_excess, random_model, sample_beliefs, tree_value, true_distance

import jaxprune
from jaxprune import POMDP, InputError, models
from jaxprune.bellman import dynamics
from jaxprune.runtime.context import Context
from jaxprune.runtime.limits import Limits
from jaxprune.solvers.exact import pointbased


def assert_matches_tree(solution, terminal=None):
    model, beliefs = solution.model, sample_beliefs(solution.model.num_states, 15)
    shortfall = tree_value(model, beliefs, solution.iterations, terminal) - (beliefs @ solution.vectors.T).max(1)
    assert shortfall.min() >= -1e-12
    assert shortfall.max() <= solution.error_bound + 1e-13


@pytest.mark.parametrize("method", ["auto", "lark", "ws", "iws", "new"])
def test_every_method_matches_the_belief_tree(method, devices):
    solution = jaxprune.solve(random_model(3, 4, 3, 3), horizon=3, method=method, devices=devices)
    assert (solution.status, solution.iterations) == ("horizon", 3)
    assert solution.error_bound < 1e-9
    assert_matches_tree(solution)


@given(
    st.integers(0, 1000),
    st.tuples(st.integers(1, 4), st.integers(1, 3), st.integers(1, 3)),
    st.sampled_from([0.0, 0.6, 1.0]),
    st.booleans(),
    st.sampled_from([0.0, 0.05, 1.0]),
)
@settings(max_examples=60)
def test_the_bound_covers_what_pruning_lost(seed, shape, discount, cost, epsilon):
    model = random_model(seed, *shape, discount=discount, cost=cost)
    terminal = np.random.default_rng(seed).normal(size=(2, shape[0]))
    solution = jaxprune.solve(model, horizon=3, epsilon=epsilon, terminal_values=terminal)
    assert_matches_tree(solution, terminal)
    assert solution.error_bound <= 3 * 2 * shape[2] * epsilon + 1e-8


def test_each_vector_is_the_value_of_its_links():
    model = models.maze(2, 3)
    solution = jaxprune.solve(model, horizon=3, epsilon=0.01)
    below = np.zeros((1, model.num_states))
    for stage in solution.stages:
        for vector, action, links in zip(stage.vectors, stage.actions, stage.successors, strict=True):
            future = model.transitions[action].toarray() @ (below[links].T * model.observations[action]).sum(1)
            np.testing.assert_allclose(vector, model.signed_rewards[action] + model.discount * future, atol=1e-12)
        below = stage.vectors


def test_an_exact_stage_is_minimal():
    vectors = jaxprune.solve(models.rock_sample(2, 2), horizon=4).vectors
    assert len(vectors) > 10
    assert min(full_lp_margin(row, np.delete(vectors, index, axis=0))[0] for index, row in enumerate(vectors)) > 1e-12


def test_sparse_operators_give_the_same_values(monkeypatch, devices):
    monkeypatch.setattr(dynamics, "_DENSE_CELLS", 0)
    monkeypatch.setattr("jaxprune.model.sparse._DENSE_CELLS", 0)
    model = models.rock_sample(3, 2)
    assert not isinstance(dynamics.Dynamics(model, Limits()).branches[-1][0]._block, np.ndarray)
    assert_matches_tree(jaxprune.solve(model, horizon=3, devices=devices))


def test_twelve_thousand_states_stay_sparse():
    import tracemalloc

    tracemalloc.start()
    model = models.rock_sample(7, 8)
    solution = jaxprune.solve(model, horizon=2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    belief = np.random.default_rng(0).dirichlet(np.full(model.num_states, 0.001))
    values = [
        belief @ gains
        + model.discount * ((belief @ moves.tocsr() * likelihoods.T) @ model.signed_rewards.T).max(1).sum()
        for moves, likelihoods, gains in zip(model.transitions, model.observations, model.signed_rewards, strict=True)
    ]
    assert solution.value(belief) == pytest.approx(max(values), abs=1e-9)
    assert peak < 8 * model.num_states**2 / 2


@pytest.mark.parametrize("accelerate", [True, False])
@pytest.mark.parametrize("cost", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_the_bound_is_never_below_the_true_error(seed, cost, accelerate):
    model = random_model(seed, discount=0.5, cost=cost)
    optimum = jaxprune.solve(model, horizon=32, epsilon=1e-9)  # the steps beyond it are worth under 3e-9
    for tolerance in (1.0, 1e-2, 1e-5):
        solution = jaxprune.solve(model, tolerance=tolerance, accelerate=accelerate)
        assert solution.status == "converged"
        assert true_distance(solution.vectors, optimum.vectors) <= solution.error_bound + 2e-8 <= tolerance + 2e-8


def test_tiger_converges_in_few_backups(devices):
    solution = jaxprune.solve(models.tiger(), tolerance=1e-4, devices=devices)
    assert solution.value([0.5, 0.5]) == pytest.approx(19.3714, abs=2e-4)
    assert solution.policy_value == pytest.approx(19.3714, abs=2e-4)
    assert solution.iterations <= 12


def test_a_start_above_the_optimum_is_bounded_too():
    model = random_model(4, discount=0.6)
    solution = jaxprune.solve(model, tolerance=1e-3, terminal_values=[90, 70, 80])
    assert true_distance(solution.vectors, jaxprune.solve(model).vectors) <= solution.error_bound + 1e-5 < 1.1e-3


def test_rows_above_one_weaken_the_contraction():
    model = POMDP([[[1 + 9e-6]]], [[[1.0]]], [[1.0]], 0.9)
    solution = jaxprune.solve(model, tolerance=0.5, accelerate=False)
    assert 1 / (1 - 0.9 * (1 + 9e-6)) - solution.value([1]) <= solution.error_bound


@pytest.mark.parametrize("accelerate", [True, False])
def test_a_coarse_epsilon_stops_and_says_so(accelerate):
    model = models.tiger().with_discount(0.75)
    solution = jaxprune.solve(model, epsilon=2.0, tolerance=1e-4, accelerate=accelerate)
    assert solution.status == "epsilon_limit"
    finer, looser = map(
        float, re.search(r"Try epsilon (\S+), or accept a tolerance of (\S+)\.$", solution.advice).groups()
    )
    for options in ({"epsilon": finer, "tolerance": 1e-4}, {"epsilon": 2.0, "tolerance": looser}):
        assert jaxprune.solve(model, accelerate=accelerate, **options).status == "converged"
    assert 1e-4 < true_distance(solution.vectors, jaxprune.solve(model).vectors) <= solution.error_bound


def test_the_start_lies_just_below_the_values_of_repeating_an_action():
    model = random_model(3, discount=0.9999)
    exact = [
        np.linalg.solve(np.eye(3) - 0.9999 * t.toarray(), r)
        for t, r in zip(model.transitions, model.signed_rewards, strict=True)
    ]
    with Context() as context:
        shortfall = exact - pointbased.blind_policy(dynamics.Dynamics(model, context.limits), context).vectors
    assert -1e-6 < shortfall.min() <= shortfall.max() < 1e-3


def test_a_tolerance_below_rounding_ends():
    solution = jaxprune.solve(random_model(0, discount=0.5), tolerance=1e-30)
    assert solution.status == "epsilon_limit"
    assert solution.error_bound < 1e-8


def test_no_reward_at_all():
    model = random_model(0)
    solution = jaxprune.solve(POMDP(model.transitions, model.observations, 0 * model.rewards, 0.9))
    assert (solution.status, solution.value(), solution.error_bound) == ("converged", 0, 0)


@given(st.integers(0, 1000))
@settings(max_examples=25)
def test_largest_excess_is_tight(seed):
    upper, lower = np.random.default_rng(seed).normal(size=(2, 12, 4))
    truth = max(0.0, *(full_lp_margin(row, lower)[0] for row in upper))
    bound, belief = largest_excess(upper, lower)
    assert truth <= bound <= 1.001 * truth + 1e-10
    assert truth == 0 or (upper @ belief).max() - (lower @ belief).max() >= 0.999 * truth


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({}, "give a horizon"),
        ({"horizon": 0}, "horizon must be"),
        ({"horizon": 2.5}, "horizon must be"),
        ({"horizon": 1, "epsilon": float("nan")}, "epsilon must be"),
        ({"tolerance": 0}, "tolerance must be"),
        ({"horizon": 1, "terminal_values": [1, 2]}, "3 states"),
        ({"horizon": 1, "time_limit": -1}, "time limit"),
        ({"horizon": 1, "memory_limit": "plenty"}, "such as 4G"),
        ({"horizon": 1, "progress": 3}, "function"),
        ({"horizon": 1, "terminal_values": [1e305] * 3}, "overflow"),
    ],
)
def test_bad_options_are_named(options, words):
    with pytest.raises(InputError, match=words):
        jaxprune.solve(random_model(0, discount=1.0), **options)
