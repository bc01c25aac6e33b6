from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from command_support import run
from forbidding import forbidding_model, tree_values
from support import random_model, tree_value, true_distance

import jaxprune
from jaxprune import InputError, Policy, models
from jaxprune.errors import Stopped
from jaxprune.solvers import verification


@pytest.fixture(scope="module", params=["tiger", "costs"])
def optimum(request):
    model = models.tiger() if request.param == "tiger" else random_model(5, discount=0.7, cost=True)
    return jaxprune.solve(model, tolerance=1e-7)


def test_is_near_zero_on_a_converged_solution(optimum):
    assert jaxprune.verify(optimum.model, optimum).error_bound < 1e-6


@pytest.mark.parametrize("epsilon", [0.0, 0.3])
def test_bounds_a_thinned_solution(optimum, epsilon):
    thinned = optimum.vectors[::3]
    audit = jaxprune.verify(optimum.model, thinned, epsilon=epsilon)
    assert 1e-4 < true_distance(thinned, optimum.vectors) <= audit.error_bound
    if epsilon == 0:
        change = tree_value(optimum.model, audit.belief[None], 1, thinned)[0] - (thinned @ audit.belief).max()
        assert abs(change) == pytest.approx(audit.residual, rel=1e-3)


@pytest.mark.parametrize("shift", [0.5, -0.5])
def test_knows_raised_from_lowered(optimum, shift):
    audit = jaxprune.verify(optimum.model, optimum.vectors + optimum.model.sign * shift)
    wrong_side, other_side = (audit.above, audit.below) if shift > 0 else (audit.below, audit.above)
    assert wrong_side == audit.error_bound == pytest.approx(0.5, rel=1e-3)
    assert wrong_side >= 0.5 - 1e-7
    assert other_side < 1e-6


def test_reports_what_a_backup_lost():
    model = random_model(2, discount=1.0)
    earlier, later = (stage.vectors for stage in jaxprune.solve(model, horizon=4).stages[-2:])
    assert jaxprune.verify(model, later, previous=earlier).lost < 1e-9
    audit = jaxprune.verify(model, later[1:], previous=earlier)
    assert audit.lost == pytest.approx(true_distance(later, later[1:]), rel=1e-3)
    assert (later @ audit.lost_belief).argmax() == 0
    assert audit.error_bound == np.inf


def test_a_policy_of_another_model_is_refused():
    with pytest.raises(InputError, match="3 states"):
        jaxprune.verify(random_model(0), np.zeros((4, 2)))


TERMINAL = np.array([[3.0, -1, 0], [0, 1, 2]])


@pytest.mark.parametrize("scope", ["all", "start"])
@pytest.mark.parametrize("epsilon", [0.0, 0.4])
@pytest.mark.parametrize("kind", ["rewards", "costs", "changing", "penalty", "forbidden"])
def test_a_horizon_is_audited_from_its_own_stages(kind, epsilon, scope):
    steps = {
        "rewards": [random_model(1, discount=1.0)] * 4,
        "costs": [random_model(2, cost=True)] * 4,
        "changing": [random_model(3), random_model(4, discount=0.5), random_model(3)],
        "penalty": [forbidding_model(3, 1e13, states=3, safe_action=False)] * 3,
        "forbidden": [forbidding_model(1, np.inf, states=3)] * 3,
    }[kind]
    solution = jaxprune.solve(steps, scope=scope, epsilon=epsilon, terminal_values=TERMINAL)
    audit, optimum = jaxprune.verify(steps[0], solution), tree_values(steps, steps[0].start[None], TERMINAL)[0]
    assert audit.confirmed and audit.horizon_lower_bound <= steps[0].sign * optimum <= audit.horizon_upper_bound
    assert (audit.horizon_lower_bound, audit.horizon_upper_bound) == pytest.approx(
        (solution.lower_bound, solution.upper_bound), abs=1e-8 + 4 * epsilon
    )


def test_the_bounds_of_a_horizon_hold_whatever_its_stages_are():
    model = random_model(1)
    solution, optimum = jaxprune.solve(model, horizon=4), tree_value(model, model.start[None], 4)[0]
    *earlier, last = solution.stages
    worse = np.arange(len(last.actions)) != (last.vectors @ model.start).argmax()
    for forged in [
        Policy(last.vectors + 1, last.actions, last.successors),
        Policy(last.vectors[worse], last.actions[worse], last.successors[worse]),
        Policy(last.vectors, (last.actions + 1) % model.num_actions, last.successors),
        Policy(last.vectors, last.actions, last.successors + 1000),
    ]:
        audit = jaxprune.verify(model, replace(solution, stages=(*earlier, forged)))
        assert audit.confirmed is False and audit.horizon_lower_bound <= optimum <= audit.horizon_upper_bound


@pytest.mark.parametrize(
    ("options", "changes", "claim", "verdict"),
    [
        ({}, {"lower_bound": 100.0, "upper_bound": 101.0}, "lower_bound", "contradicted"),
        ({}, {"lower_bound": 1.0, "upper_bound": 2.0}, "upper_bound", "contradicted"),
        ({"horizon": 5}, {"lower_bound": 100.0, "upper_bound": 101.0}, "lower_bound", "contradicted"),
        ({"tolerance": 20.0, "accelerate": False}, {"error_bound": 0.0}, "error_bound", "contradicted"),
        ({"scope": "start", "tolerance": 0.1}, {"error_bound": 0.0}, "error_bound", "not proven"),
        ({"horizon": 5, "algorithm": "search"}, {"error_bound": 0.0}, "error_bound", "not proven"),
        ({"tolerance": 20.0, "accelerate": False}, {"error_bound": 3.0}, "error_bound", "not checked"),
    ],
)
def test_a_changed_claim_fails_or_is_named_as_not_checked(tmp_path, options, changes, claim, verdict):
    solution, line = jaxprune.solve(models.tiger(), **options), ["verify", tmp_path / "m.POMDP", tmp_path / "saved"]
    jaxprune.write_model(solution.model, line[1])
    solution.save(line[2])
    assert run(*line, "--json").json()["confirmed"]
    replace(solution, **changes).save(line[2])
    result = run(*line, "--json").json(status=int(verdict != "not checked"))
    assert result["claims"][claim] == verdict and not result["confirmed"] and verdict in run(*line).out


@pytest.mark.parametrize(("name", "value"), [("audit-penalty", 1093.0001976), ("audit-penalty-small", -1.3300786)])
def test_an_honest_search_with_a_penalty_is_confirmed(name, value):
    model = jaxprune.read_model(Path(__file__).parents[1] / "data" / "cases" / f"{name}.POMDP")
    audit = jaxprune.verify(model, jaxprune.solve(model, scope="start"))
    assert audit.confirmed and audit.lower_bound == pytest.approx(value, abs=1e-6)


def test_a_large_solution_on_faces_has_its_bounds_without_a_horizon():
    states = 70  # a ring, on which every state is a face
    moves = [np.roll(np.eye(states), step, 1) for step in (1, 2)]
    model = jaxprune.POMDP(moves, np.ones((states, 1)), np.sin(np.arange(2 * states)).reshape(2, -1), 0.5, "0")
    solution = jaxprune.solve(model, horizon=2, scope="start")
    audit, plain = jaxprune.verify(model, solution), jaxprune.verify(model, solution.vectors)
    assert solution.vectors.size > 4096 and audit.confirmed
    for name in ("error_bound", "above", "below", "residual", "lower_bound", "upper_bound"):
        assert np.isfinite(getattr(audit, name)) and getattr(audit, name) == pytest.approx(getattr(plain, name))


@pytest.mark.parametrize(("scope", "first", "second"), [("all", "backup", "stages"), ("start", "stages", "backup")])
def test_a_limit_in_the_second_audit_of_a_horizon_keeps_the_first(monkeypatch, scope, first, second):
    def stop(*_):
        raise Stopped("time_limit")

    solution = jaxprune.solve(model := random_model(1), horizon=3, scope=scope)
    monkeypatch.setattr(verification, f"_by_{second}", stop)
    with pytest.warns(jaxprune.JaxpruneWarning, match="time limit.*not checked"):
        audit = jaxprune.verify(model, solution)
    assert (audit.confirmed, np.isfinite(audit.error_bound)) == (first == "stages", first == "backup")
    monkeypatch.setattr(verification, f"_by_{first}", stop)
    with pytest.raises(Stopped):
        jaxprune.verify(model, solution)


@pytest.mark.parametrize("options", [{"horizon": 3}, {"tolerance": 0.1}, {"scope": "start", "tolerance": 0.1}])
def test_the_vectors_of_a_solution_can_be_audited_in_a_neighbouring_model(options):
    solution = jaxprune.solve(model := random_model(1, discount=0.6), **options)
    blind = jaxprune.POMDP(model.transitions, np.ones((3, 1)), model.rewards, 0.6)
    elsewhere = jaxprune.POMDP(model.transitions, model.likelihoods, model.rewards, 0.6, [1, 0, 0])
    for other in (blind, elsewhere, model.with_discount(0.3)):
        audit = jaxprune.verify(other, solution, previous=np.zeros(3))
        assert audit.error_bound == pytest.approx(jaxprune.verify(other, solution.vectors).error_bound)
        assert not audit.confirmed and set(audit.claims.values()) <= {"confirmed", "not checked"}


@pytest.mark.parametrize("options", [{}, {"scope": "start"}, {"algorithm": "search"}])
def test_a_solution_cannot_pass_for_one_of_other_steps(options):
    solution = jaxprune.solve([model := random_model(1), random_model(2), model], **options)
    for changes in [
        {"horizon": 50, "iterations": 50},
        {"horizon": 50},
        {"horizon": None},
        {"iterations": 2},
        {"stage_models": solution.stage_models[:2]},
    ]:
        with pytest.raises(InputError, match="3 stages for"):
            jaxprune.verify(model, replace(solution, **changes))
