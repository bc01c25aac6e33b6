"""Ways to run the two commands: in this process, which is quick, or in one of their own."""

import io
import json
import os
import subprocess
import sys
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from jaxprune.cli import main

ROOT = Path(__file__).parents[2]
VINEYARD = ROOT / "examples" / "vineyard.POMDP"
JAXPRUNE = [sys.executable, "-m", "jaxprune"]
COMPATIBLE = str(Path(sys.executable).with_name("jaxprune-pomdp-solve"))


@dataclass
class Outcome:
    status: int
    out: str
    err: str

    def json(self, status=0):
        """Standard output, which must be one object of strict JSON."""

        def refuse(constant):
            raise AssertionError(f"{constant} is not JSON")

        assert self.status == status, self.err
        return json.loads(self.out, parse_constant=refuse)

    def assert_refused(self, *words):
        assert (self.status, self.out) == (2, "")
        assert self.err.startswith("jaxprune: error: ") and self.err.count("\n") == 1
        for word in words:
            assert word in self.err


def run(*arguments, command=main):
    out, err = io.StringIO(), io.StringIO()
    with redirect_stdout(out), redirect_stderr(err):
        status = command.run([str(argument) for argument in arguments])
    return Outcome(status, out.getvalue(), err.getvalue())


@contextmanager
def started(command, env=None, **options):
    """A process that does not outlive the block."""
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True} | options
    with subprocess.Popen(list(map(str, command)), env=os.environ | (env or {}), **options) as process:
        try:
            yield process
        finally:
            process.kill()


def finished(process):
    out, err = process.communicate(timeout=180)
    return Outcome(process.returncode, out, err)


def spawn(command, **options):
    with started(command, **options) as process:
        return finished(process)


def names(folder="."):
    return sorted(os.listdir(folder))


def read_alpha(path):
    """Actions and vectors, read without the package."""
    rows = [line.split() for line in Path(path).read_text().splitlines() if line.strip()]
    return np.array(rows[0::2], int).ravel(), np.array(rows[1::2], float)


def read_successors(path):
    return np.loadtxt(path, dtype=int, ndmin=2)[:, 2:]


def backed_up(model, actions, successors, following):
    """The vectors that these actions and links into the vectors `following` are worth."""
    future = np.einsum("ktz,kzt->kt", model.observations[actions], following[successors])
    moves = np.array([matrix.toarray() for matrix in model.transitions])[actions]
    return model.signed_rewards[actions] + model.discount * np.einsum("kst,kt->ks", moves, future)
