"""A model's operators and its stored form, against dense arithmetic."""

import hashlib
import json
import tracemalloc

import numpy as np
import pytest
from scipy import sparse

from jaxprune import POMDP, InputError
from jaxprune.bellman import dynamics
from jaxprune.bellman.dynamics import Dynamics
from jaxprune.errors import Stopped
from jaxprune.model import stored
from jaxprune.runtime.limits import Limits


def patchy(seed, states=9, observations=12, filled=0.4, **options):
    """Some actions are forbidden, and some observations cannot follow."""
    rng = np.random.default_rng(seed)
    allowed = (rng.random((3, states)) < 0.7) | (np.arange(3) == 0)[:, None]
    moves = rng.random((3, states, states)) * (rng.random((3, states, states)) < filled) + np.eye(states)[::-1]
    sights = rng.random((3, states, observations)) * (rng.random((3, states, observations)) < filled)
    sights[:, :, 0] += 0.1
    moves[1] *= allowed[1, :, None]
    return POMDP(moves, sights, rng.normal(size=(3, states)), 0.9, normalize=True, allowed=allowed, **options)


@pytest.mark.parametrize("room", [0, 1 << 24], ids=["made anew", "kept"])
@pytest.mark.parametrize("filled", [0.1, 0.6, 1])
def test_branches_and_plans_match_the_dense_products(monkeypatch, filled, room):
    monkeypatch.setattr(dynamics, "_KEPT_CELLS", room)
    model, rng = patchy(0, filled=filled), np.random.default_rng(1)
    made, vectors = Dynamics(model, Limits()), rng.normal(size=(4, 9))
    vectors[2, 3] = -np.inf
    whole = 0.9 * np.einsum("as,ast,atz->azst", model.allowed, np.asarray(model.transitions), model.observations)
    with np.errstate(invalid="ignore"):
        projected = np.where(whole[:, :, None] > 0, whole[:, :, None] * vectors[:, None], 0).sum(-1)  # [A, Z, K, S]
    for action, branches in enumerate(made.branches):
        assert [branch.observation for branch in branches] == np.flatnonzero(whole[action].any(axis=(1, 2))).tolist()
        for branch in branches:
            matrix = whole[action, branch.observation]
            assert np.array_equal(branch.sources, np.flatnonzero(matrix.any(axis=1)))
            sources, targets, weights = branch.cells()
            assert len(weights) == np.count_nonzero(matrix)
            np.testing.assert_allclose(weights, matrix[sources, targets])
            np.testing.assert_allclose(
                branch.project(vectors), projected[action, branch.observation][:, branch.sources]
            )
    actions, successors = np.array([2, 0, 1, 0]), rng.integers(4, size=(4, 12))
    expected = model.signed_rewards[actions] + projected[actions[:, None], np.arange(12), successors].sum(axis=1)
    np.testing.assert_allclose(made.follow(actions, successors, vectors), expected)
    assert made.least_contraction == pytest.approx(0.9)


def test_memory_follows_the_observations_that_can_occur():
    states, observations = 400, 60_000
    sights = sparse.eye(states, observations, k=50_000)
    tracemalloc.start()
    model = POMDP([sparse.eye(states)] * 4, sights, np.zeros((4, states)), 0.9)
    branches = Dynamics(model, Limits()).branches
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20e6  # the dense observations would take 768e6
    assert [branch.observation for branch in branches[3]] == list(range(50_000, 50_400))


def test_branches_count_against_the_memory_limit():
    model = POMDP([np.eye(500)], np.full((500, 500), 1 / 500), np.zeros((1, 500)), 0.9)
    with pytest.raises(Stopped, match="memory"):
        Dynamics(model, Limits(memory_limit="1M")).branches  # noqa: B018


def test_stored_model_comes_back_whole():
    seen = POMDP([np.eye(3)] * 2, None, [[1, 2, 3], [0, np.inf, 1]], 0.5, cost=True, state_names=["b", "a", "c"])
    for model in (patchy(2), patchy(3, filled=1), seen):
        header, arrays = stored.to_arrays(model)
        again = stored.from_arrays(json.loads(json.dumps(header)), arrays)
        assert np.array_equal(again.transitions, model.transitions)
        assert np.array_equal(again.observations, model.observations)
        assert np.array_equal(again.rewards, model.rewards) and again.visible_names == model.visible_names
        assert stored.digest(again) == stored.digest(model) != stored.digest(model.with_discount(0.3))
    with pytest.raises(InputError, match="do not fit"):
        stored.from_arrays(header, arrays | {"transitions.0.columns": np.array([0, 1, 3])})


def test_version_1_digest_covers_the_dense_arrays_to_the_last_bit():
    rng = np.random.default_rng(4)
    sights = rng.random((1, 6, 40)) * (rng.random((1, 6, 40)) < 0.5)
    model = POMDP([np.eye(6)], sights, np.ones((1, 6)), 0.9, normalize=True)
    expected = hashlib.sha256()
    dense = sights / sights.sum(axis=2, keepdims=True)
    for array in (np.arange(6.0), np.arange(6.0), np.ones(6), dense, np.ones((1, 6)), np.array([0.9])):
        expected.update(repr(array.shape).encode() + array.astype("<f8").tobytes())
    assert stored.dense_digest(model) == expected.hexdigest()
