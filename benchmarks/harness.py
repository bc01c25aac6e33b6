"""Timing of calls and of whole processes, and the tables that the benchmarks print."""

import importlib.metadata
import importlib.util
import json
import os
import platform
import subprocess
import sys
import tempfile
import threading
import time
from argparse import Namespace
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import psutil

import jaxprune

JAXPRUNE = [sys.executable, "-m", "jaxprune"]
PROJECT = Path(__file__).resolve().parents[1]
LP_COLUMNS = ["Non-0 variables", "Variables", "Non-0 constraints", "Constraints", "LPs"]
# A process's peak memory starts at its parent's, so commands are started by this small one.
_MEASURE = """
import resource, signal, subprocess, sys, time
began = time.perf_counter()
child = subprocess.Popen(sys.argv[2:])
for number in (signal.SIGINT, signal.SIGTERM):
    signal.signal(number, lambda number, _: child.send_signal(signal.SIGKILL if number == signal.SIGTERM else number))
status = child.wait()
peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / (1 << 20 if sys.platform == "darwin" else 1 << 10)
open(sys.argv[1], "w").write(f"{time.perf_counter() - began} {peak} {status}")
"""


class Finished(NamedTuple):
    seconds: float
    megabytes: float  # peak resident memory
    status: int
    output: str
    errors: str

    @property
    def json(self) -> dict[str, Any]:
        if not self.output:
            raise RuntimeError(f"a command printed no result, and ended with status {self.status}:\n{self.errors}")
        return json.loads(self.output)


def run(command: Sequence[Any], stop: tuple[float, int] | None = None, **variables: str) -> Finished:
    """Run a whole process in a temporary folder. `stop` is a time and a signal: SIGINT for Ctrl-C, SIGTERM to kill."""
    # An installed package has its bytecode, so a checkout may keep its own.
    environment = os.environ | {"PYTHONPATH": str(PROJECT), "PYTHONDONTWRITEBYTECODE": ""} | variables
    with tempfile.TemporaryDirectory() as folder:
        report = Path(folder, "report")
        words = [sys.executable, "-S", "-c", _MEASURE, report, *map(str, command)]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        with subprocess.Popen(words, cwd=folder, env=environment, **pipes) as process:
            timer = threading.Timer(stop[0] if stop else 1e6, process.send_signal, [stop and stop[1]])
            timer.daemon = True
            timer.start()
            output, errors = process.communicate()
            timer.cancel()
        if not report.exists():
            raise RuntimeError(f"could not run {command[0]}:\n{errors}")
        seconds, megabytes, status = report.read_text().split()
    return Finished(float(seconds), float(megabytes), int(status), output, errors)


@contextmanager
def side(options: Namespace, released: bool = False) -> Iterator[dict[str, str]]:
    """The variables that run this checkout, or that of `--released`, with a compilation cache of its own."""
    with tempfile.TemporaryDirectory() as empty:
        cache = Path(options.cache or empty, "released" if released else "current")
        cache.mkdir(parents=True, exist_ok=True)
        yield {
            "PYTHONPATH": str(options.released if released else PROJECT),
            "JAX_COMPILATION_CACHE_DIR": str(cache),
            "JAXPRUNE_CACHE_DIR": str(cache),
        }


def second_run(options: Namespace, command: Sequence[Any], released: bool = False) -> tuple[float | str, Finished]:
    """The seconds of a first run, which `--warm` skips, and the second run. One that ends early is not repeated."""
    with side(options, released) as variables:
        first = run(command, **variables)
        if options.warm:
            return "-", first
        return first.seconds, first if first.status else run(command, **variables)


def timed(function: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[float, Any]:
    began = time.perf_counter()
    result = function(*arguments, **options)
    return time.perf_counter() - began, result


def agree(one: Finished, other: Finished) -> bool:
    """Whether two solves finished, with values at the start belief that lie within their bounds of each other."""
    distance = abs(one.json["value"] - other.json["value"])
    return not (one.status or other.status) and distance <= one.json["error_bound"] + other.json["error_bound"]


def mean_gain(ours: np.ndarray, theirs: np.ndarray, seed: int) -> float:
    """How much higher one envelope [K, S] lies than the other, over 2,000 uniform beliefs."""
    beliefs = np.random.default_rng(seed).dirichlet(np.ones(ours.shape[1]), 2000)
    return float(((beliefs @ ours.T).max(1) - (beliefs @ theirs.T).max(1)).mean())


def baseline_module(options: Namespace) -> ModuleType | None:
    """The file of `--baseline`. It offers prune(vectors) -> row numbers, and backup(model, vectors, epsilon)."""
    if options.baseline is None:
        return None
    spec = importlib.util.spec_from_file_location("baseline", options.baseline)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def chosen(options: Namespace, names: Iterable[str]) -> list[str]:
    """The case that `--only` names, or else those whose names contain it."""
    matches = [name for name in names if (options.only or "") in name]
    return [options.only] if options.only in matches else matches


@contextmanager
def model_files(options: Namespace, public: dict[str, Any], generated: dict[str, Any]) -> Iterator[list[Any]]:
    """Cases as (name, file, settings): the `public` ones under `--models`, or else those of `jaxprune.models`."""
    with tempfile.TemporaryDirectory() as folder:
        cases, settings = [], public if options.models else generated
        for name in chosen(options, settings):
            if options.models:
                (file,) = (path for path in options.models.iterdir() if path.name.lower() == f"{name}.pomdp".lower())
            else:
                generator, *sizes = name.split()
                file = Path(folder, f"{'-'.join(name.split())}.POMDP")
                jaxprune.write_model(getattr(jaxprune.models, generator)(*map(int, sizes)), file)
            cases.append((name, file.resolve(), settings[name]))
        yield cases


def header(*names: str) -> None:
    print()
    row(*names)
    print("|---" * len(names) + "|", flush=True)


def row(*cells: Any) -> None:
    texts = (f"{cell:.3g}" if isinstance(cell, float) and cell < 999 else cell for cell in cells)
    print("|", " | ".join(f"{text:,.0f}" if isinstance(text, int | float) else text for text in texts), "|", flush=True)


def lp_cells(stats: jaxprune.Stats) -> list[str]:
    spreads = stats.nonzero_variables, stats.variables, stats.nonzero_constraints, stats.constraints, stats.lps
    return [f"{spread.mean:.0f} / {spread.max}" if spread.max else "-" for spread in spreads]


def verdict(holds: Any) -> str:
    return "yes" if holds else "NO"


def shares(settled_by: dict[str, int]) -> str:
    total, ranked = sum(settled_by.values()), sorted(settled_by, key=settled_by.get, reverse=True)
    return ", ".join(f"{stage} {100 * settled_by[stage] / total:.3g}%" for stage in ranked)


def geometric_mean(ratios: Sequence[float]) -> float:
    return float(np.exp(np.log(ratios).mean()))


def print_mean(speedups: Sequence[float]) -> None:
    if speedups:
        print(f"\nGeometric mean {geometric_mean(speedups):.2f}x, lowest {min(speedups):.2f}x.", flush=True)


def hardware() -> str:
    described = Path("/proc/cpuinfo").read_text().splitlines() if sys.platform == "linux" else []
    names = [line.partition(":")[2].strip() for line in described if line.startswith("model name")]
    versions = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in ("jax", "numpy", "highspy"))
    return (
        f"{names[0] if names else platform.processor()}, {os.cpu_count()} cores, "
        f"{psutil.virtual_memory().total / 2**30:.0f} GB, {platform.system()}; "
        f"Python {platform.python_version()}, {versions}"
    )
