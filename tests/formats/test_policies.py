import numpy as np
import pytest
from formats_support import ALPHA, FACTORED, FERRY, GRAPH, SARSOP, VECTORS, edited, save
from hypothesis import given
from hypothesis import strategies as st

from jaxprune import InputError, JaxpruneWarning, Policy, read_model, read_policy, read_vectors, write_policy
from jaxprune.formats import convert
from jaxprune.formats.policies.decimals import decimal_rows
from jaxprune.policy.faces import FacePolicy

ZMDP = """# A plane applies where the belief lies within its entries.
{
  policyType => "MaxPlanesLowerBound",
  numPlanes => 2,
  planes => [
    {
      action => 1,
      numEntries => 3,
      entries => [
        0, -3,
        1, -2.5,
        2, -4e-01
      ]
    },
    {
      action => 0,
      numEntries => 2,
      entries => [
        0, 8,
        2, 9
      ]
    }
  ]
}
"""


@pytest.fixture
def ferry(tmp_path):
    return read_model(save(tmp_path, "ferry.POMDP", FERRY))


def test_layout_is_pomdp_solves(tmp_path):
    policy = Policy(np.array([[0.5, -12.0]]), np.array([2]), np.array([[5, 1]]))
    write_policy(policy, tmp_path / "p.alpha3")
    write_policy(policy, tmp_path / "p.pg3")
    assert (tmp_path / "p.alpha3").read_text() == f"2\n0.5{'0' * 24} -12.{'0' * 25} \n\n"
    assert (tmp_path / "p.pg3").read_text() == "0 2  5 1 \n"
    assert read_policy(tmp_path / "p.alpha3").successors.tolist() == [[5, 1]]


def test_digits_are_those_of_printf():
    rng = np.random.default_rng(0)
    values = rng.choice([-1, 1], 60_000) * 10 ** rng.uniform(-8, 17, 60_000)
    values[:5000] = rng.integers(1, 2**28, 5000) / 2**26  # exact ties at the last decimal
    values[5000:5004] = 0, 1 - 2**-53, 9999.999999999998, 1e-8
    rows = values.reshape(-1, 30)
    assert list(decimal_rows(rows)) == [b"%.25f " * 30 % tuple(row) for row in rows]


@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1, max_size=8))
def test_any_float_reads_back_without_an_exponent(values):
    [row] = decimal_rows(np.array([values]))
    assert b"e" not in row and list(map(float, row.split())) == values


@pytest.mark.parametrize("name", ["p.alpha", "p.policy", "P.ALPHA.gz"])
def test_round_trip_is_exact(tmp_path, name):
    rng = np.random.default_rng(1)
    policy = Policy(rng.normal(size=(40, 7)) * 10.0 ** rng.integers(-30, 30, (40, 7)), rng.integers(0, 5, 40))
    write_policy(policy, tmp_path / name)
    again = read_policy(tmp_path / name)
    assert np.array_equal(again.vectors, policy.vectors) and np.array_equal(again.actions, policy.actions)


@pytest.mark.parametrize(
    "content", [ALPHA, ALPHA.replace(" ", "\t").encode("utf-16"), " ".join(ALPHA.split()), "# note\n" + ALPHA, SARSOP]
)
def test_content_decides_the_format(tmp_path, ferry, content):
    policy = read_policy(save(tmp_path, "policy", content), model=ferry)
    assert (policy.vectors.tolist(), policy.actions.tolist(), policy.successors) == (VECTORS, [1, 0], None)


@pytest.mark.parametrize("layout", ["{}\n{}\n\n", '"{}"\r\n{}\r\n', "{} {}\n"])
def test_actions_by_name(tmp_path, ferry, layout):
    path = save(tmp_path, "p.alpha", layout.format("wait", "1.5 -2.25 0") + layout.format("sail", "-3 4.125 7"))
    policy = read_policy(path, model=ferry)
    assert (policy.vectors.tolist(), policy.actions.tolist()) == (VECTORS, [1, 0])


@pytest.mark.parametrize("with_model", [True, False])
def test_zmdp_plane_applies_only_on_its_own_entries(tmp_path, ferry, with_model):
    policy = read_policy(save(tmp_path, "out.policy", ZMDP), model=ferry if with_model else None)
    values = np.array([[0.5, 0, 0.5], [0, 1, 0], [0.5, 1e-14, 0.5]]) @ policy.vectors.T
    assert policy.actions[values.argmax(1)].tolist() == [0, 1, 1]
    assert values.max(1) == pytest.approx([8.5, -2.5, -1.7])
    assert np.array_equal(read_vectors(save(tmp_path, "unnamed", ZMDP)), policy.vectors)


def test_forbidden_entries_read_back(tmp_path):
    vectors = np.array([[-np.inf, 2.0], [-1e300, 1e-3]])
    write_policy(Policy(vectors, np.array([0, 1])), tmp_path / "p.alpha")
    assert np.array_equal(read_policy(tmp_path / "p.alpha").vectors, vectors)
    with pytest.raises(InputError, match="finite or -inf, but holds inf at vector 0"):
        write_policy(Policy(-vectors, np.array([0, 1])), tmp_path / "p.alpha")


def test_short_vectors_are_written_in_full_without_being_kept(tmp_path):
    policy = FacePolicy(3, [np.array([1]), np.array([0, 2])], [np.ones((1, 1)), np.eye(2)], np.arange(3), None, -9.0)
    write_policy(policy, tmp_path / "p.alpha")
    assert read_vectors(tmp_path / "p.alpha").tolist() == [[-9, 1, -9], [1, -9, 0], [0, -9, 1]]
    assert "vectors" not in vars(policy)


@pytest.mark.parametrize("graph", [GRAPH, GRAPH.replace("-", "X")])
@pytest.mark.parametrize("name", ["p.alpha", "p.pg"])
def test_graph_is_read_beside_its_vectors(tmp_path, ferry, graph, name):
    save(tmp_path, "p.alpha", ALPHA)
    save(tmp_path, "p.pg", graph)
    assert read_policy(tmp_path / name, model=ferry).successors.tolist() == [[1, 0], [0, 1]]


@pytest.mark.parametrize(
    ("graph", "message"),
    [
        ("0 1  0 0", "has 1 nodes"),
        ("0 0  1 0\n1 0  0 1", "node 0 has action 0 here, but 1"),
        ("0 1  1\n1 0  0", "2 observations"),
        ("0 1  1 0\n1 0  0", "line 2: node 1 has 1 successors"),
        ("1 1  1 0", "line 1: expected node 0"),
        ("0 1  1 0.5", "line 1: .*'0.5'"),
    ],
)
def test_graph_that_does_not_fit(tmp_path, ferry, graph, message):
    with pytest.raises(InputError, match=message):
        save(tmp_path, "p.alpha", ALPHA)
        read_policy(save(tmp_path, "p.pg", graph), model=ferry)
    assert read_policy(tmp_path / "p.alpha", model=ferry).successors is None


def test_graph_into_another_file_is_not_a_controller(tmp_path):
    save(tmp_path, "p.pg", edited(GRAPH, "- 1", "2 1"))
    assert read_policy(save(tmp_path, "p.alpha", ALPHA)).successors is None
    assert read_policy(tmp_path / "p.pg").successors.max() == 2


def test_sarsop_vector_wins_only_for_its_observed_value(tmp_path):
    model = read_model(save(tmp_path, "m.pomdpx", FACTORED))
    text = SARSOP.replace('numObsValue="1"', 'numObsValue="2"').replace('"1" obsValue="0"', '"1" obsValue="1"')
    vectors = read_policy(save(tmp_path, "p.policy", text), model=model).vectors
    assert vectors.max(axis=0).tolist() == VECTORS[1] + VECTORS[0]
    assert vectors.min(axis=0).max() < model.signed_rewards.min() / (1 - model.discount)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (edited(ALPHA, " 7", ""), "line 5: this vector has 2 numbers, but the one on line 2 has 3"),
        (edited(ALPHA, "7", "nan"), "line 5: .*'nan'"),
        (ALPHA + "1\n", "line 7: .*without its vector"),
        ("1.5 2 3\n", "line 1: expected the index of an action"),
        ("0\n1 2\n", "2 entries, but the model has 3 states"),
        ("2\n1 2 3\n", "action 2, but the model's actions are 0 to 1"),
        ("", "empty"),
        ("sale\n1 2 3\n", "line 1: unknown action 'sale'; did you mean 'sail'"),
        (edited(ALPHA, "7", "inf"), "line 5: .*'inf'"),
        (edited(ZMDP, "LowerBound", "LowerBoundWithObservedState"), "obsolete"),
        (edited(ZMDP, "numPlanes => 2", "numPlanes => 3"), "numPlanes is 3, but 2"),
        (edited(ZMDP, "numEntries => 2", "numEntries => 3"), "line 15: numEntries is 3"),
        (edited(ZMDP, "2, 9", "3, 9"), "line 15: .*state 3, but the model has 3"),
        (edited(ZMDP, "2, 9", "0, 9"), "line 15: .*two entries"),
        (edited(ZMDP, "2, 9", "2, x"), "line 15: .*'x'"),
        (edited(ZMDP, "action => 0", "action => 2"), "action 2"),
        (ZMDP[:-30], "line 15: .*cut short"),
        (edited(SARSOP, 'numVectors="2"', 'numVectors="3"'), "line 3: numVectors is 3, but 2"),
        (edited(SARSOP, "-2.25 0", "-2.25"), "line 4: .*vectorLength is 3"),
        (edited(SARSOP, "2 7", "3 7"), "line 5: expected an index below 3"),
        (edited(SARSOP, 'action="1"', ""), "line 4: .*attribute action"),
        (edited(SARSOP, 'Length="3"', 'Length="3000000000"'), "too large"),
        (FACTORED, "expected a SARSOP policy"),
    ],
    ids=lambda text: text[-20:],
)
def test_broken_policies(tmp_path, ferry, content, message):
    with pytest.raises(InputError, match=message):
        read_policy(save(tmp_path, "p.alpha", content), model=ferry)


@pytest.mark.filterwarnings("ignore:.*without the actions")
def test_convert_through_every_format(tmp_path):
    source = save(tmp_path, "a.alpha", ALPHA)
    for name in ("b.policy", "c.alpha", "d.csv", "e.npy", "f.npz", "g.tsv.gz", "h.txt"):
        convert(source, source := tmp_path / name)
        assert read_vectors(source).tolist() == VECTORS
    assert read_policy(tmp_path / "c.alpha").actions.tolist() == [1, 0]
    with pytest.warns(JaxpruneWarning, match="action 0"):
        convert(source, tmp_path / "i.alpha")
    assert read_policy(tmp_path / "i.alpha").vectors.tolist() == VECTORS


@pytest.mark.parametrize(
    ("source", "content", "target", "message"),
    [
        ("a.alpha", ALPHA, "b.pg", "no graph"),
        ("a.alpha", ALPHA, "b.POMDP", "a model is needed"),
        ("a.pg", GRAPH, "b.alpha", "a.alpha is not beside it"),
        ("a.POMDP", FERRY, "b.alpha", "written as .POMDP"),
        ("a.POMDP", FERRY, "b.json", "suffix must name"),
        ("a.alpha", "sail\n1 2 3", "b.policy", "--model"),
        ("a.csv", "1,2", "b.policy", "no actions"),
    ],
    ids=lambda text: text[:10],
)
def test_impossible_conversions_write_nothing(tmp_path, source, content, target, message):
    with pytest.raises(InputError, match=message):
        convert(save(tmp_path, source, content), tmp_path / target)
    assert [path.name for path in tmp_path.iterdir()] == [source]
