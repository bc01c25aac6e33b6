"""Stopping early, and what a call leaves behind in its process."""

import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor, wait

import jax
import numpy as np
import pytest
from support import planted_set, random_model, sample_beliefs, tree_value, true_distance

import jaxprune
from jaxprune import models
from jaxprune.errors import Stopped
from jaxprune.pruning.scheduler import prune_tasks
from jaxprune.pruning.tasks import Task
from jaxprune.runtime import compiled, limits
from jaxprune.runtime.context import Context


def interrupt_after(iteration):
    def progress(report):
        if report.iteration >= iteration and report.fraction == 1:
            raise KeyboardInterrupt

    return progress


def test_ctrl_c_returns_the_last_complete_iteration():
    model, beliefs = random_model(2), sample_beliefs(3)
    solution = jaxprune.solve(model, horizon=9, progress=interrupt_after(3))
    assert (solution.status, solution.iterations, len(solution.stages)) == ("interrupted", 3, 3)
    np.testing.assert_allclose(solution.value(beliefs), tree_value(model, beliefs, 3), atol=1e-9)


@pytest.mark.parametrize("options", [{"time_limit": 0}, {"progress": interrupt_after(1)}])
def test_an_early_stop_without_a_horizon_keeps_a_true_bound(options):
    model = models.tiger()
    solution = jaxprune.solve(model, **options)
    assert solution.status in ("time_limit", "interrupted")
    assert true_distance(solution.vectors, jaxprune.solve(model).vectors) <= solution.error_bound < np.inf
    assert solution.policy.successors.max() < len(solution.vectors)


@pytest.mark.parametrize("method", ["auto", "lark"])
@pytest.mark.parametrize("algorithm", ["incremental", "witness"])
def test_the_time_limit_stops_inside_an_exploding_backup(ticking, method, algorithm):
    model = random_model(0, 30, 4, 20)
    solution = jaxprune.solve(model, horizon=5, method=method, algorithm=algorithm, time_limit=0.5)
    assert solution.status == "time_limit"
    assert solution.iterations < 3
    assert "--algorithm search" in solution.advice


def test_a_limit_does_not_wait_for_the_compiler(monkeypatch):
    entered, released = threading.Event(), threading.Event()

    def load(key, *others, honest=compiled._load):
        if key[0].__name__ == "run_stage":
            entered.set()
            released.wait()
        honest(key, *others)

    def on_advance(candidates):
        if entered.is_set():
            raise Stopped("time_limit")

    monkeypatch.setattr(compiled, "_loaded", {})
    monkeypatch.setattr(compiled, "_load", load)
    try:
        with pytest.raises(Stopped), Context(devices=jax.devices()[:1]) as context:
            context.on_advance = on_advance
            prune_tasks([Task.plain(np.eye(3))], 0.0, context)
        assert compiled.is_compiling()
    finally:
        released.set()
        wait(compiled._loaded.values())


def test_the_memory_limit_caps_the_process():
    script = """
import jaxprune
solution = jaxprune.solve(jaxprune.models.rock_sample(7, 8), horizon=6, memory_limit="400M")
peak = [line for line in open("/proc/self/status") if line.startswith("VmHWM")][0].split()[1]
print(solution.status, solution.iterations, peak)
"""
    if sys.platform != "linux":
        pytest.skip("reads the peak from /proc")
    status, iterations, peak = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert status == "memory_limit"
    assert int(iterations) >= 1
    assert int(peak) <= 400 * 1024


@pytest.mark.parametrize(
    ("entry", "folder", "files"),
    [
        ("0::/job/step", "job", {"memory.max": 9000, "memory.current": 5000, "memory.stat": "inactive_file 1000"}),
        ("4:memory:/job", "memory", {"memory.limit_in_bytes": 9000, "memory.usage_in_bytes": 4000}),
    ],
)
def test_a_containers_limit_counts(tmp_path, entry, folder, files):
    for name, text in {
        "proc/self/cgroup": entry,
        **{f"sys/fs/cgroup/{folder}/{k}": v for k, v in files.items()},
    }.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert limits.available_bytes(tmp_path) == 5000


def test_the_default_limit_follows_the_available_memory(ticking, monkeypatch):
    monkeypatch.setattr(limits, "available_bytes", lambda: 1 << 20)
    assert jaxprune.solve(random_model(0, 30, 4, 20), horizon=5, time_limit=2).status == "memory_limit"


@pytest.mark.parametrize(("text", "size"), [("4G", 4 << 30), ("512 mb", 512 << 20), ("1.5KiB", 1536), (2048, 2048)])
def test_sizes(text, size):
    assert limits.parse_size(text) == size


def test_progress_ends_each_iteration_once():
    reports = []
    solution = jaxprune.solve(random_model(2), horizon=4, progress=reports.append)
    ends = [(report.iteration, report.vectors) for report in reports if report.fraction == 1]
    assert ends == [(number + 1, len(stage.vectors)) for number, stage in enumerate(solution.stages)]


def test_threads_give_the_serial_results(devices):
    def job(seed):
        method = ["auto", "new"][seed % 2]
        pruned = jaxprune.prune(planted_set(90, 5, seed)[0], epsilon=0.01, method=method, devices=devices)
        solved = jaxprune.solve(random_model(seed), horizon=3, epsilon=0.01, devices=devices)
        return pruned.witnesses.tobytes(), solved.vectors.tobytes(), solved.error_bound

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(job, range(8))) == [job(seed) for seed in range(8)]


def test_calls_leak_no_threads_arrays_or_compilations():
    def calls(seeds):
        for seed in seeds:
            rows = planted_set(20 + seed * 7 % 60, 3 + seed % 5, seed)[0]
            jaxprune.prune(rows, method=["auto", "auto", "new"][seed % 3], devices=jax.devices())

    calls(range(12))
    kernels, threads, arrays = set(compiled._loaded), set(threading.enumerate()), len(jax.live_arrays())
    calls(range(12, 60))
    assert set(compiled._loaded) <= kernels and set(threading.enumerate()) <= threads
    assert len(jax.live_arrays()) <= arrays


def test_no_global_setting_changes():
    script = """
import highspy, jax, numpy, jaxprune
before = dict(jax.config.values)
jaxprune.prune(numpy.random.rand(40, 4), method="new", devices=jax.devices())
assert dict(jax.config.values) == before and jax.numpy.zeros(1).dtype == "float32"
highs = highspy.Highs()
highs.setOptionValue("output_flag", False)
highs.setOptionValue("threads", 3)
highs.addVar(0, 1)
print(highs.run().name)
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "kOk"
