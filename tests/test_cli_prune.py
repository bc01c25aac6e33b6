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


def test_convert_a_policy_there_and_back():
    run("convert", "rows.alpha", "rows.policy")
    run("convert", "rows.policy", "back.alpha")
    actions, vectors = read_alpha("back.alpha")
    assert actions.tolist() == list(range(10, 16)) and np.array_equal(vectors, ROWS)
