"""The native loop on sets that are wide, long and many, and what XLA makes of it."""

import json
import re

import jax
import numpy as np
import pytest
from support import assert_proven, planted_set, sample_beliefs

import jaxprune
from jaxprune.kernels.ops import NATIVE
from jaxprune.pruning.engine import shapes
from jaxprune.runtime import compiled

CPU = jax.devices("cpu")[:1]
STATES = 90


def widened(rows, seed=0):
    """Columns that mix the given ones: no row gains or loses a witness, and none is a scaled copy."""
    mixtures = np.random.default_rng(seed).dirichlet(np.ones(rows.shape[1]), STATES - rows.shape[1])
    return np.hstack([rows @ mixtures.T, rows])


def on_a_sphere(count, states, seed):
    rows = abs(np.random.default_rng(seed).normal(size=(count, states)))
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


@pytest.fixture(autouse=True)
def spoilt_memory(monkeypatch):
    """The tables may begin with anything, so they begin with what does the most harm."""

    def blank(self, build):
        def make(axes, dtype):
            return np.full(axes, np.nan if np.dtype(dtype).kind == "f" else 77, dtype)

        return self.put(build(make))

    monkeypatch.setattr(shapes, "_NATIVE_CELLS", 1 << 17)
    monkeypatch.setattr(shapes, "_GROUP_CELLS", 1 << 16)
    monkeypatch.setattr(shapes, "MOST_MARKS", 1 << 16)
    monkeypatch.setattr("jaxprune.runtime.store._CPU_CELLS", 1 << 21)
    monkeypatch.setattr(compiled.CompiledBackend, "blank", blank)


def test_wide_sets_are_walked_in_one_launch():
    sets = [planted_set(count, 9, count) for count in (3, 40, 129, 300, 17)]
    results = jaxprune.prune_many([widened(rows) for rows, _ in sets], certificates=True, devices=CPU)
    for (rows, needed), result in zip(sets, results, strict=True):
        assert result.indices.tolist() == needed.tolist()
        assert_proven(widened(rows), result)
    assert results[0].stats.settled_by.keys() <= {"filter", "screen"}


@pytest.mark.parametrize("epsilon", [0.0, 0.003])
def test_a_cross_sum_reuses_proofs_and_is_swept_in_parts(epsilon):
    first, second = on_a_sphere(290, 3, 1), on_a_sphere(260, 3, 2)
    result = jaxprune.cross_sum(widened(first), widened(second), epsilon=epsilon, devices=CPU)
    beliefs = np.vstack([sample_beliefs(3), np.random.default_rng(0).dirichlet(np.ones(3), 5000)])
    lost = (beliefs @ first.T).max(1) + (beliefs @ second.T).max(1) - (beliefs @ result.vectors[:, -3:].T).max(1)
    assert lost.max() <= result.error_bound + 1e-14 and result.error_bound <= epsilon + 1e-10
    assert result.stats.settled_by["reused proofs"] > 10_000
    if not epsilon:
        values = result.witnesses @ result.vectors.T
        assert np.array_equal(values.argmax(1), np.arange(len(values)))
        assert len(values) > 1024  # so that the kept set has had to grow


def test_each_stage_is_one_function_that_copies_no_table():
    jaxprune.prune(widened(planted_set(40, 9)[0]), devices=CPU)
    texts = [future.result().as_text() for key, future in list(compiled._loaded.items()) if key.form == NATIVE]
    assert len(texts) >= 3
    for text in texts:
        entry = text[text.index("\nENTRY") :]
        assert " while(" not in entry and 'xla_cpu_small_call="true"' in entry
        copied = [np.prod(json.loads(axes)) for axes in re.findall(r"(\[[\d,]+\])\S* copy\(", text)]
        assert max(copied) < 1 << 15
