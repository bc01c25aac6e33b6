"""The search without a discount against finite belief processes, and its controller against a dense linear solve."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from search_support import begin, dot, stopping_at

import jaxprune
from jaxprune import InputError

CASES = Path(__file__).parents[1] / "data" / "cases"
ALMOST_ONE, ENDLESS = 1 - 1e-9, -1e4  # the oracles' discount, and a value that only a loss for ever reaches there


def episodic(seed, kind, noisy=False, size=4):
    """The last state ends the run, and the one before is a dead end. Unless `noisy`, the beliefs are finitely many.

    Action 0 shuffles the states and may be free. The others end the run with some chance, and only they can pay.
    """
    rng, states = np.random.default_rng(seed), np.arange(size)
    moves, rewards = np.zeros((3, size + 2, size + 2)), np.zeros((3, size + 2))
    moves[0, states, rng.permutation(size) if rng.random() < 0.6 else states] = 1
    for action in (1, 2):
        chance = rng.choice([0.3, 1.0])
        moves[action, states, rng.integers(size + (rng.random() < 0.5), size=size)] = 1 - chance
        moves[action, states, -1] += chance
    moves[:, -1, -1] = moves[:, -2, -2] = 1
    signals = np.eye(4)[np.column_stack([rng.integers(2, size=(3, size)), [[2, 3]] * 3])]
    signals[0, states] = np.eye(4)[0] if rng.random() < 0.7 else signals[0, states]
    if noisy:
        moves[:, :size, :size] += 0.2 * rng.random((3, size, size)) * (rng.random((3, size, size)) < 0.3)
        signals[:, :size, :2] += 0.3 * rng.random((3, 1, 1)) * (rng.random((3, 1, 1)) < 0.7)
        signals[:, -1] = signals[:, 0] if rng.random() < 0.5 else signals[:, -1]  # then the end is not seen
    low, high = {"gain": (0, 1), "cost": (-3, 0), "mixed": (-2, 2), "forbidding": (-2, 2)}[kind]
    rewards[1:, :size] = rng.uniform(low, high, (2, size))
    if kind != "gain":
        rewards[0, :size], rewards[:, -2] = -rng.random(size) * (rng.random(size) < rng.random()), -(rng.random() < 0.3)
    if kind == "forbidding":
        rewards[1:, :size][rng.random((2, size)) < 0.25] = -np.inf
    moves, signals = (
        table / table.sum(2, keepdims=True) * (1 + rng.choice([0, 1e-10, -1e-10, 3e-6], (3, size + 2, 1)))
        for table in (moves, signals)
    )
    start = np.append(rng.dirichlet(np.ones(size)), [0, 0])
    return jaxprune.POMDP(moves, signals, -rewards if kind == "cost" else rewards, 1.0, start, kind == "cost")


def steps_of(model):
    """[A, Z, S, S'] of the rescaled model."""
    moves, signals = (
        table / table.sum(2, keepdims=True) for table in (np.asarray(model.transitions), model.observations)
    )
    return np.einsum("ast,atz->azst", moves, signals)


def optimum(model):
    """By policy iteration on every reachable belief."""
    steps, beliefs, numbers, cells = steps_of(model), [model.start], {}, []
    for node, belief in enumerate(beliefs):
        for (action, observation), chance in np.ndenumerate((after := belief @ steps).sum(2)):
            if chance:
                following = after[action, observation] / chance
                if numbers.setdefault(following.round(11).tobytes(), len(beliefs)) == len(beliefs):
                    beliefs.append(following)
                cells.append((node, action, numbers[following.round(11).tobytes()], chance))
    moves, nodes = np.zeros((len(beliefs), 3, len(beliefs))), np.arange(len(beliefs))
    for *place, chance in cells:
        moves[tuple(place)] += ALMOST_ONE * chance
    rewards = np.maximum(dot(np.array(beliefs)[:, None], model.signed_rewards), -1e9)
    policy = rewards.argmax(1)
    for _ in range(100):
        values = np.linalg.solve(np.eye(len(nodes)) - moves[nodes, policy], rewards[nodes, policy])
        ahead = rewards + moves @ values
        if not (better := ahead.max(1) > ahead[nodes, policy] + 1e-13 * (1 + np.abs(values))).any():
            break
        policy[better] = ahead.argmax(1)[better]
    return values[0] if values[0] > ENDLESS else -np.inf


def earned(model, solution):
    """By the transient part of the chain of nodes and states, from the node that is best at the start."""
    policy, steps, size = solution.policy, steps_of(model), model.num_states
    chain = np.zeros((len(policy.actions), size, len(policy.actions), size))
    for (node, observation), following in np.ndenumerate(policy.successors):
        chain[node, :, following] += steps[policy.actions[node], observation]
    chain, rewards = chain.reshape(len(chain) * size, -1), model.signed_rewards[policy.actions].ravel()
    reach = np.eye(len(chain)) + chain > 0
    while ((longer := reach.astype(np.float32) @ reach.astype(np.float32) > 0) != reach).any():
        reach = longer
    start = np.kron(np.eye(len(policy.actions))[dot(model.start, policy.vectors).argmax()], model.start)
    reached, recurrent = reach[start > 0].any(0), (reach <= reach.T).all(1)
    if (reached & (np.isinf(rewards) | (recurrent & (rewards != 0)))).any():
        return -np.inf
    own = reached & ~recurrent
    return start[own] @ np.linalg.solve(np.eye(own.sum()) - chain[np.ix_(own, own)], rewards[own])


def assert_proven(model, solution, least, most, slack=1e-5):
    """The optimum is between `least` and `most`."""
    audit = jaxprune.verify(model, solution)
    assert audit.confirmed
    for result in (solution, audit):
        low, high = sorted([model.sign * result.lower_bound, model.sign * result.upper_bound])
        assert low <= most + slack and least - slack <= high
        assert len(solution.actions) > 200 or low <= earned(model, solution) + 1e-12


KINDS = st.sampled_from(["gain", "cost", "mixed", "forbidding"])


@settings(max_examples=12)
@given(st.integers(0, 10**6), KINDS, st.integers(0, 400))
def test_bounds_enclose_the_optimum_however_it_stops(seed, kind, poll):
    model = episodic(seed, kind)
    value = optimum(model)
    for last in (poll, 3000 if value > -np.inf else 600):
        with stopping_at(last):
            solution = jaxprune.solve(model, tolerance=1e-4)
        assert_proven(model, solution, value, value)
    assert value == -np.inf or solution.status == "converged"


@settings(max_examples=10)
@given(st.integers(0, 10**6), KINDS, st.integers(0, 600))
def test_no_later_policy_beats_an_earlier_bound(seed, kind, poll):
    model, solutions = episodic(seed, kind, noisy=True), []
    for last in (poll, 1500):
        with stopping_at(last):
            solutions.append(jaxprune.solve(model, tolerance=1e-3))
    small = [earned(model, solution) for solution in solutions if len(solution.actions) <= 200]
    for solution in solutions:
        assert_proven(model, solution, max(small, default=-np.inf), np.inf, 1e-12)


def guessing(hint, cost=0.0):
    """Guess a side. One scan is right four times in five, and waiting hears the side with an edge of `hint`."""
    moves, signals, rewards = np.zeros((4, 5, 5)), np.zeros((4, 5, 3)), np.zeros((4, 5))
    moves[0], moves[1, range(5), [2, 3, 4, 4, 4]], moves[2:, :, 4] = np.eye(5), 1, 1
    signals[:, :4, :2], signals[:, 4, 2] = 0.5, 1
    signals[0, :4, :2] += hint * np.array([[1, -1], [-1, 1]] * 2)
    signals[1, 2:4, :2] = [[0.8, 0.2], [0.2, 0.8]]
    rewards[0, :4], rewards[2, [0, 2]], rewards[3, [1, 3]] = -cost, 1, 1
    names = {"action_names": ["wait", "scan", "left", "right"]}
    return jaxprune.POMDP(moves, signals, rewards, 1.0, [0.45, 0.55, 0, 0, 0], **names)


def test_a_free_loop_that_tells_nothing_is_confirmed():
    solution = jaxprune.solve(model := guessing(0.0))
    assert solution.status == "converged" and solution.scope == "start"
    assert_proven(model, solution, 0.8, 0.8, 0.0)


@pytest.mark.parametrize("hint", [2.0**-53, 1e-12])
def test_a_free_loop_that_tells_next_to_nothing_tells_all_in_the_end(monkeypatch, hint):
    monkeypatch.setattr("jaxprune.solvers.search.schedule._LEAST_PATIENCE", 0.2)
    solution = jaxprune.solve(guessing(hint))
    assert solution.status == "epsilon_limit" and solution.lower_bound > 0.8 - 1e-6 and solution.upper_bound >= 1
    assert "'wait'" in solution.advice and "costs nothing" in solution.advice and "time" not in solution.advice
    assert jaxprune.solve(guessing(hint, cost=0.01), tolerance=1e-4).status == "converged"


def test_the_compiled_kernels_serve_too():
    import jax

    solution = jaxprune.solve(model := guessing(0.1, cost=0.01), tolerance=1e-3, devices=jax.devices()[:1])
    assert solution.status == "converged" and solution.stats.backend == "jax"
    on_numpy = jaxprune.solve(model, tolerance=1e-3)
    assert_proven(model, solution, on_numpy.lower_bound, on_numpy.upper_bound, 0.0)


def test_the_least_cost_to_a_goal():
    solution = jaxprune.solve(jaxprune.read_model(CASES / "drawers.POMDP"))
    assert solution.lower_bound <= 1.5 <= solution.upper_bound < 1.5 + 1e-6
    assert "tolerance" not in jaxprune.solve(solution.model, time_limit=0).advice  # none would be met


def test_a_run_too_long_for_float64_is_still_bounded():
    """The walk drifts away from the goal, and reaches it surely, after some 1e38 steps."""
    cells = np.arange(40)
    moves = np.zeros((41, 41))
    moves[cells, cells + 1], moves[cells, np.maximum(cells - 1, 0)], moves[40, 40] = 0.1, 0.9, 1
    model = jaxprune.POMDP([moves], np.ones((41, 1)), np.zeros((1, 41)), 0.9, np.eye(41)[0]).reaching(40)
    search = begin(model)
    search.step(1e-3)
    assert -1e-9 <= search.lower <= 1 <= search.upper < 1.001 and "billions of steps" in search.why_stalled


def test_only_a_loop_that_the_start_can_reach_is_refused():
    moves, rewards = np.array([np.eye(3)[[2, 1, 2]], np.eye(3)[[2, 1, 2]]]), [[1, 0, 0], [2, 3, 0]]
    names = {"state_names": ["home", "mine", "end"], "action_names": ["rest", "dig"]}
    assert jaxprune.solve(jaxprune.POMDP(moves, None, rewards, 1.0, "home", **names)).value() == pytest.approx(2)
    with pytest.raises(InputError, match=r"'dig' pays 3 in state 'mine', on a loop"):
        jaxprune.solve(jaxprune.POMDP(moves, None, rewards, 1.0, **names))


def test_it_resumes_saves_and_resists_forgery(tmp_path):
    model = guessing(0.0)
    with stopping_at(150):
        assert jaxprune.solve(model, checkpoint=tmp_path / "c").status == "time_limit"
    jaxprune.solve(model, checkpoint=tmp_path / "c").save(tmp_path / "s")
    solution = jaxprune.load_solution(tmp_path / "s")
    assert solution.resumed_from and solution.status == "converged"
    assert_proven(model, solution, 0.8, 0.8, 0.0)
    solution.certificate["node_values"] *= 0.9
    for block in solution.policy.blocks:
        block += 0.1
    audit = jaxprune.verify(model, solution)
    assert not audit.confirmed and audit.lower_bound <= 0.8 <= audit.upper_bound


def test_a_penalty_that_must_be_paid_is_bounded_on_both_sides():
    """Half of the runs meet it, whichever door is chosen."""
    moves, rewards = [np.eye(3)[[2, 2, 2]]] * 2, [[-1e9, -1, 0], [-2, -1e9, 0]]
    solution = jaxprune.solve(jaxprune.POMDP(moves, np.ones((3, 1)), rewards, 1.0, [0.5, 0.5, 0]), tolerance=0.1)
    assert solution.status == "converged" and solution.lower_bound <= -5e8 - 0.5 <= solution.upper_bound


def test_a_cost_too_great_for_the_upper_bound_is_named(monkeypatch):
    monkeypatch.setattr("jaxprune.solvers.search.schedule._LEAST_PATIENCE", 0.05)
    moves = [[[1 - 2.0**-30, 2.0**-30], [0, 1]]]
    solution = jaxprune.solve(jaxprune.POMDP(moves, None, [[1, 0]], 1.0, "0", cost=True))
    assert solution.lower_bound <= 2.0**30 <= solution.upper_bound and "millions of steps" in solution.advice


@pytest.mark.parametrize("chance", [1e-100, 1e-305])
def test_a_chance_too_faint_to_compute_with_is_refused_only_where_a_run_can_wait_for_it(chance):
    def walk(leaving):
        moves = [[[1 - 4 * leaving, chance, leaving, 3 * leaving], *np.eye(4)[1:]]]
        return jaxprune.POMDP(moves, np.ones((4, 1)), np.zeros((1, 4)), 1.0, "0").reaching([1, 2])

    with pytest.raises(InputError, match="action '0' in state '0' is on a loop where a run can wait"):
        jaxprune.solve(walk(0.0))  # whose value is 1
    solution = jaxprune.solve(walk(0.1))
    assert solution.status == "converged" and solution.lower_bound <= 0.25 <= solution.upper_bound


def test_a_free_loop_with_a_faint_observation_tells_all_in_the_end():
    plain = guessing(0.0)
    signals = np.array(plain.observations)
    signals[0, :4, 2] = [1e-100, 1e-200] * 2
    with stopping_at(1500):
        assert (
            jaxprune.solve(jaxprune.POMDP(plain.transitions, signals, plain.rewards, 1.0, plain.start)).upper_bound >= 1
        )


def test_no_bound_on_a_probability_is_outside_0_and_1():
    model = jaxprune.read_model(CASES / "drawers.POMDP").reaching("found")
    for limit in (0, None):
        solution = jaxprune.solve(model, time_limit=limit)
        assert 0 <= solution.lower_bound <= solution.upper_bound == 1 and jaxprune.verify(model, solution).confirmed


def test_a_format_that_loses_the_graph_earns_a_warning(tmp_path):
    with pytest.warns(jaxprune.JaxpruneWarning, match="circle for ever"):
        jaxprune.write_policy(jaxprune.solve(guessing(0.0)), tmp_path / "guess.policy")


def test_a_prize_that_the_start_cannot_reach_still_counts_in_the_error_bound():
    model = jaxprune.POMDP([np.eye(3)[[2, 2, 2]]], None, [[0.5, 40, 0]], 1.0, "0")
    solution = jaxprune.solve(model, time_limit=0)
    assert solution.value("1") + solution.error_bound >= 40
