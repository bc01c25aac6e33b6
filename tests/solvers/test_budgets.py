"""Budgets and trade-offs, against the LP over the whole tree of histories."""

from functools import partial
from pathlib import Path

import numpy as np
import pytest
from command_support import run
from policies import linear_solve, renamed
from scipy.optimize import linprog
from support import random_model

import jaxprune
from jaxprune import InputError, JaxpruneWarning, evaluate, solve_constrained, trade_off
from jaxprune.formats import convert
from jaxprune.formats.saved.archive import read_archive, write_archive
from jaxprune.pruning.master import Program
from jaxprune.solvers.budgets import pricing

DATA = Path(__file__).parents[1] / "data"


def tables(seed, count, model):
    rng = np.random.default_rng(seed)
    return {f"c{number}": rng.random(model.rewards.shape) for number in range(count)}


def tree_optimum(models, costs, budgets, objective=None):
    """In reward sign, over the probability that a policy takes each action after each history. None if infeasible."""
    earned, spent, rows = [], [], []

    def expand(step, mass, parent):
        model, own = models[step], len(earned) + np.arange(models[0].num_actions)
        rows.append((own, parent))
        earned.extend((model.signed_rewards if objective is None else objective) @ mass)
        spent.extend(np.array([table @ mass for table in costs]).T)
        for action in range(model.num_actions) if step + 1 < len(models) else ():
            for after in model.discount * (mass @ model.transitions[action].toarray()) * model.observations[action].T:
                expand(step + 1, after, own[action])

    expand(0, models[0].start, None)
    flows = np.zeros((len(rows), len(earned)))
    for row, (own, parent) in zip(flows, rows, strict=True):
        row[own] = 1
        if parent is not None:
            row[parent] = -1
    answer = linprog(-np.array(earned), np.array(spent).T, budgets, flows, np.eye(len(rows))[0])
    return -answer.fun if answer.success else None


def backwards(models, solution, table=None):
    """What a solution's graph earns, by one backward pass."""
    values = np.zeros((1, models[0].num_states))
    for model, stage in zip(models[::-1], solution.stages, strict=True):
        moves, seen = np.asarray(model.transitions)[stage.actions], model.observations[stage.actions]
        later = np.einsum("kst,ktz,kzt->ks", moves, seen, values[stage.successors])
        values = (model.rewards if table is None else table)[stage.actions] + model.discount * later
    return values[(solution.vectors @ models[0].start).argmax()] @ models[0].start


def binding(models, costs, share):
    """Budgets that a mixture of the best policy and a blind one keeps."""
    best = evaluate(models, jaxprune.solve(models), outcomes=costs).outcomes
    blind = [evaluate(models, [action] * len(models), outcomes=costs).outcomes for action in range(3)]
    cheap = min(blind, key=lambda spent: sum(spent.values()))
    return {name: share * best[name] + (1 - share) * cheap[name] for name in costs}


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("count", [1, 2])
def test_the_bounds_enclose_the_optimum_and_the_budgets_are_kept(seed, count):
    options = {"cost": seed % 2 == 1, "discount": [1.0, 0.9, 0.5][seed % 3]}
    models = [random_model(seed + 10 * step * (seed > 2), **options) for step in range(4)]
    costs = tables(seed, count, models[0])
    budgets = binding(models, costs, 0.4)
    mixture = solve_constrained(models if seed > 2 else models[0], costs=costs, budgets=budgets, horizon=4)
    optimum = models[0].sign * tree_optimum(models, list(costs.values()), list(budgets.values()))
    assert mixture.status == "converged" and mixture.feasible and len(mixture.policies) <= count + 1
    assert mixture.lower_bound - 1e-8 <= optimum <= mixture.upper_bound + 1e-8 < mixture.lower_bound + 1e-5
    assert mixture.weights @ [backwards(models, each) for each in mixture.policies] == pytest.approx(mixture.value)
    for name, table in costs.items():
        spent = mixture.weights @ [backwards(models, each, table) for each in mixture.policies]
        assert spent == pytest.approx(mixture.costs[name]) and spent <= budgets[name] + 1e-11
    more = tree_optimum(models, list(costs.values()), np.add(list(budgets.values()), 1e-4))
    assert (more - models[0].sign * optimum) / 1e-4 == pytest.approx(sum(mixture.prices.values()), abs=0.1)


def test_an_endless_mixture_keeps_its_budget_by_a_linear_solve_and_runs_as_it_claims(tmp_path):
    model = random_model(1, discount=0.7)
    costs = tables(1, 1, model)
    spending = jaxprune.POMDP(model.transitions, model.likelihoods, costs["c0"], 0.7, model.start)
    free = evaluate(model, jaxprune.solve(model), outcomes=costs)
    budget = (
        free.outcomes["c0"]
        - jaxprune.solve(jaxprune.POMDP(model.transitions, model.likelihoods, -costs["c0"], 0.7, model.start)).value()
    ) / 2
    solve_constrained(model, costs=costs, budgets={"c0": budget}, tolerance=0.01).save(tmp_path / "mixture")
    mixture, totals = jaxprune.load_mixture(tmp_path / "mixture"), np.zeros(2)
    for weight, policy in zip(mixture.weights, mixture.policies, strict=True):
        first = (policy.vectors @ model.start).argmax()
        totals += [
            weight * linear_solve(each, policy.actions, policy.policy.successors)[first] @ model.start
            for each in (model, spending)
        ]
    assert totals == pytest.approx([mixture.value, budget]) and len(mixture.policies) == 2
    assert mixture.upper_bound - 0.01 <= mixture.value < free.value - 0.01
    assert evaluate(model, mixture, outcomes=costs).outcomes == pytest.approx(mixture.costs)
    simulated = jaxprune.simulate(spending, mixture, episodes=20_000)
    assert abs(simulated.mean - budget) < 4 * simulated.standard_error and simulated.claimed_value == mixture.value


def test_agents_and_simulations_draw_one_policy_for_each_episode():
    model = jaxprune.POMDP([[[1.0]]] * 2, [[1.0]], [[0], [1]], 1.0)
    mixture = solve_constrained(model, costs={"use": [[0], [1]]}, budgets={"use": 0.75}, horizon=3)
    assert mixture.weights == pytest.approx([0.75, 0.25]) and mixture.prices["use"] == pytest.approx(1)
    agent, totals = mixture.agent(seed=1), []
    for _ in range(300):
        agent.reset()
        totals.append(sum((agent.act(), agent.observe(0))[0] for _ in range(3)))
    for returns in (totals, jaxprune.simulate(model, mixture).returns):
        assert set(returns) == {0, 3} and np.mean(returns) == pytest.approx(0.75, abs=0.25)


def test_a_budget_that_does_not_bind_costs_nothing_and_one_at_the_very_least_is_kept():
    tiger, opens = jaxprune.models.tiger(), {"opens": [[0, 0], [1, 1], [1, 1]]}
    loose = solve_constrained(tiger, costs=opens, budgets={"opens": 100}, horizon=5)
    assert loose.value == pytest.approx(jaxprune.solve(tiger, horizon=5).value()) and loose.prices == {"opens": 0}
    strict = solve_constrained(tiger, costs=opens, budgets={"opens": 0}, tolerance=1e-3)
    assert (strict.status, strict.costs) == ("converged", {"opens": 0}) and strict.value == pytest.approx(-20)


def test_terminal_rewards_count_in_every_policy_of_a_mixture():
    model, seen = jaxprune.POMDP([[[1.0]]] * 2, [[1.0]], [[0], [1]], 1.0), []
    model.terminal_rewards = np.array([10.0])
    mixture = solve_constrained(model, costs={"use": [[0], [1]]}, budgets={"use": 1}, horizon=2, progress=seen.append)
    assert mixture.value == evaluate(model, mixture).value == pytest.approx(11) == seen[-1].upper
    assert set(jaxprune.simulate(model, mixture).returns) == {10, 12} and seen[0].lower == -np.inf


def test_impossible_budgets_are_refused_with_the_least_that_can_be_spent():
    model = random_model(2)
    costs = tables(2, 1, model)
    least = -tree_optimum([model] * 3, [costs["c0"]], [9], -costs["c0"])
    with pytest.raises(InputError, match=f"'c0' has a budget of 0.1, and the least that can be spent is {least:.6g}"):
        solve_constrained(model, costs=costs, budgets={"c0": 0.1}, horizon=3)
    either = {"first": np.outer([1, 0, 1], np.ones(3)), "second": np.outer([0, 1, 1], np.ones(3))}
    with pytest.raises(InputError, match=r"cannot be kept together.*'second'.* spent is 0.*spends 0.5, 0.5"):
        solve_constrained(model, costs=either, budgets={"first": 0.3, "second": 0.3}, horizon=1)


def test_without_a_discount_a_budget_buys_a_share_of_the_goal():
    """Trying wins with probability 0.3, is lost with 0.2 and costs 1. Idling is free."""
    trying = [[0.5, 0.3, 0.2], [0, 1, 0], [0, 0, 1]]
    model = jaxprune.POMDP([np.eye(3), trying], [[0.9, 0.1], [0.4, 0.6], [0.5, 0.5]], np.zeros((2, 3)), 1.0, [1, 0, 0])
    goal, tries = model.reaching(1), [[0, 0, 0], [1, 0, 0]]
    mixture = solve_constrained(goal, costs={"tries": tries}, budgets={"tries": 0.5}, tolerance=1e-4)
    assert mixture.lower_bound <= 0.15 <= mixture.upper_bound + 1e-12 <= mixture.lower_bound + 1e-4
    assert evaluate(goal, mixture, outcomes={"tries": tries}).outcomes["tries"] <= 0.5 + 1e-11
    simulated = jaxprune.simulate(goal, mixture, steps=40, episodes=4000)
    assert abs(simulated.mean - 0.15) < 4 * simulated.standard_error
    curve = trade_off(goal, tries, tolerance=1e-3)
    assert np.interp([0, 1, 2], curve.costs, curve.values) == pytest.approx([0, 0.3, 0.6], abs=1e-3)


def test_a_budget_that_only_a_policy_that_never_ends_can_keep_is_refused():
    model = jaxprune.POMDP([np.eye(2), [[0, 1], [0, 1]]], None, [[1, 0], [1, 0]], 1.0, [1, 0], cost=True)
    with pytest.raises(InputError, match=r"cannot be proven.*never end.*spends 2"):
        solve_constrained(model, costs={"toll": [[0, 0], [2, 0]]}, budgets={"toll": 1})


def test_a_cost_that_goes_on_after_the_end_is_named():
    model = jaxprune.POMDP([[[0, 1], [0, 1]]], None, [[1, 0]], 1.0, [1, 0])
    with pytest.raises(InputError, match="runs up 'steps' for ever"):
        solve_constrained(model, costs={"steps": [[1, 1]]}, budgets={"steps": 3})
    with pytest.raises(InputError, match="runs up 'table' for ever"):
        trade_off(model, [[1, 1]])


def test_a_curve_ends_though_its_best_value_needs_an_endless_cost():
    model = jaxprune.POMDP([np.eye(3)[[1, 1, 2]], np.eye(3)[[2, 1, 2]]], None, [[2, 0, 0], [1, 0, 0]], 1.0, [1, 0, 0])
    curve = trade_off(model, [[0, 1, 0], [0, 1, 0]])
    assert curve.status == "epsilon_limit"
    assert [*curve.costs, *curve.values, curve.error_bound] == pytest.approx([0, 1, 1])


@pytest.mark.parametrize("is_curve", [False, True])
def test_progress_is_shown_and_ctrl_c_can_end_a_loop(is_curve, capsys):
    model, seen = random_model(3), []
    costs = tables(3, 1, model)
    call = partial(solve_constrained, costs=costs, budgets=binding([model] * 2, costs, 0.5))
    call = partial(partial(trade_off, table=costs["c0"]) if is_curve else call, model, horizon=2)
    whole = call(progress=seen.append)
    assert seen[-1].error_bound == whole.error_bound if is_curve else seen[-1].upper == whole.upper_bound
    call(progress=True)
    assert ("tracing the curve" if is_curve else "pricing the budgets") in capsys.readouterr().err

    def interrupt(_):
        raise KeyboardInterrupt

    assert call(progress=interrupt).status == "interrupted"
    with pytest.raises(KeyboardInterrupt):
        call(progress=interrupt, reraise=True)


@pytest.mark.parametrize("polls", [1, 2, 3, 4])
def test_the_bounds_hold_wherever_the_run_is_interrupted(polls, monkeypatch):
    models = [random_model(0)] * 4
    costs, left = tables(0, 2, models[0]), iter(range(polls))
    budgets = binding(models, costs, 0.2)

    def solve(*arguments, **options):
        if next(left, None) is None:
            raise KeyboardInterrupt
        return jaxprune.solve(*arguments, **options)

    monkeypatch.setattr(pricing, "solve", solve)
    mixture = solve_constrained(models, costs=costs, budgets=budgets)
    optimum = tree_optimum(models, list(costs.values()), list(budgets.values()))
    assert mixture.lower_bound - 1e-8 <= optimum <= mixture.upper_bound + 1e-8
    assert (
        mixture.feasible
        == np.isfinite(mixture.lower_bound)
        == all(mixture.costs[c] <= budgets[c] + 1e-11 for c in costs)
    )
    assert polls > 1 or (mixture.status, mixture.feasible) == ("interrupted", False)


@pytest.mark.parametrize("fault", ["fails", "lies"])
def test_no_budget_is_kept_on_the_word_of_the_lp(fault, monkeypatch):
    def solve(self, abandoned, honest=Program.solve):
        answer = honest(self, abandoned)
        return None if fault == "fails" or answer is None else (np.eye(len(answer[0]))[0], answer[1])

    models = [random_model(0)] * 3
    costs = tables(0, 1, models[0])
    budgets = binding(models, costs, 0.5)
    monkeypatch.setattr(Program, "solve", solve)
    mixture = solve_constrained(models, costs=costs, budgets=budgets)
    assert mixture.status == "epsilon_limit" and mixture.feasible == (mixture.costs["c0"] <= budgets["c0"])
    assert (
        mixture.lower_bound <= tree_optimum(models, list(costs.values()), list(budgets.values())) <= mixture.upper_bound
    )


@pytest.mark.parametrize("cost", [False, True])
def test_the_curve_of_a_trade_off_is_the_optimum_at_every_budget(cost):
    models = [random_model(3, cost=cost)] * 3
    table, sign = tables(3, 1, models[0])["c0"], models[0].sign
    curve = trade_off(models[0], table, horizon=3, tolerance=1e-3)
    assert curve.status == "converged" and curve.error_bound <= 1e-3 and len(curve.policies) > 3
    assert (np.diff(curve.costs) > 0).all() and (np.diff(sign * np.diff(curve.values) / np.diff(curve.costs)) < 0).all()
    assert curve.costs[0] == pytest.approx(-tree_optimum(models, [table], [9], -table), abs=1e-3)
    assert [backwards(models, each) for each in curve.policies] == pytest.approx(curve.values)
    assert [backwards(models, each, table) for each in curve.policies] == pytest.approx(curve.costs)
    stopped = trade_off(models[0], table, horizon=3, time_limit=0)
    for found in (curve, stopped):
        for budget in np.linspace(found.costs[0] + 1e-9, found.costs[-1] + 0.5, 9):
            gap = tree_optimum(models, [table], [budget]) - sign * np.interp(budget, found.costs, found.values)
            assert -1e-7 <= gap <= found.error_bound + 1e-7


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"budgets": {"b": 1}}, "the budget 'b' has no cost; there is one for a"),
        ({"budgets": {}}, "the cost 'a' has no budget"),
        ({"budgets": {"a": np.nan}}, "must be a finite number"),
        ({"budgets": 3}, "must be dicts"),
        ({"costs": {"a": np.ones((3, 2))}}, r"the cost 'a' must have the axes \[action, state\].*\(3, 2\)"),
        ({"tolerance": 0}, "above zero"),
        ({"model": random_model(0, discount=1.0), "costs": {"a": -np.eye(3)}}, "may not be negative.*action '0'"),
    ],
)
def test_bad_requests_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        solve_constrained(**{"model": random_model(0), "costs": {"a": np.eye(3)}, "budgets": {"a": 1}} | options)


def test_a_stored_version_1_mixture_opens_and_a_bad_one_is_refused(tmp_path):
    mixture = jaxprune.load_mixture(DATA / "mixture-v1.npz")
    assert mixture.model.cost and len(set(mixture.models)) == 2 and len(mixture.policies) == 2
    assert mixture.weights @ [backwards(mixture.models, each) for each in mixture.policies] == pytest.approx(
        mixture.value
    )
    assert evaluate(mixture.model, mixture).value == pytest.approx(mixture.value)
    assert mixture.costs == pytest.approx(mixture.budgets)
    _, header, arrays = read_archive(DATA / "mixture-v1.npz", "mixture", 1)
    for version, changes, message in [
        (1, {"weights": arrays["weights"] / 2}, "sum to 1"),
        (1, {"policy_costs": arrays["policy_costs"][:, :1]}, "policy_costs must have shape"),
        (2, {}, "upgrade"),
    ]:
        write_archive(tmp_path / "bad", "mixture", version, header, arrays | changes)
        with pytest.raises(InputError, match=message):
            jaxprune.load_mixture(tmp_path / "bad")
    with pytest.raises(InputError, match="holds a mixture"):
        jaxprune.load_solution(DATA / "mixture-v1.npz")
    with pytest.warns(JaxpruneWarning, match="only that of the first step"):
        convert(DATA / "mixture-v1.npz", tmp_path / "first.POMDP")
    assert jaxprune.read_model(tmp_path / "first.POMDP").rewards == pytest.approx(mixture.model.rewards)
    with pytest.raises(InputError, match="several policies"):
        jaxprune.write_policy(mixture, tmp_path / "one.alpha")
    with pytest.raises(InputError, match="`evaluate` checks its policies"):
        jaxprune.verify(mixture.model, mixture)


@pytest.mark.parametrize("horizon", [None, 4])
@pytest.mark.parametrize("change", ["rewards", "everything"])
def test_a_warm_start_proves_its_bounds_afresh(change, horizon):
    model, other = random_model(4, discount=0.7), random_model(5, discount=0.7)
    if change == "rewards":
        other = jaxprune.POMDP(model.transitions, model.likelihoods, other.rewards, 0.7, model.start)
    optimum, options = jaxprune.solve(model, horizon=horizon).value(), {"horizon": horizon, "algorithm": "search"}
    for offset in (-50, 50):
        shifted = jaxprune.POMDP(other.transitions, other.likelihoods, other.rewards + offset, 0.7, other.start)
        earlier = jaxprune.solve(shifted, tolerance=0.01, **options)
        warm = jaxprune.solve(model, tolerance=0.01, warm_start=earlier, **options)
        assert warm.lower_bound - 1e-5 <= optimum <= warm.upper_bound + 1e-5 <= warm.lower_bound + 0.011
        assert evaluate(model, warm).value >= warm.lower_bound - 1e-9 and jaxprune.verify(model, warm).confirmed


def test_a_warm_start_saves_rounds_and_must_fit():
    model = random_model(4, states=5, discount=0.7)
    cold = jaxprune.solve(model, scope="start", tolerance=0.01)
    assert 3 * jaxprune.solve(model, scope="start", tolerance=0.011, warm_start=cold).iterations <= cold.iterations
    with pytest.raises(InputError, match="warm_start has 5 states and the model has 3"):
        jaxprune.solve(random_model(0), scope="start", warm_start=cold)
    with pytest.raises(InputError, match="must be a Solution"):
        jaxprune.solve(model, scope="start", warm_start=cold.policy)
    with pytest.warns(JaxpruneWarning, match="no use for warm_start"):
        jaxprune.solve(model, horizon=1, warm_start=cold)


def test_the_command_solves_within_budgets_and_its_mixture_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    jaxprune.write_model(model := renamed(random_model(0), actions=["a", "b", "c"]), "m.POMDP")
    costs = tables(0, 2, model)
    budgets = binding([model] * 3, costs, 0.5)
    for name, table in costs.items():
        np.savetxt(f"{name}.csv", table, delimiter=",")
    line = ["solve", "m.POMDP", "--horizon", 3, *(f"--budget={name}.csv={amount}" for name, amount in budgets.items())]
    found = run(*line, "--save", "saved", "--json").json()
    assert found["value"] == pytest.approx(tree_optimum([model] * 3, list(costs.values()), list(budgets.values())))
    assert (
        found["feasible"] and found["costs"].keys() == found["prices"].keys() == found["budgets"].keys() == costs.keys()
    )
    evaluated = run("evaluate", "m.POMDP", "saved", "--outcome", "c0=c0.csv", "--json").json()
    assert (evaluated["value"], evaluated["outcomes"]["c0"]) == pytest.approx((found["value"], found["costs"]["c0"]))
    assert run("simulate", "m.POMDP", "saved", "--json").json()["claimed_value"] == pytest.approx(found["value"])
    assert f"{found['value']:.8g}" in run(*line).out
    run(*line, "-o", "prefix").assert_refused("-o", "--save")
    run(*line, "--save", "c0.csv").assert_refused("c0.csv")
    run("solve", "m.POMDP", "--budget", "c0.csv").assert_refused("TABLE=AMOUNT")
    run("solve", "m.POMDP", "--horizon", 3, "--budget", "c0.csv=0").assert_refused("least that can be spent")
