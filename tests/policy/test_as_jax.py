"""A solution inside JAX's transformations, against the solution's own answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from policies import as_solution, enumerated_solution, face_policy, random_controller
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
