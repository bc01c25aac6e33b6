import numpy as np
import pytest
from policies import as_solution, enumerate_backup, linear_solve, random_controller, ring
from support import random_model

import jaxprune
from jaxprune import InputError, Policy
from jaxprune.bellman.chain import equations_everywhere
from jaxprune.policy import controller
from jaxprune.policy.controller import close_controller
from jaxprune.policy.occupancy import typical_beliefs


def controller_values(model, policy):
    rewards = model.signed_rewards[policy.actions]
    return equations_everywhere(model, policy.graph).values(rewards.ravel()).reshape(rewards.shape)


@pytest.mark.parametrize("cost", [False, True])
@pytest.mark.parametrize(
    ("nodes", "states", "discount"),
    [(1, 1, 0.5), (6, 4, 0.0), (6, 4, 0.9), (100, 9, 0.0), (100, 9, 0.9), (100, 9, 0.9999)],
    ids=["single", "myopic", "dense", "swept-myopic", "swept", "krylov"],
)
def test_values_equal_an_independent_linear_solve(nodes, states, discount, cost):
    model = random_model(nodes, states, observations=3, discount=discount, cost=cost)
    policy = random_controller(model, nodes)
    blind = Policy(np.zeros_like(policy.vectors), policy.actions, policy.successors)
    precision = 1e-12 * 5 / (1 - discount) ** 2
    np.testing.assert_allclose(controller_values(model, blind), policy.vectors, rtol=0, atol=precision)
    expected = model.sign * (policy.vectors @ model.start).max()
    assert as_solution(model, [policy]).policy_value == pytest.approx(expected, abs=precision)


def test_policy_value_is_the_graphs_worth_and_not_the_vectors_claim():
    model = random_model(1)
    policy = random_controller(model, 5)
    boastful = policy.vectors.copy()
    boastful[3] += 100
    solution = as_solution(model, [Policy(boastful, policy.actions, policy.successors)])
    assert solution.policy_value == pytest.approx(policy.vectors[3] @ model.start, abs=1e-12)


def test_a_long_sparse_cycle_has_its_closed_form_value():
    states, discount = 1500, 0.995
    walker = Policy(np.zeros((1, states)), np.zeros(1, int), np.zeros((1, 3), int))
    expected = 3 * discount ** (-np.arange(states) % states) / (1 - discount**states)
    np.testing.assert_allclose(controller_values(ring(states, discount), walker)[0], expected, rtol=0, atol=1e-10)


def test_links_that_cannot_be_taken_lead_nowhere():
    model = ring(9)
    # Walk until home and stay there. Node 0 hangs on "never", and on "away" while staying at home.
    policy = Policy(np.outer([0, 0, 1], np.ones(9)), np.array([0, 1, 0]), np.array([[0, 0, 0], [1, 0, 0], [1, 2, 0]]))
    assert np.argwhere(typical_beliefs(model, policy)).tolist() == [[1, 0], [2, 7], [2, 8]]
    assert as_solution(model, [policy]).policy_value == pytest.approx(0.95**2 / 0.05)


def test_what_has_no_value_is_refused():
    model = random_model(0)
    policy = random_controller(model, 3)
    with pytest.raises(InputError, match="nodes are 0 to 2"):
        controller.start_value_range(model, Policy(policy.vectors, policy.actions, policy.successors + 3))


@pytest.mark.parametrize("seed", range(4))
def test_least_shortfall_agrees_with_trying_every_pair(seed, monkeypatch):
    monkeypatch.setattr(controller, "_BLOCK_CELLS", 200)
    rng = np.random.default_rng(seed)
    old, new = rng.normal(size=(37, 11)).round(seed), rng.normal(size=(23, 11)).round(seed)
    every = (old[:, None] - new).max(2)
    covers, shortfalls = controller._least_shortfall(old, new)
    np.testing.assert_array_equal(shortfalls, every.min(1))
    np.testing.assert_array_equal(every[np.arange(37), covers], shortfalls)


@pytest.mark.parametrize("cost", [False, True])
def test_closing_a_backup_of_a_controller_keeps_every_vectors_promise(cost):
    model = random_model(5, states=4, cost=cost)
    previous = random_controller(model, 4).vectors
    backup = enumerate_backup(model, previous)
    closed = close_controller(model, backup, previous)
    assert closed.vectors is backup.vectors and closed.actions is backup.actions
    assert (linear_solve(model, closed.actions, closed.successors) >= backup.vectors - 1e-10).all()


def test_a_link_that_no_node_covers_follows_the_beliefs_that_use_it():
    model = ring(4)
    # The old target is huge in a state that is never seen with "home", so the node nearest to it is the walker.
    policy = Policy(np.array([[0.0, 5, 9, 5], [20, 0, 0, 0]]), np.array([0, 1]), np.zeros((2, 3), int))
    closed = close_controller(model, policy, np.array([[0.0, 99, 9, 5]]))
    assert closed.successors.tolist() == [[1, 0, 0], [1, 0, 0]]


def test_closing_with_no_work_to_spare_still_gives_a_controller(monkeypatch):
    monkeypatch.setattr(controller, "_MATCHING_CELLS", 1)
    monkeypatch.setattr(controller, "_STEERING_PRODUCTS", 1)
    model = random_model(2)
    previous = np.random.default_rng(0).normal(size=(40, 3))
    backup = enumerate_backup(model, previous)
    few = Policy(backup.vectors[::700], backup.actions[::700], backup.successors[::700])
    successors = close_controller(model, few, previous).successors
    assert successors.shape == few.successors.shape and set(successors.ravel()) <= set(range(len(few.vectors)))


@pytest.mark.parametrize("cost", [False, True])
@pytest.mark.parametrize("seed", range(2))
def test_a_solved_controller_is_worth_the_value_and_simulation_agrees(seed, cost):
    model = random_model(seed, cost=cost, discount=0.8)
    solution = jaxprune.solve(model, tolerance=1e-4)
    values = linear_solve(model, solution.actions, solution.policy.successors)
    exact = model.sign * values[(solution.vectors @ model.start).argmax()] @ model.start
    assert solution.policy_value == pytest.approx(exact, abs=1e-10)
    assert solution.policy_value == pytest.approx(solution.value(), abs=0.01)
    for graph in (False, True):
        run = jaxprune.simulate(model, solution, episodes=4000, graph=graph)
        assert abs(run.mean - exact) < 4 * run.standard_error < 0.5


@pytest.mark.parametrize(
    "name",
    [
        "tiger.95",
        "cheese.95",
        "4x4.95",
        "paint.95",
        "parr95.95",
        "web-mall",
        "mini-hall2",
        "stand-tiger.95",
        "loadunload",
        "marking",
        "shuttle.95",
        "network",
    ],
)
def test_public_models_close_without_losing_value(shared, name):
    tolerance = 0.01 if name in ("marking", "shuttle.95", "network") else 1e-4
    solution = jaxprune.solve(jaxprune.read_model(shared / "models" / f"{name}.POMDP"), tolerance=tolerance)
    assert solution.policy_value == pytest.approx(solution.value(), abs=0.01)


@pytest.mark.parametrize(("cells", "products"), [(900, 1e9), (6000, 1e9), (1e7, 1e5)])
def test_with_too_little_work_the_value_is_enclosed(cells, products, monkeypatch):
    monkeypatch.setattr(controller, "MOST_CELLS", cells)
    monkeypatch.setattr(controller, "MOST_PRODUCTS", products)
    model = random_model(3, 9, observations=3)
    policy = random_controller(model, 150)
    low, high = controller.start_value_range(model, policy)
    assert (
        model.signed_rewards.min() / 0.1
        < low
        < (policy.vectors @ model.start).max()
        < high
        < model.signed_rewards.max() / 0.1
    )


def test_a_penalty_that_is_never_met_costs_no_precision():
    model = random_model(3, 9, observations=3)
    model = jaxprune.POMDP(model.transitions, model.observations, model.rewards - [[0], [0], [1e15]], 0.9)
    for nodes in (10, 200):
        rng = np.random.default_rng(0)
        actions, successors = rng.integers(2, size=nodes), rng.integers(1, nodes, size=(nodes, 3))
        expected = linear_solve(model, actions, successors)
        actions[0] = 2
        values = controller_values(model, Policy(expected, actions, successors))
        np.testing.assert_allclose(values[1:], expected[1:], atol=1e-9)


def test_the_tigers_typical_beliefs_count_the_growls():
    solution = jaxprune.solve(jaxprune.models.tiger())
    reached = solution.node_beliefs[solution.node_beliefs.any(1)]
    assert sorted(reached[:, 0]) == pytest.approx([0.0302, 0.15, 0.5, 0.85, 0.9698], abs=1e-3)
