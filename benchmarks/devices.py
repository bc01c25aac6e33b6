"""What the compiled kernels do on this machine's devices, and what a second process gains."""

import json
import os
import socket
import subprocess
import sys
from argparse import Namespace
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any
from unittest.mock import patch

import numpy as np
from jaxprune.pruning.runtime import Runtime

import jaxprune
from benchmarks.harness import header, row, timed
from benchmarks.vector_sets import lifted, small_sets
from jaxprune.distributed import cluster

_HOST_WORK = ("checks", "bootstrapping", "preparation")


def _jobs(seed: int) -> dict[str, Callable[..., Any]]:
    """Each takes `devices=` and returns something with `.stats`."""
    maze = jaxprune.models.maze(10, 10)
    factors = np.abs(np.random.default_rng(seed).normal(size=(2, 250, 5)))
    factors /= np.linalg.norm(factors, axis=2, keepdims=True)
    rows, sets = lifted(5000, 500, seed), small_sets(seed)
    return {
        "maze(10, 10), epsilon 0.005, horizon 10": lambda **on: jaxprune.solve(maze, horizon=10, epsilon=0.005, **on),
        "cross-sum 250 x 250, 5 states": lambda **on: jaxprune.cross_sum(*factors, **on),
        "lifted 5,000 x 500": lambda **on: jaxprune.prune(rows, **on),
        "500 small sets": lambda **on: jaxprune.prune_many(sets, **on)[0],
    }


def against_numpy(options: Namespace) -> None:
    """the best device against NumPy alone, with the traffic: the table for a GPU owner to report"""
    import jax

    print(f"Devices: {len(jax.devices())} x {jax.devices()[0].device_kind}\n")
    counts = "Tests", "Launches", "Waits", "MB up", "MB down"
    header("Job", "NumPy s", "Device, first s", "Device, second s", "Of which checks and set-up s", *counts)
    for name, job in _jobs(options.seed).items():
        with patch.object(Runtime, "pays", return_value=False):
            on_numpy, _ = timed(job)
        (first, _), (second, result) = (timed(job, devices=jax.devices()) for _ in range(2))
        stats = result.stats
        host = sum(stats.seconds_by.get(kind, 0.0) for kind in _HOST_WORK)
        traffic = stats.launches, stats.synchronisations, stats.bytes_to_device / 1e6, stats.bytes_to_host / 1e6
        row(name, on_numpy, first, second, host, stats.tests, *traffic)


def two_processes(options: Namespace) -> None:
    """one process on one core against two processes on two, over loopback; second call of each (Linux)"""
    if not socket.gethostbyname(socket.gethostname()).startswith("127."):
        print("Skipped: Gloo would listen on the host name's address, which is not loopback here.")
        return
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    results, cores = [], sorted(os.sched_getaffinity(0))
    for size in (1, 2):
        commands = [
            ["taskset", "-c", cores[rank], sys.executable, "-m", __name__, address, size, rank, options.seed]
            for rank in range(size)
        ]
        workers = [subprocess.Popen(list(map(str, words)), stdout=subprocess.PIPE, text=True) for words in commands]
        outputs = [worker.communicate()[0] for worker in workers]
        results.append(json.loads(next(line for line in outputs[0].splitlines() if line.startswith("{"))))
    header("Job", "One process s", "Two processes s", "Speed-up", "Tests of each")
    for name, (alone, _) in results[0].items():
        together, tests = results[1][name]
        row(name, alone, together, f"{alone / together:.2f}x", " and ".join(f"{count:,}" for count in tests))


def _work(address: str, size: int, rank: int, seed: int) -> None:
    maze = jaxprune.models.maze(10, 10)
    jobs = {"maze(10, 10), epsilon 0.005, horizon 11": lambda: jaxprune.solve(maze, horizon=11, epsilon=0.005)}
    with cluster(address, size, rank) if size > 1 else nullcontext():
        results = {}
        for name, job in jobs.items():
            job()
            seconds, result = timed(job)
            results[name] = seconds, result.stats.tests_per_device
        print(json.dumps(results))


if __name__ == "__main__":
    _work(sys.argv[1], *map(int, sys.argv[2:]))
