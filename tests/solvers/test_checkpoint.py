import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from full_disk import fail_call
from support import random_model, sample_beliefs, tree_value

import jaxprune
from jaxprune import InputError, JaxpruneWarning
from jaxprune.bellman.exact.backup import Backup
from jaxprune.solvers import checkpoint, portfolio
from jaxprune.solvers.exact.value_iteration import ValueIteration

MODEL = random_model(5, 3, 3, 3, discount=0.7)
BELIEFS = sample_beliefs(3, 10)


def interrupt_at_step(monkeypatch, step):
    """Ctrl-C, as the given pruning step of the solve ends. Returns the list of steps that ran."""
    steps = []

    def prune(self, *arguments, honest=Backup._prune, **options):
        for result in honest(self, *arguments, **options):
            steps.append(result)
            if len(steps) == step:
                raise KeyboardInterrupt
            yield result

    monkeypatch.setattr(Backup, "_prune", prune)
    return steps


def test_resumes_with_a_longer_horizon_and_keeps_every_stage(tmp_path):
    first = jaxprune.solve(MODEL, horizon=2, checkpoint=tmp_path / "run")
    resumed = jaxprune.solve(MODEL, horizon=4, checkpoint=tmp_path / "run")
    assert (first.resumed_from, resumed.resumed_from, len(resumed.history)) == (None, 2, 4)
    for steps in range(1, 5):
        values = resumed.value(BELIEFS, steps_to_go=steps)
        np.testing.assert_allclose(values, tree_value(MODEL, BELIEFS, steps), atol=1e-9)


def test_a_shorter_horizon_leaves_the_longer_run(tmp_path):
    jaxprune.solve(MODEL, horizon=4, checkpoint=tmp_path / "run")
    stored = (tmp_path / "run").read_bytes()
    shorter = jaxprune.solve(MODEL, horizon=2, checkpoint=tmp_path / "run")
    np.testing.assert_allclose(shorter.value(BELIEFS), tree_value(MODEL, BELIEFS, 2), atol=1e-9)
    assert (tmp_path / "run").read_bytes() == stored


@pytest.mark.parametrize("options", [{"horizon": 4}, {"tolerance": 1e-3}])
@pytest.mark.parametrize("step", [2, 13, 24, 27, 33])
def test_resumes_inside_an_iteration(tmp_path, monkeypatch, options, step):
    unbroken = jaxprune.solve(MODEL, **options)
    interrupt_at_step(monkeypatch, step)
    stopped = jaxprune.solve(MODEL, checkpoint=tmp_path / "run", **options)
    resumed = jaxprune.solve(MODEL, checkpoint=tmp_path / "run", **options)
    assert (stopped.status, resumed.status) == ("interrupted", unbroken.status)
    assert resumed.resumed_from == stopped.iterations
    assert np.abs(resumed.value(BELIEFS) - unbroken.value(BELIEFS)).max() <= resumed.error_bound + unbroken.error_bound


def test_a_long_iteration_is_saved_as_it_goes(tmp_path, monkeypatch):
    """A kill leaves no time to save, so the finished steps must be in the file already."""
    steps = interrupt_at_step(monkeypatch, 0)
    jaxprune.solve(MODEL, horizon=2)
    unbroken = len(steps)
    monkeypatch.undo()
    monkeypatch.setattr(checkpoint.Checkpoint, "is_due", lambda *_: True)
    monkeypatch.setattr(portfolio.Portfolio, "_save_and_release", lambda _: None)
    steps = interrupt_at_step(monkeypatch, 6)
    assert jaxprune.solve(MODEL, horizon=2, checkpoint=tmp_path / "run").status == "interrupted"
    jaxprune.solve(MODEL, horizon=2, checkpoint=tmp_path / "run")
    assert unbroken < len(steps) < unbroken + 5  # had only the first iteration been saved, five would run twice


def test_saving_takes_a_bounded_share_of_the_time(tmp_path, monkeypatch):
    """On a clock of the test's own, a backup takes a second and a save as long for each stage that it writes."""
    clock, write = [0.0], checkpoint.write_archive

    def slow_write(path, kind, version, header, arrays):
        clock[0] += header["stages"]
        write(path, kind, version, header, arrays)

    def tick(report):
        clock[0] += report.fraction == 1

    monkeypatch.setattr(checkpoint, "time", SimpleNamespace(monotonic=lambda: clock[0]))
    monkeypatch.setattr(checkpoint, "write_archive", slow_write)
    jaxprune.solve(STORED_MODEL, horizon=100, epsilon=0.1, checkpoint=tmp_path / "run", progress=tick)
    assert clock[0] < 100 + 2 * 100  # the work, then the last save, and less than that for all the others
    assert jaxprune.solve(STORED_MODEL, horizon=100, epsilon=0.1, checkpoint=tmp_path / "run").resumed_from == 100


def test_a_finer_tolerance_goes_on(tmp_path):
    coarse = jaxprune.solve(MODEL, tolerance=0.1, checkpoint=tmp_path / "run")
    again = jaxprune.solve(MODEL, tolerance=0.1, checkpoint=tmp_path / "run")
    assert (again.iterations, again.policy_value) == (coarse.iterations, coarse.policy_value)
    fine = jaxprune.solve(MODEL, tolerance=1e-5, checkpoint=tmp_path / "run")
    assert (fine.status, fine.resumed_from) == ("converged", coarse.iterations)
    assert fine.error_bound <= 1e-5


@pytest.mark.parametrize(
    ("model", "options", "words"),
    [
        (random_model(6, 3, 3, 3, discount=0.7), {"horizon": 3}, "another model"),
        (MODEL.with_discount(0.71), {"horizon": 3}, "another model or discount"),
        (MODEL, {"horizon": 3, "epsilon": 0.1}, "epsilon 0, not 0.1"),
        (MODEL, {"horizon": 3, "terminal_values": [1, 0, 0]}, "terminal values"),
        (MODEL, {}, "with a horizon"),
    ],
)
def test_another_solve_is_refused_and_the_file_untouched(tmp_path, model, options, words):
    jaxprune.solve(MODEL, horizon=2, checkpoint=tmp_path / "run")
    stored = (tmp_path / "run").read_bytes()
    with pytest.raises(InputError, match=words):
        jaxprune.solve(model, checkpoint=tmp_path / "run", **options)
    assert (tmp_path / "run").read_bytes() == stored


@pytest.mark.parametrize("damage", [lambda data: data[:-9], lambda data: data[:900] + b"!" + data[901:], lambda _: b""])
def test_a_damaged_file_is_refused_and_untouched(tmp_path, damage):
    path = tmp_path / "run"
    jaxprune.solve(MODEL, horizon=2, checkpoint=path)
    path.write_bytes(damaged := damage(path.read_bytes()))
    with pytest.raises(InputError, match="damaged"):
        jaxprune.solve(MODEL, horizon=3, checkpoint=path)
    assert path.read_bytes() == damaged


def test_an_unwritable_place_is_reported_first(tmp_path):
    with pytest.raises(InputError, match="does not exist"):
        jaxprune.solve(MODEL, horizon=2, checkpoint=tmp_path / "missing" / "run", progress=pytest.fail)


@pytest.mark.parametrize("options", [{"horizon": 3}, {"tolerance": 1e-2}, {"scope": "start", "tolerance": 1e-2}])
def test_a_checkpoint_that_cannot_be_written_costs_no_answer(tmp_path, options):
    (folder := tmp_path / "gone").mkdir()
    with pytest.warns(JaxpruneWarning, match="cannot write .*run.*goes on") as caught:
        solution = jaxprune.solve(
            MODEL, checkpoint=folder / "run", progress=lambda _: shutil.rmtree(folder, ignore_errors=True), **options
        )
    assert len(caught) == 1 and solution.value() == pytest.approx(jaxprune.solve(MODEL, **options).value(), abs=2e-2)


def test_a_save_that_failed_is_made_good(tmp_path, monkeypatch):
    fail_call(monkeypatch, "fsync", 1)
    with pytest.warns(JaxpruneWarning, match="No space"):
        jaxprune.solve(MODEL, horizon=1, checkpoint=tmp_path / "run")
    assert jaxprune.solve(MODEL, horizon=1, checkpoint=tmp_path / "run").resumed_from == 1


@pytest.mark.filterwarnings("ignore:.*(No space|only)")
def test_advice_promises_no_resuming_after_a_failed_save(tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoint.Checkpoint, "is_due", lambda *_: False)
    fail_call(monkeypatch, "fsync", 1)
    interrupt_at_step(monkeypatch, 13)
    assert "it resumes" not in jaxprune.solve(MODEL, horizon=4, checkpoint=tmp_path / "run").advice


def test_reraise_saves_and_then_ends_a_loop(tmp_path, monkeypatch):
    interrupt_at_step(monkeypatch, 13)
    with pytest.raises(KeyboardInterrupt):
        jaxprune.solve(MODEL, horizon=4, checkpoint=tmp_path / "run", reraise=True)
    assert jaxprune.solve(MODEL, horizon=4, checkpoint=tmp_path / "run", reraise=True).resumed_from == 2
    assert jaxprune.solve(MODEL, time_limit=0, reraise=True).status == "time_limit"


# Numbers that every platform reads alike, since a checkpoint knows its model by their bits.
STORED_MODEL = jaxprune.POMDP(
    [[[0.75, 0.25], [0.125, 0.875]], [[0.5, 0.5], [1, 0]]],
    [[[0.875, 0.125], [0.25, 0.75]], [[0.5, 0.5], [0.375, 0.625]]],
    [[2, -1], [-0.5, 0.25]],
    0.75,
)


@pytest.mark.parametrize(("name", "options"), [("horizon", {"horizon": 5}), ("infinite", {"tolerance": 1e-6})])
def test_version_1_still_resumes(tmp_path, name, options):
    """Each was interrupted inside a backup."""
    path = tmp_path / "run"
    path.write_bytes((Path(__file__).parents[1] / "data" / f"checkpoint-v1-{name}.npz").read_bytes())
    resumed = jaxprune.solve(STORED_MODEL, checkpoint=path, **options)
    assert resumed.resumed_from >= 1
    assert resumed.value() == pytest.approx(jaxprune.solve(STORED_MODEL, **options).value(), abs=2e-6)


@pytest.mark.skipif(sys.platform != "linux", reason="needs /dev/zero and a limit on memory")
def test_a_device_is_not_read_without_end():
    script = (
        "import resource, jaxprune; model = jaxprune.models.tiger(); jaxprune.solve(model, horizon=1); "
        "import psutil; resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 2**28, -1)); "
        "jaxprune.solve(model, checkpoint='/dev/zero')"
    )
    said = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stderr
    assert "not a jaxprune checkpoint" in said


def test_an_iteration_that_ends_as_ctrl_c_comes_is_saved(tmp_path, monkeypatch):
    def steps(solver, honest=ValueIteration.steps):
        for is_complete in honest(solver):
            if len(solver.run.history) == 2:
                raise KeyboardInterrupt
            yield is_complete

    with monkeypatch.context() as patch:
        patch.setattr(checkpoint.Checkpoint, "is_due", lambda *_: True)
        patch.setattr(ValueIteration, "steps", steps)
        assert jaxprune.solve(MODEL, checkpoint=tmp_path / "run").iterations == 2
    assert jaxprune.solve(MODEL, checkpoint=tmp_path / "run", time_limit=0).resumed_from == 2
