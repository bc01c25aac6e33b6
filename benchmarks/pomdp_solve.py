"""Exact solves beside pomdp-solve: incremental pruning, Witness, and convergence. All are whole processes."""

import signal
import tempfile
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

import jaxprune
from benchmarks.harness import (
    JAXPRUNE,
    Finished,
    agree,
    chosen,
    header,
    model_files,
    print_mean,
    row,
    run,
    second_run,
    shares,
    verdict,
)

# Each case is a horizon.
_EXACT = {"shuttle.95": 9, "network": 20, "query.s2": 5, "4x5x2.95": 10, "hallway": 3, "RockSample_4_4": 4}
_MINUTES = {"shuttle.95": 11, "query.s2": 6, "4x5x2.95": 12}
_WITNESS = {"shuttle.95": 8, "network": 15, "query.s2": 5, "4x5x2.95": 9}
_GENERATED = {"rock_sample 3 3": 4, "maze 2 3": 4}
# States, observations, epsilon and horizon.
_RANDOM = [(3, 3, 0, 4), (3, 8, 0, 3), (3, 48, 0, 2), (6, 6, 0, 2), (4, 24, 0.002, 3), (10, 8, 0.02, 3)]
_RANDOM_ACTIONS, _RANDOM_SECONDS = 3, 15
_FINE = "tiger.95 cheese.95 4x4.95 paint.95 parr95.95 web-mall mini-hall2 stand-tiger.95 loadunload"
_COARSE = "marking shuttle.95 network 4x3.95 heavenhell"
_TOLERANCES = dict.fromkeys(_FINE.split(), 1e-4) | dict.fromkeys(_COARSE.split(), 0.01)
_ITS_FASTEST = "-dom_check", "true", "-inc_prune", "generalized"


def exact(options: Namespace) -> None:
    """exact solves against pomdp-solve -dom_check true -inc_prune generalized; whole processes"""
    _race(options, _EXACT, _GENERATED)


def minutes(options: Namespace) -> None:
    """the same on solves that take pomdp-solve minutes; raise --patience"""
    _race(options, _MINUTES, {"rock_sample 3 3": 6})


def _race(options: Namespace, public: dict[str, int], generated: dict[str, int]) -> None:
    header("Model", "pomdp-solve s", "First run s", "Second run s", "Speed-up", "Vectors", "Settled by")
    peer = _Peer(options)
    with model_files(options, public, generated) as cases:
        for name, file, horizon in cases:
            command = [*JAXPRUNE, "solve", file, "--horizon", horizon, "--json", "-o", "out"]
            first, ours = second_run(options, command)
            slow, speedup, vectors = peer.race(ours, file, "-horizon", horizon, *_ITS_FASTEST)
            stages = shares(ours.json["stats"]["settled_by"])
            row(f"{name}, horizon {horizon}", slow, first, ours.seconds, speedup, vectors, stages)
    peer.summarise()


def witness(options: Namespace) -> None:
    """Witness against pomdp-solve -method witness, and against our incremental pruning; whole processes"""
    peer = _Peer(options)
    with model_files(options, _WITNESS, _GENERATED) as cases:
        if cases:
            columns = "pomdp-solve s", "Witness s", "Speed-up", "Vectors", "Incremental s", "Within the bounds"
            header("Model", *columns)
        for name, file, horizon in cases:
            ours, incremental = _both_algorithms(options, file, "--horizon", horizon)
            slow, speedup, vectors = peer.race(ours, file, "-horizon", horizon, "-method", "witness")
            cells = slow, ours.seconds, speedup, vectors, incremental.seconds, _agreement(ours, incremental)
            row(f"{name}, horizon {horizon}", *cells)
    peer.summarise()
    _when_witness_wins(options)


def convergence(options: Namespace) -> None:
    """infinite horizon, beside pomdp-solve at the same error; whole processes"""
    header("Model", "Tolerance", "Value", "Policy value", "Bound", "Backups", "jaxprune s", "pomdp-solve s", "Epochs")
    peer = _Peer(options)
    with (
        model_files(options, _TOLERANCES, {"tiger": 1e-4, "rock_sample 2 2": 0.01}) as cases,
        tempfile.TemporaryDirectory() as folder,
    ):
        for name, file, tolerance in cases:
            command = [*JAXPRUNE, "solve", file, "--tolerance", tolerance, "--time-limit", 600, "--json"]
            ours = second_run(options, command)[1]
            result = ours.json
            values = f"{result['value']:.4f}", f"{result['policy_value']:.4f}", f"{result['error_bound']:.1e}"
            # Written out again, because pomdp-solve refuses some of the spellings in the public files.
            jaxprune.write_model(jaxprune.read_model(file), clean := Path(folder, "model.POMDP"))
            # It stops at a residual of delta (1 - g) / 2g, which bounds the error by delta / 2.
            flags = "-stop_criteria", "bellman", "-stop_delta", 2 * tolerance, *_ITS_FASTEST
            theirs = peer.solve(clean, "out", *flags)
            epochs = theirs.output.count("Epoch:") if theirs and not theirs.status else "-"
            row(name, f"{tolerance:g}", *values, result["iterations"], ours.seconds, peer.seconds(theirs), epochs)


class _Peer:
    """The binary of `--pomdp-solve`, which is stopped after `--patience`. Without one, its cells are dashes."""

    def __init__(self, options: Namespace) -> None:
        self._binary, self._patience = options.pomdp_solve, options.patience
        self._speedups: list[float] = []
        self._stopped = 0

    def solve(self, file: Path, prefix: Path | str, *flags: Any) -> Finished | None:
        command = [self._binary, "-pomdp", file, *flags, "-o", prefix]
        return run(command, stop=(self._patience, signal.SIGTERM)) if self._binary else None

    def seconds(self, done: Finished | None) -> float | str:
        if done is None:
            return "-"
        return {0: done.seconds, -signal.SIGKILL: f"over {self._patience:g}"}.get(done.status, "fails")

    def race(self, ours: Finished, file: Path, *flags: Any) -> tuple[float | str, str, str]:
        """Its seconds, our speed-up, and the vectors of both."""
        speedup, vectors = "-", f"{ours.json['vectors']:,}"
        with tempfile.TemporaryDirectory() as folder:
            done = self.solve(file, Path(folder, "out"), *flags)
            if done and done.status == 0:
                vectors += f" against {len(jaxprune.read_vectors(Path(folder, 'out.alpha'))):,}"
        if done and done.status in (0, -signal.SIGKILL):
            self._speedups.append(done.seconds / ours.seconds)
            self._stopped += bool(done.status)
            speedup = f"{'over ' * bool(done.status)}{self._speedups[-1]:.2f}x"
        return self.seconds(done), speedup, vectors

    def summarise(self) -> None:
        print_mean(self._speedups)
        if self._stopped:
            print(f"That is a lower bound: {self._stopped} of pomdp-solve's runs were stopped at {self._patience:g} s.")


def _when_witness_wins(options: Namespace) -> None:
    cases = {"random: {} states, {} observations, epsilon {}, horizon {}".format(*case): case for case in _RANDOM}
    if names := chosen(options, cases):
        header("Model", "Witness s", "Incremental s", "Tests", "Vectors", "Error bounds", "Within the bounds")
    for name in names:
        states, observations, epsilon, horizon = cases[name]
        with tempfile.TemporaryDirectory() as folder:
            jaxprune.write_model(_random_model(states, observations, options.seed), file := Path(folder, "m.POMDP"))
            flags = "--epsilon", epsilon, "--horizon", horizon, "--time-limit", _RANDOM_SECONDS
            runs = _both_algorithms(options, file, *flags)
        seconds = [f"over {_RANDOM_SECONDS}" if done.status else done.seconds for done in runs]
        tests = " against ".join(f"{done.json['stats']['tests']:,}" for done in runs)
        vectors = " against ".join("-" if done.status else f"{done.json['vectors']:,}" for done in runs)
        bounds = " against ".join("-" if done.status else f"{done.json['error_bound']:.2g}" for done in runs)
        row(name, *seconds, tests, vectors, bounds, _agreement(*runs))


def _both_algorithms(options: Namespace, file: Path, *flags: Any) -> list[Finished]:
    command = [*JAXPRUNE, "solve", file, *flags, "--json", "--algorithm"]
    return [second_run(options, [*command, algorithm])[1] for algorithm in ("witness", "incremental")]


def _agreement(one: Finished, other: Finished) -> str:
    return "-" if one.status or other.status else verdict(agree(one, other))


def _random_model(states: int, observations: int, seed: int) -> jaxprune.POMDP:
    """States tend to persist and each action pays in its own, so that observations are worth having."""
    rng, size = np.random.default_rng(seed), (_RANDOM_ACTIONS, states)
    moves = 0.7 * np.eye(states) + 0.3 * rng.dirichlet(np.ones(states), size)
    rewards = 0.5 * rng.random(size) + (np.arange(states) % _RANDOM_ACTIONS == np.arange(_RANDOM_ACTIONS)[:, None])
    return jaxprune.POMDP(moves, rng.dirichlet(np.ones(observations), size), rewards, 0.95)
