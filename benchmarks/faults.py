"""The fault checks that are too slow for the tests. Each fails with an AssertionError if its promise is broken."""

import signal
import sys
import tempfile
import threading
from argparse import Namespace
from pathlib import Path

import numpy as np

import jaxprune
from benchmarks.devices import record_compilations
from benchmarks.harness import JAXPRUNE, chosen, header, model_files, row, run
from jaxprune.cli.pomdp_solve.stopping import bellman_residual
from jaxprune.formats.saved.archive import read_archive
from jaxprune.runtime.limits import resident_bytes
from jaxprune.solvers.checkpoint import VERSION

_SECONDS = 15
_STREAMED = """
import numpy, jaxprune
factors = abs(numpy.random.default_rng(0).normal(size=(2, 20000, 4)))
first, second = factors / numpy.linalg.norm(factors, axis=2, keepdims=True)  # every row is needed
print(len(jaxprune.cross_sum(first, second, epsilon=0.01).vectors))
"""


def limits(options: Namespace) -> None:
    """an exploding exact solve under each limit and Ctrl-C, and a streamed 20,000 x 20,000 cross-sum"""
    header("Stopped by", "Exit status", "Iterations kept", "Seconds", "Peak MB")
    every_model = Namespace(models=options.models, only=None)  # here --only chooses among the ways to stop
    with model_files(every_model, {"cit": 0}, {"maze 16 16": 0}) as cases, tempfile.TemporaryDirectory() as folder:
        command = [*JAXPRUNE, "solve", cases[0][1], "--horizon", 9, "--json", "-o", Path(folder, "out")]
        for name, flags, stop, status in [
            (f"--time-limit {_SECONDS}", ["--time-limit", _SECONDS], None, "time_limit"),
            (f"Ctrl-C at {_SECONDS} s", [], (_SECONDS, signal.SIGINT), "interrupted"),
            ("--memory-limit 1G", ["--memory-limit", "1G"], None, "memory_limit"),
        ]:
            if not chosen(options, [name]):
                continue
            done = run([*command, *flags], stop)
            row(name, done.status, done.json["iterations"], done.seconds, done.megabytes)
            assert done.json["status"] == status
            assert len(jaxprune.read_vectors(Path(folder, "out.alpha"))) == done.json["vectors"]
            assert done.megabytes <= 1024 if status == "memory_limit" else done.seconds <= _SECONDS + 3
    if chosen(options, ["cross-sum"]):
        done = run([sys.executable, "-c", _STREAMED])
        print(f"\nThe cross-sum kept {int(done.output)} vectors in {done.seconds:.1f} s and {done.megabytes:.0f} MB.")


def kills(options: Namespace) -> None:
    """fifty kill -9s at random moments, with the files read after each, and the runs resumed to the end"""
    rng, killed, resumed = np.random.default_rng(options.seed), 0, 0
    with model_files(Namespace(models=options.models, only=None), {"network": 20}, {"tiger": 60}) as cases:
        _, file, horizon = cases[0]
        unbroken = jaxprune.solve(jaxprune.read_model(file), horizon=horizon)
        solve = [*JAXPRUNE, "solve", file, "--horizon", horizon, "--json"]
        latest = 0.15 + 1.2 * run([*solve, "--checkpoint", "run", "-o", "out"]).seconds  # so that some runs end
        while killed < 50:
            with tempfile.TemporaryDirectory() as name:
                folder = Path(name)
                command = [*solve, "--checkpoint", folder / "run", "-o", folder / "out"]
                while (done := run(command, (rng.uniform(0.15, latest), signal.SIGTERM))).status:
                    assert done.status == -signal.SIGKILL
                    killed += 1
                    _read_all(folder)
                distance = bellman_residual(jaxprune.read_vectors(folder / "out.alpha"), unbroken.vectors)
                assert distance <= done.json["error_bound"] + unbroken.error_bound
                resumed += 1
    print(f"{killed} kills left no unreadable file, and all {resumed} resumed runs ended within their bounds.")


def _read_all(folder: Path) -> None:
    if (folder / "run").exists():
        read_archive(folder / "run", "checkpoint", VERSION)
    for file in folder.glob("out.alpha*"):
        jaxprune.read_policy(file)
    for file in folder.glob("out.pg*"):
        np.loadtxt(file, dtype=int)


def leaks(options: Namespace) -> None:
    """a thousand calls in one process, after two hundred to warm up"""
    import jax

    rng, compilations = np.random.default_rng(options.seed), record_compilations()
    header("Calls", "Resident MB", "Threads", "Compilations")
    counts = []
    for call in range(1, 1201):
        rows = rng.random((rng.integers(20, 120), rng.integers(3, 7)))
        jaxprune.prune(rows, method="new" if call % 10 == 0 else "auto", devices=jax.devices() if call % 3 else None)
        if call % 500 == 200:
            counts.append((resident_bytes() >> 20, threading.active_count(), len(compilations)))
            row(call, *counts[-1])
    assert counts[-1][1:] == counts[0][1:]
    assert counts[-1][0] - counts[0][0] < 30
