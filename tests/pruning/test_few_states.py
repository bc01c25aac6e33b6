"""Sorting for two states, and the sieve in front of a long list."""

import hard_sets
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from support import assert_proven, full_lp_margin, largest_excess, needed_by_full_lp

import jaxprune
from jaxprune.pruning.shortcuts import few_states

SCALES = st.sampled_from([1e-200, 1e-12, 0.1, 1.0, 1e18, 1e300])


def grids(states, most=30):
    """Small whole numbers, so with many ties."""
    return arrays(float, st.tuples(st.integers(1, most), states), elements=st.integers(-6, 6), fill=st.nothing())


def circle(count, seed=0, width=np.pi / 2):
    angles = np.pi / 4 + width * (np.random.default_rng(seed).permutation(count) / count - 0.5)
    return np.stack([np.cos(angles), np.sin(angles)], axis=1)


@given(grids(st.just(2)), SCALES, st.sampled_from([0.0, 1e6]))
@settings(max_examples=80)
def test_sorting_agrees_with_the_full_lp(grid, scale, offset):
    rows = (grid + offset) * scale
    result = jaxprune.prune(rows, certificates=True)
    assert {tuple(row) for row in grid[result.indices]} == needed_by_full_lp(grid)
    assert_proven(rows, result)
    assert set(result.stats.settled_by) <= {"sorting"}


@given(st.integers(0, 1000), st.floats(-16, -6), st.floats(-6, 0), st.sampled_from([0.0, 1e-12, 1e-7, 0.01]))
@settings(max_examples=150)
def test_sorting_proves_its_answer_among_near_ties(seed, noise, width, epsilon):
    rng = np.random.default_rng(seed)
    rows = np.tile(circle(40, seed, 10**width), (3, 1))
    rows = np.concatenate([rows + 10**noise * rng.normal(size=rows.shape), np.eye(2)[: seed % 3]])
    assert_proven(rows, jaxprune.prune(rows, epsilon=epsilon, certificates=True), epsilon)


def test_sorting_keeps_every_point_of_a_circle():
    rows = circle(20_000)
    result = jaxprune.prune(np.concatenate([rows, 0.999 * rows]))
    assert result.indices.tolist() == list(range(20_000))
    assert result.stats.lps.max == result.stats.launches == 0


@given(grids(st.just(2), 8), grids(st.just(2), 8), st.sampled_from([0.0, 0.7]))
@settings(max_examples=50)
def test_a_sorted_cross_sum_agrees_with_the_full_lp(first, second, epsilon):
    sums = np.unique((first[:, None] + second).reshape(-1, 2), axis=0)
    result = jaxprune.cross_sum(first, second, epsilon=epsilon)
    if epsilon:
        assert max(full_lp_margin(row, result.vectors)[0] for row in sums) <= result.error_bound + 1e-14
    else:
        assert sorted(map(tuple, result.vectors)) == sorted(needed_by_full_lp(sums))
    assert result.error_bound <= epsilon + 1e-9


def test_crossings_that_almost_coincide_add_no_sum():
    rows, _ = hard_sets.slivers()
    result = jaxprune.cross_sum(rows, 3 * rows)
    assert result.pairs.tolist() == [[row, row] for row in range(len(rows))]


@given(grids(st.just(2), 8), grids(st.just(2), 8), SCALES)
@settings(max_examples=50)
def test_the_largest_excess_agrees_with_the_full_lp(upper, lower, scale):
    truth = max(0.0, *(full_lp_margin(row, lower)[0] for row in upper))
    bound, belief = largest_excess(scale * upper, scale * lower)
    assert truth - 1e-14 <= bound / scale <= truth + 1e-9
    assert truth < 1e-9 or (upper @ belief).max() - (lower @ belief).max() == pytest.approx(truth)


@given(st.integers(0, 1000), st.integers(1, 4), SCALES)
@settings(max_examples=25)
def test_the_sieve_agrees_with_the_full_lp(seed, states, scale):
    grid = np.random.default_rng(seed).integers(-2, 3, (5000, states)).astype(float)
    grid = grid[(grid.clip(0) ** 2).sum(1) <= 5]
    grid = np.resize(grid, (few_states._MANY_ROWS, states))
    result = jaxprune.prune(grid * scale, certificates=True)
    undominated = [row for row in np.unique(grid, axis=0) if not ((grid >= row).all(1) & (grid > row).any(1)).any()]
    assert {tuple(row) for row in grid[result.indices]} == needed_by_full_lp(np.array(undominated))
    assert_proven(grid * scale, result)


@pytest.mark.parametrize("epsilon", [0.0, 0.01])
@pytest.mark.parametrize("states", [2, 3, 5])
def test_a_sifted_list_is_proven_row_by_row(monkeypatch, states, epsilon):
    rng = np.random.default_rng(states)
    rows = np.tile(rng.random((4000, states)), (2, 1))
    rows *= 1 + rng.integers(-1, 2, rows.shape) * np.finfo(float).eps
    result = jaxprune.prune(rows, epsilon=epsilon, certificates=True)
    assert_proven(rows, result, epsilon)
    assert result.stats.settled_by["filter"] > len(rows) / 2
    monkeypatch.setattr(few_states, "_MANY_ROWS", np.inf)
    if not epsilon:
        assert sorted(result.indices % 4000) == sorted(jaxprune.prune(rows).indices % 4000)
