"""What the compiled kernels do on this machine's devices, and what a second process gains."""

import json
import os
import socket
import sys
import threading
import time
from argparse import Namespace
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import Any
from unittest.mock import patch

import jaxprune
from benchmarks.harness import JAXPRUNE, Finished, agree, chosen, header, model_files, row, run, side, timed, verdict
from benchmarks.vector_sets import lifted, small_sets

_SETS = {"lifted 5,000 x 500": ("lifted", 5000, 500), "2,000 small sets": ("small sets", 2000)}
_TRAFFIC = "Launches", "Waits", "MB up", "MB down"


def against_the_cpu(options: Namespace) -> None:
    """the best device beside the CPU, with the host's share: the table for a GPU owner to report"""
    header("Job", "Device", "Cold s", "Compilations", "Warm s", "Host's share", "Beside the CPU", *_TRAFFIC)
    with model_files(options, {"cit": (0.05, 5)}, {"maze 10 10": (0.005, 10)}) as cases:
        jobs = {name: (*_SETS[name], options.seed) for name in chosen(options, _SETS)}
        for name, file, (epsilon, horizon) in cases:
            jobs[f"{name}, epsilon {epsilon}, horizon {horizon}"] = "solve", str(file), epsilon, horizon
        for name, job in jobs.items():
            # Each has a process of its own, so that it starts with nothing compiled.
            command = [sys.executable, "-m", __name__, json.dumps(job)]
            results = [run(command, JAX_ENABLE_COMPILATION_CACHE="false").json]
            if results[0]["platform"] != "cpu":
                results.append(run(command, JAX_ENABLE_COMPILATION_CACHE="false", JAX_PLATFORMS="cpu").json)
            for result in results:
                warm, stats = result["warm"], result["stats"]
                ratios = f"{result['host'] / warm:.1%}", f"{results[-1]['warm'] / warm:.2f}x"
                megabytes = stats["bytes_to_device"] / 1e6, stats["bytes_to_host"] / 1e6
                traffic = stats["launches"], stats["synchronisations"], *megabytes
                row(name, result["devices"], result["cold"], result["compilations"], warm, *ratios, *traffic)


def two_processes(options: Namespace) -> None:
    """two processes on loopback with a core each, against one on one core; whole processes, second run (Linux)"""
    cores = sorted(os.sched_getaffinity(0)) if sys.platform == "linux" else []
    if len(cores) < 2:
        print("Skipped: this needs Linux and two cores.")
        return
    if not socket.gethostbyname(socket.gethostname()).startswith("127."):
        print("Skipped: Gloo would listen on the host name's address, which is not loopback here.")
        return
    solves = "One solve s", "Shared solve s", "Speed-up"
    header("Model", "One process s", "Two processes s", "Speed-up", *solves, "Tests of each", "Within the bounds")
    public = {"hallway2": (0.012, 7), "RockSample_4_4": (1.5, 7)}
    with model_files(options, public, {"maze 10 10": (0.005, 11)}) as cases:
        for name, file, (epsilon, horizon) in cases:
            command = [*JAXPRUNE, "solve", file, "--epsilon", epsilon, "--horizon", horizon, "--json"]
            alone, together = (_second_run_on(options, command, cores[:size]) for size in (1, 2))
            cells = []
            for one, two in (alone.seconds, together.seconds), (alone.json["seconds"], together.json["seconds"]):
                cells += one, two, f"{one / two:.2f}x"
            tests = " and ".join(f"{count:,}" for count in together.json["stats"]["tests_per_device"])
            row(f"{name}, epsilon {epsilon}, horizon {horizon}", *cells, tests, verdict(agree(alone, together)))


def record_compilations() -> list[str]:
    """A list that grows by one with every compilation from now on."""
    import jax

    events: list[str] = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, seconds, **_: events.extend([event] if "backend_compile" in event else [])
    )
    return events


def _second_run_on(options: Namespace, command: list[Any], cores: list[int]) -> Finished:
    """What process 0 printed, with the time of the slowest."""
    with side(options) as variables, ThreadPoolExecutor(len(cores)) as pool:
        for _ in range(1 if options.warm else 2):
            commands = [["taskset", "-c", core, *command] for core in cores]
            if len(cores) > 1:
                joining = "--coordinator", _free_address(), "--processes", len(cores), "--process-id"
                commands = [[*words, *joining, rank] for rank, words in enumerate(commands)]
            runs = list(pool.map(partial(run, JAX_PLATFORMS="cpu", **variables), commands))
    return runs[0]._replace(seconds=max(done.seconds for done in runs))


def _free_address() -> str:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return f"127.0.0.1:{probe.getsockname()[1]}"


@contextmanager
def _python_cpu_seconds() -> Iterator[list[float]]:
    """The CPU time of this thread, and of each Python thread that lives within the block. XLA's own are left out."""
    spent, plain_run = [], threading.Thread.run

    def measured_run(thread: threading.Thread) -> None:
        try:
            plain_run(thread)
        finally:
            spent.append(time.thread_time())

    began = time.thread_time()
    with patch.object(threading.Thread, "run", measured_run):
        yield spent
    spent.append(time.thread_time() - began)


def _job(kind: str, *settings: Any) -> Callable[..., Any]:
    """It takes `devices=` and returns something with `.stats`."""
    if kind == "lifted":
        return partial(jaxprune.prune, lifted(*settings))
    if kind == "small sets":
        count, seed = settings
        sets = small_sets(seed, count)
        return lambda devices: jaxprune.prune_many(sets, devices=devices)[0]
    file, epsilon, horizon = settings
    return partial(jaxprune.solve, jaxprune.read_model(file), epsilon=epsilon, horizon=horizon)


def _measure(job: Callable[..., Any]) -> dict[str, Any]:
    import jax

    devices, compilations = jax.devices(), record_compilations()
    cold, _ = timed(job, devices=devices)
    result = {"cold": cold, "compilations": len(compilations)}
    with _python_cpu_seconds() as spent:
        warm, answer = timed(job, devices=devices)
    place = {"platform": devices[0].platform, "devices": f"{len(devices)} x {devices[0].device_kind}"}
    return result | place | {"warm": warm, "host": sum(spent), "stats": answer.stats.as_dict()}


if __name__ == "__main__":
    print(json.dumps(_measure(_job(*json.loads(sys.argv[1])))))
