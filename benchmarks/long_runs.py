"""What checkpoints and audits cost."""

import tempfile
from argparse import Namespace
from pathlib import Path

import numpy as np

import jaxprune
from benchmarks.harness import JAXPRUNE, header, row, run, timed


def checkpoints(options: Namespace) -> None:
    """Tiger at epsilon 0.01 with and without --checkpoint, whole processes"""
    header("Horizon", "Without s", "With s", "Ratio")
    with tempfile.TemporaryDirectory() as folder:
        jaxprune.write_model(jaxprune.models.tiger(), model := Path(folder, "tiger.POMDP"))
        for horizon in (20, 500, 2000):
            command = [*JAXPRUNE, "solve", model, "--horizon", horizon, "--epsilon", 0.01, "--json"]
            without, saving = run(command), run([*command, "--checkpoint", Path(folder, f"run{horizon}")])
            row(horizon, without.seconds, saving.seconds, saving.seconds / without.seconds)


def audits(options: Namespace) -> None:
    """verify on Tiger, with vectors on a quarter circle, which are all needed"""
    header("Vectors", "Seconds")
    for count in (100, 1000, 10_000):
        angles = np.linspace(0, np.pi / 2, count)
        vectors = 20 * np.column_stack([np.cos(angles), np.sin(angles)])
        try:
            row(count, timed(jaxprune.verify, jaxprune.models.tiger(), vectors, time_limit=60)[0])
        except jaxprune.JaxpruneError:
            row(count, "over 60")
