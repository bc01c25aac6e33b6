"""Every form of policy, against a recursion over histories or a linear solve."""

import json

import numpy as np
import pytest
from command_support import run
from forbidding import sparse_rows
from policies import (
    as_solution,
    linear_solve,
    random_controller,
    renamed,
    ring,
    stochastic_controller,
    stochastic_values,
)
from support import random_model

import jaxprune
from jaxprune import InputError, JaxpruneWarning, Policy, evaluate, simulate
from jaxprune.policy.evaluation import evaluate as entry
from jaxprune.policy.evaluation import graphs, tables

TABLE = np.random.default_rng(9).random((3, 3))
GUIDELINE = {"calm": ("a", {"high": "alert"}), "alert": ("b", {"high": "act", "low": "calm"}), "act": (2, {0: "calm"})}
ACTIONS, LINKS = np.array([0, 1, 2]), np.array([[0, 1], [0, 2], [0, 2]])


def named_model(seed, **options):
    return renamed(random_model(seed, **options), ["x", "y", "z"], ["a", "b", "c"], ["low", "high"])


def with_rewards(model, table):
    return jaxprune.POMDP(model.transitions, model.likelihoods, table, model.discount, model.start)


def by_histories(models, choose, table=None, mass=None, history=()):
    """The total of `table`, or of the rewards, if `choose(belief, observations so far)` acts."""
    if not models:
        return 0.0
    model, mass = models[0], models[0].start if mass is None else mass
    action = choose(mass / mass.sum(), history)
    after = (mass @ model.transitions[action].toarray())[:, None] * model.observations[action]
    later = (
        by_histories(models[1:], choose, table, each, (*history, z)) for z, each in enumerate(after.T) if each.any()
    )
    return mass @ (model.rewards if table is None else table)[action] + model.discount * sum(later)


def along(actions, links):
    def choose(_, history):
        node = 0
        for observation in history:
            node = links[node, observation]
        return actions[node]

    return choose


def threshold(belief, step):
    return "c" if belief[0] > 0.3 + 0.01 * step else step % 2


def assert_exact(result, value, outcome):
    assert result.status == "converged"
    assert (result.lower_bound, result.value, result.upper_bound) == pytest.approx((value,) * 3, rel=1e-10)
    assert result.outcomes == {"t": pytest.approx(outcome, rel=1e-10)}


@pytest.mark.parametrize("cost", [False, True])
@pytest.mark.parametrize("changing", [False, True])
@pytest.mark.parametrize("form", ["schedule", "guideline", "function", "vectors", "solution", "stages"])
def test_a_horizon_equals_the_recursion(form, changing, cost):
    models = [named_model(step * changing, cost=cost, discount=1 - 0.1 * cost) for step in range(5)]
    given, vectors = models if changing else models[0], random_controller(named_model(0), 6)
    solution = jaxprune.solve(given, horizon=5)
    policy, choose = {
        "schedule": (["b", 2, "a", "c", 1], lambda _, history: [1, 2, 0, 2, 1][len(history)]),
        "guideline": (GUIDELINE, along(ACTIONS, LINKS)),
        "function": (threshold, lambda belief, history: models[0].action_index(threshold(belief, len(history)))),
        "vectors": (
            Policy(vectors.vectors, vectors.actions),
            lambda b, _: vectors.actions[(vectors.vectors @ b).argmax()],
        ),
        "solution": (solution, lambda belief, history: solution.action(belief, steps_to_go=5 - len(history))),
        "stages": (
            list(solution.stages),
            lambda belief, history: solution.action(belief, steps_to_go=5 - len(history)),
        ),
    }[form]
    value = by_histories(models, choose)
    assert_exact(evaluate(given, policy, horizon=5, outcomes={"t": TABLE}), value, by_histories(models, choose, TABLE))
    assert evaluate(given, policy, horizon=2).value == pytest.approx(by_histories(models[:2], choose), rel=1e-10)
    simulated = simulate(given, policy, steps=5, episodes=600)
    assert abs(simulated.mean - value) < 4 * simulated.standard_error
    agent, history = jaxprune.Agent(given, policy), ()
    for observation in (1, 1, 0, 1):
        assert agent.act() == choose(agent.belief, history)
        agent.observe(observation)
        history += (observation,)


@pytest.mark.parametrize("cost", [False, True])
def test_an_endless_graph_equals_a_linear_solve(cost):
    model = named_model(3, cost=cost)
    other, policy, controller = with_rewards(model, TABLE), random_controller(model, 7), stochastic_controller(model, 4)
    for form, actions, links, first in [
        (GUIDELINE, ACTIONS, LINKS, 0),
        (policy, policy.actions, policy.successors, (policy.vectors @ model.start).argmax()),
        (as_solution(model, [policy]), policy.actions, policy.successors, (policy.vectors @ model.start).argmax()),
    ]:
        value, outcome = (linear_solve(each, actions, links)[first] @ model.start for each in (model, other))
        assert_exact(evaluate(model, form, outcomes={"t": TABLE}), model.sign * value, outcome)
    spent = stochastic_values(other, controller.action_probabilities, controller.successor_probabilities)
    for horizon in (None, 10**6):
        result = evaluate(model, controller, horizon=horizon, outcomes={"t": TABLE})
        assert_exact(result, controller.value, spent[controller.start] @ model.start)


def test_a_graph_too_large_to_explore_is_enclosed_or_solved_whole(monkeypatch):
    model = random_model(3, 9, observations=3)
    policy = random_controller(model, 150)
    value = (policy.vectors @ model.start).max()
    monkeypatch.setattr(graphs, "_FIRST_CELLS", 1500)
    assert evaluate(model, policy).value == pytest.approx(value, rel=1e-10)
    for horizon in (None, 300):
        stopped = evaluate(model, policy, horizon=horizon, time_limit=0)
        assert stopped.status == "time_limit" and stopped.lower_bound < value < stopped.upper_bound < 50
    monkeypatch.setattr(graphs, "_MOST_CELLS", 1500)
    with pytest.warns(JaxpruneWarning, match="did not close"):
        part = evaluate(model, policy)
    assert stopped.lower_bound < part.lower_bound < value < part.upper_bound < stopped.upper_bound


def test_an_endless_function_is_enclosed_within_the_tolerance():
    tiger = jaxprune.models.tiger()
    solution = jaxprune.solve(tiger)
    result = evaluate(
        tiger, lambda belief, _: solution.action(belief), tolerance=1e-3, outcomes={"steps": np.ones((3, 2))}
    )
    assert result.lower_bound <= solution.policy_value <= result.upper_bound <= result.lower_bound + 1e-3
    assert result.value == pytest.approx((result.lower_bound + result.upper_bound) / 2)
    assert result.outcomes["steps"] == pytest.approx(20, abs=1e-3)


@pytest.mark.parametrize("beliefs", [1, 100, 3000])
def test_a_tree_that_outgrows_the_work_still_encloses_the_value(beliefs, monkeypatch):
    monkeypatch.setattr(entry, "_MOST_BELIEFS", beliefs)
    model = random_model(2, observations=4)
    with pytest.warns(JaxpruneWarning, match="did not close"):
        result = evaluate(model, lambda _, step: step % 3)
    value = linear_solve(model, ACTIONS, np.repeat([[1], [2], [0]], 4, axis=1))[0] @ model.start
    assert result.status == "epsilon_limit" and result.lower_bound < value < result.upper_bound


def test_a_goal_has_its_probability_and_an_endless_cost_is_infinite():
    model = named_model(4).reaching("x", avoid="y")
    live = np.arange(3) * model.num_states + 2
    step = np.zeros((3, 3))
    for node, observation in np.ndindex(3, 2):
        step[node, LINKS[node, observation]] += model.transitions[node, 2, 2] * model.observations[node, 2, observation]
    chance = np.linalg.solve(np.eye(len(live)) - step, np.asarray(model.transitions)[:, 2, 0])[0]
    start = named_model(4).start
    value, result = start[0] + start[2] * chance, evaluate(model, GUIDELINE)
    assert result.lower_bound - 1e-15 <= value <= result.upper_bound + 1e-15 < result.lower_bound + 1e-12
    simulated = simulate(model, GUIDELINE, episodes=2000, trajectories=True)
    assert abs(simulated.mean - value) < 4 * simulated.standard_error and not simulated.unfinished
    assert simulated.trajectories.actions.shape == (2000, simulated.steps) and simulated.steps < 500
    np.testing.assert_allclose(simulated.trajectories.rewards.sum(1), simulated.returns)
    assert (simulated.trajectories.states[:, -1] != 2).all()
    function, same = evaluate(model, lambda *_: "b", tolerance=1e-3), evaluate(model, {"only": ("b", {})})
    assert function.lower_bound <= same.value <= function.upper_bound <= function.lower_bound + 1e-3
    assert evaluate(model, GUIDELINE, outcomes={"steps": np.ones((3, model.num_states))}).outcomes["steps"] == np.inf


@pytest.mark.parametrize("policy", [GUIDELINE, threshold], ids=["guideline", "function"])
def test_a_total_without_a_limit_is_not_called_converged(policy):
    with pytest.warns(JaxpruneWarning, match="from -inf to inf. Give a horizon"):
        result = evaluate(named_model(0, discount=1.0), policy)
    assert result.status == "epsilon_limit" and np.isnan(result.value)


def test_episodes_that_never_end_are_counted():
    model = ring(4, 1.0).reaching(0)
    assert evaluate(model, {"idle": ("stay", {})}).upper_bound == 0
    run = simulate(model, {"idle": ("stay", {})}, episodes=5, steps=30)
    assert (run.mean, run.unfinished, run.steps) == (0, 5, 30)
    assert simulate(model, {"go": ("walk", {})}).steps == 2


def test_outcomes_take_every_form_of_rewards_and_may_change_by_step():
    model, rng = named_model(1), np.random.default_rng(0)
    full = rng.random((3, 3, 3, 2))
    mean = np.einsum("ast,atz,astz->as", np.asarray(model.transitions), model.observations, full)
    outcomes = {
        "full": full,
        "mean": mean,
        "dict": {"c": 1, "a": {"y": 2}, "b": 0},
        "rows": [[0, 2, 0], [0] * 3, [1] * 3],
    }
    found = evaluate(model, GUIDELINE, outcomes=outcomes).outcomes
    assert found["full"] == pytest.approx(found["mean"]) and found["dict"] == found["rows"] > 0
    by_step = evaluate([model] * 2, [0, 1], outcomes={"t": [0 * TABLE, TABLE]}).outcomes["t"]
    assert by_step == pytest.approx(0.9 * model.start @ model.transitions[0].toarray() @ TABLE[1])
    assert evaluate([model] * 2, [0, 1], outcomes={"t": np.array([0 * TABLE, TABLE])}).outcomes["t"] == by_step
    with pytest.raises(InputError, match="'t' has tables for 4 steps, but there are 2"):
        evaluate([model] * 2, [0, 1], outcomes={"t": [outcomes["dict"]] * 4})


def test_the_same_names_in_another_order_draw_a_warning():
    solution = jaxprune.solve(renamed(random_model(0), actions=["a", "b", "c"]), horizon=2)
    with pytest.warns(JaxpruneWarning, match="action 1 is 'b' in the policy's model and 'c' in this one"):
        evaluate(renamed(random_model(0), actions=["a", "c", "b"]), solution)


def test_terminal_values_count_at_the_horizon():
    model = random_model(2)
    solution = jaxprune.solve(model, horizon=3, terminal_values=np.random.default_rng(0).normal(size=(4, 3)))
    assert evaluate(model, solution).value == pytest.approx(solution.value(), rel=1e-12)
    plain, model.terminal_rewards = evaluate(model, [1]).value, np.array([5.0, 0, -2])
    expected = plain + 0.9 * model.start @ model.transitions[1].toarray() @ model.terminal_rewards
    for policy in ([1], lambda *_: 1, {"n": (1, {})}):
        assert evaluate(model, policy, horizon=1).value == pytest.approx(expected)


def test_each_visible_start_has_its_own_belief():
    rng = np.random.default_rng(0)
    model = jaxprune.POMDP(sparse_rows(rng, (2, 4, 4), 0.6), None, rng.normal(size=(2, 4)), 0.8)
    solution = jaxprune.solve(model, horizon=4)
    result = evaluate(model, lambda belief, step: solution.action(belief, steps_to_go=4 - step), horizon=4)
    assert result.value == pytest.approx(solution.value()) == evaluate(model, solution).value


@pytest.mark.parametrize("horizon", [None, 3])
def test_a_forbidden_action_is_named_unless_it_comes_after_all_that_counts(horizon):
    base, allowed = named_model(0), [[True] * 3, [True, False, True], [True] * 3]
    names = {"state_names": base.state_names, "action_names": base.action_names, "observation_names": ["low", "high"]}
    model = jaxprune.POMDP(base.transitions, base.observations, base.rewards, 0.9, allowed=allowed, **names)
    with pytest.warns(JaxpruneWarning, match="action 'b', which is forbidden in state 'y'"):
        assert evaluate(model, GUIDELINE, horizon=horizon).value == -np.inf
    for ask in (lambda rule: evaluate(model, rule, horizon=horizon), lambda rule: simulate(model, rule, steps=horizon)):
        with pytest.raises(
            InputError, match="at step 1 the function takes action 'b', which is forbidden in state 'y'"
        ):
            ask(lambda _, step: "b" if step else "a")
    myopic, first = model.with_discount(0), model.rewards[0].mean()
    assert evaluate(myopic, GUIDELINE, horizon=horizon).value == pytest.approx(first)
    assert as_solution(myopic, [Policy(np.zeros((3, 3)), ACTIONS, LINKS)]).policy_value == pytest.approx(first)
    assert np.isfinite(simulate(myopic, GUIDELINE, steps=3).mean)


@pytest.mark.parametrize(
    ("policy", "options", "message"),
    [
        (["a", "d"], {}, "step 1 of the schedule.*unknown action 'd'"),
        (["a"], {"horizon": 2}, "ends after 1 step"),
        ({"n": ("a", {"high": "m"})}, {}, "node 'n' of the guideline: unknown node 'm'"),
        ({"n": ("a", {"hihg": "n"})}, {}, "node 'n' of the guideline: unknown observation 'hihg'; did you mean 'high'"),
        ({"n": ("a", {"high": "n", 1: "n"})}, {}, "two links for observation 'high'"),
        ({"n": "a"}, {}, "node 'n' of the guideline must be a pair"),
        ({}, {}, "no nodes"),
        (lambda *_: None, {}, "answer at step 0: the action must be a name or an index"),
        (lambda belief: 0, {}, r"called as rule\(belief, step\), but this one takes \(belief\)"),
        (3, {}, "but is a int"),
        (["a"], {"outcomes": {"t": np.ones((2, 3))}}, r"outcome 't' must have the axes \[action, state\].*\(2, 3\)"),
        (["a"], {"outcomes": {"t": np.full((3, 3), np.nan)}}, "outcome 't' must be finite, but holds nan at action 0"),
        (["a"], {"outcomes": {"t": np.where(np.eye(3), -np.inf, 0)}}, "outcome 't' must be finite"),
        (["a"], {"outcomes": TABLE}, "must be a dict"),
        (["a"], {"tolerance": 0}, "above zero"),
    ],
)
def test_bad_input_is_refused_with_its_place(policy, options, message):
    with pytest.raises(InputError, match=message):
        evaluate(named_model(0), policy, **options)


def test_a_time_limit_thins_the_episodes_and_progress_is_reported(monkeypatch):
    model, clock, seen = named_model(0), [0.0], []
    monkeypatch.setattr("time.monotonic", lambda: clock[0])

    def slow(belief, step):
        clock[0] += 0.01
        return threshold(belief, step)

    run = simulate(model, slow, episodes=100, steps=40, time_limit=12, progress=seen.append, trajectories=True)
    assert run.status == "time_limit" and run.steps == 40 and 5 < run.episodes < 30 and clock[0] <= 12
    np.testing.assert_allclose(run.trajectories.rewards @ 0.9 ** np.arange(40), run.returns)
    assert len(seen) > 5 and [each.fraction for each in seen] == sorted(each.fraction for each in seen)
    with pytest.warns(JaxpruneWarning, match="had not ended after 1 step.*longer time limit"):
        assert simulate(model, GUIDELINE, time_limit=0).steps == 1
    assert simulate(model, GUIDELINE, time_limit=1e6, progress=True).mean == simulate(model, GUIDELINE).mean


def test_the_command_reads_guidelines_schedules_and_tables(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    jaxprune.write_model(model := named_model(5), "m.POMDP")
    (tmp_path / "rule.json").write_text(json.dumps(GUIDELINE), encoding="utf-16")
    (tmp_path / "plan.json").write_text('["b", 0]')
    (tmp_path / "bare.csv").write_text("0,2,0\n0,0,0\n1,1,3\n")
    (tmp_path / "named.csv").write_text("action,z,x,y\nc,3,1,1\na,0,0,2\nb,0,0,0\n")
    (tmp_path / "turned.csv").write_text("state,c,a,b\nz,3,0,0\nx,1,0,0\ny,1,2,0\n")
    expected = evaluate(model, GUIDELINE, outcomes={"t": [[0, 2, 0], [0, 0, 0], [1, 1, 3]]})
    flags = [f"--outcome={name}={name}.csv" for name in ("bare", "named", "turned")]
    found = run("evaluate", "m.POMDP", "rule.json", *flags, "--json").json()
    assert found["value"] == pytest.approx(expected.value)
    assert list(found["outcomes"].values()) == pytest.approx([expected.outcomes["t"]] * 3)
    assert f"beginning in node {next(iter(GUIDELINE))!r}" in run("evaluate", "m.POMDP", "rule.json").out
    assert f"{evaluate(model, [1, 0]).value:.8g}" in run("evaluate", "m.POMDP", "plan.json").out
    assert run("simulate", "m.POMDP", "plan.json", "--json").json()["steps"] == 2
    solved = run("solve", "m.POMDP", "--horizon", 3, "-o", "p", "--json").json()
    assert run("evaluate", "m.POMDP", "p.alpha", "--json").json()["value"] == pytest.approx(solved["value"])
    for text, words in [('{"n": ["a", {}],\n "n": 1}', ["twice"]), ('{\n"n"}', ["line 2"]), ('["d"]', ["action 'd'"])]:
        (tmp_path / "bad.json").write_text(text)
        run("evaluate", "m.POMDP", "bad.json").assert_refused("bad.json", *words)
    (tmp_path / "short.csv").write_text("0,2,0\n")
    run("evaluate", "m.POMDP", "plan.json", "--outcome", "t=short.csv").assert_refused("short.csv", "shape (1, 3)")


@pytest.mark.filterwarnings("ignore::jaxprune.JaxpruneWarning")
@pytest.mark.parametrize("seed", range(12))
def test_the_bounds_of_a_function_enclose_the_same_policy_as_a_graph(seed, monkeypatch):
    """With rows that miss 1, rewards of one sign or both, states that end a run, and terminal rewards."""
    rng, discount, horizon = np.random.default_rng(seed), [1.0, 0.9][seed % 2], [None, 7, None][seed % 3]
    moves, rewards = sparse_rows(rng, (2, 5, 5), 0.5), rng.normal(size=(2, 5)) * (rng.random((2, 5)) < 0.7)
    moves[:, 4], rewards[:, 4] = np.eye(5)[4], 0
    rewards = abs(rewards) if rng.random() < 0.5 else rewards
    moves *= 1 + 4e-6 * rng.uniform(-1, 1, (2, 5, 1))
    model = jaxprune.POMDP(moves, sparse_rows(rng, (2, 5, 3), 0.6), rewards, discount, cost=bool(rng.integers(2)))
    model.terminal_rewards, outcomes = rng.normal(size=5), {"t": rng.random((2, 5)) * (np.arange(5) < 4)}
    turns = {node: (node, dict.fromkeys(range(3), 1 - node)) for node in (0, 1)}
    exact = evaluate(model, turns, horizon=horizon, outcomes=outcomes)
    for beliefs, cells in [(1, 0), (60, 1e5), (300, 0)]:
        monkeypatch.setattr(entry, "_MOST_BELIEFS", beliefs)
        monkeypatch.setattr(tables, "_SWEPT_CELLS", cells)
        found = evaluate(model, lambda _, step: step % 2, horizon=horizon, outcomes=outcomes, tolerance=1e-3)
        assert found.lower_bound <= exact.upper_bound + 1e-9 and exact.lower_bound <= found.upper_bound + 1e-9
        assert found.outcome_bounds["t"][0] - 1e-9 <= exact.outcomes["t"] <= found.outcome_bounds["t"][1] + 1e-9
