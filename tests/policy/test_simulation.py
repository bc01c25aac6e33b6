import math
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from policies import as_solution, enumerated_solution, random_controller, renamed, ring
from support import random_model, tree_value

import jaxprune
from jaxprune import InputError, JaxpruneWarning, Policy, simulate
from jaxprune.cli import main
from jaxprune.model.sparse import SparseMatrix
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
    episode, sure = np.zeros(1, int), np.eye(4)[[2]]  # of state 2, where staying cannot show "home"
    tracked = form(sure) if form is beliefs.DenseBeliefs else form(SparseMatrix.from_dense(sure), episode)
    tracked = tracked.update(ring(4), episode, np.array([1]), np.array([0]))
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
        ([], {}, "schedule is empty"),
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


@pytest.mark.parametrize("cost", [False, True])
def test_trajectories_are_what_an_agent_would_do_and_add_up_to_the_returns(cost, monkeypatch):
    monkeypatch.setattr(beliefs, "_BATCH_CELLS", 16 * 4)
    model = random_model(7, states=4, observations=3, cost=cost)
    policy = random_controller(model, 7)
    run = simulate(model, policy, episodes=10, steps=6, trajectories=True)
    plain, steps = simulate(model, policy, episodes=10, steps=6), run.trajectories
    assert plain.trajectories is None and plain.returns.tolist() == run.returns.tolist()
    np.testing.assert_allclose(steps.rewards @ 0.9 ** np.arange(6), run.returns)
    np.testing.assert_array_equal(steps.rewards, model.rewards[steps.actions, steps.states[:, :-1]])
    for episode in range(10):
        agent = jaxprune.Agent(model, policy)
        for step in range(6):
            assert (agent.node, agent.act()) == (steps.nodes[episode, step], steps.actions[episode, step])
            agent.observe(steps.observations[episode, step])


def test_the_command_writes_trajectories_with_names_as_text(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    model = renamed(ring(4), ["a", "b", "=1+1", "d"], ["walk", "stay"], ["home", "away", "never"])
    monkeypatch.setattr("jaxprune.cli.inputs.read_model", lambda _: model)
    jaxprune.write_policy(Policy(np.ones((1, 4)), np.zeros(1, int)), "walk.alpha")
    assert (
        main.run(["simulate", "ring", "walk.alpha", "--episodes", "1", "--steps", "3", "--trajectories", "out.csv"])
        == 0
    )
    assert (tmp_path / "out.csv").read_text().splitlines() == [
        "episode,step,state,node,action,observation,next_state,reward",
        "0,0,'=1+1,0,walk,away,d,0.0",
        "0,1,d,0,walk,home,a,0.0",
        "0,2,a,0,walk,away,b,3.0",
    ]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"episodes": 1, "steps": 10**8}, "steps must be at most 10,000,000"),
        ({"episodes": 10**7, "steps": 10**4}, "episodes times steps must be at most"),
        ({"episodes": 10**6, "steps": 100, "trajectories": True}, "with trajectories"),
    ],
)
def test_the_stated_limits_hold(options, message):
    with pytest.raises(InputError, match=message):
        simulate(random_model(0), random_controller(random_model(0), 2), **options)


@pytest.mark.parametrize("graph", [False, True])
def test_each_episode_is_told_which_start_it_sees(graph):
    model = jaxprune.read_model(Path(__file__).parents[1] / "data" / "cases" / "seen-start.pomdpx")
    solution = jaxprune.solve(model)
    run = simulate(model, solution, graph=graph)
    assert (run.mean, run.claimed_value, solution.policy_value) == pytest.approx((20, 20, 20), abs=1e-4)
    assert [solution.agent(visible=seen, graph=graph).action_name for seen in ("upper", 1)] == ["up", "down"]
    untold = solution.agent(graph=graph)
    with pytest.warns(JaxpruneWarning, match="likeliest start"):
        assert untold.act() == solution.action()
    untold.observe(model.num_observations - 1)
    assert untold.action_name == "down"


def test_a_forbidden_action_is_avoided_or_costs_everything():
    moves = np.array([[[0.5, 0.5], [0.5, 0.5]], [[0.5, 0.5], [0, 0]]])
    model = jaxprune.POMDP(moves, np.eye(2), [[1, 1], [5, -np.inf]], 0.5, start=[1, 0])
    careful = Policy(np.array([[4.0, 4], [8, -np.inf]]), np.array([0, 1]), np.array([[1, 0], [1, 0]]))
    assert as_solution(model, [careful]).policy_value == pytest.approx(8)
    for graph in (False, True):
        run = simulate(model, careful, graph=graph)
        assert abs(run.mean - 8) < 4 * run.standard_error < 0.2
    reckless = Policy(np.zeros((1, 2)), np.array([1]), np.zeros((1, 2), int))
    run = simulate(model, reckless, episodes=50, steps=1200)
    assert (run.mean, run.standard_error) == (-math.inf, math.inf)
    assert as_solution(model, [reckless]).policy_value == -math.inf


@pytest.mark.parametrize("graph", [False, True])
def test_a_model_that_changes_with_time_is_followed(graph):
    early, late = random_model(4, actions=2), random_model(5, actions=2, discount=0.5)
    solution = jaxprune.solve([early, late, early, late])
    run = simulate([early, late, early, late], solution, episodes=20_000, graph=graph)
    assert abs(run.mean - solution.value()) < 4 * run.standard_error < 0.2
    assert simulate(early, solution, episodes=20_000, graph=graph).mean == run.mean
    with pytest.warns(JaxpruneWarning, match="changes with time"):
        simulate(late, solution, episodes=1)
    with pytest.raises(InputError, match="models for 2 steps"):
        simulate([early, late], solution)


@pytest.mark.parametrize("share", [10, 0.05], ids=["sparse", "spreading"])
def test_sparse_beliefs_and_short_vectors_change_no_decision(share, monkeypatch):
    model = jaxprune.models.rock_sample(2, 2)
    solution = jaxprune.solve(model, horizon=5, scope="start")
    dense = simulate(model, solution, episodes=200)
    monkeypatch.setattr(beliefs, "_SPARSE_STATES", 0)
    monkeypatch.setattr(beliefs, "_SPARSE_SHARE", share)
    assert isinstance(beliefs.first_beliefs(model, np.zeros(1, int)), beliefs.SparseBeliefs)
    np.testing.assert_allclose(simulate(model, solution, episodes=200).returns, dense.returns)
    assert not any("vectors" in vars(stage) for stage in solution.stages)
