"""What the command does as a process: start-up, signals, pipes, terminals and clusters."""

import os
import signal
import socket
import sys
import termios
import threading
import time
import zipfile
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from command_support import COMPATIBLE, JAXPRUNE, VINEYARD, finished, names, read_alpha, spawn, started
from hypothesis import given
from hypothesis import strategies as st
from support import random_model, sample_beliefs, tree_value

import jaxprune
from jaxprune import wording
from jaxprune.cli import process as cli_process
from jaxprune.cli.progress import ProgressLine
from jaxprune.signals import uninterrupted


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def exploding():
    """A model whose exact backups soon take for ever."""
    model = random_model(1, states=8, actions=4, observations=6)
    jaxprune.write_model(model, "m.POMDP")
    return model


def imported_by(command):
    outcome = spawn(command, env={"PYTHONPROFILEIMPORTTIME": "1"})
    assert outcome.status == 0
    return {line.rpartition("|")[2].strip() for line in outcome.err.splitlines()}


@pytest.mark.parametrize("command", [[*JAXPRUNE, "--help"], [*JAXPRUNE, "solve", "--help"], [COMPATIBLE, "-h"]])
def test_help_imports_no_array_library(command):
    modules = imported_by(command)
    assert "jaxprune.cli.process" in modules and not modules & {"numpy", "jax"}


def test_small_solve_imports_nothing_slow():
    modules = imported_by([*JAXPRUNE, "solve", VINEYARD, "--horizon", 10, "-o", "p"])
    assert "numpy" in modules and not modules & {"jax", "scipy", "matplotlib"}


def test_version():
    assert spawn([*JAXPRUNE, "--version"]).out == f"jaxprune {jaxprune.__version__}\n"


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_signal_keeps_the_last_complete_iteration(number, exploding):
    with started([*JAXPRUNE, "solve", "m.POMDP", "--horizon", 50, "--checkpoint", "c", "-o", "p", "--json"]) as solver:
        while not os.path.exists("c") and solver.poll() is None:
            time.sleep(0.02)
        for _ in range(2):  # as `timeout` does
            solver.send_signal(number)
            time.sleep(0.002)
        outcome = finished(solver)
    result, beliefs = outcome.json(status=130), sample_beliefs(8, 5)
    assert result["status"] == "interrupted" and "Traceback" not in outcome.err
    values = (beliefs @ read_alpha("p.alpha")[1].T).max(1)
    assert np.allclose(values, tree_value(exploding, beliefs, result["iterations"]))


@pytest.mark.parametrize("step", ["Litter()", "import slow"])
def test_a_signal_in_a_finalizer_or_an_import_takes_effect_after_it(step):
    Path("slow.py").write_text("import signal\nsignal.raise_signal(signal.SIGTERM)\nprint('imported')\n")
    program = f"""
import signal, time
from jaxprune.cli import process

class Litter:
    def __del__(self):
        signal.raise_signal(signal.SIGTERM)

def command():
    {step}
    while True:
        time.sleep(0.01)

with process.owned():
    raise SystemExit(process.exit_status_of(command))
"""
    outcome = spawn([sys.executable, "-c", program])
    assert (outcome.status, outcome.err.count("\n")) == (130, 1) and "interrupted" in outcome.err
    assert ("imported" in outcome.out) == (step == "import slow")


def test_a_signal_while_a_checkpoint_opens_a_member_ends_the_solve_cleanly(monkeypatch, request):
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, inherited))
    open_member, pending = zipfile.ZipFile.open, [signal.SIGINT]

    def open_then_signal(*arguments, **options):
        member = open_member(*arguments, **options)
        if pending:
            signal.raise_signal(pending.pop())
        return member

    monkeypatch.setattr(zipfile.ZipFile, "open", open_then_signal)
    model = random_model(0, states=3, actions=2, observations=2)
    assert jaxprune.solve(model, horizon=4, checkpoint="c").status == "interrupted"
    beliefs = sample_beliefs(3, 5)
    resumed = jaxprune.solve(model, horizon=4, checkpoint="c")
    assert np.allclose((beliefs @ resumed.vectors.T).max(1), tree_value(model, beliefs, 4))


def test_signal_waits_for_files_that_belong_together(request):
    # A shell starts background jobs with Ctrl-C ignored.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, inherited))
    written = []
    with pytest.raises(KeyboardInterrupt), uninterrupted():
        signal.raise_signal(signal.SIGINT)
        written.append("p.pg")
    assert written == ["p.pg"]


@pytest.mark.parametrize(("arrival", "stops"), [(0.1, False), (2.0, True)])
def test_a_held_signal_is_an_echo_by_when_it_arrived(request, monkeypatch, arrival, stops):
    clock = SimpleNamespace(now=0.0, monotonic=lambda: clock.now)
    monkeypatch.setattr(cli_process, "time", clock)
    inherited = signal.signal(signal.SIGINT, cli_process._Interrupt())
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, inherited))
    with pytest.raises(KeyboardInterrupt):
        signal.raise_signal(signal.SIGINT)
    stopped = False
    try:
        with uninterrupted(), uninterrupted():
            clock.now = arrival
            signal.raise_signal(signal.SIGINT)
            clock.now = 5.0
    except KeyboardInterrupt:
        stopped = True
    assert stopped == stops


@pytest.mark.parametrize("command", [[*JAXPRUNE, "solve", VINEYARD], [COMPATIBLE, "-horizon", 3, "-pomdp", VINEYARD]])
def test_closed_pipe_is_quiet_and_loses_nothing(command):
    reader, writer = os.pipe()
    os.close(reader)
    outcome = spawn([*command, "-o", "p"], stdout=writer, env={"PYTHONUNBUFFERED": ""})
    os.close(writer)
    assert (outcome.status, outcome.err, names()) == (0, "", ["p.alpha", "p.pg"])


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs /dev/full")
def test_full_standard_output_is_an_error():
    with open("/dev/full", "w") as full:
        outcome = spawn([*JAXPRUNE, "solve", VINEYARD, "--horizon", 1, "--json"], stdout=full)
    assert outcome.status == 1 and outcome.err.count("\n") == 1 and "No space" in outcome.err


def test_names_survive_an_ascii_terminal():
    Path("m.POMDP").write_text(VINEYARD.read_text().replace("wait", "待つ"), encoding="utf-8")
    outcome = spawn([*JAXPRUNE, "solve", "m.POMDP", "--horizon", 1], env={"PYTHONIOENCODING": "ascii"})
    assert outcome.status == 0 and r"\u5f85\u3064" in outcome.out


def report_progress(line, *moments):
    for seconds, fraction, candidates in moments:
        line(jaxprune.Progress(3, fraction, 1200, candidates, 0.25, seconds, 1.5, 1.25, 1.75))
    line.erase()


def test_terminal_shows_the_bounds_and_a_bar_within_a_long_backup(monkeypatch):
    screen, terminal = os.openpty()
    termios.tcsetwinsize(terminal, (24, 120))
    with open(terminal, "w") as stream, monkeypatch.context() as patch:
        patch.setattr(sys, "stderr", stream)
        patch.setenv("TERM", "xterm")
        report_progress(ProgressLine(horizon=6, epsilon=0.0), (0.2, 1.0, 0), (2.0, 0.5, 900))
        print("end", file=stream, flush=True)
        shown = b""
        while b"end" not in shown:
            shown += os.read(screen, 4096)
    os.close(screen)
    *_, drawn, erased, _, _ = shown.decode().split("\r")
    assert drawn.startswith("iteration 3/6  value 1.5 (1.25 to 1.75)  2.00 s  1,200 vectors  900 candidates |")
    assert erased.isspace()


def test_progress_true_draws_on_standard_error_and_leaves_no_thread(capsys):
    threads = threading.active_count()
    solution = jaxprune.solve(jaxprune.read_model(VINEYARD), horizon=3, progress=True)
    shown = capsys.readouterr()
    assert f"iteration 3/3  value {solution.value():.6g}" in shown.err and shown.out == ""
    assert threading.active_count() == threads


@pytest.mark.parametrize(("epsilon", "candidates", "lines"), [(0.0, 10**6, 1), (0.1, 10**6, 0), (0.0, 50, 0)])
def test_log_gets_nothing_but_one_warning_of_an_explosion(epsilon, candidates, lines, capsys):
    moments = [(seconds, 0.1, candidates) for seconds in range(1, 12)]
    report_progress(ProgressLine(horizon=None, epsilon=epsilon), *moments)
    logged = capsys.readouterr().err
    assert logged.count("\n") == logged.count("--epsilon") == lines and "\r" not in logged


@given(st.floats(1e-300, 1e300))
def test_printed_bound_is_still_a_bound(value):
    assert value <= float(wording.bound(value)) <= value * 1.0101


def test_only_the_first_of_two_processes_prints_or_writes():
    if not socket.gethostbyname(socket.gethostname()).startswith("127."):
        pytest.skip("Gloo listens on the host name's address, which is not loopback here")
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    command = [*JAXPRUNE, "solve", VINEYARD, "--horizon", 4, "--json", "--coordinator", address, "--processes", 2]
    with (
        started([*command, "--process-id", 0, "-o", "first"]) as first,
        started([*command, "--process-id", 1, "-o", "second"]) as second,
    ):
        leader, follower = finished(first), finished(second)
    model = jaxprune.read_model(VINEYARD)
    assert leader.json()["value"] == pytest.approx(tree_value(model, model.start[None], 4)[0])
    assert (follower.status, follower.out) == (0, "")
    assert {name.partition(".")[0] for name in names()} == {"first"}


@given(st.floats(-1e300, 1e300, allow_subnormal=False), st.floats(0, 1e6))
def test_printed_interval_still_encloses(lower, width):
    low, high = map(float, wording.interval(lower, lower + width).split(" to "))
    assert low <= lower and lower + width <= high
