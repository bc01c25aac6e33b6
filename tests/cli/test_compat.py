"""`jaxprune-pomdp-solve`: by itself, beside the real pomdp-solve, and under pomdp-py."""

import itertools
import os
import re
import shutil
import signal
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import command_support
import numpy as np
import pytest
from command_support import (
    COMPATIBLE,
    VINEYARD,
    backed_up,
    finished,
    names,
    read_alpha,
    read_successors,
    spawn,
    started,
)
from full_disk import fail_call
from support import random_model, sample_beliefs, tree_value

import jaxprune
from jaxprune.bellman.exact.backup import backup
from jaxprune.cli import pomdp_solve as compatible
from jaxprune.cli.pomdp_solve.flags import HONOURED, IGNORED
from jaxprune.errors import Stopped

TERMINAL = np.array([[30.0, -5, 2], [0, 0, 0], [1, 12, 9]])  # not sorted, and one is dominated


def write_inputs():
    shutil.copy(VINEYARD, "v.POMDP")
    jaxprune.write_model(jaxprune.models.tiger(), "tiger.POMDP")
    jaxprune.write_model(random_model(4, cost=True), "cost.POMDP")
    Path("end.alpha").write_text("".join(f"0\n{a} {b} {c}\n\n" for a, b, c in TERMINAL))
    Path("flags.cfg").write_text("# A comment\nhorizon = 9\nsave_all = true  # every epoch\no = configured\n")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_inputs()


def run(line, for_r=False):
    return command_support.run(*line.split(), command=SimpleNamespace(run=partial(compatible.run, for_r=for_r)))


def epochs(report):
    """The number, vector count and err of each `Epoch:` line."""
    pattern = r"^Epoch: (\d+)\.\.\.(\d+) vectors in \d+\.\d\d secs\. \(\d+\.\d\d total\) \(err=(\S+)\)$"
    return [(int(number), int(count), float(error)) for number, count, error in re.findall(pattern, report, re.M)]


def values(path):
    vectors = read_alpha(path)[1]
    return (sample_beliefs(vectors.shape[1]) @ vectors.T).max(1)


@pytest.mark.parametrize("name", ["v.POMDP", "cost.POMDP"])
def test_every_epoch_is_exact_sorted_and_links_into_the_one_before(name):
    outcome = run(f"-pomdp {name} -horizon 4 -terminal_values end.alpha -save_all -save_penultimate true -o p")
    model, following = jaxprune.read_model(name), TERMINAL
    assert [number for number, _, _ in epochs(outcome.out)] == [1, 2, 3, 4]
    for number, count, _ in epochs(outcome.out):
        actions, vectors = read_alpha(f"p.alpha{number}")
        assert len(vectors) == count and vectors.tolist() == sorted(vectors.tolist())
        assert np.allclose(vectors, backed_up(model, actions, read_successors(f"p.pg{number}"), following))
        assert np.allclose(values(f"p.alpha{number}"), tree_value(model, sample_beliefs(3), number, TERMINAL))
        following = vectors
    for copy, original in [("p.alpha", "p.alpha4"), ("p.pg", "p.pg4"), ("p.prev.alpha", "p.alpha3")]:
        assert Path(copy).read_text() == Path(original).read_text()
    assert "Solution found.  See file:\n\tp.alpha\n\tp.pg\n" in outcome.out and outcome.status == 0


@pytest.mark.parametrize("criterion", ["weak", "bellman"])
def test_run_stops_at_the_first_epoch_that_meets_the_rule(criterion):
    outcome = run(f"-pomdp tiger.POMDP -discount 0.75 -horizon 500 -stop_criteria {criterion} -stop_delta 1e-3 -o p")
    *_, before, last = (error for _, _, error in epochs(outcome.out))
    assert last <= 1e-3 * 0.25 / 1.5 < before
    # The last two epochs differ in size, so the graph earns the value only if its links were redirected.
    assert epochs(outcome.out)[-2][1] != epochs(outcome.out)[-1][1]
    model, (actions, vectors) = jaxprune.read_model("tiger.POMDP", discount=0.75), read_alpha("p.alpha")
    successors, earned = read_successors("p.pg"), vectors
    for _ in range(60):
        earned = backed_up(model, actions, successors, earned)
    assert (earned @ model.start).max() == pytest.approx((vectors @ model.start).max(), abs=1e-3)


def test_exact_rule_ignores_stop_delta():
    outcome = run("-pomdp v.POMDP -discount 0.3 -stop_criteria exact -stop_delta 10 -save_penultimate -o p")
    assert [error for _, _, error in epochs(outcome.out)][-2:] == [np.inf, 0]
    assert np.allclose(read_alpha("p.alpha")[1], read_alpha("p.prev.alpha")[1], rtol=0, atol=1e-9)


def test_run_that_can_never_meet_the_rule_ends(monkeypatch):
    monkeypatch.setattr("jaxprune.cli.pomdp_solve.epochs.epoch_error", lambda *_: np.inf)
    outcome = run("-pomdp v.POMDP -discount 0.1 -o p")
    assert (outcome.status, len(epochs(outcome.out))) == (0, 16) and "-stop_delta" in outcome.err


def test_epsilon_is_honoured():
    exact, rough = (run(f"-pomdp tiger.POMDP -horizon 8 -epsilon {e} -o p{e}") for e in ("1e-9", "0.5"))
    assert epochs(rough.out)[-1][1] < epochs(exact.out)[-1][1]
    assert 0 < (values("p1e-9.alpha") - values("p0.5.alpha")).max() <= 8 * 4 * 0.5


@pytest.mark.parametrize(
    "flags",
    [
        *(f"-method {method}" for method in ["incprune", "witness", "twopass", "enum", "linsup"]),
        "-inc_prune generalized -dom_check -q_purge domonly -rand_seed 1:2:3 -verbose lp -lp_epsilon 1e-6",
        "-vi_variation zlz -witness_points TRUE -time_limit 0 -memory_limit 0",
    ],
)
def test_method_and_tuning_leave_the_answer_exact(flags):
    assert run(f"-pomdp v.POMDP -horizon 3e0 {flags} -o p").status == 0
    assert np.allclose(values("p.alpha"), tree_value(jaxprune.read_model("v.POMDP"), sample_beliefs(3), 3))


@pytest.mark.parametrize(
    ("flags", "each_epoch"),
    [
        ("-q_purge epsilon_prune", 0.5),
        ("-method witness -q_purge epsilon_prune", 0.5),
        ("-method enum -enum_purge epsilon_prune", 0.5),
        ("-proj_purge epsilon_prune", 2 * 0.5),
        ("-method enum -q_purge epsilon_prune", 0),
        ("-enum_purge epsilon_prune -fg_purge epsilon_prune", 0),
    ],
)
def test_prune_epsilon_is_spent_where_a_purge_asks_for_it(flags, each_epoch):
    outcome = run(f"-pomdp tiger.POMDP -horizon 6 -prune_epsilon 0.5 {flags} -save_penultimate -o p")
    model, (actions, vectors) = jaxprune.read_model("tiger.POMDP"), read_alpha("p.alpha")
    lost = tree_value(model, sample_beliefs(2), 6) - values("p.alpha")
    assert lost.min() > -1e-9 and lost.max() <= 6 * each_epoch + 1e-9
    assert (epochs(outcome.out)[-1][1] < 15) == (each_epoch > 0)
    assert np.allclose(vectors, backed_up(model, actions, read_successors("p.pg"), read_alpha("p.prev.alpha")[1]))


@pytest.mark.parametrize("flags", ["-fg_purge epsilon_prune -prune_epsilon 20", "-epsilon 20"])
def test_a_grid_is_made_coarser_as_asked(flags):
    fine, coarse = (run(f"-pomdp tiger.POMDP -method grid -fg_points 300 -horizon 8 {own} -o p") for own in ("", flags))
    assert epochs(coarse.out)[-1][1] < epochs(fine.out)[-1][1]


def test_close_beliefs_count_as_one():
    run("-pomdp v.POMDP -method grid -fg_points 300 -fg_epsilon 0.125 -fg_save -horizon 1 -o p")
    grid = np.loadtxt("p.belief")
    assert 3 < len(grid) == len(np.unique(np.rint(8 * grid), axis=0)) < 100


ADJUSTED = "-pomdp tiger.POMDP -horizon 8 -o p -vi_variation adjustable_epsilon -start_epsilon 1 -end_epsilon 0.01"


def adjustments(report):
    """By epoch, the epsilon that was set after it."""
    found = re.findall(r"Epoch: (\d+)\..*\n>>Adjusted epsilon to (\S+)<<", report)
    return {int(number): float(epsilon) for number, epsilon in found}


@pytest.mark.parametrize("purge", ["normal_prune", "epsilon_prune"])
def test_epsilon_is_adjusted_once_the_sizes_are_steady(purge):
    assert adjustments(run(f"{ADJUSTED} -q_purge {purge} -epsilon_adjust 10").out) == {1: 0.1, 2: 0.01}
    report = run(f"{ADJUSTED} -q_purge {purge} -epsilon_adjust 2 -history_length 2 -history_delta 2").out
    sizes = [size for _, size, _ in epochs(report)]
    steady = [number for number in range(2, 8) if abs(sizes[number - 1] - sizes[number - 2]) <= 2]
    assert adjustments(report) == {number: 0.5 ** (turn + 1) for turn, number in enumerate(steady)} and steady
    assert sizes[-1] < 25 and ">>Starting epsilon set to 1.000e+00<<\nEpoch: 1" in report


def test_variations_that_cannot_be_followed_are_named():
    assert "-epsilon_adjust" in run(ADJUSTED).err
    assert "zlz" in run("-pomdp v.POMDP -horizon 2 -vi_variation zlz -o p").err


def test_real_program_adjusts_alike(pomdp_solve):
    line = f"{ADJUSTED} -epsilon_adjust 4 -history_length 3 -history_delta 99"
    assert adjustments(spawn([pomdp_solve, *line.split()]).out) == adjustments(run(line).out) != {}


def test_real_program_gives_the_same_values_under_every_ignored_flag(pomdp_solve):
    settings = {"inc_prune": "generalized", "lp_epsilon": "0.1", "rand_seed": "1:2:3", "verbose": "lp"}
    exact = tree_value(jaxprune.read_model("v.POMDP"), sample_beliefs(3), 4)
    for name in IGNORED.keys() - {"fg_nonneg_rewards", "force_rounding"}:  # those two are of R's fork
        value = settings.get(name, "true" if name in ("dom_check", "witness_points", "stat_summary") else "3")
        assert spawn([pomdp_solve, *f"-pomdp v.POMDP -horizon 4 -o {name} -{name} {value}".split()]).status == 0
        assert np.allclose(values(f"{name}.alpha"), exact), name


def test_default_prefix():
    os.mkdir("d")
    for path, prefix in [("d/x.95.POMDP", f"d/x.95-{os.getpid()}"), ("model", "solution")]:
        shutil.copy(VINEYARD, path)
        run(f"-pomdp {path} -horizon 1")
        assert os.path.exists(f"{prefix}.alpha") and os.path.exists(f"{prefix}.pg")


def test_command_line_wins_over_the_file_of_flags():
    outcome = run("-f flags.cfg -pomdp v.POMDP -horizon 2 -stdout log")
    assert outcome.out == "" and len(epochs(Path("log").read_text())) == 2
    assert [name for name in names() if name.startswith("configured.pg")] == [f"configured.pg{k}" for k in ("", 1, 2)]


def test_shorter_run_leaves_no_stale_epochs():
    for horizon in (3, 1):
        run(f"-pomdp v.POMDP -horizon {horizon} -save_all -save_penultimate -o p")
    assert [name for name in names() if name.startswith("p.")] == ["p.alpha", "p.alpha1", "p.pg", "p.pg1"]


def test_run_continues_in_place():
    run("-pomdp v.POMDP -horizon 2 -o p")
    run("-pomdp v.POMDP -horizon 2 -o p -terminal_values p.alpha")
    assert np.allclose(values("p.alpha"), tree_value(jaxprune.read_model("v.POMDP"), sample_beliefs(3), 4))


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("-method grid -fg_type file", "-grid_filename"),
        ("-method grid -fg_type file -grid_filename end.alpha", "end.alpha line"),
        ("-method mcgs", "mcgs"),
        ("-method best", "best incprune"),
        ("-vi_variation fixed_soln_size", "fixed_soln_size"),
        ("--horizon 2", "--horizon mean"),
        ("-horizn 2", "-horizn -horizon"),
        ("-horizon 0", "-horizon"),
        ("-horizon", "-horizon value"),
        ("-horizon 2 -horizon 3", "-horizon twice"),
        ("-horizon 2 3", "'3'"),
        ("-epsilon -1e-3", "-epsilon negative"),
        ("-save_all yes", "-save_all yes"),
        ("-discount 1", "-horizon"),
        ("-terminal_values missing.alpha", "missing.alpha"),
        ("-o missing/p", "missing"),
        ("-stdout v.POMDP", "-stdout model"),
        ("-stdout end.alpha -terminal_values end.alpha", "-stdout -terminal_values"),
        ("-stdout missing/log", "missing"),
        ("-stdout .", "folder"),
        ("-f missing.cfg", "missing.cfg"),
        ("-f end.alpha", "end.alpha line"),
    ],
)
def test_refusal_names_the_flag_and_writes_nothing(flags, words):
    before = names()
    run(f"-pomdp v.POMDP {flags}").assert_refused(*words.split())
    assert names() == before


def test_model_is_required():
    run("-horizon 3").assert_refused("-pomdp")


@pytest.fixture
def exploding():
    jaxprune.write_model(random_model(1, states=8, actions=4, observations=6), "m.POMDP")


def fail_after(monkeypatch, epochs, error):
    calls = itertools.count()

    def failing(*arguments):
        if next(calls) == epochs:
            raise error
        return backup(*arguments)

    monkeypatch.setattr("jaxprune.cli.pomdp_solve.epochs.backup", failing)


@pytest.mark.parametrize(
    ("error", "for_r", "status"),
    [
        (Stopped("time_limit"), False, 3),
        (Stopped("time_limit"), True, 0),
        (MemoryError(), False, 3),
        (ValueError("RESOURCE_EXHAUSTED: Out of memory"), True, 3),
    ],
)
def test_limit_writes_the_last_complete_epoch(monkeypatch, error, for_r, status):
    fail_after(monkeypatch, 3, error)
    outcome = run("-pomdp v.POMDP -o p", for_r)
    assert outcome.status == status and "the files hold epoch 3" in outcome.err
    assert np.allclose(values("p.alpha"), tree_value(jaxprune.read_model("v.POMDP"), sample_beliefs(3), 3))
    assert read_successors("p.pg").max() < len(read_alpha("p.alpha")[1])


def test_time_limit_is_passed_on():
    outcome = run("-pomdp v.POMDP -time_limit 1e-9 -o p")
    assert outcome.status == 3 and "time limit" in outcome.err and "p.alpha" not in names()


@pytest.mark.parametrize("failing", [1, 4, 5, 7])
def test_full_disk_leaves_every_earlier_file(monkeypatch, failing):
    run("-pomdp v.POMDP -horizon 3 -save_all -save_penultimate -o p")
    before = {name: Path(name).read_bytes() for name in names()}
    fail_call(monkeypatch, "fsync", failing)
    outcome = run("-pomdp tiger.POMDP -horizon 2 -save_all -save_penultimate -o p")
    assert outcome.status == 1 and "No space left" in outcome.err and "Solution found" not in outcome.out
    assert {name: Path(name).read_bytes() for name in names()} == before


def test_epoch_that_was_read_is_not_overwritten():
    run("-pomdp v.POMDP -horizon 3 -save_all -o p")
    run("-pomdp v.POMDP -horizon 1 -save_all -o p -terminal_values p.alpha3").assert_refused("p.alpha3")


def test_r_finds_its_files_and_the_last_epoch_of_a_killed_run(monkeypatch):
    fail_after(monkeypatch, 3, SystemExit())
    with pytest.raises(SystemExit):
        run("-pomdp v.POMDP -method incprune -save_all true -discount 0.9 -stdout log", for_r=True)
    *_, complete, begun = Path("log").read_text().split("\n")
    assert complete.startswith("Epoch: 3...") and begun == "Epoch: 4..." and {"v-0.alpha3", "v-0.pg3"} < set(names())


def test_r_gets_a_controller_when_a_horizon_converges_early():
    line = "-pomdp tiger.POMDP -horizon 500 -save_all true -discount 0.5 -stop_delta 1e-1 -force_rounding false"
    last = len(epochs(run(line, for_r=True).out))
    assert Path(f"tiger-0.pg{last}").read_text() == Path("tiger-0.pg").read_text()


def episodic(rewards, leaving=0.3):
    """Two hidden states, and an end that `go` reaches at the rate `leaving` and `stop` at once."""
    go = [[0.7 - leaving, 0.3, leaving], [0.1, 0.9 - leaving, leaving], [0, 0, 1]]
    seen = [[0.8, 0.2], [0.3, 0.7], [0.5, 0.5]]
    model = jaxprune.POMDP([go, [[0, 0, 1]] * 3], [seen, seen], rewards, 1.0)
    jaxprune.write_model(model, "m.POMDP")
    return model


@pytest.mark.parametrize("flags", ["", "-stop_criteria bellman", "-method grid -fg_points 50"])
def test_discount_one_runs_until_the_values_converge(flags):
    model = episodic([[2, -2, 0], [0, 1, 0]])
    assert run(f"-pomdp m.POMDP {flags} -o p").status == 0
    optimum = jaxprune.solve(model, horizon=80).value()
    assert (read_alpha("p.alpha")[1] @ model.start).max() == pytest.approx(
        optimum, abs=1e-6 if "grid" in flags else 1e-9
    )


def test_discount_one_is_refused_where_the_values_diverge():
    episodic([[1, 1, 0], [0, 0, 0]], leaving=0)
    run("-pomdp m.POMDP -o p").assert_refused("grow", "-horizon")
    episodic([[-1, -1, -1], [0, 0, -1]])
    run("-pomdp m.POMDP -o p").assert_refused("fall", "-horizon")
    outcome = run("-pomdp tiger.POMDP -discount 1 -o p")  # where no single action gains
    assert outcome.status == 2 and "grow" in outcome.err and "p.alpha" not in names()


def test_discount_one_ends_where_the_values_swing(monkeypatch):
    monkeypatch.setattr("jaxprune.cli.pomdp_solve.undiscounted._PATIENCE", 16)
    jaxprune.write_model(jaxprune.POMDP([[[0, 1], [1, 0]]], [[[1], [1]]], [[1, -1]], 1.0), "m.POMDP")
    outcome = run("-pomdp m.POMDP -o p")
    assert outcome.status == 3 and "not settling" in outcome.err and "p.alpha" in names()


@pytest.mark.parametrize("light", [0, 1e9])
@pytest.mark.parametrize("name", ["v.POMDP", "cost.POMDP"])
def test_grid_with_a_horizon_is_exact_at_the_start_and_never_too_high(name, light, monkeypatch):
    monkeypatch.setattr("jaxprune.bellman.beliefs.backup._SMALL_CELLS", light)
    assert (
        run(f"-pomdp {name} -method grid -fg_points 200 -horizon 3 -terminal_values end.alpha -save_all -o p").status
        == 0
    )
    model, following = jaxprune.read_model(name), TERMINAL
    for number in (1, 2, 3):
        actions, vectors = read_alpha(f"p.alpha{number}")
        assert np.allclose(vectors, backed_up(model, actions, read_successors(f"p.pg{number}"), following))
        following = vectors
    assert (following @ model.start).max() == pytest.approx(tree_value(model, model.start[None], 3, TERMINAL)[0])


def test_grid_converges_to_a_controller_as_r_calls_it():
    outcome = run("-pomdp tiger.POMDP -method grid -fg_save true -save_all true -discount 0.75", for_r=True)
    model, (actions, vectors) = jaxprune.read_model("tiger.POMDP", discount=0.75), read_alpha("tiger-0.alpha")
    earned = vectors
    for _ in range(90):
        earned = backed_up(model, actions, read_successors("tiger-0.pg"), earned)
    assert (outcome.status, outcome.err) == (0, "") and np.loadtxt("tiger-0.belief")[0].tolist() == [0.5, 0.5]
    assert [(rows @ model.start).max() for rows in (vectors, earned)] == pytest.approx([1.933439] * 2, abs=1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_small_grid_rises_to_a_value_below_the_optimum(seed):
    model = random_model(seed).with_discount(0.4)
    jaxprune.write_model(model, "m.POMDP")
    outcome = run("-pomdp m.POMDP -method grid -fg_points 4 -fg_save -save_all -o p")
    grid, counts = np.loadtxt("p.belief"), [count for _, count, _ in epochs(outcome.out)]
    history = [(grid @ read_alpha(f"p.alpha{number + 1}")[1].T).max(1) for number in range(len(counts))]
    assert len(grid) == 4 and not outcome.err and np.diff(history, axis=0).min() > -1e-9
    assert all(read_successors(f"p.pg{k + 1}").max() < counts[k - 1] for k in range(1, len(counts)))
    optimum = jaxprune.solve(model, tolerance=1e-3)
    assert (history[-1] <= model.sign * optimum.value(grid) + optimum.error_bound).all()


@pytest.mark.parametrize(
    ("flags", "grid"),
    [
        ("simplex", np.eye(3)),
        ("pairwise", [*np.eye(3), [0.5, 0.5, 0], [0.5, 0, 0.5], [0, 0.5, 0.5]]),
        ("search -fg_points 1", [[1 / 3] * 3]),
        ("file -grid_filename own.grid", [[1 / 3] * 3, [0, 1, 0]]),
    ],
)
def test_kinds_of_grid(flags, grid):
    Path("own.grid").write_text("0.3333333 0.3333333 0.3333333\n0 1 0")
    assert run(f"-pomdp v.POMDP -method grid -fg_type {flags} -fg_save -horizon 1 -o p").status == 0
    assert np.allclose(np.loadtxt("p.belief", ndmin=2), grid, rtol=0, atol=1e-12)
    best = (read_alpha("p.alpha")[1] @ np.transpose(grid)).max(0)
    assert np.allclose(best, tree_value(jaxprune.read_model("v.POMDP"), np.array(grid), 1))


def test_interrupt_writes_the_last_complete_epoch(exploding):
    with started([COMPATIBLE, "-pomdp", "m.POMDP", "-horizon", 50, "-save_all", "-o", "p"]) as solver:
        next(line for line in solver.stdout if line.startswith("Epoch: 1..."))
        solver.send_signal(signal.SIGINT)
        outcome = finished(solver)
    last = re.search(r"the files hold epoch (\d+)", outcome.err)[1]
    assert outcome.status == 130 and Path("p.alpha").read_text() == Path(f"p.alpha{last}").read_text()


def test_real_program_has_the_same_flags(pomdp_solve):
    of_the_fork = {"grid_filename", "fg_nonneg_rewards", "force_rounding"}
    usage = spawn([pomdp_solve, "-h"])
    assert set(re.findall(r"^\t-(\w+)", usage.out + usage.err, re.M)) == {*HONOURED, *IGNORED} - of_the_fork


@pytest.mark.parametrize(
    "line",
    [
        "-pomdp tiger.POMDP -horizon 6",
        "-pomdp v.POMDP -o p -stop_delta 1e-3 -save_all true",
        "-pomdp tiger.POMDP -discount 0.75 -stop_criteria bellman -stop_delta 1e-2 -save_all -o p",
        "-pomdp v.POMDP -discount 0.5 -horizon 200 -save_penultimate true -o p",
        "-pomdp v.POMDP -discount 0.4 -stop_criteria exact -save_all -o p",
        "-pomdp cost.POMDP -horizon 5 -method witness -save_all true -save_penultimate",
        "-pomdp cost.POMDP -horizon 3 -method enum -terminal_values end.alpha -o p",
        "-pomdp tiger.POMDP -discount 1 -horizon 7 -method twopass -o p -stdout log",
        "-pomdp v.POMDP -horizon 12 -inc_prune generalized -dom_check true -epsilon 1e-7 -rand_seed 1:2:3 -o p",
        "-pomdp v.POMDP -f flags.cfg -horizon 4",
        "-pomdp v.POMDP -horizon 1 -save_penultimate -save_all -o p",
        "-pomdp tiger.POMDP -discount 0 -o p",
    ],
)
def test_real_program_leaves_the_same_files(line, pomdp_solve, tmp_path, monkeypatch):
    results = []
    for name, command in [("real", lambda: spawn([pomdp_solve, *line.split()])), ("ours", lambda: run(line))]:
        (tmp_path / name).mkdir()
        monkeypatch.chdir(tmp_path / name)
        write_inputs()
        outcome = command()
        assert outcome.status == 0
        files = {re.sub(r"-\d+\.", "-PID.", path): Path(path).resolve() for path in names()}
        results.append((files, epochs(Path("log").read_text() if "log" in files else outcome.out)))
    (real_files, real_epochs), (our_files, our_epochs) = results
    assert our_files.keys() == real_files.keys() and len(our_epochs) == len(real_epochs) > 0
    for name in our_files:
        if ".alpha" in name:
            # pomdp-solve can lose a little to its LPs, but it can never be the higher.
            lead = values(our_files[name]) - values(real_files[name])
            assert lead.min() > -1e-7 and lead.max() < 1e-6, name


@pytest.mark.filterwarnings("ignore:invalid escape sequence")
@pytest.mark.parametrize("as_graph", [False, True])
def test_pomdp_py_solves_its_tiger_and_runs_the_policy(as_graph):
    pomdp_py = pytest.importorskip("pomdp_py")
    from pomdp_py.problems.tiger.tiger_problem import TigerObservation, TigerProblem

    agent = TigerProblem.create("tiger-left", 0.5, 0.15).agent
    policy = pomdp_py.vi_pruning(agent, COMPATIBLE, discount_factor=0.95, return_policy_graph=as_graph)
    taken = []
    for heard in ["left", "right", "left", "left", "left", "right", "right", "left"]:
        action, observation = policy.plan(agent), TigerObservation(f"tiger-{heard}")
        taken.append(action.name)
        if as_graph:
            policy.update(agent, action, observation)
        else:
            models = agent.observation_model, agent.transition_model
            agent.set_belief(pomdp_py.update_histogram_belief(agent.belief, action, observation, *models))
    # The known optimum opens a door once the other has been heard twice more often.
    assert taken == ["listen"] * 4 + ["open-right", "listen", "listen", "open-left"]
    assert (read_alpha("temp-pomdp.alpha")[1] @ [0.5, 0.5]).max() == pytest.approx(19.3714, abs=1e-4)
