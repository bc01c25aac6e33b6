"""The search over a horizon against belief trees, and its stages against a pass along their links."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from search_support import branches, dot, random_model, start_value, stopping_at

import jaxprune
from jaxprune import InputError


def tree_value(steps, terminal):
    levels = [np.array([start.probability * start.belief(steps[0].num_states) for start in steps[0].starts])]
    for model in steps:
        levels.append(np.einsum("ns,azst->nazt", levels[-1], branches(model)).reshape(-1, model.num_states))
    values = dot(levels[-1][:, None], terminal).max(1)
    for model, beliefs in zip(steps[::-1], levels[-2::-1], strict=True):
        values = (
            dot(beliefs[:, None], model.signed_rewards) + values.reshape(len(beliefs), model.num_actions, -1).sum(2)
        ).max(1)
    return values.sum()


def assert_proven(solution, steps, terminal):
    model, optimum = steps[0], tree_value(steps, terminal)
    low, high = sorted([model.sign * solution.lower_bound, model.sign * solution.upper_bound])
    slack = 1e-12 * abs(optimum) if optimum > -np.inf else 0.0
    assert low <= optimum + slack and optimum - slack <= high
    assert solution.iterations == len(solution.stages) == len(steps)
    values = terminal
    for step, stage in zip(steps[::-1], solution.stages, strict=True):
        values = step.signed_rewards[stage.actions] + dot(
            branches(step)[stage.actions], values[stage.successors][:, :, None]
        ).sum(1)
        assert (stage.vectors <= values + 1e-9 * np.abs(np.nan_to_num(values, neginf=0.0)) + 1e-9).all()
    assert start_value(model, solution.vectors) >= low
    audit = jaxprune.verify(model, solution)
    low, high = sorted([model.sign * audit.horizon_lower_bound, model.sign * audit.horizon_upper_bound])
    assert audit.confirmed and low <= optimum + slack and optimum - slack <= high


@settings(max_examples=40)
@given(st.integers(0, 10**6), st.sampled_from([None, None, -1e9, -np.inf]), st.booleans(), st.integers(1, 4))
def test_bounds_enclose_the_belief_tree_however_it_stops(seed, penalty, cost, horizon):
    rng = np.random.default_rng(seed)
    models = [random_model(seed + at, rng.choice([0.0, 0.7, 1, 1, 1]), 5, penalty, cost) for at in range(2)]
    steps = [models[at] for at in rng.integers(2, size=horizon)]
    terminal = rng.normal(size=(rng.choice([1, 1, 2, 5]), 5)) * 4
    terminal[rng.random(terminal.shape) < 0.15] = penalty or 0.0
    options = {"algorithm": "search", "terminal_values": terminal, "tolerance": 1e-5}
    with stopping_at(int(rng.integers(150))):
        stopped = jaxprune.solve(steps, **options)
    assert_proven(stopped, steps, terminal)
    if penalty is None:
        solution = jaxprune.solve(steps, **options)
        assert solution.status == "converged" and solution.upper_bound - solution.lower_bound <= 1e-5
        assert_proven(solution, steps, terminal)


@pytest.mark.parametrize("visible", [None, [0, 0, 0, 1, 1, 1]])
@pytest.mark.parametrize("horizon", [1, 3])
def test_a_start_that_spans_faces(horizon, visible):
    rng = np.random.default_rng(0)
    halves = np.repeat(np.eye(2), 3, axis=0)
    likelihoods = (halves[:, :, None] * np.array([[0.8, 0.2], [0.3, 0.7], [0.5, 0.5]] * 2)[:, None]).reshape(6, 4)
    moves, rewards, terminal = rng.dirichlet(np.ones(6), (3, 6)), rng.normal(size=(3, 6)), rng.normal(size=(2, 6))
    model = jaxprune.POMDP(moves, likelihoods, rewards, 1.0, np.arange(1, 7) / 21, visible=visible)
    solution = jaxprune.solve(model, horizon=horizon, algorithm="search", terminal_values=terminal)
    assert solution.status == "converged"
    assert_proven(solution, [model] * horizon, terminal)


@pytest.mark.parametrize("horizon", [1, 3])
def test_the_first_policy_earns_the_bound_that_needed_no_work(horizon):
    """The best plan for the uniform belief is far worse at this start than the safe action."""
    model = jaxprune.POMDP([np.eye(2)] * 2, [[1, 0], [1, 0]], [[1, 1], [0, 5]], 1.0, [0.99, 0.01])
    solution = jaxprune.solve(model, horizon=horizon, algorithm="search", tolerance=0.2)
    assert_proven(solution, [model] * horizon, np.zeros((1, 2)))


def test_it_resumes_saves_and_runs(tmp_path):
    model, options = random_model(4, 1.0), {"horizon": 4, "algorithm": "search", "checkpoint": tmp_path / "c"}
    with stopping_at(120):
        assert jaxprune.solve(model, **options).status == "time_limit"
    with pytest.raises(InputError, match="another algorithm or horizon"):
        jaxprune.solve(model, **options | {"horizon": 3})
    jaxprune.solve(model, **options).save(tmp_path / "s")
    solution = jaxprune.load_solution(tmp_path / "s")
    assert solution.status == "converged" and solution.resumed_from and solution.scope == "start"
    assert_proven(solution, [model] * 4, np.zeros((1, 5)))
    run = jaxprune.simulate(model, solution, episodes=4000, seed=0)
    assert abs(run.mean - solution.lower_bound) < 4 * run.standard_error


def test_forged_stages_and_values_prove_nothing():
    model = random_model(4, 1.0)
    solution = jaxprune.solve(model, horizon=3, algorithm="search")
    solution.certificate["node_values"] -= 5
    solution.certificate["edge_weights"] *= 3
    for stage in solution.stages:
        for block in stage.blocks:
            block += 2
    audit = jaxprune.verify(model, solution)
    assert audit.horizon_lower_bound <= tree_value([model] * 3, np.zeros((1, 5))) <= audit.horizon_upper_bound


def test_a_horizon_whose_stages_cannot_be_held_is_refused():
    with pytest.raises(InputError, match="30,000,000 stages"):
        jaxprune.solve(random_model(0), horizon=30_000_000, algorithm="search", memory_limit="1G")


@pytest.mark.parametrize("algorithm", ["search", "incremental"])
def test_verify_holds_a_solution_to_the_list_that_it_is_given(algorithm):
    early, late = (
        jaxprune.POMDP([np.eye(2)] * 2, [[0.8, 0.2], [0.3, 0.7]], pay * np.array([[1, 0], [0, 2]]), 1.0)
        for pay in (3, 1)
    )
    solution = jaxprune.solve(steps := [early, early, late], algorithm=algorithm)
    audit = jaxprune.verify(steps, solution)
    assert audit.confirmed and audit.horizon_lower_bound == pytest.approx(tree_value(steps, np.zeros((1, 2))))
    assert jaxprune.verify([early, early.with_discount(1), late], solution).confirmed
    if algorithm == "search":
        with pytest.raises(InputError, match="another model in step 2"):
            jaxprune.verify([early, late, late], solution)
    else:
        assert not jaxprune.verify([early, late, late], solution).confirmed
    with pytest.raises(InputError, match="3 steps, but the list 2 models"):
        jaxprune.verify([early, late], solution)


def test_no_bound_on_a_cost_is_negative_unless_a_terminal_value_is():
    model = jaxprune.POMDP([np.eye(2)], np.ones((2, 1)), [[0, 7]], 1.0, "0", cost=True)
    assert jaxprune.solve(model, horizon=3, algorithm="search").lower_bound == 0
    assert jaxprune.solve(model, horizon=3, algorithm="search", terminal_values=[2, 0]).lower_bound <= -2


def test_a_checkpoint_serves_copies_of_its_steps_and_no_other_steps(tmp_path):
    early, late = random_model(4, 1.0), random_model(5, 1.0)
    steps, options = [early, early, late, early], {"algorithm": "search", "checkpoint": tmp_path / "c"}
    assert len(jaxprune.solve(steps, tolerance=0.01, **options).certificate["edge_owners"])
    copies = [model.with_discount(1) for model in steps]
    assert_proven(jaxprune.solve(copies, **options), copies, np.zeros((1, 5)))
    with pytest.raises(InputError, match="another model"):
        jaxprune.solve([early, late, late, early], **options)
