import math
from dataclasses import fields, replace
from pathlib import Path

import numpy as np
import pytest
from policies import as_solution, enumerate_backup, enumerated_solution, random_controller, renamed, ring
from support import random_model, sample_beliefs, tree_value

import jaxprune
from jaxprune import InputError, Policy, load_solution
from jaxprune.formats.saved.archive import read_archive, write_archive

DATA = Path(__file__).parents[1] / "data"
TERMINAL = np.array([[4.0, -9, 1], [-3, 6, 0]])


def named_model(cost=False):
    model = random_model(3, actions=2, cost=cost)
    return renamed(model, ["dry", "damp", "wet"], ["wait", "pump"], ["quiet", "drip"])


@pytest.mark.parametrize("terminal", [None, TERMINAL])
@pytest.mark.parametrize("cost", [False, True])
def test_every_stage_answers_as_the_belief_tree_does(cost, terminal):
    model, beliefs = named_model(cost), sample_beliefs(3, 8)
    solution = enumerated_solution(model, 2, terminal)
    for steps in (1, 2):
        expected = []
        for action in range(2):
            after = (beliefs @ model.transitions[action].toarray())[:, None] * model.observations[action].T
            future = tree_value(model, after.reshape(-1, 3), steps - 1, terminal).reshape(-1, 2).sum(1)
            expected.append(beliefs @ model.signed_rewards[action] + model.discount * future)
        values = solution.action_values(beliefs, steps_to_go=steps)
        assert list(values) == ["wait", "pump"]
        np.testing.assert_allclose(list(values.values()), model.sign * np.array(expected), atol=1e-12)
        np.testing.assert_allclose(solution.value(beliefs, steps_to_go=steps), model.sign * np.max(expected, 0))
        np.testing.assert_array_equal(solution.action(beliefs, steps_to_go=steps), np.argmax(expected, 0))
    assert solution.policy_value == pytest.approx(model.sign * tree_value(model, model.start[None], 2, terminal)[0])


def test_without_a_horizon_action_values_look_ahead_on_the_same_vectors():
    model, beliefs = named_model(), sample_beliefs(3, 5)
    solution = as_solution(model, [random_controller(model, 4)])
    backup = enumerate_backup(model, solution.vectors)
    expected = (beliefs @ backup.vectors[backup.actions == 1].T).max(1)
    np.testing.assert_allclose(solution.action_values(beliefs)["pump"], expected)


def test_a_belief_can_be_given_in_every_form():
    solution = enumerated_solution(named_model(), 2)
    beliefs = sample_beliefs(3, 4)
    assert type(solution.value(beliefs[4])) is float and type(solution.action(beliefs[4].tolist())) is int
    assert solution.value(beliefs[4:5]).shape == (1,) and solution.action(beliefs[:0]).shape == (0,)
    assert solution.action_name(beliefs) == [["wait", "pump"][action] for action in solution.action(beliefs)]
    assert solution.value() == solution.value(solution.model.start)
    assert solution.value("damp") == solution.value([0, 1, 0])
    assert solution.action_values({"wet": 0.75, 0: 0.25}) == solution.action_values([0.25, 0, 0.75])


@pytest.mark.parametrize(
    ("belief", "message"),
    [
        ([0.5, 0.5], "3 entries"),
        ([0.5, 0.2, 0.2], "sums to 0.9"),
        ([1.5, -0.5, 0], "negative"),
        ([math.nan, 0, 1], "finite"),
        ([[1, 0, 0], [1, 0]], "row 1 has 2"),
        ("dampp", "damp"),
        ({"dry": 0.5}, "sums to 0.5"),
        ({"dry": "half"}, "real numbers"),
        ({}, "sums to 0"),
        (1, "axes"),
    ],
)
def test_a_bad_belief_is_refused(belief, message):
    solution = enumerated_solution(named_model(), 1)
    for ask in (solution.value, solution.action, solution.action_values, solution.agent):
        with pytest.raises(InputError, match=message):
            ask(belief)


def test_a_stage_that_does_not_exist_is_refused():
    model = named_model()
    for steps, message in [(3, "covers 2 steps"), (0, "1 or more"), (1.5, "whole number")]:
        with pytest.raises(InputError, match=message):
            enumerated_solution(model, 2).value(steps_to_go=steps)
    with pytest.raises(InputError, match="needs a solution with a horizon"):
        as_solution(model, [random_controller(model, 2)]).action(steps_to_go=1)


def test_displays_are_short_and_keep_names_as_text():
    model = renamed(named_model(cost=True), actions=["<script>alert(1)</script>", "a&b"])
    solution = enumerated_solution(model, 3)
    assert repr(solution).startswith(f"Solution(status='horizon', cost={solution.value():.6g},")
    assert len(repr(solution)) < 100
    html = solution._repr_html_()
    assert "<script" not in html and "&lt;script&gt;" in html and "a&amp;b" in html
    assert f"cost over 3 steps is <b>{solution.value():.6g}</b>" in html
    assert "<b>3.21e-05</b>" in html


def assert_same(loaded, solution):
    for field in fields(solution):
        if field.name not in ("model", "stages"):
            np.testing.assert_equal(getattr(loaded, field.name), getattr(solution, field.name))
    assert loaded.stats.seconds_by == solution.stats.seconds_by
    np.testing.assert_equal([vars(stage) for stage in loaded.stages], [vars(stage) for stage in solution.stages])
    for name in ("observations", "rewards", "start", "discount", "cost", "state_names", "observation_names"):
        np.testing.assert_equal(getattr(loaded.model, name), getattr(solution.model, name))
    for ours, theirs in zip(loaded.model.transitions, solution.model.transitions, strict=True):
        np.testing.assert_array_equal(ours.toarray(), theirs.toarray())


def test_saving_and_loading_changes_nothing(tmp_path):
    model = renamed(named_model(cost=True), actions=["待つ", 'say "hi"\\'])
    stopped = replace(
        as_solution(model, [random_controller(model, 3)]),
        status="time_limit",
        error_bound=math.inf,
        advice="Try more.",
        resumed_from=2,
    )
    for solution in (enumerated_solution(model, 2, TERMINAL), stopped):
        solution.save(tmp_path / "saved")
        loaded = load_solution(tmp_path / "saved")
        assert_same(loaded, solution)
        assert loaded.action_values() == solution.action_values() and loaded.policy_value == solution.policy_value


def test_a_sparse_model_is_stored_sparse(tmp_path):
    walker = Policy(np.zeros((1, 5000)), np.zeros(1, int), np.zeros((1, 3), int))
    as_solution(ring(5000), [walker]).save(tmp_path / "ring")
    assert (tmp_path / "ring").stat().st_size < 1_000_000
    assert load_solution(tmp_path / "ring").policy_value == pytest.approx(3 * 0.95**2)


def test_a_file_of_format_version_1_still_opens():
    """Never write this file again: it stands for what users have saved."""
    solution = load_solution(DATA / "solution-v1.npz")
    model, beliefs = solution.model, sample_beliefs(3, 5)
    assert (model.cost, model.action_names, solution.horizon, solution.status) == (True, ("wait", "pump"), 2, "horizon")
    np.testing.assert_allclose(solution.value(beliefs), -tree_value(model, beliefs, 2, TERMINAL))
    np.testing.assert_array_equal(solution.terminal_values, TERMINAL)
    assert [stage.successors.max() for stage in solution.stages] == [1, 7]
    assert solution.stats.seconds_by["projection"] == 0.125 and solution.history[1].vectors == 3


def test_a_file_of_format_version_1_gets_its_bounds():
    solution = load_solution(DATA / "solution-v1.npz")
    exact = -tree_value(solution.model, solution.model.start[None], 2, TERMINAL)[0]
    assert solution.lower_bound <= exact <= solution.upper_bound < solution.lower_bound + 1e-4
    assert (solution.scope, solution.solved_by, solution.bounds_history) == ("all", "exact", ())


def test_a_sealed_file_with_wrong_contents_is_refused(tmp_path):
    path = tmp_path / "saved"
    enumerated_solution(named_model(), 1).save(path)
    _, header, arrays = read_archive(path, "solution", 2)
    for version, changed, message in [
        (4, arrays, "upgrade"),
        (2, {name: array for name, array in arrays.items() if name != "start"}, "'start' is missing"),
        (2, arrays | {"stages.0.actions": np.array([0, 2])}, "action 2"),
    ]:
        write_archive(path, "solution", version, header, changed)
        with pytest.raises(InputError, match=message):
            load_solution(path)


def test_a_solve_keeps_its_terminal_values_and_every_stage(tmp_path):
    model, beliefs = named_model(cost=True), sample_beliefs(3, 5)
    solution = jaxprune.solve(model, horizon=3, terminal_values=TERMINAL)
    solution.save(tmp_path / "saved")
    assert_same(load_solution(tmp_path / "saved"), solution)
    for steps in (1, 2, 3):
        least = np.min(list(solution.action_values(beliefs, steps_to_go=steps).values()), axis=0)
        np.testing.assert_allclose(least, -tree_value(model, beliefs, steps, TERMINAL), atol=1e-9)
    run = jaxprune.simulate(model, solution, episodes=20_000, graph=True)
    assert abs(run.mean - solution.value()) < 4 * run.standard_error < 0.3
