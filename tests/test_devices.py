"""What can be shown about GPUs without one: how the kernels lower, what they move, and how they share the work."""

import inspect
import json
import os
import re
import subprocess
import sys
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pytest
from jaxprune.pruning.launcher import Launcher
from support import planted_set, random_model

import jaxprune
from jaxprune import InputError, JaxpruneWarning, models
from jaxprune.kernels import compiled, projection, tables
from jaxprune.model import dynamics
from jaxprune.pruning import launcher, runtime

CPU = jax.devices("cpu")[:1]


def test_every_kernel_lowers_for_cuda_at_full_precision(monkeypatch):
    calls = {}

    def recording(honest, layouts):
        def method(self, kernel, *arguments):
            shapes = jax.tree.map(lambda array: jax.ShapeDtypeStruct(array.shape, array.dtype), arguments[layouts:])
            types = tuple(str(shape.dtype) for shape in jax.tree.leaves(shapes))
            calls[kernel, types] = partial(kernel, *arguments[:layouts]), shapes
            return honest(self, kernel, *arguments)

        return method

    for name, layouts in (("launch", 0), ("update", 0), ("create", 1)):
        monkeypatch.setattr(Launcher, name, recording(getattr(Launcher, name), layouts))
    jaxprune.prune(planted_set(450, 90)[0], devices=CPU)
    jaxprune.prune(planted_set(60, 90)[0], devices=CPU)
    jaxprune.prune(planted_set(30, 4)[0], method="new", devices=CPU)
    jaxprune.solve(random_model(0), tolerance=0.1, devices=CPU)
    monkeypatch.setattr(dynamics, "_DENSE_CELLS", 0)
    jaxprune.solve(models.rock_sample(3, 2), horizon=1, devices=CPU)

    kernels = {
        function
        for module in (compiled, projection, tables)
        for name, function in inspect.getmembers(module, inspect.isfunction)
        if function.__module__ == module.__name__ and not name.startswith("_")
    }
    assert {kernel for kernel, _ in calls} == kernels
    products = []
    for function, shapes in calls.values():
        with jax.enable_x64(True):
            text = jax.export.export(jax.jit(function), platforms=["cuda"])(*shapes).mlir_module()
        assert not re.search("callback|infeed|outfeed|f16", re.sub(r"(?m)^#loc.*", "", text))
        products += re.findall(r"stablehlo\.dot_general.*", text)
    assert any("xf32>" in line for line in products)
    assert all("precision = [HIGHEST, HIGHEST]" in line for line in products)


def test_traffic_follows_results_and_not_candidates_times_states():
    def stats(states):
        """The same 3,600 sums, each time in more columns that are mixtures of three."""
        columns = np.concatenate([np.eye(3), np.random.default_rng(0).dirichlet(np.ones(3), states - 3)]).T
        first, second = (planted_set(60, 3, seed)[0] @ columns for seed in range(2))
        return jaxprune.cross_sum(first, second, epsilon=1e-3, devices=CPU).stats

    narrow, wide = stats(90), stats(1000)
    all_sums = 3600 * 1000 * 8
    assert wide.bytes_to_host < 1.5 * narrow.bytes_to_host < all_sums / 3
    assert wide.bytes_to_device < all_sums * 3 / 4
    assert wide.synchronisations < wide.launches < wide.tests / 10


def test_many_sets_share_launches():
    sets = [planted_set(30, 4, seed)[0] for seed in range(16)]
    alone = sum(jaxprune.prune(rows, devices=CPU).stats.launches for rows in sets)
    assert jaxprune.prune_many(sets, devices=CPU)[0].stats.launches < alone / 3


def fail_above(monkeypatch, lanes):
    def launch(self, kernel, resident, *arrays, honest=Launcher.launch):
        if len(jax.tree.leaves(arrays)[0]) > lanes:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate")
        return honest(self, kernel, resident, *arrays)

    monkeypatch.setattr(Launcher, "launch", launch)


def test_launches_shrink_when_memory_runs_out(monkeypatch):
    fail_above(monkeypatch, 32)
    rows, needed = planted_set(90, 4)
    assert jaxprune.prune(rows, devices=CPU).indices.tolist() == needed.tolist()
    fail_above(monkeypatch, 0)
    assert jaxprune.solve(random_model(0), horizon=3, devices=CPU).status == "memory_limit"


def test_launches_follow_the_devices_memory(monkeypatch):
    def lanes_with(free_bytes):
        seen = []
        monkeypatch.setattr(Launcher, "free_bytes", lambda self: free_bytes)
        monkeypatch.setattr(Launcher, "map", lambda self, launch, lanes, *rest: seen.append(lanes) or 1 / 0)
        with pytest.raises(ZeroDivisionError):
            jaxprune.prune(planted_set(90, 4)[0], devices=CPU)
        return seen[0]

    assert launcher.FEWEST_LANES <= lanes_with(1 << 27) == lanes_with(1 << 31) // 16


def test_a_missing_gpu_is_a_clear_error_with_a_hint(monkeypatch):
    if jax.default_backend() != "cpu":
        pytest.skip("this machine has a GPU")
    monkeypatch.delenv("JAX_PLATFORMS", raising=False)
    monkeypatch.setattr(runtime, "has_nvidia_driver", lambda: False)
    with pytest.raises(InputError, match="a GPU was asked for, but JAX finds none"):
        jaxprune.prune([[1.0]], devices="gpu")
    monkeypatch.setattr(runtime, "has_nvidia_driver", lambda: True)
    with pytest.raises(InputError, match="cuda12"):
        jaxprune.prune([[1.0]], devices="gpu")
    with pytest.warns(JaxpruneWarning, match="cuda12"):
        runtime.find_devices(None)


def test_large_work_moves_to_the_device_by_itself(monkeypatch):
    rows, needed = planted_set(3000, 8)
    assert jaxprune.prune(rows[:300]).stats.launches == 0
    monkeypatch.setattr(runtime, "_START_SECONDS", 0.0)
    monkeypatch.setattr(runtime, "_BATCH_SECONDS", 0.002)
    result = jaxprune.prune(rows)
    assert result.stats.launches > 0
    assert result.indices.tolist() == needed.tolist()


def test_four_devices_share_the_work():
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "4", "JAX_PLATFORMS": "cpu"}
    output = subprocess.check_output([sys.executable, Path(__file__).with_name("device_job.py")], env=environment)
    import device_job

    device_job.assert_shared(json.loads(output), 4)
