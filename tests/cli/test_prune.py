"""`jaxprune prune` and `convert`, as a user sees them."""

from pathlib import Path

import numpy as np
import pytest
from command_support import VINEYARD, names, read_alpha, run

import jaxprune

# Row 1 lies under a mixture, row 3 under row 0, and row 5 repeats row 2. Row 4 wins by 0.2 at most.
ROWS = np.array([[4, 0], [2, 1], [0, 3], [3, -1], [1.2 + 2 / 3, 1.95], [0, 3]])
KEPT = [0, 2, 4]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("rows.npy", ROWS)
    np.savez("rows.npz", only=ROWS)
    np.savetxt("rows.csv", ROWS, delimiter=",", header="left,right", comments="")
    Path("rows.alpha").write_text("".join(f"{10 + row}\n{a} {b}\n\n" for row, (a, b) in enumerate(ROWS)))


@pytest.mark.parametrize("name", ["rows.npy", "rows.npz", "rows.csv", "rows.alpha"])
def test_each_format_keeps_the_same_rows_and_nothing_is_written(name):
    before = names()
    result = run("prune", name, "--json").json()
    assert (result["vectors"], result["indices"], names()) == (3, KEPT, before)
    assert result.keys() == {"vectors", "indices", "error_bound", "seconds", "stats"}


@pytest.mark.parametrize("name", ["kept.npy", "kept.npz", "kept.csv", "kept.txt", "kept.alpha", "kept"])
def test_kept_rows_are_written_bit_for_bit(name):
    assert "Kept 3 of 6 vectors" in run("prune", "rows.npy", "-o", name).out
    assert np.array_equal(jaxprune.read_vectors(name), ROWS[KEPT])


def test_policy_keeps_its_actions():
    outcome = run("prune", "rows.alpha", "-o", "kept.alpha", "--quiet")
    assert (outcome.out, outcome.err, read_alpha("kept.alpha")[0].tolist()) == ("", "", [10, 12, 14])
    assert "action 0" in run("prune", "rows.csv", "-o", "kept.alpha").err


def test_policy_keeps_named_actions_and_forbidden_entries():
    Path("named.alpha").write_text("dive\n9 -inf\n\nidle\n0 0\n\nwade\n5 -inf\n\nswim\n1 1\n")
    assert run("prune", "named.alpha", "-o", "kept.alpha", "--json").json()["indices"] == [0, 3]
    assert Path("kept.alpha").read_text().split()[::3] == ["dive", "swim"]
    run("prune", "named.alpha", "-o", "kept.csv", "--keep-labels")
    assert Path("kept.csv").read_text() == "action,s0,s1\ndive,9.0,-inf\nswim,1.0,1.0\n"


def test_epsilon_and_method_are_passed_on():
    result = run("prune", "rows.npy", "--epsilon", 0.5, "--method", "lark", "--json").json()
    assert result["indices"] == [0, 2] and 0.2 - 1e-9 <= result["error_bound"] <= 0.5
    assert result["stats"]["lps"] == {"mean": 1, "max": 1}


def test_batch_is_pruned_set_by_set():
    np.save("cube.npy", np.stack([ROWS, ROWS[::-1]]))
    assert run("prune", "cube.npy", "--json").json()["indices"] == [KEPT, [0, 1, 5]]
    np.savez("sets.npz", plane=ROWS, line=[[1.0], [3.0], [2.0]])
    result = run("prune", "sets.npz", "-o", "kept.npz", "--json").json()
    assert (result["vectors"], [each["name"] for each in result["sets"]]) == (4, ["plane", "line"])
    with np.load("kept.npz") as kept:
        assert np.array_equal(kept["plane"], ROWS[KEPT]) and kept["line"].tolist() == [[3.0]]
    assert "Kept 4 of 9 vectors in 2 sets" in run("prune", "sets.npz").out


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("prune ragged.csv", ["ragged.csv", "line 2"]),
        ("prune bad.npz", ["set 1", "nan"]),
        ("prune rows.npy --epsilon -1", ["--epsilon"]),
        ("prune rows.npy -o ./rows.npy", ["overwrite"]),
        ("prune rows.npy -o missing/kept.npy", ["missing"]),
        ("prune rows.npy -o kept.xlsx", ["kept.xlsx", ".csv"]),
        ("prune rows.npy -o kept.policy", ["kept.policy"]),
        ("prune cube.npy -o kept.csv", [".npz"]),
        ("prune rows.pg -o rows.alpha", ["overwrite rows.alpha", "rows.pg"]),
        ("convert rows.pg rows.alpha", ["overwrite rows.alpha", "rows.pg"]),
        ("convert rows.alpha rows.pg", ["overwrite rows.pg", "rows.alpha"]),
        ("convert rows.csv rows.csv", ["overwrite"]),
        ("convert rows.csv rows.docx", ["rows.docx"]),
        ("convert rows.csv out.npy --discount 0.5", ["--discount"]),
        ("convert rows.csv out.POMDP", ["rows.csv"]),
    ],
)
def test_bad_input_gets_one_message_before_any_work(line, words, monkeypatch):
    for function in ("prune", "prune_many"):
        monkeypatch.setattr(f"jaxprune.cli.commands.prune.{function}", lambda *_, **__: pytest.fail("pruning began"))
    Path("ragged.csv").write_text("1,2\n3\n4,5\n")
    Path("rows.pg").write_text("".join(f"{row} {10 + row}  0 0\n" for row in range(len(ROWS))))
    np.savez("bad.npz", ROWS, [[1.0, np.nan]])
    np.save("cube.npy", np.stack([ROWS, ROWS]))
    before = names()
    run(*line.split()).assert_refused(*words)
    assert names() == before


def test_gpu_that_is_not_there_is_refused():
    import jax

    if jax.default_backend() == "gpu":
        pytest.skip("there is a GPU")
    for line in (["prune", "rows.npy"], ["solve", VINEYARD]):
        run(*line, "--device", "gpu").assert_refused("GPU")


def test_convert_a_model_with_another_discount():
    assert run("convert", VINEYARD, "copy.POMDP", "--discount", 0.5).status == 0
    original, copy = jaxprune.read_model(VINEYARD), jaxprune.read_model("copy.POMDP")
    assert (copy.discount, copy.action_names) == (0.5, original.action_names)
    assert np.allclose(copy.rewards, original.rewards)


def test_convert_a_saved_solution():
    model = jaxprune.read_model(VINEYARD)
    solution = jaxprune.solve(model, horizon=2)
    solution.save("saved.npz")
    for name in ("s.alpha", "s.pg", "s.policy", "s.csv", "s.POMDP", "s.dot"):
        assert run("convert", "saved.npz", name).status == 0
    for name in ("s.pg", "s.policy", "s.csv", "saved.npz"):
        assert np.array_equal(jaxprune.read_vectors(name), solution.vectors)
    assert np.array_equal(jaxprune.read_policy("s.pg").successors, solution.policy.successors)
    assert np.allclose(jaxprune.read_model("s.POMDP").rewards, model.rewards)
    assert run("prune", "saved.npz", "--json").json()["vectors"] == len(solution.vectors)
    checkpoint = Path(__file__).parents[1] / "data" / "checkpoint-v1-horizon.npz"
    run("convert", checkpoint, "c.alpha").assert_refused("is a checkpoint")


@pytest.mark.parametrize("horizon", [[], ["--horizon", 3]])
def test_policy_files_are_drawn_as_their_solution_is(horizon):
    run("solve", VINEYARD, "--discount", 0.3, *horizon, "-o", "p", "--save", "saved")
    run("convert", "saved", "saved.dot")
    assert run("convert", "p.alpha", "p.dot", "--model", VINEYARD, "--discount", 0.3).status == 0
    assert Path("p.dot").read_text() == Path("saved.dot").read_text()


def test_convert_a_saved_controller():
    run("controller", VINEYARD, "--nodes", 2, "-o", "saved")
    assert run("convert", "saved", "c.dot").status == 0 and Path("c.dot").read_text().startswith("digraph")
    run("convert", "saved", "c.alpha").assert_refused("controller", ".dot")


def test_convert_a_policy_there_and_back():
    run("convert", "rows.alpha", "rows.policy")
    run("convert", "rows.policy", "back.alpha")
    actions, vectors = read_alpha("back.alpha")
    assert actions.tolist() == list(range(10, 16)) and np.array_equal(vectors, ROWS)
