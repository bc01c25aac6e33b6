"""Headers and row names: matched by name, kept on request, and never guessed at."""

import gzip
import io
import re
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from command_support import run
from formats_support import FERRY, save

from jaxprune import InputError, JaxpruneWarning, read_model, read_vectors
from jaxprune.formats import sizes
from jaxprune.pruning.columns import in_order_of

CASES = Path(__file__).parents[1] / "data" / "cases"
pytestmark = pytest.mark.filterwarnings("error::jaxprune.JaxpruneWarning")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(content, model=None):
    return read_vectors(save(Path(), "t.csv", content), model=model).tolist()


@pytest.fixture
def ferry():
    return read_model(save(Path(), "ferry.POMDP", FERRY))


@pytest.mark.parametrize(
    "content",
    [
        "5,7,9",
        "thick,clear,misty\n9,5,7",
        "Values at the end\n\nthick;clear;misty\nEUR;EUR;EUR\n9,0;5,0;7,0",
        "Thick,CLEAR,misty\n9,5,7",
        "# thick clear misty\n9 5 7",
        "# just three words\n5 7 9",
        ",thick,clear,misty\n0,9,5,7",
        "node,action,thick,clear,misty\n4,1,9,5,7",
        '"thick" "clear" "misty"\n"end" 9 5 7',
        "| thick | clear | misty |\n|---|---|---|\n| 9 | 5 | 7 |",
        "state,value\nthick,9\nclear,5\nmisty,7",
        ",0\nthick,9\nclear,5\nmisty,7",
        '"2","0","1"\n9,5,7',
    ],
)
def test_columns_are_matched_to_the_states_by_name(ferry, content):
    assert read(content, ferry) == [[5, 7, 9]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("thick,clear,mist\n9,5,7", "line 1: .*'mist'; did you mean 'misty'"),
        ("thick,clear\n9,5", "nothing for the state misty"),
        ("thick,clear,clear\n9,5,7", "'clear' twice"),
        ("thick,clear\n9,5,7.5", "the header has 2 cells"),
        ("# thick clear fog\n9 5 7", "'fog'"),
        ("9,5", "2 entries, but the model has 3 states"),
    ],
)
def test_mismatch_is_refused(ferry, content, message):
    with pytest.raises(InputError, match=message):
        read(content, ferry)


def test_states_named_like_labels_or_numbers_are_states():
    for names in (["id", "node", "action"], ["30", "10", "20"]):
        text = re.sub("clear|misty|thick", lambda old, new=names: new["cmt".index(old[0][0])], FERRY)
        model = read_model(save(Path(), "m.POMDP", text))
        assert read(",".join(names[::-1]) + "\n9,7,5", model) == [[5, 7, 9]]


def test_only_values_for_a_model_may_be_forbidden(ferry):
    assert read("-inf,2,3\n1,-Inf,3", ferry) == [[-np.inf, 2, 3], [1, -np.inf, 3]]
    with pytest.raises(InputError, match=r"line 1: in column 1.*'-inf'"):
        read("-inf,2,3")


@pytest.fixture
def pump():
    """A model with the names that the cases use."""
    text = re.sub("clear|misty|thick", lambda old: ["good", "worn", "broken"]["cmt".index(old[0][0])], FERRY)
    return save(Path(), "pump.POMDP", text.replace("sail", "run").replace("wait", "inspect"))


def test_cases_with_a_model(pump):
    assert read_vectors(CASES / "terminal-reordered.csv", model=read_model(pump)).tolist() == [[100, 50, 0]]
    result = run("simulate", pump, CASES / "named-actions.alpha", "--episodes", 5, "--steps", 3, "--json").json()
    assert result["claimed_value"] == pytest.approx(0.5 * 10 + 0.25 * 4 - 0.25 * 6)


ROWS = "0.5,0.25\n1.5,0.75\n0.1,2.5\n"
NUMBERED = "1,0.5,0.25\n2,1.5,0.75\n3,0.1,2.5\n"


@pytest.mark.parametrize(
    ("content", "advice", "mended", "shape"),
    [
        ("0,1\n" + ROWS, "put words in its place", "a,b\n" + ROWS, (3, 2)),
        ("0,1\n" + ROWS, "write 0.0", "0.0,1\n" + ROWS, (4, 2)),
        ("0;1\n0,5;1,125", "write +0", "+0;1\n0,5;1,125", (2, 2)),
        ("0,1,2\n7,3,9\n4,4,0", "write 0.0", "0.0,1,2\n7,3,9\n4,4,0", (3, 3)),
        ("x,0,1\ny,0.5,0.7", "remove it", "y,0.5,0.7", (1, 2)),
        ("2021,2022,2023\n.1,.2,.3\n.3,.2,.1", "remove it", ".1,.2,.3\n.3,.2,.1", (2, 3)),
        ("trial,a,b\n" + NUMBERED, "head it 'label'", "label,a,b\n" + NUMBERED, (3, 2)),
        ("trial,a,b\n" + NUMBERED, "write 1.0", "trial,a,b\n1.0" + NUMBERED[1:], (3, 3)),
        (NUMBERED, "write 1.0", "1.0" + NUMBERED[1:], (3, 3)),
        ("a,b\n7,0.5,1\n3,2,2", "head it 'label'", "label,a,b\n7,0.5,1\n3,2,2", (2, 2)),
        ("a,b,c\n1,2,x\n3,4,y\n5,6,7", "head it 'label'", "a,b,label\n1,2,x\n3,4,y\n5,6,7", (3, 2)),
    ],
)
def test_doubt_is_refused_with_a_way_out_that_works(content, advice, mended, shape):
    with pytest.raises(InputError, match=f"line .*{re.escape(advice)}"):
        read(content)
    assert np.shape(read(mended)) == shape


@pytest.mark.parametrize("content", ["0,1\n5,2\n3,3", "1,7,2\n2,4,4\n3,0,9\n4,1,1"])
def test_slight_doubt_is_a_warning(content):
    with pytest.warns(JaxpruneWarning, match="line 1: .* was read as data"):
        assert read(content) == np.loadtxt(io.StringIO(content), delimiter=",").tolist()


@pytest.mark.parametrize("content", ["0,1\n1,0\n0.4,0.4", "s0,s1,s2\n" + NUMBERED, "x,y,z\n" + NUMBERED])
def test_plain_data_raises_no_doubt(content):
    assert len(read(content)) == 3


def test_cases_of_prune():
    run("prune", CASES / "digit-header.csv").assert_refused("line 1", "header")
    assert run("prune", CASES / "node-column.csv", "--json").json()["indices"] == [0, 1]
    outcome = run("prune", CASES / "named-rows.csv", "-o", "kept.csv", "--keep-labels")
    assert Path("kept.csv").read_text() == "plan,good,worn,broken\nrun,10.0,4.0,-6.0\ninspect,-1.0,-1.0,-1.0\n"
    assert "run, inspect" in outcome.out and not outcome.err
    assert "--keep-labels" in run("prune", CASES / "named-rows.csv", "-o", "kept.csv").err
    assert Path("kept.csv").read_text() == "10.0,4.0,-6.0\n-1.0,-1.0,-1.0\n"
    run("prune", CASES / "named-rows.csv", "-o", "kept.npy", "--keep-labels").assert_refused("only a table")


@pytest.mark.parametrize(("name", "separator"), [("kept.csv", ","), ("kept.tsv", "\t"), ("kept.txt", " ")])
@pytest.mark.parametrize("columns", [["low, wet", "high \u2013 dry"], [0, 1]])
@pytest.mark.parametrize("index", [None, ["#1", "b", 'say "go"; then', "d"], ["a", "b", "caf\u00e9\u00a0\u2013", "d"]])
def test_labels_survive_as_pandas_wrote_them(name, separator, columns, index):
    frame = pd.DataFrame([[4, 0.5], [1, 1], [0, 3.5], [3, 3]], index, columns, float)
    frame.to_csv("all.csv", quoting=2 if index else 0)
    assert run("prune", "all.csv", "-o", name, "--keep-labels").status == 0
    kept = pd.read_csv(name, sep=separator, index_col=0)
    pd.testing.assert_frame_equal(kept, frame.iloc[[0, 2, 3]].rename(columns=str))
    assert read_vectors(name).tolist() == kept.to_numpy().tolist()


@pytest.mark.parametrize(
    "content",
    [
        "# a,b\n1.0,0.0\n0.0,1.0\n",
        '"0","1"\n1.0,0.0\n0.0,1.0\n',
        'plan,"wet\nyear",dry\n"run\n\nfar",1.0,0.0\nrest,0.0,1.0\n',
        "run,1.0,0.0\nrest,0.0,1.0\n",
        "node,name,a,b,action,note\n7,run,1.0,0.0,2,fast\n9,rest,0.0,1.0,0,slow\n",
    ],
)
def test_table_with_nothing_to_drop_is_written_as_it_was(content):
    run("prune", save(Path(), "t.csv", content), "-o", "kept.csv", "--keep-labels")
    assert Path("kept.csv").read_text() == content and len(read(content)[0]) == 2


def test_frames_are_matched_by_column_name():
    frame = pd.DataFrame([[1, 2, 3]], columns=[*"abc"])
    assert in_order_of(frame, "first", frame[[*"cab"]], "second").to_numpy().tolist() == [[1, 2, 3]]
    assert in_order_of(frame[[*"cab"]], "first", frame.iloc[0], "second").tolist() == [3, 1, 2]
    assert in_order_of(pd.DataFrame([[0, 0, 0]]), "first", frame, "second") is frame
    with pytest.raises(InputError, match="first has the column 'c' and second does not"):
        in_order_of(frame, "first", frame.rename(columns={"c": "d"}), "second")


@pytest.mark.parametrize("kind", ["table", "array"])
def test_gzip_past_the_limit_is_refused_before_it_is_held(monkeypatch, kind):
    monkeypatch.setattr(sizes, "DATA_NUMBERS", 10**6)
    with gzip.open("many.gz", "wb", compresslevel=1) as file:
        np.save(file, np.zeros((10**7, 4), np.int8)) if kind == "array" else file.write(b"0,1,2,3\n" * 5 * 10**6)
    tracemalloc.start()
    with pytest.raises(InputError, match="too large"):
        read_vectors("many.gz")
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 10**7
