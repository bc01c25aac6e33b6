"""The Witness algorithm, against belief trees and against incremental pruning."""

import itertools
import warnings

import numpy as np
import pytest
from command_support import run
from hypothesis import given, settings
from hypothesis import strategies as st
from support import full_lp_margin, planted_set, random_model, sample_beliefs, tree_value, true_distance

import jaxprune
from jaxprune import InputError
from jaxprune.bellman.exact import backup, witness
from jaxprune.runtime.context import Context

MODEL, BELIEFS = random_model(3, 4, 3, 3), sample_beliefs(4, 20)


def solve(model, **options):
    return jaxprune.solve(model, algorithm="witness", **options)


@given(
    st.integers(0, 1000),
    st.tuples(st.integers(1, 5), st.integers(1, 3), st.integers(1, 4)),
    st.sampled_from([0.0, 0.6, 1.0]),
    st.booleans(),
    st.sampled_from([0.0, 0.01, 0.3]),
)
@settings(max_examples=50)
def test_the_bound_covers_the_distance_to_the_belief_tree(seed, shape, discount, cost, epsilon):
    model, beliefs = random_model(seed, *shape, discount=discount, cost=cost), sample_beliefs(shape[0])
    terminal = 10 * planted_set(12, shape[0], seed)[0]
    solution = solve(model, horizon=2, epsilon=epsilon, terminal_values=terminal)
    shortfall = tree_value(model, beliefs, 2, terminal) - (beliefs @ solution.vectors.T).max(1)
    assert shortfall.min() >= -1e-12 and shortfall.max() <= solution.error_bound + 1e-13
    assert solution.error_bound <= 2 * 2 * shape[2] * epsilon + 1e-8


@pytest.mark.parametrize("method", ["auto", "lark", "ws", "iws", "new"])
def test_every_method_matches_the_belief_tree(method, devices):
    solution = solve(MODEL, horizon=3, method=method, devices=devices)
    np.testing.assert_allclose(solution.value(BELIEFS), tree_value(MODEL, BELIEFS, 3), atol=1e-9)
    assert solution.error_bound < 1e-8


@pytest.mark.parametrize(("seed", "states"), [(0, 2), (1, 3), (3, 4), (4, 6)])
def test_it_finds_the_vectors_of_incremental_pruning(seed, states):
    model, terminal = random_model(seed, states, 2, 3), 10 * planted_set(12, states, seed)[0]
    ours, theirs = (call(model, horizon=2, terminal_values=terminal).vectors for call in (solve, jaxprune.solve))
    assert len(ours) == len(theirs) > 2
    assert np.abs(ours[:, None] - theirs).max(2).min(0).max() < 1e-12


@pytest.mark.parametrize("states", [2, 3])
@pytest.mark.parametrize("epsilon", [0.0, 0.004, 0.1])
def test_no_sum_exceeds_the_kept_ones_by_more_than_the_loss(epsilon, states):
    sets = [rows[needed] for rows, needed in (planted_set(15, states, seed) for seed in range(3))]
    with Context() as context:
        (found,) = witness.witness_sums([sets], epsilon, context, [[]])
    kept = sum(rows[chosen] for rows, chosen in zip(sets, found.choices.T, strict=True))
    sums = (sets[0][:, None, None] + sets[1][:, None] + sets[2]).reshape(-1, states)
    assert max(full_lp_margin(row, kept)[0] for row in sums) <= found.loss + 1e-14
    assert found.loss <= 2 * epsilon + 1e-9 and len(kept) < len(sums) / 2


def test_the_loss_counts_every_observation():
    """Each neighbour of the one kept sum gains 0.1 at a corner, where all five changes together gain 0.5."""
    sets = [np.array([[0.0, 0.0, 0.0], [0.1, -1.0, -1.0]])] * 5
    with Context() as context:
        (found,) = witness.witness_sums([sets], 0.13, context, [[]])
    assert found.choices.tolist() == [[0] * 5] and found.loss == pytest.approx(0.5)


def test_it_forms_no_cross_sum(monkeypatch):
    def as_pruned(tasks, *arguments, honest=backup.as_pruned):
        assert all(len(task.second) == 1 for task in tasks)
        return honest(tasks, *arguments)

    monkeypatch.setattr(backup, "as_pruned", as_pruned)
    assert solve(MODEL, horizon=3).status == "horizon"
    with pytest.raises(AssertionError):
        jaxprune.solve(MODEL, horizon=3)


def test_each_vector_is_the_value_of_its_links():
    below = np.zeros((1, MODEL.num_states))
    for stage in solve(MODEL, horizon=4, epsilon=0.001).stages:
        for vector, action, links in zip(stage.vectors, stage.actions, stage.successors, strict=True):
            future = MODEL.transitions[action].toarray() @ (below[links].T * MODEL.observations[action]).sum(1)
            np.testing.assert_allclose(vector, MODEL.signed_rewards[action] + MODEL.discount * future, atol=1e-12)
        below = stage.vectors


def test_it_converges_without_a_horizon():
    model = random_model(1, discount=0.5)
    solution, optimum = solve(model, tolerance=1e-4, accelerate=False), jaxprune.solve(model, horizon=32, epsilon=1e-9)
    assert solution.status == "converged"
    assert true_distance(solution.vectors, optimum.vectors) <= solution.error_bound + 2e-8 <= 1e-4 + 2e-8


@pytest.mark.parametrize("epsilon", [0.0, 0.05])
def test_the_start_scope(epsilon):
    model = jaxprune.models.rock_sample(2, 2)
    solution = solve(model, horizon=4, scope="start", epsilon=epsilon)
    assert -1e-12 <= tree_value(model, model.start[None], 4)[0] - solution.value() <= solution.error_bound + 1e-12


@pytest.mark.parametrize("wave", [1, 2, 3])
def test_a_stop_inside_the_agenda_resumes_from_the_checkpoint(monkeypatch, tmp_path, wave):
    waves = itertools.count(1)

    def find_witnesses(*arguments, honest=witness.find_witnesses):
        if next(waves) == wave:
            raise KeyboardInterrupt
        return honest(*arguments)

    monkeypatch.setattr(witness, "find_witnesses", find_witnesses)
    stopped, resumed = (solve(MODEL, horizon=4, checkpoint=tmp_path / "run") for _ in range(2))
    assert (stopped.status, resumed.status, resumed.resumed_from) == ("interrupted", "horizon", stopped.iterations)
    for solution in (stopped, resumed):
        np.testing.assert_allclose(solution.value(BELIEFS), tree_value(MODEL, BELIEFS, solution.iterations), atol=1e-9)


def test_the_command_takes_it_and_a_bad_name_is_refused(tmp_path):
    jaxprune.write_model(MODEL, tmp_path / "m.POMDP")
    result = run("solve", tmp_path / "m.POMDP", "--horizon", 3, "--algorithm", "witness", "--json").json()
    assert result["value"] == pytest.approx(tree_value(MODEL, MODEL.start[None], 3)[0])
    with pytest.raises(InputError, match=r"incremental.*witness"):
        jaxprune.solve(MODEL, horizon=1, algorithm="sondik")


@pytest.mark.parametrize(
    ("name", "horizon"), [("tiger.95", 6), ("shuttle.95", 5), ("network", 6), ("query.s2", 4), ("4x5x2.95", 5)]
)
def test_public_models(shared, name, horizon):
    (file,) = (path for path in (shared / "models").iterdir() if path.name.lower().startswith(f"{name}.pomdp"))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxprune.JaxpruneWarning)
        model = jaxprune.read_model(file)
    ours, theirs = solve(model, horizon=horizon), jaxprune.solve(model, horizon=horizon)
    rough, beliefs = solve(model, horizon=horizon, epsilon=0.01), sample_beliefs(model.num_states, 10)
    np.testing.assert_allclose((beliefs @ ours.stages[3].vectors.T).max(1), tree_value(model, beliefs, 4), atol=1e-8)
    assert true_distance(ours.vectors, theirs.vectors) <= ours.error_bound + theirs.error_bound < 1e-5
    assert true_distance(rough.vectors, theirs.vectors) <= rough.error_bound + theirs.error_bound
