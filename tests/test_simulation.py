import math
import tracemalloc

import numpy as np
import pytest
from policies import as_solution, enumerated_solution, random_controller, ring
from support import random_model, tree_value

import jaxprune
from jaxprune import InputError, JaxpruneWarning, Policy, simulate
from jaxprune.policy.running import beliefs


@pytest.mark.parametrize("cost", [False, True])
def test_following_a_graph_agrees_with_its_linear_solve(cost):
    model = random_model(7, states=4, observations=3, discount=0.8, cost=cost)
    policy = random_controller(model, 7)
    exact = model.sign * (policy.vectors @ model.start).max()
    run = simulate(model, policy, episodes=20_000, graph=True)
    assert abs(run.mean - exact) < 4 * run.standard_error < 0.2
    assert run.claimed_value == pytest.approx(exact)
    assert 0.8**run.steps <= 1e-6 < 0.8 ** (run.steps - 1)


@pytest.mark.parametrize("terminal", [None, np.array([[14.0, -9, 1], [-3, 16, 0]])])
@pytest.mark.parametrize("graph", [False, True])
@pytest.mark.parametrize("cost", [False, True])
def test_a_horizon_agrees_with_the_belief_tree(cost, graph, terminal):
    model, horizon = random_model(4, actions=2, discount=1.0, cost=cost), 3 if terminal is None else 2
    run = simulate(model, enumerated_solution(model, horizon, terminal), episodes=50_000, graph=graph)
    exact = model.sign * tree_value(model, model.start[None], horizon, terminal)[0]
    assert abs(run.mean - exact) < 4 * run.standard_error < 0.2
    assert run.steps == horizon and run.claimed_value == pytest.approx(exact)


def test_the_standard_error_is_the_spread_of_the_means():
    model = random_model(1, actions=2)
    solution = enumerated_solution(model, 2)
    runs = [simulate(model, solution, episodes=100, seed=seed) for seed in range(200)]
    assert np.std([run.mean for run in runs]) == pytest.approx(np.mean([run.standard_error for run in runs]), rel=0.15)
    assert simulate(model, solution, episodes=1).standard_error == math.inf


def test_the_seed_decides_the_result_and_stages_can_be_listed():
    model = random_model(1, actions=2)
    solution = enumerated_solution(model, 3)
    first = simulate(model, solution, seed=5)
    np.testing.assert_array_equal(simulate(model, list(solution.stages), seed=5).returns, first.returns)
    assert simulate(model, solution, seed=6).mean != first.mean


def test_batches_of_episodes_are_independent(monkeypatch):
    monkeypatch.setattr(beliefs, "_BATCH_CELLS", 16 * 7)
    model = random_model(2)
    returns = simulate(model, random_controller(model, 3), episodes=30, steps=40).returns
    assert len(set(returns)) == 30


@pytest.mark.parametrize("graph", [False, True])
def test_a_large_sparse_model_stays_sparse(graph):
    model = ring(20_000)
    vectors = np.array([np.full(20_000, 1.0), np.zeros(20_000)])
    vectors[1, 0] = 20
    solution = as_solution(model, [Policy(vectors, np.array([0, 1]), np.array([[1, 0, 0], [1, 0, 0]]))])
    tracemalloc.start()
    run = simulate(model, solution, episodes=200, steps=5, graph=graph)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert run.mean == pytest.approx(0.95**2 + 0.95**3 + 0.95**4) and run.standard_error < 1e-12
    assert peak < 100e6  # one dense matrix would take 3.2 GB


@pytest.mark.parametrize("form", [beliefs.DenseBeliefs, beliefs.SparseBeliefs])
def test_a_belief_that_has_lost_the_true_state_recovers(form):
    episode = np.zeros(1, int)
    tracked = form(ring(4), episode)  # sure of state 2, where staying cannot show "home"
    tracked.update(ring(4), episode, np.array([1]), np.array([0]))
    assert tracked.best(Policy(np.eye(4)[::-1], np.zeros(4, int)), episode).tolist() == [3]


def test_discount_zero_takes_one_step():
    model = random_model(0, discount=0.0)
    assert simulate(model, random_controller(model, 2)).steps == 1


def test_one_stage_of_a_horizon_is_not_taken_for_a_controller(tmp_path):
    model = random_model(4, actions=2)
    for suffix in ("alpha", "pg"):
        jaxprune.write_policy(enumerated_solution(model, 2), tmp_path / f"stage.{suffix}")
    stage = jaxprune.read_policy(tmp_path / "stage.alpha")
    assert simulate(model, stage, episodes=2).claimed_value == pytest.approx(tree_value(model, model.start[None], 2)[0])
    for discounted in (model, model.with_discount(1)):
        with pytest.warns(JaxpruneWarning, match="one stage of a finite horizon"):
            simulate(discounted, stage, episodes=2, steps=2, graph=True)


def test_bad_requests_are_refused():
    model = random_model(0, actions=2)
    good, staged = random_controller(model, 2), enumerated_solution(model, 2)
    vectors, actions, links = good.vectors, good.actions, good.successors
    for policy, options, message in [
        (good, {"episodes": 0}, "episodes must be"),
        (good, {"episodes": 10**12}, "at most"),
        (good, {"steps": -1}, "steps must be"),
        (good, {"seed": -1}, "seed must be"),
        (staged, {"steps": 3}, "horizon of 2"),
        ("policy.alpha", {}, "read_policy"),
        ([], {}, "list of Policy stages"),
        (Policy(vectors[:, :2], actions), {}, "2 entries, but the model has 3 states"),
        (Policy(vectors[:0], actions[:0]), {}, "no vectors"),
        (Policy(vectors, [0, 2]), {}, "vector 1 of the policy has action 2"),
        (Policy(vectors, [0, 0.5]), {}, "whole numbers"),
        (Policy(vectors, actions, links[:, :1]), {}, r"shape \(2, 2\)"),
        (Policy(vectors, actions), {"graph": True}, "no graph"),
        (Policy(vectors, actions, links + 2), {"graph": True}, "finite horizon"),
        ([Policy(vectors[:1], actions[:1]), staged.policy], {"graph": True}, "of stage 2 goes to node 1"),
    ]:
        with pytest.raises(InputError, match=message):
            simulate(model, policy, **options)
    with pytest.raises(InputError, match="give the number of steps"):
        simulate(model.with_discount(1), good)
    with pytest.raises(InputError, match="must be a POMDP"):
        simulate(good, model)
