"""Every kernel lowers for CUDA, at full precision and with no call back to the host. That needs no GPU."""

import re
from functools import partial

import jax
import numpy as np
import pytest
from support import fake_gpu, planted_set, random_model

import jaxprune
from jaxprune.kernels.jax_ops import JAX
from jaxprune.kernels.prune import loading, rounds
from jaxprune.pruning.engine import shapes
from jaxprune.pruning.tasks import Task
from jaxprune.runtime.compiled import CompiledBackend, own_settings


def like(*axes, dtype=np.float64):
    return jax.ShapeDtypeStruct(axes, dtype)


def products_of(kernel, *arrays, **static):
    """The matrix products of the kernel's CUDA program, once that has been checked."""
    with own_settings():
        exported = jax.export.export(jax.jit(partial(kernel, JAX, **static)), platforms=["cuda"])(*arrays)
    text = re.sub(r"(?m)^#loc.*", "", exported.mlir_module())
    assert not re.search("callback|infeed|outfeed|f16", text)
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert all("precision = [HIGHEST, HIGHEST]" in line for line in products)
    return products


def blank_on_a_gpu(states, is_high_dimensional):
    task = Task.plain(np.broadcast_to(0.0, (5000, states)))
    shape = shapes.shape_for([task], fake_gpu(1 << 33), states, states, is_high_dimensional, 0)
    with own_settings():
        return shape, jax.eval_shape(partial(loading.blank, JAX, shape=shape))


@pytest.mark.parametrize(("stage", "states"), [*((stage, 128) for stage in rounds.ROUNDS), ("screen", 16)])
def test_every_round(stage, states):
    shape, prune = blank_on_a_gpu(states, stage in ("peaks", "pursuit", "regret matching"))
    with own_settings():
        lanes = jax.eval_shape(partial(rounds.IDLE_LANES[stage], JAX, shape)) if stage in rounds.IDLE_LANES else None
    count = like(dtype=np.int64)
    products = products_of(rounds.run_rounds, (prune, lanes), count, count, stage=stage, shape=shape)
    assert stage != "regret matching" or any("xf32>" in line for line in products)


def test_growth():
    shape, prune = blank_on_a_gpu(128, False)
    products_of(loading.grown, prune.kept, shape=shape._replace(kept=2 * shape.kept))
    products_of(loading.kept_at, prune, like(1, 64, dtype=np.int64))


@pytest.mark.parametrize(
    ("job", "expected"),
    [
        (
            lambda devices: jaxprune.prune(planted_set(30, 4)[0], method="new", devices=devices),
            "fit blank begin best_rivals worst_states candidates_of settle finish read write resized",
        ),
        (lambda devices: jaxprune.dominance([0.4, 0.4, 0.4], np.eye(3), devices=devices), "keep"),
        (
            lambda devices: jaxprune.solve(random_model(1), horizon=3, algorithm="witness", devices=devices),
            "project",
        ),
    ],
    ids=["published", "dominance", "solve"],
)
def test_the_other_kernels_of_the_engine(monkeypatch, job, expected):
    calls = recorded(monkeypatch)
    job(jax.devices()[:1])
    for name in expected.split():
        kernel, arrays, static = calls[name]
        products_of(kernel, *arrays, **static)


def test_the_kernels_of_the_search(monkeypatch):
    calls = recorded(monkeypatch)
    jaxprune.solve(random_model(1, discount=0.5), scope="start", devices=jax.devices()[:1])
    own = [call for call in calls.values() if call[0].__module__.startswith("jaxprune.kernels.search")]
    assert own
    for kernel, arrays, static in own:
        products_of(kernel, *arrays, **static)


def recorded(monkeypatch):
    """By name, each kernel that is launched, with the shapes and options of one call."""
    calls = {}

    def run(self, kernel, *arrays, donate=False, poll=None, honest=CompiledBackend.run, **static):
        types = jax.tree.map(lambda array: like(*np.shape(array), dtype=np.asarray(array).dtype), arrays)
        calls[kernel.__name__] = kernel, types, static
        return honest(self, kernel, *arrays, donate=donate, poll=poll, **static)

    monkeypatch.setattr(CompiledBackend, "run", run)
    return calls
