"""The backup at beliefs against dense arithmetic, on every backend."""

from unittest.mock import patch

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from search_support import branches, dot, random_model

from jaxprune.bellman.beliefs.backup import BeliefBackup
from jaxprune.runtime.compiled import CompiledBackend
from jaxprune.runtime.context import Context


def assert_best(model, context, seed, count=9):
    rng = np.random.default_rng(seed)
    vectors, beliefs = rng.normal(size=(7, model.num_states)), rng.dirichlet(np.ones(model.num_states), count)
    vectors[rng.random(vectors.shape) < 0.2 * (seed % 2)] = -np.inf
    beliefs *= (rng.random(beliefs.shape) < 0.7) * 10.0 ** rng.integers(-30, 2, (count, 1))
    after = np.einsum("bs,as,azst->bazt", beliefs, model.allowed, branches(model))
    expected = dot(after[..., None, :], vectors).max(3).sum(2)
    backup = BeliefBackup(model, context)
    futures, successors = backup.look_ahead(vectors, beliefs)
    np.testing.assert_allclose(futures, expected, 1e-9)
    np.testing.assert_allclose(dot(after, vectors[successors]).sum(2), expected, 1e-9)
    values = expected + dot(beliefs[:, None], model.signed_rewards)
    np.testing.assert_allclose(values[np.arange(count), backup.best(vectors, beliefs)[0]], values.max(1), 1e-9)
    return backup


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.sampled_from([None, -np.inf]), st.sampled_from([0.0, 0.6, 1.0]), st.integers(2, 12))
def test_plans_are_the_best_at_their_beliefs(seed, penalty, discount, states):
    for cells in (0, 1 << 18):  # on the kernels, and at once
        with patch("jaxprune.bellman.beliefs.backup._SMALL_CELLS", cells):
            assert_best(random_model(seed, discount, states, penalty), Context(), seed)


@pytest.mark.parametrize("platform", ["cpu", "gpu"])
def test_batches_halve_when_the_device_is_full(monkeypatch, platform):
    failures = [MemoryError(), None, None, MemoryError()]

    def get(self, arrays, honest=CompiledBackend.get):
        if failures and (failure := failures.pop()):
            raise failure
        return honest(self, arrays)

    monkeypatch.setattr(CompiledBackend, "get", get)
    context = Context(devices=jax.devices()[:1])
    monkeypatch.setattr(context.backend, "platform", platform)
    assert assert_best(random_model(5, states=12), context, 1, count=300)._vectors.space.halvings == 2
