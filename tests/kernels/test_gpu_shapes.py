"""With a GPU's shapes the kernels are right, and lower for CUDA at full precision with no call back to the host."""

import re

import jax
import numpy as np
import pytest
from support import assert_proven, planted_set, random_model, sample_beliefs, tree_value

import jaxprune
from jaxprune.runtime import compiled


@pytest.fixture
def lowered(monkeypatch):
    """Gives the CUDA program of each kernel that has been launched, by its name and stage, once it is checked."""
    keys = {}

    def loading_of(key, honest=compiled._loading_of):
        keys[key.kernel.__name__, dict(key.static).get("stage")] = key
        return honest(key)

    def programs():
        found = {}
        for (name, stage), key in keys.items():
            with compiled.own_settings():
                function, arguments = compiled.function_of(key)
                text = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()
            found[stage or name] = text = re.sub(r"(?m)^#loc.*", "", text)
            assert not re.search("callback|infeed|outfeed|f16", text)
            assert all("[HIGHEST, HIGHEST]" in line for line in re.findall(r"stablehlo\.dot_general.*", text))
        return found

    monkeypatch.setattr(compiled, "_loading_of", loading_of)
    return programs


def test_sets_of_many_sizes_share_their_lanes(as_a_gpu, lowered):
    sets = [planted_set(count, 5, count) for count in (3, 40, 90, 200, 11)]
    results = jaxprune.prune_many([rows for rows, _ in sets], certificates=True, devices=as_a_gpu)
    for (rows, needed), result in zip(sets, results, strict=True):
        assert result.indices.tolist() == needed.tolist()
        assert_proven(rows, result)
    assert "HiGHS" not in results[0].stats.settled_by
    assert lowered().keys() >= {"fit", "begin", "hints", "screen", "witnesses", "finish"}


def test_a_solve_is_exact(as_a_gpu, lowered):
    model, beliefs = random_model(3, 4, 3, 3), sample_beliefs(4)
    solution = jaxprune.solve(model, horizon=3, devices=as_a_gpu)
    np.testing.assert_allclose(solution.value(beliefs), tree_value(model, beliefs, 3), atol=1e-9)
    assert "project" in lowered()


def test_a_high_dimensional_set(as_a_gpu, lowered):
    rng = np.random.default_rng(0)
    rows = rng.random((120, 60)) + 1.4 * rng.random((120, 1))
    assert_proven(rows, jaxprune.prune(rows, epsilon=0.05, certificates=True, devices=as_a_gpu), 0.05)
    assert re.search(r"dot_general.*xf32>", lowered()["regret matching"])


def test_a_published_method(as_a_gpu, lowered):
    rows, needed = planted_set(40, 4)
    assert jaxprune.prune(rows, method="new", devices=as_a_gpu).indices.tolist() == needed.tolist()
    assert jaxprune.dominance([0.3, 0.3, 0.3], np.eye(3), method="new", devices=as_a_gpu).dominated
    assert lowered().keys() >= {"pointwise", "check_answers", "put_kept"}


def test_the_search(as_a_gpu, lowered):
    model = random_model(1, discount=0.5)
    found, known = jaxprune.solve(model, scope="start", tolerance=0.01, devices=as_a_gpu), jaxprune.solve(model)
    assert found.lower_bound <= known.upper_bound and known.lower_bound <= found.upper_bound
    assert len(lowered()) > 2
