"""`jaxprune solve`, `simulate` and `verify`, as a user sees them."""

import errno
import os
import re
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from command_support import VINEYARD, backed_up, names, read_alpha, read_successors, run
from support import random_model, sample_beliefs, tree_value

import jaxprune
from jaxprune.cli.options.parser import build_parser


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(VINEYARD, "v.POMDP")


@pytest.fixture(scope="module")
def model():
    return jaxprune.read_model(VINEYARD)


def edit_model(*replacements):
    text = VINEYARD.read_text()
    for old, new in replacements:
        assert old in text
        text = text.replace(old, new)
    Path("v.POMDP").write_text(text, encoding="utf-8")


@pytest.mark.parametrize("cost", [False, True])
def test_json_reports_the_exact_value_and_nothing_is_written(cost):
    model = random_model(4, cost=cost)
    jaxprune.write_model(model, "m.POMDP")
    outcome = run("solve", "m.POMDP", "--horizon", 4, "--json")
    result = outcome.json()
    assert result["value"] == pytest.approx(model.sign * tree_value(model, model.start[None], 4)[0], abs=1e-9)
    assert (result["status"], result["iterations"]) == ("horizon", 4)
    assert result.keys() >= {"status", "iterations", "vectors", "value", "action", "error_bound", "seconds", "stats"}
    assert result["lower_bound"] <= result["value"] <= result["upper_bound"] < result["lower_bound"] + 1e-8
    assert result["stats"].keys() >= {"tests", "undecided", "tests_per_device", "set_size", "lps", "nonzero_variables"}
    assert (outcome.err, names()) == ("", ["m.POMDP", "v.POMDP"])


def test_each_stage_file_links_into_the_one_before(model):
    assert run("solve", "v.POMDP", "--horizon", 4, "-o", "p").status == 0
    assert names() == sorted(["v.POMDP", *(f"p.{kind}{k}" for kind in ("alpha", "pg") for k in ["", 1, 2, 3, 4])])
    following, beliefs = np.zeros((1, 3)), sample_beliefs(3)
    for stage in range(1, 5):
        actions, vectors = read_alpha(f"p.alpha{stage}")
        assert np.allclose(vectors, backed_up(model, actions, read_successors(f"p.pg{stage}"), following))
        assert np.allclose((beliefs @ vectors.T).max(1), tree_value(model, beliefs, stage))
        following = vectors
    assert Path("p.alpha").read_text() == Path("p.alpha4").read_text()
    assert Path("p.pg").read_text() == Path("p.pg4").read_text()


def test_without_a_horizon_the_graph_is_closed(model):
    result = run("solve", "v.POMDP", "-o", "p", "--json").json()
    actions, vectors = read_alpha("p.alpha")
    assert names() == ["p.alpha", "p.pg", "v.POMDP"]
    assert np.allclose(vectors, backed_up(model, actions, read_successors("p.pg"), vectors), rtol=0, atol=1e-4)
    assert (result["status"], result["vectors"]) == ("converged", len(vectors))
    assert result["policy_value"] == pytest.approx(result["value"], abs=1e-4)


def test_plain_iteration_takes_longer_to_the_same_value():
    quick, plain = (run("solve", "v.POMDP", "--discount", 0.7, "--json", *flag).json() for flag in ([], ["--plain"]))
    assert plain["iterations"] > quick["iterations"]
    assert abs(plain["value"] - quick["value"]) <= plain["error_bound"] + quick["error_bound"]


def test_summary_uses_the_models_names():
    summary = run("solve", "v.POMDP", "--device", "cpu").out
    assert re.match(r"Converged after \d+ iterations? \(.* on cpu.*\)", summary)
    assert re.search(r"first action +wait\n", summary) and re.search(r"error bound +\d", summary)
    assert run("solve", "v.POMDP", "--quiet").out == ""


def test_control_characters_in_names_are_spelt_out():
    edit_model(("wait", "wa\x1b[2J\u202eit"))
    outcome = run("solve", "v.POMDP", "--horizon", 1)
    assert "\x1b" not in outcome.out + outcome.err and "\u202e" not in outcome.out + outcome.err
    assert r"wa\x1b[2J" in outcome.out + outcome.err
    run("solve", "no\x1b[2J\nsuch.POMDP").assert_refused(r"no\x1b[2J\nsuch")


def test_warning_is_one_line_on_standard_error():
    edit_model(("discount: 0.9", ""))
    outcome = run("solve", "v.POMDP", "--horizon", 2, "--json")
    assert outcome.json()["iterations"] == 2
    assert re.fullmatch(r"jaxprune: warning: .*discount.*\n", outcome.err)


def test_normalize_reaches_every_command_that_reads_a_model():
    edit_model(("0.87 0.08 0.05", "0.8 0.08 0.05"))
    for line in ["solve v.POMDP -o p", "simulate v.POMDP p.alpha", "verify v.POMDP p.alpha", "convert v.POMDP w.POMDP"]:
        run(*line.split()).assert_refused("--normalize")
        assert run(*line.split(), "--normalize").status == 0


def test_every_command_can_be_quiet():
    commands = build_parser()._subparsers._group_actions[0].choices
    assert all("--quiet" in command.format_help() for command in commands.values())
    for line in ["solve v.POMDP -o p", "simulate v.POMDP p.alpha", "verify v.POMDP p.alpha", "convert v.POMDP w.POMDP"]:
        outcome = run(*line.split(), "-q")
        assert (outcome.status, outcome.out, outcome.err) == (0, "", "")
    assert "residual" in run("verify", "v.POMDP", "p.alpha", "-q", "--json").json()


def test_terminal_values_continue_a_run():
    run("solve", "v.POMDP", "--horizon", 2, "-o", "two")
    continued = run("solve", "v.POMDP", "--horizon", 3, "--terminal-values", "two.alpha", "--json").json()
    assert continued["value"] == pytest.approx(run("solve", "v.POMDP", "--horizon", 5, "--json").json()["value"])


def test_terminal_values_are_matched_by_label(model):
    import pandas

    Path("end.csv").write_text("mites,healthy,mildew\n30,90,0\n")
    expected = tree_value(model, model.start[None], 1, [90, 0, 30])[0]
    line = "solve v.POMDP --horizon 1 --terminal-values end.csv --json"
    assert run(*line.split()).json()["value"] == pytest.approx(expected)
    for table in (pandas.read_csv("end.csv"), pandas.read_csv("end.csv").iloc[0], {"mites": 30, "healthy": 90}):
        assert jaxprune.solve(model, horizon=1, terminal_values=table).value() == pytest.approx(expected)
    Path("end.csv").write_text("mice,healthy,mildew\n30,90,0\n")
    run(*line.split()).assert_refused("end.csv", "mice")


def test_a_failed_write_leaves_every_earlier_file(monkeypatch):
    def full_disk(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    line = ["solve", "v.POMDP", "-o", "p", "--policy", "p.policy", "--save", "saved", "--horizon"]
    assert run(*line, 4).status == 0
    before = {name: Path(name).read_bytes() for name in names()}
    monkeypatch.setattr(np.lib.format, "write_array", full_disk)
    outcome = run(*line, 3, "--discount", 0.5)
    assert outcome.status == 1 and "No space" in outcome.err and "removed" not in outcome.err
    assert "at the start belief" in outcome.out
    assert {name: Path(name).read_bytes() for name in names()} == before


def test_checkpoint_resumes_to_a_longer_horizon():
    assert "resumed_from" not in run("solve", "v.POMDP", "--horizon", 2, "--checkpoint", "c", "--json").json()
    result = run("solve", "v.POMDP", "--horizon", 4, "--checkpoint", "c", "-o", "p", "--json").json()
    assert (result["resumed_from"], result["iterations"]) == (2, 4)
    assert {"p.alpha1", "p.alpha4"} <= set(names())


def test_time_limit_writes_what_there_is_and_gives_advice(ticking):
    jaxprune.write_model(random_model(1, states=8, actions=4, observations=6), "m.POMDP")
    outcome = run("solve", "m.POMDP", "--horizon", 50, "--time-limit", 2, "-o", "p", "--json")
    result = outcome.json(status=3)
    assert (result["status"], result["vectors"]) == ("time_limit", len(read_alpha("p.alpha")[1]))
    assert result["advice"] in outcome.err
    assert re.search(r"next +\S", run("solve", "m.POMDP", "--time-limit", 0.05).out)


@pytest.mark.parametrize(("options", "left"), [(["--horizon", 2], ["p.alpha1", "p.alpha2"]), ([], [])])
def test_stages_of_a_longer_run_are_removed(options, left):
    run("solve", "v.POMDP", "--horizon", 4, "-o", "p")
    Path("p.alpha2024").write_text("not a stage of that run")
    outcome = run("solve", "v.POMDP", *options, "-o", "p")
    assert [name for name in names() if "alpha" in name] == ["p.alpha", *left, "p.alpha2024"]
    assert "p.pg3" not in names() and "removed" in outcome.err


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("", "COMMAND"),
        ("slove v.POMDP", "slove"),
        ("solve", "MODEL"),
        ("solve missing.POMDP", "missing.POMDP"),
        ("solve .", "directory"),
        ("solve v.POMDP --hor 3", "--hor"),
        ("solve v.POMDP --horizon 0", "--horizon"),
        ("solve v.POMDP --horizon 2.5", "--horizon 2.5"),
        ("solve v.POMDP --epsilon -1e-3", "--epsilon negative -1e-3"),
        ("solve v.POMDP --epsilon nan", "--epsilon nan"),
        ("solve v.POMDP --tolerance 0", "--tolerance"),
        ("solve v.POMDP --method fastest", "fastest lark"),
        ("solve v.POMDP --discount 95", "--discount 95"),
        ("solve v.POMDP --discount 1", "discount horizon"),
        ("solve v.POMDP --memory-limit lots", "lots"),
        ("solve v.POMDP --horizon 2 --terminal-values two.csv", "two.csv 2 3"),
        ("solve v.POMDP --checkpoint two.csv", "two.csv"),
        ("solve v.POMDP --processes 2", "--coordinator --process-id"),
        ("simulate v.POMDP missing.alpha", "missing.alpha"),
        ("simulate v.POMDP two.alpha", "two.alpha 2 3"),
        ("simulate v.POMDP two.alpha --episodes 0", "--episodes"),
        ("verify v.POMDP two.alpha", "two.alpha 2 3"),
        ("verify v.POMDP v.POMDP", "v.POMDP"),
    ],
)
def test_bad_input_gets_one_message(line, words):
    Path("two.csv").write_text("1,2\n")
    Path("two.alpha").write_text("0\n1 2\n")
    run(*line.split()).assert_refused(*words.split())
    assert Path("two.csv").read_text() == "1,2\n"


@pytest.fixture
def no_solve(monkeypatch):
    monkeypatch.setattr("jaxprune.cli.commands.solve.solve", lambda *_, **__: pytest.fail("the solve began"))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        *((f"{flag} missing/x", "missing") for flag in ["-o", "--report", "--save", "--checkpoint"]),
        *((f"{flag} v.POMDP", f"{flag} model") for flag in ["--report", "--save", "--checkpoint"]),
        ("--report link", "--report model"),
        ("--report taken.pg", "folder"),
        pytest.param(f"-o {'p' * 249} --horizon 2", "long", id="only the stages' names are too long"),
        ("-o taken", "taken.pg folder"),
        ("-o taken.pg/", "-o folder"),
        ("--save x --report ./x", "--save --report"),
        ("-o p --save p.alpha", "-o --save"),
        ("-o p --horizon 3 --checkpoint p.pg2", "-o --checkpoint"),
        ("-o end --horizon 1 --terminal-values end.alpha", "-o --terminal-values"),
        ("-o old --horizon 1 --terminal-values old.alpha2", "-o --terminal-values"),
    ],
)
def test_bad_destination_is_refused_before_the_solve(options, words, no_solve):
    os.symlink("v.POMDP", "link")
    os.mkdir("taken.pg")
    for name in ["end.alpha", "old.alpha2"]:
        Path(name).write_text("0\n1 2 3\n")
    before = names()
    run("solve", "v.POMDP", *options.split()).assert_refused(*words.split())
    assert names() == before and Path("v.POMDP").read_text() == VINEYARD.read_text()


def test_missing_matplotlib_is_reported_before_the_solve(no_solve, monkeypatch):
    for name in ["matplotlib", *(name for name in sys.modules if name.startswith("matplotlib."))]:
        monkeypatch.setitem(sys.modules, name, None)
    run("solve", "v.POMDP", "--report", "r.html").assert_refused("[plot]")


def test_report_is_written():
    assert "r.html" in run("solve", "v.POMDP", "--report", "r.html").out
    assert "release-predators" in Path("r.html").read_text(encoding="utf-8")


def assert_agrees(result, value):
    assert result["claimed_value"] == pytest.approx(value, abs=1e-4)
    assert abs(result["mean"] - value) < 4 * result["standard_error"] < 0.05 * abs(value)


@pytest.mark.parametrize("options", ["p.alpha", "p.alpha --graph", "saved"])
def test_simulation_agrees_with_the_solve(options):
    value = run("solve", "v.POMDP", "-o", "p", "--save", "saved", "--json").json()["value"]
    assert_agrees(run("simulate", "v.POMDP", *options.split(), "--json").json(), value)


@pytest.mark.parametrize(("options", "steps"), [("p.alpha", 6), ("p.alpha --graph", 6), ("p.alpha4", 4), ("saved", 6)])
def test_simulation_of_a_horizon_steps_through_its_stages(options, steps, model):
    run("solve", "v.POMDP", "--horizon", 6, "-o", "p", "--save", "saved")
    outcome = run("simulate", "v.POMDP", *options.split(), "--episodes", 10_000, "--json")
    assert (outcome.json()["steps"], outcome.err) == (steps, "")
    assert_agrees(outcome.json(), tree_value(model, model.start[None], steps)[0])


def test_simulation_ignores_the_stages_of_another_run():
    run("solve", "v.POMDP", "--horizon", 3, "-o", "p")
    run("solve", "v.POMDP", "-o", "q")
    for kind in ("alpha", "pg"):
        os.replace(f"q.{kind}", f"p.{kind}")
    assert "the same policy at every step" in run("simulate", "v.POMDP", "p.alpha", "--episodes", 10).out


def test_only_a_saved_solution_remembers_terminal_values():
    Path("end.csv").write_text("90,0,30\n")
    line = "solve v.POMDP --horizon 3 --terminal-values end.csv -o p --save saved --json"
    value = run(*line.split()).json()["value"]
    assert "terminal values" in run("simulate", "v.POMDP", "p.alpha").err
    assert_agrees(run("simulate", "v.POMDP", "saved", "--episodes", 10_000, "--json").json(), value)


def test_simulation_is_seeded_and_one_episode_has_no_standard_error():
    run("solve", "v.POMDP", "-o", "p")
    line = ["simulate", "v.POMDP", "p.alpha", "--steps", 30, "--json"]
    first, again, other = (run(*line, "--seed", seed).json() for seed in (1, 1, 2))
    assert first == again != other
    assert run(*line, "--episodes", 1).json()["standard_error"] is None


def test_verify_bounds_a_raised_policy():
    run("solve", "v.POMDP", "-o", "p", "--save", "saved")
    assert run("verify", "v.POMDP", "p.alpha", "--json").json()["error_bound"] < 1e-3
    assert run("verify", "v.POMDP", "saved", "--json").json()["error_bound"] < 1e-3
    policy = jaxprune.read_policy("p.alpha")
    jaxprune.write_policy(jaxprune.Policy(policy.vectors + 2, policy.actions), "raised.policy")
    result = run("verify", "v.POMDP", "raised.policy", "--json").json()
    assert result["error_bound"] == pytest.approx(2, abs=1e-3) and result["above"] == result["error_bound"]
    assert re.search("worst at (healthy|mildew|mites)=", run("verify", "v.POMDP", "raised.policy").out)


def test_verify_finds_what_a_backup_lost_even_without_discounting():
    run("solve", "v.POMDP", "--horizon", 4, "--discount", 1, "-o", "p")
    policy = jaxprune.read_policy("p.alpha4")
    jaxprune.write_policy(jaxprune.Policy(policy.vectors - 0.5, policy.actions), "lowered.alpha")
    line = ["--previous", "p.alpha3", "--discount", 1]
    for name, lost in [("p.alpha4", 0), ("lowered.alpha", 0.5)]:
        result = run("verify", "v.POMDP", name, *line, "--json").json()
        assert result["error_bound"] is None and result["lost"] == pytest.approx(lost, abs=1e-7)
    assert re.search(r"backup lost +0\.5", run("verify", "v.POMDP", "lowered.alpha", *line).out)
