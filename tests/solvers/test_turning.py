"""A run without a horizon gives its time to the search when exact backups grow dear."""

import math
import threading
from pathlib import Path

import pytest
from support import random_model

import jaxprune
from jaxprune import Iteration
from jaxprune.bellman.exact.backup import Backup
from jaxprune.cli import summary
from jaxprune.errors import Stopped
from jaxprune.solvers import monitor, turns
from jaxprune.solvers.exact.run import Request, Run
from jaxprune.solvers.turns import TimeShare

CLOCK = Path(__file__).parents[1] / "data" / "cases" / "clock.POMDP"
MODEL = random_model(5, discount=0.7)
STARTS = [[0.5, 0.25, 0.25], [0.125, 0.125, 0.75], [0.25, 0.75, 0]]


def turn_after(monkeypatch, backups, whole_search):
    """Counts stand in for the clock: the search is due after so many backups, for one round or for all."""
    monkeypatch.setattr(TimeShare, "is_due", lambda _, run, now: len(run.history) >= backups)
    monkeypatch.setattr(TimeShare, "pay", lambda *_: whole_search)
    monkeypatch.setattr(monitor, "REPORT_SECONDS", 0)


def interrupt_within(gap):
    def progress(report):
        if report.upper_bound - report.lower_bound < gap:
            raise KeyboardInterrupt

    return progress


def test_a_stop_leaves_the_answer_of_the_search_and_says_so(monkeypatch, tmp_path, capsys):
    turn_after(monkeypatch, 1, whole_search=True)
    model = jaxprune.read_model(CLOCK)
    solution = jaxprune.solve(model, progress=interrupt_within(1e-3), checkpoint=tmp_path / "run")
    assert (solution.status, solution.solved_by, solution.iterations) == ("interrupted", "search", 1)
    assert solution.lower_bound - 1e-6 <= 3.785086 <= solution.upper_bound + 1e-6 < solution.value() + 2e-3
    assert jaxprune.verify(model, solution).confirmed
    summary.summarise(solution, [])
    said = capsys.readouterr().out
    assert "and a search from the start belief" in said and "3.78" in said and "error bound" not in said
    resumed = jaxprune.solve(model, time_limit=0, checkpoint=tmp_path / "run")
    assert (resumed.resumed_from, resumed.upper_bound) == (1, pytest.approx(solution.upper_bound))


def test_a_stop_after_one_round_of_search_has_its_upper_bound(monkeypatch):
    def stop(report):
        if report.searching and report.upper_bound < alone.upper_bound:
            raise KeyboardInterrupt

    turn_after(monkeypatch, math.inf, whole_search=True)
    alone = jaxprune.solve(
        MODEL, progress=lambda report: interrupt_within(math.inf)(report) if report.fraction == 1 else 0
    )
    turn_after(monkeypatch, 1, whole_search=True)
    solution = jaxprune.solve(MODEL, progress=stop)
    assert solution.solved_by == "exact" and jaxprune.solve(MODEL).value() <= solution.upper_bound < alone.upper_bound


def test_a_run_from_another_start_keeps_the_search_in_the_checkpoint(monkeypatch, tmp_path):
    turn_after(monkeypatch, 1, whole_search=True)
    models = [jaxprune.POMDP(MODEL.transitions, MODEL.observations, MODEL.rewards, 0.7, start) for start in STARTS]
    searched = [jaxprune.solve(each, progress=interrupt_within(1e-2), checkpoint=tmp_path / "run") for each in models]
    for model, earlier in zip(models, searched, strict=True):
        again = jaxprune.solve(model, time_limit=0, checkpoint=tmp_path / "run")
        assert (again.solved_by, again.upper_bound) == ("search", pytest.approx(earlier.upper_bound))


def test_the_search_has_turns_during_one_long_pruning_step(monkeypatch):
    def endless(backup):
        while True:
            backup.context.advance()
        yield

    turn_after(monkeypatch, 0, whole_search=False)
    monkeypatch.setattr(turns, "_SLICE_SECONDS", 0)
    monkeypatch.setattr(Backup, "steps", endless)
    solution = jaxprune.solve(MODEL, progress=interrupt_within(1e-2))
    assert (solution.status, solution.solved_by, solution.iterations) == ("interrupted", "search", 0)
    assert "jaxprune-backups" not in [thread.name for thread in threading.enumerate()]


@pytest.mark.parametrize("whole_search", [False, True])
def test_exact_backups_converge_to_the_same_vectors_all_the_same(monkeypatch, whole_search):
    turn_after(monkeypatch, math.inf, whole_search)
    alone = jaxprune.solve(MODEL, tolerance=1e-3)
    turn_after(monkeypatch, 1, whole_search)
    shared = jaxprune.solve(MODEL, tolerance=1e-3)
    assert "search" in shared.stats.seconds_by and "search" not in alone.stats.seconds_by
    assert (shared.status, shared.solved_by) == ("converged", "exact")
    assert shared.vectors.tobytes() == alone.vectors.tobytes()


@pytest.mark.parametrize("options", [{"accelerate": False, "tolerance": 1.0}, {"horizon": 3}])
def test_plain_iteration_never_turns(monkeypatch, options):
    turn_after(monkeypatch, 0, whole_search=True)
    assert "search" not in jaxprune.solve(MODEL, **options).stats.seconds_by


def test_the_search_goes_on_when_a_backup_outgrows_the_memory(monkeypatch):
    def outgrow(backup):
        raise Stopped("memory_limit")

    monkeypatch.setattr(Backup, "steps", outgrow)
    solution = jaxprune.solve(MODEL, tolerance=1e-3)
    assert (solution.status, solution.solved_by) == ("memory_limit", "search")
    assert solution.upper_bound - solution.lower_bound <= 1e-3


@pytest.mark.parametrize(
    ("bounds", "least", "most"), [([], 0.9, 1), ([100, 90], 0.9, 1), ([100, 0.1], 0.3, 0.7), ([100, 1e-5], 0.01, 0.1)]
)
def test_the_search_gets_the_time_that_backups_do_not_use_well(bounds, least, most):
    share = TimeShare(Request(MODEL, None, 0.0, 1e-6, None, True), None, None)
    run = Run((), math.inf, tuple(Iteration(1, 1, bound, 0.0, 0.0) for bound in bounds))
    ticks, searching, is_turn = range(6000), [], False
    for tick in ticks:
        is_turn = is_turn or share.is_due(run, tick / 100)
        searching.append(is_turn)
        is_turn = is_turn and share.pay(0.01)
    assert not any(searching[:200]) and least < sum(searching) / len(ticks) < most
