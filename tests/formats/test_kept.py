"""`prune` and `convert` keep all that a format says, or warn of what they drop."""

import csv
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
from command_support import run
from formats_support import FERRY, save

from jaxprune import POMDP, JaxpruneWarning, Policy, read_model, read_policy, read_vectors, write_model, write_policy
from jaxprune.formats import sizes
from jaxprune.formats.markup import parse_xml

CASES = Path(__file__).parents[1] / "data" / "cases"
# Each obsValue has one dominated vector. The third would be dominated only by a vector of the other obsValue.
VECTORS = [(1, 0, [0, 9]), (0, 1, [10, 1]), (0, 0, [9, 0.5]), (1, 1, [5, 5]), (1, 0, [4, 4]), (1, 1, [1, 10])]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(CASES / "pond.pomdpx", tmp_path)


def sarsop(vectors, values=3):
    lines = [f'<Vector action="{a}" obsValue="{v}">{" ".join(map(str, row))}</Vector>' for a, v, row in vectors]
    holder = f'<AlphaVector vectorLength="2" numObsValue="{values}" numVectors="{len(lines)}">'
    Path("in.policy").write_text(f'<Policy model="a&amp;b.pomdpx">{holder}{"".join(lines)}</AlphaVector></Policy>')


def content(path):
    root = parse_xml(Path(path).read_bytes(), "Policy", "a policy")
    holder = root.one("AlphaVector")
    vectors = [(e.index("action"), e.index("obsValue"), list(map(float, e.words()))) for e in holder.children]
    return root.attributes["model"], holder.index("numObsValue"), vectors


@pytest.mark.parametrize("lowest", [0, -1e100])
def test_each_obs_value_is_pruned_by_itself(lowest):
    vectors = [(1, 0, [lowest, 9]), *VECTORS[1:4], (1, 0, [4, 0.25]), VECTORS[5]]
    sarsop(vectors)
    outcome = run("prune", "in.policy", "-o", "out.policy", "--json")
    assert outcome.json()["indices"] == [0, 1, 2, 5] and not outcome.err
    assert content("out.policy") == ("a&b.pomdpx", 3, [vectors[row] for row in (0, 1, 2, 5)])


@pytest.mark.parametrize("options", [[], ["--model", "pond.pomdpx"]])
def test_convert_keeps_the_obs_values(options):
    sarsop(VECTORS, 2)
    assert run("convert", "in.policy", "out.policy", *options).err == ""
    assert content("out.policy") == content("in.policy")
    write_policy(read_policy(CASES / "pond.policy"), "pond.policy")
    assert content("pond.policy")[1:] == content(CASES / "pond.policy")[1:]


@pytest.mark.parametrize(
    "line", ["prune in.policy -o out.alpha", "convert in.policy out.alpha", "convert in.policy out.npy"]
)
def test_other_formats_warn_and_keep_the_values(line):
    sarsop(VECTORS, 2)
    assert "without its 2 obsValues" in run(*line.split()).err
    beliefs = np.array([[0.75, 0.25, 0, 0], [0, 0, 0.5, 0.5]])
    assert (beliefs @ read_vectors(line.split()[-1]).T).max(axis=1).tolist() == [6.875, 5.5]


@pytest.mark.parametrize(
    ("line", "lost"),
    [
        ("convert lone.alpha out.csv", "the actions"),
        ("prune lone.alpha -o out.npy", "the actions"),
        ("convert linked.alpha out.policy", "the policy graph"),
        ("prune linked.alpha -o out.alpha", "the policy graph"),
        ("convert lone.alpha out.csv --keep-labels", None),
        ("convert lone.alpha out.policy", None),
    ],
)
def test_what_is_dropped_is_named(line, lost):
    for name in ("lone.alpha", "linked.alpha", "linked.pg"):
        write_policy(Policy(np.eye(2), np.arange(2), np.zeros((2, 1), int)), name)
    outcome = run(*line.split())
    assert outcome.status == 0 and (f"written without {lost}" in outcome.err if lost else not outcome.err)


@pytest.mark.parametrize(("name", "separator"), [("out.csv", ","), ("out.tsv", "\t"), ("out.txt", " ")])
def test_names_that_look_like_formulas_stay_text(name, separator):
    Path("in.csv").write_text("label,=A1,@b\n=2+2,1,0\n-cmd,0,1\n-1,0.75,0.75\n")
    assert run("prune", "in.csv", "-o", name, "--keep-labels").status == 0
    header, *rows = csv.reader(Path(name).read_text().splitlines(), delimiter=separator)
    assert header == ["label", "'=A1", "'@b"] and [row[0] for row in rows] == ["'=2+2", "'-cmd", "-1"]
    model = POMDP([np.eye(2)], None, [[0, 1]], 0.5, state_names=["@b", "=A1"])
    assert read_vectors(name, model=model).tolist() == [[0, 1], [1, 0], [0.75, 0.75]]


@pytest.mark.parametrize(
    ("name", "limit", "most"),
    [
        ("m.POMDP", "MODEL_BYTES", 200),
        ("m.drn.gz", "MODEL_BYTES", 200),
        ("m.pomdpx", "TABLE_CELLS", 10),
        ("m.POMDP", "STATES", 2),
    ],
)
def test_a_model_that_we_could_not_read_is_announced_before_it_is_written(name, limit, most, monkeypatch):
    model = read_model(save(Path(), "ferry", FERRY))
    monkeypatch.setattr(sizes, limit, most)
    with warnings.catch_warnings(action="error"), pytest.raises(JaxpruneWarning, match="will refuse to read"):
        write_model(model, name)
    assert not Path(name).exists()
    with pytest.warns(JaxpruneWarning, match="will refuse to read"):
        write_model(model, name)
    run("convert", name, "back.POMDP").assert_refused("too large")
    monkeypatch.setattr(sizes, limit, 10**6)
    assert read_model(name).num_states >= 3


@pytest.mark.parametrize("name", ["out.alpha", "out.npy"])
def test_so_are_vectors(name, monkeypatch):
    sarsop(VECTORS, 100)
    monkeypatch.setattr(sizes, "DATA_NUMBERS", 1000)
    assert "too large: 1,200 numbers" in run("convert", "in.policy", name).err
