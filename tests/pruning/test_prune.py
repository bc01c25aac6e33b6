import hard_sets
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from support import assert_proven, full_lp_margin, needed_by_full_lp, planted_set, sample_beliefs

import jaxprune
from jaxprune import InputError
from jaxprune.pruning.scheduler import prune_tasks
from jaxprune.pruning.tasks import Task
from jaxprune.runtime.context import Context

METHODS = ["auto", "lark", "ws", "iws", "new"]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("make", hard_sets.ALL, ids=lambda make: make.__name__)
def test_hard_sets(make, method, devices):
    rows, needed = make()
    result = jaxprune.prune(rows, method=method, certificates=True, devices=devices)
    assert_proven(rows, result)
    assert result.stats.undecided == 0
    assert needed is None or len(result.indices) == needed


@pytest.mark.parametrize("method", METHODS)
def test_keeps_the_planted_rows(method, devices):
    rows, needed = planted_set(240, 12)
    assert jaxprune.prune(rows, method=method, devices=devices).indices.tolist() == needed.tolist()


@pytest.mark.parametrize("epsilon", [0.0, 0.02])
def test_many_dimensions_with_short_proofs(epsilon, devices):
    rows, needed = planted_set(2400, 90)
    result = jaxprune.prune(rows, epsilon=epsilon, certificates=True, devices=devices)
    assert_proven(rows, result, epsilon)
    assert result.indices.tolist() == needed.tolist()
    assert result.stats.settled_by["pursuit"] > 100


def test_many_dimensions_with_long_proofs(devices):
    rng = np.random.default_rng(0)
    rows = rng.random((400, 90)) + 1.4 * rng.random((400, 1))
    result = jaxprune.prune(rows, certificates=True, devices=devices)
    assert_proven(rows, result)
    assert result.stats.settled_by["regret matching"] > 100


def test_near_ties_in_a_wide_set_outlast_float32(devices):
    """Neighbours differ by 1e-9 of their size, in 90 columns that are all mixtures of two."""
    rows, _ = hard_sets.slivers()
    shares = np.linspace(0, 1, 90)
    rows = np.concatenate([rows, [[1.0, 0.0], [0.0, 1.0]]]) @ [shares, 1 - shares]
    result = jaxprune.prune(rows, certificates=True, devices=devices)
    assert_proven(rows, result)
    assert len(result.indices) == 42


@given(
    arrays(float, st.tuples(st.integers(1, 25), st.integers(1, 5)), elements=st.integers(-3, 3)),
    st.sampled_from(METHODS),
    st.sampled_from([1e-12, 0.1, 1.0, 1e18]),
)
@settings(max_examples=120)
def test_agrees_with_the_full_lp_on_ties(grid, method, scale):
    result = jaxprune.prune(grid * scale, method=method, certificates=True)
    assert {tuple(row) for row in grid[result.indices]} == needed_by_full_lp(grid)
    assert_proven(grid * scale, result)


@given(st.integers(0, 1000), st.sampled_from([1e-9, 0.003, 0.05, 0.4, 1e9]), st.sampled_from(METHODS))
@settings(max_examples=40)
def test_an_epsilon_covering_is_proven(seed, epsilon, method):
    rows, _ = planted_set(60, 2 + seed % 5, seed)
    assert_proven(rows, jaxprune.prune(rows, epsilon=epsilon, method=method, certificates=True), epsilon)


def test_a_covering_is_not_bloated(devices):
    """Unit vectors at an angle t cover each other within about t * t / 8, so a quarter circle needs some twenty."""
    angles = np.random.default_rng(0).uniform(0, np.pi / 2, 3000)
    result = jaxprune.prune(np.stack([np.cos(angles), np.sin(angles)], axis=1), epsilon=1e-3, devices=devices)
    assert 15 <= len(result.indices) <= 36


def test_a_wide_set_with_few_columns_that_matter():
    """A backup's steps leave out the columns whose whole range is within epsilon."""
    rows = np.random.default_rng(0).random((200, 40))
    rows[:, :2] *= 1.5
    with Context() as context:
        (pruned,) = prune_tasks([Task.plain(rows, skips_narrow=True)], 1.0, context)
    assert max(full_lp_margin(row, rows[pruned.pairs[:, 0]])[0] for row in rows[::5]) <= pruned.loss <= 1 + 1e-10


def test_the_methods_show_the_papers_effects():
    rows, _ = planted_set(240, 80, seed=1)
    lark, ws, iws, new = (jaxprune.prune(rows, method=method).stats for method in METHODS[1:])
    assert (lark.lps.mean, lark.lps.max) == (1, 1)
    assert lark.variables.mean == ws.variables.mean == iws.variables.mean == 80
    assert ws.constraints.mean < lark.constraints.mean / 2
    assert iws.lps.mean < ws.lps.mean
    assert new.variables.mean < 80 / 4
    assert new.nonzero_variables.mean == pytest.approx(new.nonzero_constraints.mean, abs=0.5)
    assert lark.set_size.max == 240
    assert sum(new.tests_per_device) == new.tests


@pytest.mark.parametrize("method", ["auto", "new"])
def test_prune_many_keeps_sets_apart(method, devices):
    made = [planted_set(3 + 7 * seed % 90, 2 + seed % 4, seed) for seed in range(40 if method == "auto" else 6)]
    sets = [rows * 10.0 ** (seed % 7 - 3) for seed, (rows, _) in enumerate(made)]
    results = jaxprune.prune_many([*sets, np.zeros((0, 3))], method=method, certificates=True, devices=devices)
    assert results.pop().vectors.shape == (0, 3)
    for rows, (_, needed), result in zip(sets, made, results, strict=True):
        assert result.indices.tolist() == needed.tolist()
        assert_proven(rows, result)


def test_prune_many_takes_an_array_or_nothing():
    sets = np.stack([planted_set(12, 3, seed)[0] for seed in range(3)])
    assert [len(result.indices) for result in jaxprune.prune_many(sets)] == [4, 4, 4]
    assert jaxprune.prune_many([]) == []


@pytest.mark.parametrize("epsilon", [0.0, 0.01])
@pytest.mark.parametrize("method", ["auto", "iws"])
def test_cross_sum_is_the_prune_of_all_sums(method, epsilon, devices):
    first, second = planted_set(30, 4, seed=1)[0], np.tile(planted_set(12, 4, seed=2)[0], (2, 1))
    sums = (first[:, None] + second).reshape(-1, 4)
    result = jaxprune.cross_sum(first, second, epsilon=epsilon, method=method, devices=devices)
    assert np.array_equal(result.vectors, first[result.pairs[:, 0]] + second[result.pairs[:, 1]])
    assert max(full_lp_margin(row, result.vectors)[0] for row in sums[::7]) <= result.error_bound <= epsilon + 1e-10
    if epsilon == 0:
        assert (result.pairs @ [24, 1]).tolist() == jaxprune.prune(sums, method="lark").indices.tolist()


@pytest.mark.parametrize("epsilon", [0.0, 0.01])
def test_cross_sum_of_needed_rows_loses_no_more_than_its_bound(epsilon, devices):
    """Factors long enough for the mixture that covers one sum to cover others too."""
    first, second = (rows[needed] for rows, needed in (planted_set(180, 4, seed) for seed in range(2)))
    result = jaxprune.cross_sum(first, second, epsilon=epsilon, devices=devices)
    beliefs = sample_beliefs(4, 2000)
    exact = (beliefs @ first.T).max(1) + (beliefs @ second.T).max(1)
    assert (exact - (beliefs @ result.vectors.T).max(1)).max() <= result.error_bound <= epsilon + 1e-10
    if epsilon == 0:
        sums = (first[:, None] + second).reshape(-1, 4)
        proven = jaxprune.prune(sums, certificates=True)
        assert_proven(sums, proven)
        assert (result.pairs @ [len(second), 1]).tolist() == proven.indices.tolist()


@pytest.mark.parametrize(("count", "states"), [(700, 3), (20_000, 2)])
def test_cross_sum_never_holds_all_sums(count, states):
    import tracemalloc

    first, second = np.abs(np.random.default_rng(0).normal(size=(2, count, states)))
    first, second = (rows / np.linalg.norm(rows, axis=1, keepdims=True) for rows in (first, second))
    first[2000:] *= 0.9
    second[2000:] *= 0.9
    tracemalloc.start()
    result = jaxprune.cross_sum(first, second, epsilon=0.02)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    beliefs = sample_beliefs(states)
    exact = (beliefs @ first.T).max(1) + (beliefs @ second.T).max(1)
    assert (exact - (beliefs @ result.vectors.T).max(1)).max() <= result.error_bound <= 0.02 + 1e-10
    assert np.array_equal(result.vectors, first[result.pairs[:, 0]] + second[result.pairs[:, 1]])
    assert peak < min(count * count * states * 8, 50e6)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("lift", [-1e-7, 1e-7, 0.1])
@pytest.mark.parametrize("epsilon", [0.0, 0.05])
def test_dominance_returns_its_proof(method, lift, epsilon):
    rivals, vector = planted_set(40, 6)[0], np.random.default_rng(1).random(6)
    vector += epsilon + lift - full_lp_margin(vector, rivals)[0]
    result = jaxprune.dominance(vector, rivals, epsilon=epsilon, method=method)
    assert result.dominated == (lift < 0)
    if result.dominated:
        assert result.belief is None
        assert result.combination.min() >= 0 and result.combination.sum() == pytest.approx(1)
        assert (vector - result.combination @ rivals).max() <= epsilon + 1e-10
    else:
        assert result.combination is None
        margin = ((vector - rivals) @ result.belief).min()
        assert margin > epsilon
        assert method not in ("lark", "ws") or margin == pytest.approx(epsilon + lift, abs=1e-10)


def test_dominance_at_the_edges():
    assert not jaxprune.dominance([1, 2], np.zeros((0, 2))).dominated
    assert jaxprune.dominance([1, 2], [[0, 5], [1, 2]]).combination.tolist() == [0, 1]
    assert jaxprune.dominance([1], [[0]]).belief.tolist() == [1]


def test_input_is_left_alone_and_output_is_numpy():
    import jax.numpy as jnp

    rows, needed = planted_set(30, 3)
    rows.flags.writeable = False
    for given_rows in (rows, np.asfortranarray(rows), rows.tolist(), jnp.asarray(rows)):
        result = jaxprune.prune(given_rows)
        assert result.indices.tolist() == needed.tolist()
        assert type(result.vectors) is type(result.witnesses) is np.ndarray


def test_labelled_columns_are_matched_by_name():
    import pandas as pd

    frame = pd.DataFrame([[1.0, 0.0]], columns=["a", "b"])
    assert jaxprune.cross_sum(frame, frame[["b", "a"]]).vectors.tolist() == [[2, 0]]
    assert jaxprune.dominance(frame.iloc[0] - 0.5, frame[["b", "a"]]).dominated


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: jaxprune.prune([[1, 2], [3, np.nan]]), "nan at row 1, column 1"),
        (lambda: jaxprune.prune([[1, 2], [3]]), "row 1 has 1 entries"),
        (lambda: jaxprune.prune([1, 2]), "shape"),
        (lambda: jaxprune.prune([[]]), "at least one column"),
        (lambda: jaxprune.prune([[1]], epsilon=-1), "epsilon"),
        (lambda: jaxprune.prune([[1]], method="fast"), "auto, lark, ws, iws, new"),
        (lambda: jaxprune.prune([[1]], devices=[]), "devices"),
        (lambda: jaxprune.prune_many([[[1]], [[1]], [[np.inf]]]), "set 2"),
        (lambda: jaxprune.prune_many(3), "sequence"),
        (lambda: jaxprune.cross_sum([[1, 2]], [[1]]), "2 columns, but second has 1"),
        (lambda: jaxprune.cross_sum([[1e308]], [[1e308]]), "overflow"),
        (lambda: jaxprune.dominance([1, 2], [[1]]), "2 columns, but rivals has 1"),
    ],
)
def test_bad_input_is_named(call, words):
    with pytest.raises(InputError, match=words):
        call()
