"""A solution inside JAX's transformations, against the solution's own answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from forbidding import beliefs_on_faces, forbidding_model
from policies import as_solution, enumerated_solution, face_policy, random_controller, ring
from support import random_model, sample_beliefs

import jaxprune
from jaxprune import InputError, Policy
from jaxprune.policy.running import jax_policy
from jaxprune.policy.running.jax_policy import as_jax


@pytest.mark.parametrize(("x64", "sparse"), [(False, False), (True, True)])
def test_every_method_agrees_under_jit_and_vmap_with_strict_settings(x64, sparse, monkeypatch):
    if sparse:
        monkeypatch.setattr(jax_policy, "_stacked", jax_policy._as_cells)
    model = random_model(1, cost=True)
    solution, beliefs = as_solution(model, [random_controller(model, 6)]), sample_beliefs(3, 8)
    actions, seen = np.arange(len(beliefs)) % 3, np.arange(len(beliefs)) % 2

    def ask(rule, belief, action, observation):
        return rule.action(belief), rule.value(belief), rule.update(belief, action, observation)

    with jax.enable_x64(x64), jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        rule = as_jax(solution)
        mapped = jax.jit(jax.vmap(ask, (None, 0, 0, 0)))(rule, beliefs, actions, seen)
        batched = ask(rule, beliefs, actions, seen)
    expected = solution.action(beliefs), solution.value(beliefs), list(map(model.update, beliefs, actions, seen))
    for found in (mapped, batched):
        assert found[1].dtype == found[2].dtype == (np.float64 if x64 else np.float32)
        for part, right in zip(found, expected, strict=True):
            np.testing.assert_allclose(part, right, rtol=1e-12 if x64 else 1e-5, atol=1e-12 if x64 else 1e-6)


def test_a_scan_steps_down_through_a_horizon_and_its_models():
    early, late = random_model(4, actions=2), random_model(5, actions=2)
    solution = jaxprune.solve([early, early, late])
    rule, agent, seen = solution.as_jax(), solution.agent(), [1, 0, 1]

    def step(belief, inputs):
        action, value = rule.action(belief, steps_to_go=inputs[0]), rule.value(belief, steps_to_go=inputs[0])
        return rule.update(belief, action, inputs[1], steps_to_go=inputs[0]), (action, value)

    belief, (actions, values) = jax.lax.scan(step, rule.start, (jnp.array([3, 2, 1]), jnp.array(seen)))
    for action, value, observation in zip(actions, values, seen, strict=True):
        assert action == agent.act()
        assert value == pytest.approx(solution.value(agent.belief, steps_to_go=agent.steps_to_go), rel=1e-5)
        agent.observe(observation)
    np.testing.assert_allclose(belief, agent.belief, rtol=1e-5)


def test_short_vectors_and_forbidden_entries_give_no_nan():
    model, policy = random_model(0, states=5), face_policy()
    beliefs = np.concatenate([np.eye(5), [[0.5, 0.5, 0, 0, 0], [0, 0, 0.2, 0.3, 0.5], [0.2] * 5]])
    for stage in (policy, Policy(policy.vectors, policy.actions)):
        rule = as_jax(as_solution(model, [stage]))
        numbers, values = policy.best(beliefs)
        np.testing.assert_allclose(rule.value(beliefs), values, rtol=1e-5)
        assert (rule.action(beliefs) == policy.actions[numbers])[np.isfinite(values)].all()


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("horizon", [None, 3])
def test_action_values_are_those_of_the_solution(horizon, sparse, monkeypatch):
    if sparse:
        monkeypatch.setattr(jax_policy, "_stacked", jax_policy._as_cells)
    model, beliefs = forbidding_model(2, np.inf, cost=True), beliefs_on_faces(4, 8)
    terminal = np.random.default_rng(0).normal(size=(2, 4))
    solution = jaxprune.solve(model, horizon=horizon, tolerance=0.1, terminal_values=terminal if horizon else None)
    with jax.enable_x64(True), jax.numpy_rank_promotion("raise"):
        ask = jax.jit(lambda rule, belief, steps: rule.action_values(belief, steps_to_go=steps))
        for steps in (3, 2, 1) if horizon else (None,):
            expected = np.array(list(solution.action_values(beliefs, steps_to_go=steps).values())).T
            assert np.isinf(expected).any() and np.isfinite(expected).any()
            np.testing.assert_allclose(ask(solution.as_jax(), beliefs, steps), expected, rtol=1e-11)


@pytest.mark.parametrize("offset", [1e6, np.array([1e6, -3e5])], ids=["constant", "by state"])
def test_an_offset_in_the_rewards_changes_no_action_in_float32(offset):
    tiger, beliefs = jaxprune.models.tiger(), np.linspace([0, 1], [1, 0], 201)
    solution = jaxprune.solve(tiger)
    raised = as_solution(tiger, [Policy(solution.vectors + 20 * offset, solution.actions)])
    assert (raised.as_jax().action(beliefs) == solution.action(beliefs)).all()
    np.testing.assert_allclose(raised.as_jax().value(beliefs), raised.value(beliefs), atol=8)


@pytest.mark.parametrize("horizon", [None, 4])
def test_a_scan_follows_the_graph_as_an_agent_does(horizon):
    solution = jaxprune.solve(random_model(6), horizon=horizon, algorithm="search", tolerance=0.01)
    rule, agent, seen = solution.as_jax(), solution.agent(graph=True), [1, 0, 0, 1]

    def step(node, inputs):
        steps = inputs[0] if horizon else None
        return rule.next_node(node, inputs[1], steps_to_go=steps), (node, rule.node_action(node, steps_to_go=steps))

    _, (nodes, actions) = jax.lax.scan(step, rule.start_node, (jnp.arange(4, 0, -1), jnp.array(seen)))
    for node, action, observation in zip(nodes, actions, seen, strict=True):
        assert (node, action) == (agent.node, agent.act())
        agent.observe(observation)


def test_underflow_unlocks_no_forbidden_action():
    """Grabbing is forbidden in a state that every look makes a thousand times less likely, but never rules out."""
    model = jaxprune.POMDP([np.eye(2)] * 2, [[1, 0], [1e-3, 1 - 1e-3]], [[0, 0], [1, -np.inf]], 0.9)
    solution = as_solution(model, [Policy(np.array([[0, 0], [10, -np.inf]]), np.arange(2))])
    rule, agent = solution.as_jax(), solution.agent()
    belief = jax.lax.fori_loop(0, 200, lambda _, belief: rule.update(belief, 0, 0), rule.start)
    for _ in range(200):
        agent.observe(0)
    assert rule.action(belief) == agent.act() == 0
    assert not jaxprune.simulate(model, solution, episodes=9, steps=200, trajectories=True).trajectories.actions.any()


def test_an_impossible_observation_is_ignored():
    model = jaxprune.POMDP([[[0, 1], [1, 0]]], [np.eye(2)], [[1, 0]], 0.5)
    assert jaxprune.solve(model).as_jax().update([1, 0], 0, 0).tolist() == [0, 1]


def test_bad_requests_are_refused():
    model = random_model(0, actions=2)
    endless, staged = as_jax(as_solution(model, [random_controller(model, 2)])), as_jax(enumerated_solution(model, 2))
    for rule, belief, steps, message in [
        (endless, [0.5, 0.5], None, "3 entries"),
        (endless, model.start, 1, "needs a solution with a horizon"),
        (staged, model.start, 3, "1 to 2"),
        (staged, model.start, np.array([1, 2]), "one number"),
    ]:
        with pytest.raises(InputError, match=message):
            rule.action(belief, steps_to_go=steps)


def test_without_a_discount_every_way_to_run_a_solution_follows_its_graph():
    """Staying keeps the whole chance of reaching home, so its vector ties with walking everywhere but at the start."""
    model = ring(5, 1.0).reaching(0)
    vectors = np.array([[0, 1, 1, 0, 1.0], [0, 1, 1, 1, 1]])
    solution = as_solution(model, [Policy(vectors, np.array([1, 0]), np.array([[0, 0, 0], [1, 1, 1]]))])
    assert jaxprune.simulate(model, solution.policy, episodes=3, steps=20).mean == 0
    run, agent, rule = jaxprune.simulate(model, solution, episodes=3), solution.agent(), solution.as_jax()
    assert (run.mean, run.steps, run.unfinished) == (1, 2, 0) and solution.policy_value == pytest.approx(1)
    agent.observe("away")
    assert agent.action_name == "walk" and rule.node_action(rule.next_node(rule.start_node, 1)) == 0
