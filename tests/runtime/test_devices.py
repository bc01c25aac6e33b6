"""What can be shown about GPUs without one: where work runs, what it moves, and how it fits the memory."""

import json
import os
import subprocess
import sys
from collections import Counter
from unittest.mock import Mock

import device_job
import jax
import numpy as np
import pytest
from support import planted_set, random_model, sample_beliefs, tree_value

import jaxprune
from jaxprune import InputError, JaxpruneWarning
from jaxprune.bellman.dynamics import Dynamics
from jaxprune.bellman.exact.backup import backup
from jaxprune.kernels.ops import FLAT, NATIVE
from jaxprune.kernels.prune import rounds
from jaxprune.pruning.engine import costs, shapes
from jaxprune.pruning.engine.batch import Batch
from jaxprune.pruning.tasks import Task
from jaxprune.runtime import compiled, placement
from jaxprune.runtime.context import Context
from jaxprune.runtime.limits import Limits
from jaxprune.runtime.machine import cards
from jaxprune.runtime.store import Store, padded_width

CPU = jax.devices("cpu")[:1]
without_a_gpu = pytest.mark.skipif(jax.default_backend() != "cpu", reason="this machine has a GPU")


def tasks_of(rows, states, count=1):
    return [Task.plain(np.broadcast_to(0.0, (rows, states)))] * count


def shape_on(free, rows, states, halvings=0, count=1, form=FLAT):
    tasks = tasks_of(rows, states, count)
    return shapes.shape_for(tasks, form, padded_width(states), states + 1, free, False, halvings)


def test_traffic_follows_the_factors_and_not_their_sums():
    def stats(count):
        first, second = (planted_set(count, 12, seed)[0] for seed in range(2))
        return jaxprune.cross_sum(first, second, epsilon=0.3, devices=CPU).stats

    few, many = stats(9), stats(63)
    assert many.tests > 30 * few.tests
    assert many.bytes_to_host < 1.5 * few.bytes_to_host and many.bytes_to_device < 1.5 * few.bytes_to_device
    assert many.synchronisations < 2 * few.synchronisations and many.launches < many.tests / 100


def test_sets_stay_on_the_device_during_a_backup(monkeypatch):
    model, source = random_model(3, 4, 3, 3), 10 * planted_set(18, 4)[0]
    moved = Counter()

    def write(self, start, sets, honest=Store._write):
        moved["up"] += sum(map(len, sets))
        honest(self, start, sets)

    def read(self, rows, honest=Store.read):
        moved["down"] += len(rows)
        return honest(self, rows)

    monkeypatch.setattr(Store, "_write", write)
    monkeypatch.setattr(Store, "read", read)
    with Context(devices=CPU, scale=np.inf) as context:
        vectors = backup(Dynamics(model, context.limits), source, 0.0, context).vectors
    beliefs = sample_beliefs(4)
    np.testing.assert_allclose((beliefs @ vectors.T).max(1), tree_value(model, beliefs, 1, source), atol=1e-9)
    # Down come the result, its witnesses, and for each action the few rows that only shift its last sum.
    assert 0 <= moved["up"] - len(source) <= 6 * model.num_actions  # those rows go back, with the rewards
    assert 0 <= moved["down"] - 2 * len(vectors) <= 4 * model.num_actions


def test_many_sets_share_launches():
    sets = [planted_set(30, 4, seed)[0] for seed in range(32)]
    alone = sum(jaxprune.prune(rows, devices=CPU).stats.launches for rows in sets)
    assert jaxprune.prune_many(sets, devices=CPU)[0].stats.launches < alone / 10


@pytest.mark.parametrize("form", [None, NATIVE, FLAT])
@pytest.mark.parametrize("workers", [1, 3])
def test_every_group_fits_its_batch(form, workers):
    rng = np.random.default_rng(0)
    for count in [*range(1, 70, 4), 300, 2000]:
        tasks = [Task(*(np.zeros((rows, 4)) for rows in rng.integers(1, [400, 9]))) for _ in range(count)]
        groups = list(shapes.groups(tasks, form, 16, 1 << 33, workers))
        assert sorted(which for group in groups for which in group) == list(range(count))
        for group in groups:
            own = [tasks[which] for which in group]
            shape = shapes.shape_for(own, form, 16, 5, 1 << 33, False, 0)
            layout = shapes.layout_for(own, shape)[: len(own)]
            ends = layout[:, [0, 1, 4]] + [(len(task.first), len(task.second), task.size) for task in own]
            assert len(own) <= shape.sets and (ends[:-1] <= layout[1:, [0, 1, 4]]).all()
            assert (ends[-1] <= shape.slots * np.array([shape.first, shape.second, shape.marks])).all()
            assert layout[-1, 2] + layout[-1, 5] < shape.slots * shape.kept


def test_one_native_shape_serves_all_sets_of_a_width():
    sizes = [(5, 1), (300, 100), (5000, 1), (100_000, 1)]
    assert len({shape_on(None, rows, 90, count=count, form=NATIVE) for rows, count in sizes}) == 1


def test_lanes_and_bytes_on_a_gpu_follow_the_work():
    small, middling, large = (shape_on(1 << 35, rows, 20) for rows in (300, 2000, 10**6))
    assert small.sets * small.lanes <= 300 and small.lanes < middling.lanes < large.lanes
    assert shapes.bytes_of(small, []) < shapes.bytes_of(large, []) / 20
    many = shape_on(1 << 35, 300, 6, count=500)
    assert many.sets * many.lanes > 10_000


def test_lanes_on_a_gpu_follow_its_free_memory():
    found = {free: shape_on(free, 10_000, 100) for free in (1 << 26, 1 << 28, 1 << 32)}
    assert np.diff([shape.lanes for shape in found.values()]).min() > 0
    assert shapes.bytes_of(found[1 << 28], []) < 1 << 28
    assert shape_on(1 << 32, 10_000, 100, halvings=1).lanes == found[1 << 32].lanes // 2


@pytest.mark.parametrize("form", [NATIVE, FLAT])
@pytest.mark.parametrize("states", [3, 100, 1000, 12_000])
@pytest.mark.parametrize("rows", [5, 513, 1500, 5000, 10**6])
def test_tables_hold_whole_tiles(rows, states, form):
    for free in (1 << 27, 1 << 35):
        shape = shapes.with_room_for(shape_on(free, rows, states, form=form), rows // 3)
        assert shape.first >= rows and shape.kept > rows // 3 + shape.lanes
        assert not shape.kept % shape.tile and not shape.first % min(shape.first, shape.tile)


def test_what_the_device_cannot_hold_is_refused(monkeypatch):
    monkeypatch.setattr(compiled.CompiledBackend, "free_bytes", lambda self: 3 << 20)
    with pytest.raises(MemoryError, match="free 3 MB"):
        compiled.CompiledBackend(CPU[0], Counter()).reserve(4 << 20, Limits())


def exhaust(monkeypatch, error, times):
    """The first launches of rounds find the device full. Returns the halvings that each batch was shaped for."""
    failures, halvings = [error("RESOURCE_EXHAUSTED: Out of memory while trying to allocate")] * times, []

    def executable(key, poll, honest=compiled._executable):
        return Mock(side_effect=failures.pop()) if key[0] is rounds.run_stage and failures else honest(key, poll)

    def shape_for(*arguments, honest=shapes.shape_for, **options):
        halvings.append(options["halvings"])
        return honest(*arguments, **options | {"halvings": 0})  # which is compiled already

    monkeypatch.setattr(compiled, "_executable", executable)
    monkeypatch.setattr(shapes, "shape_for", shape_for)
    return halvings


@pytest.mark.parametrize("error", [jax.errors.JaxRuntimeError, ValueError])  # of a first call, and of a warm one
def test_lanes_are_halved_when_memory_runs_out(monkeypatch, error):
    halvings = exhaust(monkeypatch, error, 2)
    rows, needed = planted_set(90, 4)
    assert jaxprune.prune(rows, devices=CPU).indices.tolist() == needed.tolist()
    assert sorted(set(halvings)) == [0, 1, 2]


def test_a_small_address_space_shrinks_the_store_and_a_comparison(monkeypatch):
    refused = []

    def blank(self, build, honest=compiled.CompiledBackend.blank):
        arrays = jax.tree.leaves(build(jax.ShapeDtypeStruct))
        if sum(array.size * array.dtype.itemsize for array in arrays) > 1 << 26:
            refused.append(len(arrays))
            raise MemoryError
        return honest(self, build)

    monkeypatch.setattr(compiled.CompiledBackend, "blank", blank)
    assert jaxprune.dominance([0.3, 0.3, 0.3], np.eye(3), devices=CPU).dominated
    assert refused[0] == 1 and refused[-1] > 1


def test_a_launch_ends_after_a_few_passes_over_a_long_set(monkeypatch):
    """Each vector that is kept costs such a pass, and the limits wait for the launch."""
    rows = abs(np.random.default_rng(0).normal(size=(1 << 17, 4)))
    kept = []

    def note(self, stage, counters):
        if stage == "screen":
            kept.append(int(self.kept[0]))
            raise KeyboardInterrupt

    monkeypatch.setattr(Batch, "_note", note)
    monkeypatch.setattr("jaxprune.runtime.placement._MOST_THREADS", 1)
    with pytest.raises(KeyboardInterrupt):
        jaxprune.prune(rows / np.linalg.norm(rows, axis=1, keepdims=True), devices=CPU)
    assert 4 < kept[0] < 1000


def test_a_device_that_stays_full_ends_the_work_cleanly(monkeypatch):
    exhaust(monkeypatch, ValueError, 100)
    assert jaxprune.solve(random_model(0), horizon=3, devices=CPU).status == "memory_limit"
    with pytest.raises(MemoryError, match="out of memory"):
        jaxprune.prune(np.eye(3), devices=CPU)


@pytest.mark.parametrize("named", [CPU, CPU[0]])
@pytest.mark.parametrize(
    "call",
    [
        lambda devices: jaxprune.prune(np.eye(2), devices=devices),
        lambda devices: jaxprune.prune_many([np.eye(3)], devices=devices)[0],
        lambda devices: jaxprune.cross_sum(np.eye(2), np.eye(2), devices=devices),
        lambda devices: jaxprune.dominance([0.4, 0.4], np.eye(2), devices=devices),
        lambda devices: jaxprune.solve(jaxprune.models.tiger(), horizon=2, devices=devices),
    ],
    ids=["prune", "prune_many", "cross_sum", "dominance", "solve"],
)
def test_a_named_device_is_always_used_and_results_say_where_they_ran(call, named):
    there, here = call(named).stats, call(None).stats
    assert (there.backend, there.device) == ("jax", "cpu") and there.launches > 0
    assert (here.backend, here.device, here.launches) == ("numpy", "cpu", 0)


def test_large_work_moves_to_the_device_by_itself(monkeypatch):
    rows, needed = planted_set(900, 8)
    assert jaxprune.prune(rows).stats.backend == "numpy"
    monkeypatch.setattr(placement, "_PATIENCE_SECONDS", 1.5 * costs.least_host_seconds(Task.plain(rows)))
    monkeypatch.setattr(costs, "RESTART_SECONDS", -1.0)
    monkeypatch.setattr(costs, "work_per_launch", lambda *_: 1)
    result = jaxprune.prune(rows)
    assert result.stats.backend == "jax"
    assert result.indices.tolist() == needed.tolist()


def test_a_jax_array_needs_no_kernel_of_its_own():
    rows, needed = planted_set(900, 7)
    jaxprune.prune(rows, devices=CPU)
    known = set(compiled._loaded)
    assert jaxprune.prune(jax.device_put(rows, CPU[0])).indices.tolist() == needed.tolist()
    assert set(compiled._loaded) == known


def test_the_callers_jax_settings_do_not_reach_the_kernels():
    rows, needed = planted_set(90, 4)
    model, beliefs = random_model(0), sample_beliefs(3)
    placed = jax.device_put(rows, CPU[0])
    with (
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
        jax.transfer_guard("disallow"),
        jax.debug_nans(True),
    ):
        results = jaxprune.prune(rows, devices=CPU), jaxprune.prune(placed)
        solution = jaxprune.solve(model, horizon=3, devices=CPU)
    assert [result.indices.tolist() for result in results] == [needed.tolist()] * 2
    np.testing.assert_allclose(solution.value(beliefs), tree_value(model, beliefs, 3), atol=1e-9)


def test_nor_do_those_of_the_whole_process():
    """These reach the thread that traces, too. With no cache, it has to."""
    script = """
import collections, jax, numpy
from jaxprune.runtime.compiled import CompiledBackend
from jaxprune.kernels import store
backend = CompiledBackend(jax.devices()[0], collections.Counter())
table = backend.run(store.add_rows, numpy.array([[1], [2.0**-40], [0]]), numpy.array([[0], [1]]), 1, 2, block=2)
print(backend.get(table)[2, 0] == 1 + 2.0**-40)
"""
    strict = {"JAX_NUMPY_RANK_PROMOTION": "raise", "JAX_NUMPY_DTYPE_PROMOTION": "strict"}
    environment = os.environ | strict | {"JAX_TRANSFER_GUARD": "disallow", "JAXPRUNE_CACHE_DIR": ""}
    assert subprocess.check_output([sys.executable, "-c", script], env=environment, text=True) == "True\n"


@without_a_gpu
@pytest.mark.parametrize("driver", ["/dev/nvidia0", "/usr/lib/wsl/lib/libcuda.so.1", "/dev/kfd"])
def test_a_missing_gpu_is_a_clear_error_with_a_hint(monkeypatch, driver):
    monkeypatch.delenv("JAX_PLATFORMS", raising=False)
    monkeypatch.setattr(placement, "_platforms_note", lambda: "")
    monkeypatch.setattr(os.path, "exists", lambda path: False)
    with pytest.raises(InputError, match="a GPU was asked for, but JAX finds none"):
        jaxprune.prune([[1.0]], devices="gpu")
    monkeypatch.setattr(os.path, "exists", lambda path: path == driver)
    with pytest.raises(InputError, match="cuda12"):
        jaxprune.prune([[1.0]], devices="gpu")
    with pytest.warns(JaxpruneWarning, match="cuda12"):
        placement.find_devices(None)


@without_a_gpu
def test_a_platform_that_is_not_there_is_named():
    script = """
import jaxprune
from jaxprune.runtime.placement import find_devices
for wanted in (None, "cpu", "gpu"):
    try:
        find_devices(wanted)
    except jaxprune.InputError as error:
        print(error)
print(jaxprune.prune([[1, 0, 0], [0, 1, 0]]).stats.backend)
"""
    output = subprocess.check_output([sys.executable, "-c", script], env=os.environ | {"JAX_PLATFORMS": "cuda"})
    *messages, backend = output.decode().splitlines()
    assert len(messages) == 3 and all("JAX_PLATFORMS=cuda" in message for message in messages)
    assert backend == "numpy"


def test_a_device_without_float64_is_refused_or_passed_over(monkeypatch):
    narrow = Mock(platform="metal", device_kind="Metal")
    monkeypatch.setattr(jax, "local_devices", lambda backend=None: CPU if backend == "cpu" else [narrow])
    monkeypatch.setattr(jax, "device_put", lambda value, device: np.float64(np.float32(value)))
    with pytest.warns(JaxpruneWarning, match="Metal has no float64.*runs on the CPU"):
        assert placement.find_devices(None)[0] == CPU
    monkeypatch.setattr(placement, "fault_of", lambda device: "has no float64")
    with pytest.raises(InputError, match="no float64"):
        jaxprune.prune(np.eye(3), devices=CPU)


def test_a_failed_first_operation_is_not_taken_for_missing_float64(monkeypatch):
    busy = Mock(platform="gpu", device_kind="H100")
    monkeypatch.setattr(jax, "local_devices", lambda backend=None: CPU if backend == "cpu" else [busy])
    monkeypatch.setattr(jax, "device_put", Mock(side_effect=RuntimeError("CUDA_ERROR_LAUNCH_FAILED: at 0x7\nmore")))
    with pytest.warns(JaxpruneWarning, match=r"H100 failed its first operation \(CUDA_ERROR_LAUNCH_FAILED: at 0x7\)"):
        assert placement.find_devices(None)[0] == CPU


def test_a_busy_gpu_is_named_and_does_not_stop_the_cpu():
    script = """
import os, sys, jax, jaxprune
from jax._src import xla_bridge
from jaxprune.runtime import placement

def busy():
    raise RuntimeError("CUDA_ERROR_DEVICE_UNAVAILABLE")

xla_bridge.register_backend_factory("busy", busy, priority=400, fail_quietly=False)
placement.has_gpu_driver = lambda: True
try:
    print(placement.find_devices(sys.argv[1] or None)[0][0].platform)
except jaxprune.InputError as error:
    print(error)
"""
    environment = {name: value for name, value in os.environ.items() if name != "JAX_PLATFORMS"}
    on_cpu, *refusals = (
        subprocess.check_output([sys.executable, "-c", script, wanted], env=environment, text=True)
        for wanted in ("cpu", "gpu", "")
    )
    assert on_cpu == "cpu\n"
    assert all("CUDA_ERROR_DEVICE_UNAVAILABLE" in message and "install" not in message for message in refusals)


def test_the_command_on_a_cpu_starts_no_other_platform(tmp_path):
    np.save(tmp_path / "rows.npy", np.eye(3))
    script = "import os, sys; from jaxprune.cli.main import run; run(sys.argv[1:]); print(os.environ['JAX_PLATFORMS'])"
    command = [sys.executable, "-c", script, "prune", tmp_path / "rows.npy", "--device", "cpu"]
    assert subprocess.check_output(command, env=os.environ | {"JAX_PLATFORMS": ""}, text=True).endswith("cpu\n")


@pytest.mark.parametrize(("unclaimed", "free"), [(None, 70), (500, 70), (5, 15)])
def test_what_other_programs_hold_is_not_free(monkeypatch, unclaimed, free):
    card = Mock(memory_stats=lambda: {"bytes_limit": 100, "bytes_in_use": 30, "pool_bytes": 40})
    driver = Mock(
        **{f"cu{name}.return_value": 0 for name in ("DeviceGet", "DevicePrimaryCtxRetain", "CtxPushCurrent_v2")}
    )
    driver.cuMemGetInfo_v2 = lambda free, total: setattr(free._obj, "value", unclaimed)
    monkeypatch.setattr(cards, "_driver", lambda: unclaimed and driver)
    assert cards.free_bytes(card) == free


@pytest.mark.skipif(sys.platform != "linux", reason="workers fork by default only here")
@pytest.mark.parametrize("first", ["import jaxprune.runtime.placement", "pass"])
def test_a_process_forked_after_jax_started_answers(first):
    script = f"""
import multiprocessing, warnings, jax, numpy
{first}
def work(named):
    import jaxprune
    from jaxprune.runtime import placement
    placement._START_SECONDS = 0.0
    with warnings.catch_warnings(record=True) as caught:
        try:
            result = jaxprune.prune([*numpy.eye(3), [0.3] * 3], devices=DEVICES if named else None)
        except jaxprune.JaxpruneError as error:
            return str(error)
    return f"{{result.indices}} {{result.stats.backend}} {{caught[0].message}}"

DEVICES = jax.devices()
jax.numpy.ones(3).sum().block_until_ready()
with multiprocessing.get_context("fork").Pool(1) as pool:
    print(*pool.map(work, [False, True]), sep="\\n")
"""
    answered, refused = subprocess.check_output([sys.executable, "-c", script], text=True, timeout=300).splitlines()
    assert answered.startswith("[0 1 2] numpy") and "spawn" in answered and "spawn" in refused


def test_two_devices_share_the_work():
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}
    device_job.assert_shared(
        json.loads(subprocess.check_output([sys.executable, device_job.__file__], env=environment)), 2
    )
