"""Bounded policy iteration, against plain linear solves and the full LP."""

import json
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
from policies import ring, stochastic_controller, stochastic_values
from scipy.optimize import linprog
from support import random_model

import jaxprune
from jaxprune import InputError, bounded_policy_iteration
from jaxprune.bellman.dynamics import Dynamics
from jaxprune.bellman.graph import Graph
from jaxprune.cli.main import run
from jaxprune.errors import Stopped
from jaxprune.formats.saved.archive import read_archive, write_archive
from jaxprune.pruning.master import Program
from jaxprune.runtime.context import Context
from jaxprune.solvers.bpi import iteration
from jaxprune.solvers.bpi.improvement import propose
from jaxprune.solvers.bpi.problem import Problem
from jaxprune.solvers.bpi.program import NodeProgram

DATA = Path(__file__).parents[1] / "data"


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(iteration, "_PATIENCE", 5)


def problem_of(model, context):
    return Problem(Dynamics(model, context.limits), context)


def assert_exact(controller):
    model, actions, links = controller.model, controller.action_probabilities, controller.successor_probabilities
    assert links.shape == (len(actions), model.num_actions, model.num_observations, len(actions))
    for table in (actions, links):
        assert table.min() >= 0
        np.testing.assert_allclose(table.sum(-1), 1, rtol=1e-14)
    values = stochastic_values(model, actions, links)
    np.testing.assert_allclose(controller.vectors, values, rtol=1e-9, atol=1e-9)
    assert controller.value == pytest.approx(model.sign * values[controller.start] @ model.start, rel=1e-9)


def full_lp_gain(model, vectors, node):
    """The node's LP in one piece, by SciPy."""
    (count, states), actions, observations = vectors.shape, model.num_actions, model.num_observations
    links = model.discount * np.einsum("ast,atz,mt->sazm", np.asarray(model.transitions), model.observations, vectors)
    worth = np.column_stack([-np.ones(states), model.signed_rewards.T, links.reshape(states, -1)])
    sums = np.zeros((1 + actions * observations, worth.shape[1]))
    sums[0, 1 : 1 + actions] = 1
    sums[1:, 1 : 1 + actions] = -np.eye(actions).repeat(observations, 0)
    sums[1:, 1 + actions :] = np.eye(actions * observations).repeat(count, 1)
    bounds = [(None, None)] + [(0, None)] * (worth.shape[1] - 1)
    return -linprog(-np.eye(worth.shape[1])[0], -worth, -vectors[node], sums, np.eye(len(sums))[0], bounds).fun


@pytest.mark.parametrize("method", ["auto", "lark", "ws", "iws", "new"])
def test_every_method_finds_the_gain_of_the_full_lp(method):
    model = random_model(3, states=25, observations=4)
    start = stochastic_controller(model, 8)
    with Context(method) as context:
        changes = propose(problem_of(model, context), start.graph, start.vectors, start.vectors, np.arange(8), 1e-9)
    expected = {node: gain for node in range(8) if (gain := full_lp_gain(model, start.vectors, node)) > 1e-7}
    assert len(expected) > 3 and {change.node: change.gain for change in changes} == pytest.approx(expected, abs=1e-8)
    stats = context.tally.stats()
    assert (stats.variables.max == 3 + 3 * 4 * 8) == (method == "lark")
    assert (stats.constraints.mean < 25) == (method in ("auto", "new"))


def test_an_improvement_step_lowers_no_value_and_ends_where_no_node_can_gain(devices):
    model = random_model(1, states=5, observations=3)
    with Context(devices=devices) as context:
        problem = problem_of(model, context)
        solver = iteration.PolicyIteration(problem, 6, None)
        solver.best = solver._evaluate(stochastic_controller(model, 6).graph, None)
        steps = [solver.best.vectors]
        while solver.improve():
            steps.append(solver.best.vectors)
    assert len(steps) > 2 and all((after >= before - 1e-12).all() for before, after in pairwise(steps))
    assert max(full_lp_gain(model, steps[-1], node) for node in range(6)) < 1e-6


@pytest.mark.parametrize("fault", ["fails", "lies"])
def test_no_node_is_changed_on_the_word_of_the_lp(fault, monkeypatch):
    model = random_model(3, states=6)
    start = stochastic_controller(model, 4)
    if fault == "fails":
        monkeypatch.setattr(Program, "solve", lambda *_: None)
    else:
        worst = int((start.vectors.sum(1)).argmin())
        form = Graph.of(model.signed_rewards.sum(1).argmin(keepdims=True), np.full((1, 2), worst), 3)
        monkeypatch.setattr(NodeProgram, "as_node", lambda _: form)
    with Context() as context:
        changes = propose(problem_of(model, context), start.graph, start.vectors, start.vectors, np.arange(4), 1e-9)
    assert changes == [] and context.tally.stats().undecided == (4 if fault == "fails" else 0)


@pytest.mark.parametrize(("seed", "nodes", "cost"), [(0, 1, False), (1, 3, True), (2, 8, False)])
def test_the_result_is_exact_and_its_history_never_falls(seed, nodes, cost):
    model, seen = random_model(seed, states=4, observations=3, cost=cost), []
    controller = bounded_policy_iteration(model, nodes=nodes, progress=seen.append)
    assert_exact(controller)
    assert controller.status == "converged" and len(controller.vectors) <= nodes
    assert list(controller.history[1:]) == seen and controller.history[-1].value == pytest.approx(controller.value)
    assert all(model.sign * (after.value - before.value) >= -1e-12 for before, after in pairwise(controller.history))
    assert max(full_lp_gain(model, controller.vectors, node) for node in range(len(controller.vectors))) < 1e-6
    simulated = jaxprune.simulate(model, controller, episodes=3000)
    assert abs(simulated.mean - controller.value) < 4 * simulated.standard_error


def sparse_model():
    """Forty states, each of which shows one of twenty observations."""
    rng = np.random.default_rng(0)
    transitions = (
        rng.random((3, 40, 40)) * (rng.random((3, 40, 40)) < 0.05) + np.eye(40)[rng.integers(40, size=(3, 40))]
    )
    return jaxprune.POMDP(transitions, np.eye(20).repeat(2, 0), rng.normal(size=(3, 40)), 0.9, normalize=True)


@pytest.mark.parametrize("model", [sparse_model(), random_model(7, states=30, observations=5)], ids=["sparse", "dense"])
def test_the_best_plans_are_those_of_a_plain_look_ahead(model, devices):
    rng = np.random.default_rng(1)
    vectors, beliefs = rng.normal(size=(70, model.num_states)), rng.random((600, model.num_states))
    with Context(devices=devices) as context:
        plans = problem_of(model, context).best_plans(vectors, beliefs)
    joint = np.einsum("bs,ast,atz->bazt", beliefs, np.asarray(model.transitions), model.observations, optimize=True)
    scores = model.discount * joint @ vectors.T
    np.testing.assert_allclose(plans.values, beliefs @ model.signed_rewards.T + scores.max(3).sum(2), atol=1e-9)
    np.testing.assert_allclose(
        np.take_along_axis(scores, plans.successors[..., None], 3)[..., 0], scores.max(3), atol=1e-9
    )


@pytest.mark.parametrize("model", [sparse_model(), random_model(7, states=30, observations=5)], ids=["sparse", "dense"])
def test_on_compiled_kernels_the_result_is_exact_and_as_good(model, monkeypatch):
    import jax

    monkeypatch.setattr(iteration, "_SEARCHES", ((2, 20), (2, 20)))
    monkeypatch.setattr(iteration, "_PATIENCE", 2)
    compiled = bounded_policy_iteration(model, nodes=12, devices=jax.devices()[:1])
    assert_exact(compiled)
    first, plain = compiled.history[0].value, bounded_policy_iteration(model, nodes=12).value
    assert compiled.stats.backend == "jax" and compiled.value - first > 0.9 * (plain - first) > 0


def test_five_nodes_solve_the_tiger():
    controller = bounded_policy_iteration(jaxprune.models.tiger(), nodes=5)
    assert controller.value == pytest.approx(19.371368, abs=1e-5)
    assert sorted(controller.node_beliefs[:, 0]) == pytest.approx([0.0302, 0.15, 0.5, 0.85, 0.9698], abs=1e-3)


@pytest.mark.parametrize("name", ["penalty.POMDP", "penalty-1e12.POMDP", "penalty-infinite.POMDP"])
def test_a_penalty_does_not_blur_the_values_that_compete(name):
    controller = bounded_policy_iteration(jaxprune.read_model(DATA / "cases" / name), nodes=12)
    assert 52.6 < controller.value < 52.711945 and not np.isnan(controller.vectors).any()
    simulated = jaxprune.simulate(controller.model, controller)
    assert abs(simulated.mean - controller.value) < 4 * simulated.standard_error < 5


def test_a_constant_in_all_rewards_changes_only_the_value():
    tiger = jaxprune.models.tiger()
    raised = jaxprune.POMDP(tiger.transitions, tiger.observations, tiger.rewards + 1e8, tiger.discount)
    assert bounded_policy_iteration(raised, nodes=5).value - 2e9 == pytest.approx(19.371368, abs=1e-3)


def test_a_long_cycle_at_a_discount_near_one():
    controller = bounded_policy_iteration(ring(1000, 0.999), nodes=2)
    assert controller.value == pytest.approx(0.999**2 / 0.001, rel=3e-3)


def test_each_visible_start_has_its_own_node():
    controller = bounded_policy_iteration(jaxprune.read_model(DATA / "cases" / "seen-start.pomdpx"), nodes=2)
    assert controller.value == pytest.approx(20) and sorted(controller.starts) == [0, 1]
    assert controller.agent(visible="lower").action_name == "down"


@pytest.mark.parametrize(
    ("error", "status"),
    [(KeyboardInterrupt(), "interrupted"), (Stopped("time_limit"), "time_limit"), (MemoryError(), "memory_limit")],
)
def test_a_stop_at_any_moment_leaves_an_exact_controller(error, status, monkeypatch):
    model, values = random_model(5, states=6, observations=4), []
    for polls in (0, 5, 30):
        left = iter(range(polls))

        def advance(*_, left=left):
            if next(left, None) is None:
                raise error

        monkeypatch.setattr(Context, "advance", advance)
        controller = bounded_policy_iteration(model, nodes=6)
        assert controller.status == status
        assert_exact(controller)
        values.append(controller.value)
    assert values == sorted(values)


def test_an_agent_draws_as_the_probabilities_say():
    model = random_model(0)
    controller = stochastic_controller(model, 3)
    agent, counts = jaxprune.Agent(model, controller, seed=1), np.zeros((3, 3))
    for _ in range(1500):
        agent.reset()
        action = agent.act()
        assert agent.act() == action and agent.node == controller.start
        agent.observe(1)
        counts[action, agent.node] += 1 / 1500
    expected = (
        controller.action_probabilities[controller.start, :, None]
        * controller.successor_probabilities[controller.start, :, 1]
    )
    np.testing.assert_allclose(counts, expected, atol=0.05)
    assert not counts[expected == 0].any()


def test_saving_changes_nothing_and_a_bad_file_is_refused(tmp_path):
    controller, path = stochastic_controller(random_model(0, cost=True), 4), tmp_path / "saved"
    controller.save(path)
    loaded = jaxprune.load_controller(path)
    for name in ("action_probabilities", "successor_probabilities", "vectors", "value", "start", "status", "history"):
        np.testing.assert_equal(getattr(loaded, name), getattr(controller, name))
    with pytest.raises(InputError, match="holds a controller"):
        jaxprune.load_solution(path)
    _, header, arrays = read_archive(path, "controller", 1)
    for changes, message in [
        ({"targets": arrays["targets"] + 4}, "nodes from 0 to 3"),
        ({"chances": arrays["chances"] / 2}, "sum to 1"),
        ({"vectors": arrays["vectors"][:2]}, "do not fit"),
    ]:
        write_archive(path, "controller", 1, header, arrays | changes)
        with pytest.raises(InputError, match=message):
            jaxprune.load_controller(path)
    write_archive(path, "controller", 2, header, arrays)
    with pytest.raises(InputError, match="upgrade"):
        jaxprune.load_controller(path)


def test_a_stored_version_1_controller_opens():
    controller = jaxprune.load_controller(DATA / "controller-v1.npz")
    assert_exact(controller)
    assert controller.model.cost and len(controller.vectors) == 4 and controller.graph.targets.shape[2] > 1


def test_bad_requests_are_refused():
    model = random_model(0)
    for given, options, message in [
        (model, {"nodes": 0}, "nodes must be"),
        (model, {"nodes": 2, "method": "simplex"}, "method must be"),
        (model, {"nodes": 2, "time_limit": -1}, "time limit"),
        (model, {"nodes": 2, "progress": 3}, "progress must be"),
        (model.with_discount(1), {"nodes": 2}, "lower discount"),
        ("tiger.POMDP", {"nodes": 2}, "must be a POMDP"),
    ]:
        with pytest.raises(InputError, match=message):
            bounded_policy_iteration(given, **options)


def test_the_command_saves_a_controller_that_simulate_runs(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    jaxprune.write_model(jaxprune.models.tiger(), "tiger.POMDP")
    assert run(["controller", "tiger.POMDP", "--nodes", "5", "-o", "saved", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert (found["status"], found["nodes"], found["value"]) == (
        "converged",
        5,
        jaxprune.load_controller("saved").value,
    )
    assert run(["simulate", "tiger.POMDP", "saved", "--json"]) == 0
    simulated = json.loads(capsys.readouterr().out)
    assert abs(simulated["mean"] - found["value"]) < 4 * simulated["standard_error"]
    assert run(["controller", "tiger.POMDP", "--nodes", "1", "-o", "one.dot"]) == 0
    assert "-20 at the start belief" in capsys.readouterr().out and "listen" in Path("one.dot").read_text()
    assert run(["controller", "tiger.POMDP", "--nodes", "1", "-o", "tiger.POMDP"]) == 2
