"""The two bounds of every solution, in both scopes and however the solve ended."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from command_support import run
from support import random_model, sample_beliefs, tree_value

import jaxprune
from jaxprune import InputError, JaxpruneWarning, models
from jaxprune.policy.faces import FacePolicy
from jaxprune.runtime.limits import Limits
from jaxprune.solvers.turns import TimeShare


@cache
def solved(cost):
    return jaxprune.solve(random_model(5, discount=0.7, cost=cost), tolerance=1e-8)


def stop_at_poll(monkeypatch, poll):
    """The time limit falls at that look at the limits, wherever in the work that is."""
    polls = iter(range(10**9))
    monkeypatch.setattr(Limits, "check", lambda limits: limits.stop("time_limit") if next(polls) >= poll else None)


@pytest.mark.parametrize("cost", [False, True])
@pytest.mark.parametrize("options", [{}, {"accelerate": False}, {"terminal_values": [40, 0, 9]}, {"scope": "start"}])
@pytest.mark.parametrize("poll", [0, 3, 11, 40, 150])
def test_bounds_enclose_the_optimum_at_every_stop(cost, options, poll, monkeypatch):
    optimum, beliefs = solved(cost), sample_beliefs(3, 5)
    stop_at_poll(monkeypatch, poll)
    solution = jaxprune.solve(optimum.model, **options)
    for _, lower, upper in solution.bounds_history:
        assert lower - 1e-8 <= optimum.value() <= upper + 1e-8 and upper - lower < 60
    assert solution.bounds_history[-1][1:] == (solution.lower_bound, solution.upper_bound)
    earned = solution.upper_bound if cost else solution.lower_bound
    assert optimum.model.sign * (solution.policy_value - earned) >= -1e-5
    assert not solution.about_start or solution.value() == pytest.approx(earned, abs=1e-9)
    assert np.abs(solution.value(beliefs) - optimum.value(beliefs)).max() <= solution.error_bound + 1e-8


@pytest.mark.parametrize("cost", [False, True])
@pytest.mark.parametrize("scope", ["all", "start"])
@pytest.mark.parametrize("poll", [0, 25, 10**6])
def test_with_a_horizon_they_enclose_the_value_of_the_steps_done(cost, scope, poll, monkeypatch):
    model = random_model(3, cost=cost)
    stop_at_poll(monkeypatch, poll)
    solution = jaxprune.solve(model, horizon=5, epsilon=0.3, scope=scope)
    exact = model.sign * tree_value(model, model.start[None], solution.iterations)[0]
    assert solution.lower_bound <= exact <= solution.upper_bound
    assert solution.value() == pytest.approx(solution.upper_bound if cost else solution.lower_bound, abs=1e-9)


@pytest.mark.parametrize("cost", [False, True])
def test_a_saved_search_is_proven_again_without_a_backup(cost, tmp_path, monkeypatch):
    model = solved(cost).model
    solution = jaxprune.solve(model, scope="start", tolerance=0.01)
    assert solution.status == "converged" and solution.upper_bound - solution.lower_bound <= 0.01
    assert solution.lower_bound - 1e-9 <= solution.policy_value <= solution.upper_bound + 1e-9
    solution.save(tmp_path / "saved")
    monkeypatch.setattr("jaxprune.solvers.verification.backup", pytest.fail)
    audit = jaxprune.verify(model, jaxprune.load_solution(tmp_path / "saved"))
    assert audit.confirmed
    assert (audit.lower_bound, audit.upper_bound) == pytest.approx((solution.lower_bound, solution.upper_bound))


def test_false_claims_are_not_confirmed(tmp_path):
    optimum = solved(False)
    model, solution = optimum.model, jaxprune.solve(optimum.model, scope="start", tolerance=0.01)
    policy = solution.policy
    raised = FacePolicy(3, policy.faces, [block + 1 for block in policy.blocks], policy.actions, policy.successors, -99)
    jaxprune.write_model(model, tmp_path / "m.POMDP")
    for forged in (
        replace(solution, stages=(raised,), lower_bound=solution.lower_bound + 1),
        replace(solution, upper_bound=solution.lower_bound - 0.1),
    ):
        forged.save(tmp_path / "saved")
        result = run("verify", tmp_path / "m.POMDP", tmp_path / "saved", "--json").json(status=1)
        assert not result["confirmed"] and result["lower_bound"] - 1e-8 <= optimum.value() <= result["upper_bound"]


def test_an_audit_by_backup_gives_bounds_too():
    optimum = solved(True)
    audit = jaxprune.verify(optimum.model, optimum.vectors[::2] + 0.25)
    assert audit.lower_bound - 1e-8 <= optimum.value() <= audit.upper_bound + 1e-8
    assert audit.upper_bound - audit.lower_bound <= audit.above + audit.below + 1e-12


def test_a_search_resumes_with_the_bounds_that_it_had(tmp_path):
    model, path = solved(False).model, tmp_path / "run"
    first = jaxprune.solve(model, scope="start", tolerance=0.1, checkpoint=path)
    again = jaxprune.solve(model, scope="start", time_limit=0, checkpoint=path)
    assert again.resumed_from == first.iterations > 0
    assert (again.lower_bound, again.upper_bound) == pytest.approx((first.lower_bound, first.upper_bound))
    assert jaxprune.solve(model, scope="start", tolerance=1e-3, checkpoint=path).status == "converged"
    elsewhere = jaxprune.POMDP(model.transitions, model.observations, model.rewards, model.discount, [1, 0, 0])
    for other, scope, words in [(model, "all", "scope start, not all"), (elsewhere, "start", "another start belief")]:
        with pytest.raises(InputError, match=words):
            jaxprune.solve(other, scope=scope, checkpoint=path)


def test_faces_resume_and_are_saved_short(tmp_path):
    model = models.rock_sample(3, 2)
    jaxprune.solve(model, horizon=2, scope="start", checkpoint=tmp_path / "run")
    resumed = jaxprune.solve(model, horizon=4, scope="start", checkpoint=tmp_path / "run")
    resumed.save(tmp_path / "saved")
    loaded = jaxprune.load_solution(tmp_path / "saved")
    assert (loaded.resumed_from, loaded.solved_by) == (2, "faces")
    assert loaded.value() == pytest.approx(tree_value(model, model.start[None], 4)[0], abs=1e-9)
    assert loaded.upper_bound - loaded.lower_bound < 1e-6
    assert "vectors" not in vars(loaded.policy) and "vectors" not in vars(resumed.policy)
    np.testing.assert_array_equal(loaded.vectors, resumed.vectors)


def test_short_vectors_answer_as_the_full_ones_do():
    rng = np.random.default_rng(0)
    faces, floor = [np.array([0, 1]), np.array([3]), np.array([1, 2, 4])], np.array([-3, -1e12, -4, -5, -np.inf])
    blocks = [rng.normal(size=shape) for shape in [(3, 2), (0, 1), (4, 3)]]
    policy = FacePolicy(5, faces, blocks, np.zeros(7, int), None, floor)
    beliefs = rng.random((200, 5)) * (rng.random((200, 5)) < 0.4)
    expected = np.array([[row[belief > 0] @ belief[belief > 0] for row in policy.vectors] for belief in beliefs])
    np.testing.assert_allclose(policy.best(beliefs)[1], expected.max(1), rtol=1e-12)
    np.testing.assert_array_equal(policy.columns(np.array([1, 4])), policy.vectors[:, [1, 4]])


def test_options_that_a_search_cannot_use_are_named():
    with pytest.warns(JaxpruneWarning, match="no use for epsilon"):
        jaxprune.solve(solved(False).model, scope="start", epsilon=0.1, tolerance=1.0)
    with pytest.warns(JaxpruneWarning, match="no use for the Witness algorithm"):
        jaxprune.solve(solved(False).model, scope="start", algorithm="witness", tolerance=1.0)
    with pytest.raises(InputError, match="scope must be one of all, start"):
        jaxprune.solve(solved(False).model, scope="initial")


@pytest.mark.parametrize("name", ["tiger.95", "cheese.95", "4x4.95", "paint.95", "parr95.95", "loadunload", "term3"])
def test_public_models_stopped_at_many_moments(name, shared, monkeypatch):
    model = jaxprune.read_model(shared / "models" / f"{name}.POMDP")
    optimum = jaxprune.solve(model)
    # The search takes a round at every look at the limits inside a backup.
    monkeypatch.setattr(TimeShare, "is_due", lambda _, run, now: bool(run.history))
    monkeypatch.setattr(TimeShare, "pay", lambda *_: False)
    for poll in (1, 10, 30, 100, 300):
        for options in ({}, {"scope": "start"}, {"accelerate": False}):
            stop_at_poll(monkeypatch, poll)
            solution = jaxprune.solve(model, **options)
            assert solution.lower_bound <= optimum.upper_bound and optimum.lower_bound <= solution.upper_bound
