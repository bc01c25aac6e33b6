"""The evaluator of controllers, against plain linear solves and values known by construction."""

from fractions import Fraction

import numpy as np
import pytest
from policies import ring, stochastic_controller
from scipy.sparse import coo_array
from support import random_model

import jaxprune
from jaxprune.bellman import equations
from jaxprune.bellman.chain import Chain, equations_everywhere
from jaxprune.bellman.equations import Equations
from jaxprune.bellman.graph import Graph

FORMS = pytest.mark.parametrize("form", [np.asarray, coo_array], ids=["dense", "sparse"])


@pytest.mark.parametrize("dense_pairs", [0, 800])
@pytest.mark.parametrize("model", [random_model(2, states=5, observations=3), ring(120, 0.999)], ids=["dense", "cycle"])
def test_values_and_visits_of_a_stochastic_controller(model, dense_pairs):
    controller = stochastic_controller(model, 6)
    equations = equations_everywhere(model, controller.graph, dense_pairs=dense_pairs)
    rewards, expected = controller.graph.rewards(model.signed_rewards).ravel(), controller.vectors.ravel()
    values = equations.values(np.array([rewards, np.ones(len(rewards))]))
    np.testing.assert_allclose(values, [expected, np.full(len(rewards), 1 / (1 - model.discount))], rtol=1e-9)
    start = np.kron(np.eye(6)[2], model.start)
    assert equations.visits(start) @ rewards == pytest.approx(start @ expected, rel=1e-9)
    chain = Chain(model, controller.graph, np.flatnonzero(start))
    np.testing.assert_allclose(
        chain.equations().bounds(chain.rewards(model.signed_rewards)), [expected[chain.pairs]] * 2, 1e-9
    )


@pytest.mark.parametrize("work", [0, 1e5, 3e5, 1e6])
def test_bounds_hold_however_little_work_is_done(work):
    model = random_model(4, states=7, observations=3, discount=0.99)
    controller = stochastic_controller(model, 9)
    rewards, expected = controller.graph.rewards(model.signed_rewards).ravel(), controller.vectors.ravel()
    equations = equations_everywhere(model, controller.graph, work=work, dense_pairs=0)
    lower, upper = equations.bounds(rewards)
    assert (lower <= expected + 1e-9).all() and (expected <= upper + 1e-9).all()
    assert (lower <= rewards + equations.ahead(lower) + 1e-9).all()


def test_a_cycle_that_defeats_every_quick_method_is_still_solved(monkeypatch):
    monkeypatch.setattr(equations, "_FACTORED_CELLS", 0)
    monkeypatch.setattr(equations, "_KRYLOV_TURNS", 1)
    monkeypatch.setattr(equations, "_MOST_FAILURES", 3)
    values = Equations([coo_array(np.roll(np.eye(50), 1, axis=1))], 0.99).values(np.eye(50)[0])
    np.testing.assert_allclose(values, 0.99 ** (-np.arange(50) % 50) / (1 - 0.99**50), rtol=1e-10)


@FORMS
@pytest.mark.parametrize("seed", range(8))
def test_without_a_discount_random_chains_enclose_their_exact_fractions(seed, form):
    rng, size = np.random.default_rng(seed), 7
    counts = (
        rng.integers(1, 9, (size, size + 1))
        * (rng.random((size, size + 1)) < 0.4)
        * 10 ** rng.integers(7, size=(size, size + 1))
    )
    counts[np.arange(size), np.arange(size) + 1] += 1  # so that every run ends, in the last state
    rewards = np.append(rng.integers(-5, 6, size), 0)
    rows = [
        [int(i == j) - Fraction(int(row[j]), int(row.sum())) for j in range(size)] + [int(rewards[i])]
        for i, row in enumerate(counts)
    ]
    for at in range(size):
        pivot = [entry / rows[at][at] for entry in rows[at]]
        rows = [
            pivot if i == at else [a - row[at] * b for a, b in zip(row, pivot, strict=True)]
            for i, row in enumerate(rows)
        ]
    step = np.vstack([counts / counts.sum(1, keepdims=True), np.eye(size + 1)[-1]])
    lower, upper = Equations([form(step)], 1.0).bounds(rewards.astype(float))
    assert all(float(low) <= row[-1] <= float(high) for low, row, high in zip(lower, rows, upper, strict=False))
    assert max(abs(row[-1]) for row in rows) > 1e8 or np.allclose(lower, upper, rtol=1e-4, atol=1e-4)


@FORMS
def test_a_forbidden_action_counts_however_unlikely_but_not_at_discount_zero(form):
    half = form(np.array([[1, 1e-200, 0, 0], [0, 1, 1e-200, 0], [0, 0, 1, 0], [0, 0, 0, 1]]))
    rewards = np.array([1, 2, -np.inf, 3])
    assert Equations([half, half], 0.5).values(rewards).tolist() == [-np.inf, -np.inf, -np.inf, 6]
    assert Equations([half, half], 0.0).values(rewards).tolist() == rewards.tolist()


@FORMS
def test_without_a_discount_loops_are_free_or_infinite_and_dead_ends_end(form):
    step = np.zeros((9, 9))
    step[0, [0, 1, 3]] = 0.5, 0.125, 0.375  # on to a free loop, or to a dead end
    step[[1, 2, 4, 6, 7, 8], [2, 1, 4, 7, 6, 8]] = 1
    step[5, [0, 4]] = 0.5
    rewards = np.array([1.0, 0, 0, 4, -1, 2, 1, -1, 3])
    lower, upper = Equations([form(step)], 1.0).bounds(rewards)
    np.testing.assert_allclose(lower, [5, 0, 0, 4, -np.inf, -np.inf, -np.inf, -np.inf, np.inf], rtol=1e-12)
    np.testing.assert_allclose(upper, [5, 0, 0, 4, -np.inf, -np.inf, np.inf, np.inf, np.inf], rtol=1e-12)
    assert lower[0] <= 5 <= upper[0]


@FORMS
@pytest.mark.parametrize("states", [5, 25, 60])
def test_a_run_that_lasts_too_long_for_float64_is_still_enclosed(states, form):
    """A walk that drifts away from its goal reaches it surely, after about 3 ** states steps."""
    step, index = np.zeros((states + 1, states + 1)), np.arange(states)
    np.add.at(step, (index, np.maximum(index - 1, 0)), 0.75)
    step[index, index + 1] = 0.25
    lower, upper = Equations([form(step)], 1.0).bounds(np.eye(states + 1)[-1])
    assert (lower <= 1).all() and (upper >= 1).all() and lower[-2] > 0.33
    assert states > 5 or (upper - lower).max() < 1e-10


def test_without_a_discount_rows_that_miss_one_are_rescaled():
    stay = 1 - 1e-6
    transitions = np.array([[[stay, 2e-6], [0, 1 + 1e-7]]])
    model = jaxprune.POMDP(transitions, np.ones((1, 2, 1)), [[-1.0, 0]], 1.0)
    equations = equations_everywhere(model, Graph.of(np.zeros(1, int), np.zeros((1, 1), int)))
    lower, upper = equations.bounds(model.signed_rewards[0])
    exact = -(Fraction(stay) + Fraction(2e-6)) / Fraction(2e-6)
    assert lower[0] <= exact <= upper[0] < lower[0] + 0.01 and lower[1] == upper[1] == 0
