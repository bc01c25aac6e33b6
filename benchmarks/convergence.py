"""Solves without a horizon, beside pomdp-solve at the same error."""

import signal
import tempfile
from argparse import Namespace
from pathlib import Path

import jaxprune
from benchmarks.harness import JAXPRUNE, header, model_files, row, run

_FINE = "tiger.95 cheese.95 4x4.95 paint.95 parr95.95 web-mall mini-hall2 stand-tiger.95 loadunload"
_COARSE = "marking shuttle.95 network 4x3.95 heavenhell"
TOLERANCES = dict.fromkeys(_FINE.split(), 1e-4) | dict.fromkeys(_COARSE.split(), 0.01)
_PATIENCE = 60


def against_pomdp_solve(options: Namespace) -> None:
    """infinite horizon, whole processes; pomdp-solve gets a minute and jaxprune ten"""
    header("Model", "Tolerance", "Value", "Policy value", "Bound", "Backups", "jaxprune s", "pomdp-solve s", "Epochs")
    with model_files(options, TOLERANCES, {"tiger": 1e-4, "rock_sample 2 2": 0.01}) as cases:
        for name, file, tolerance in cases:
            ours = run([*JAXPRUNE, "solve", file, "--tolerance", tolerance, "--time-limit", 600, "--json"])
            result = ours.json
            values = f"{result['value']:.4f}", f"{result['policy_value']:.4f}", f"{result['error_bound']:.1e}"
            theirs = _pomdp_solve(options.pomdp_solve, file, tolerance) if options.pomdp_solve else ("-", "-")
            row(name, f"{tolerance:g}", *values, result["iterations"], ours.seconds, *theirs)


def _pomdp_solve(binary: Path, file: Path, tolerance: float) -> tuple[float | str, int | str]:
    # It stops at a residual of delta (1 - g) / 2g, which bounds the error by delta / 2.
    flags = "-stop_criteria", "bellman", "-stop_delta", 2 * tolerance, "-dom_check", "true", "-inc_prune", "generalized"
    with tempfile.TemporaryDirectory() as folder:
        # Written out again, because it refuses some of the spellings in the public files.
        jaxprune.write_model(jaxprune.read_model(file), clean := Path(folder, "model.POMDP"))
        done = run([binary, "-pomdp", clean, *flags, "-o", Path(folder, "out")], stop=(_PATIENCE, signal.SIGTERM))
    if done.status == 0:
        return done.seconds, done.output.count("Epoch:")
    return f"over {_PATIENCE}" if done.status == -signal.SIGKILL else "fails", "-"
