"""Models that change with time, given as a list."""

import numpy as np
import pytest
from command_support import run
from policies import renamed
from support import random_model, sample_beliefs

import jaxprune
from jaxprune import InputError

EARLY, LATE = random_model(1, discount=0.9), random_model(2, discount=0.6)
STEPS = [EARLY, EARLY, LATE]
BELIEFS = sample_beliefs(3, 5)


def tree_value(models, beliefs, terminal=(0, 0, 0)):
    """The optimal value in reward sign when `models` follow each other, by expanding every history."""
    if not models:
        return beliefs @ terminal
    model, values = models[0], []
    for moves, likelihoods, gains in zip(model.transitions, model.observations, model.signed_rewards, strict=True):
        moved = beliefs @ moves.toarray()
        future = sum(tree_value(models[1:], moved * likelihood, terminal) for likelihood in likelihoods.T)
        values.append(beliefs @ gains + model.discount * future)
    return np.max(values, axis=0)


@pytest.mark.parametrize("scope", ["all", "start"])
def test_each_stage_uses_the_model_of_its_step(scope, tmp_path):
    terminal = np.array([4.0, -2, 1])
    jaxprune.solve(STEPS, scope=scope, terminal_values=terminal).save(tmp_path / "saved")
    solution = jaxprune.load_solution(tmp_path / "saved")
    for steps in (1, 2, 3):
        expected = tree_value(STEPS[-steps:], BELIEFS, terminal)
        np.testing.assert_allclose(solution.value(BELIEFS, steps_to_go=steps), expected, atol=1e-9)
        by_action = solution.action_values(BELIEFS, steps_to_go=steps)
        np.testing.assert_allclose(np.max(list(by_action.values()), axis=0), expected, atol=1e-9)
    assert solution.lower_bound <= tree_value(STEPS, EARLY.start[None], terminal)[0] <= solution.upper_bound


def test_agents_and_simulation_follow_the_steps():
    solution = jaxprune.solve([EARLY, LATE, LATE])
    agent, belief = solution.agent(), EARLY.start
    for model in (EARLY, LATE):
        belief = model.update(belief, agent.act(), 1)
        agent.observe(1)
        np.testing.assert_allclose(agent.belief, belief)
    result = jaxprune.simulate(solution.model, solution, episodes=20_000)
    assert abs(result.mean - solution.value()) < 4 * result.standard_error < 0.2


def test_a_checkpoint_serves_lists_that_end_alike(tmp_path):
    jaxprune.solve([EARLY, LATE], checkpoint=tmp_path / "run")
    longer = jaxprune.solve([LATE, EARLY, LATE], checkpoint=tmp_path / "run")
    assert longer.resumed_from == 2
    np.testing.assert_allclose(longer.value(BELIEFS), tree_value([LATE, EARLY, LATE], BELIEFS), atol=1e-9)
    with pytest.raises(InputError, match="another model"):
        jaxprune.solve([LATE, LATE, LATE], checkpoint=tmp_path / "run")


@pytest.mark.parametrize(
    ("models", "options", "words"),
    [
        ([], {}, "empty"),
        (STEPS, {"horizon": 2}, "horizon is 2, but the list has 3"),
        ([EARLY, "late.POMDP"], {}, "step 2 must be a POMDP"),
        ([EARLY, random_model(0, states=4)], {}, "step 2 has 4 states"),
        ([EARLY, random_model(0, cost=True)], {}, "step 2 has costs"),
        ([renamed(EARLY, list("abc")), renamed(LATE, list("acb"))], {}, "state 1 is 'c' in the model of step 2"),
        ([EARLY, renamed(EARLY, list("abc")), renamed(LATE, list("acb"))], {}, "state 1 is 'c' in the model of step 3"),
    ],
)
def test_models_that_do_not_belong_together_are_refused(models, options, words):
    with pytest.raises(InputError, match=words):
        jaxprune.solve(models, **options)


def test_the_command_takes_the_steps_of_each_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    jaxprune.write_model(EARLY, "early.POMDP")
    jaxprune.write_model(LATE, "late.POMDP")
    result = run("solve", "early.POMDP", "late.POMDP", "--horizon", "2,1", "-o", "p", "--json").json()
    assert result["value"] == pytest.approx(tree_value(STEPS, EARLY.start[None])[0], abs=1e-9)
    for line in ["early.POMDP late.POMDP", "early.POMDP late.POMDP --horizon 3", "early.POMDP --horizon 2,1"]:
        run("solve", *line.split()).assert_refused("--horizon 2,1")
