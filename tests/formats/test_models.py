"""What both model formats share: fully observed variables, forbidden actions and the memory limit."""

import re
import warnings
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from formats_support import FACTORED, FERRY, assert_same_numbers, edited, save

from jaxprune import POMDP, InputError, JaxpruneWarning, Policy, read_model, read_policy, write_model, write_policy
from jaxprune.formats import sizes
from jaxprune.formats.models import tables
from jaxprune.formats.models.pomdp import statements
from jaxprune.policy.faces import FacePolicy
from jaxprune.runtime.limits import Limits

CASES = Path(__file__).parents[1] / "data/cases"
MDP = "discount: 0.9 values: cost states: a b actions: go stay start: 1\nT: go 0.25 0.75 1 0\nT: stay identity\n"


@pytest.fixture
def read(tmp_path):
    return lambda content, name="model", **options: read_model(save(tmp_path, name, content), **options)


def written(model, path):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", JaxpruneWarning)
        write_model(model, path)
        return read_model(path)


def mixed(seed, values, hidden, sensed, independent=False, **options):
    """A random model whose states and observations come in blocks by the visible value."""
    rng, states = np.random.default_rng(seed), values * hidden
    moves = rng.random((2, states, states)) * (rng.random((2, states, states)) < 0.3) + 0.1 * np.eye(states)
    if independent:
        moves = np.einsum("asx,asy->asxy", moves[..., :values] + 0.1, rng.random((2, states, hidden)))
    visible = np.arange(states) // hidden
    sights = rng.random((2, states, values * sensed)) * (visible[:, None] == np.arange(values * sensed) // sensed)
    arrays = moves.reshape(2, states, states), sights, rng.normal(size=(2, states))
    return POMDP(*arrays, 0.8, rng.random(states), normalize=True, visible=visible, **options)


@pytest.mark.parametrize(
    "rewards",
    [
        "R: go 4 8 2 0 R: stay : b 7 -1",
        "R: go : a 4 8 R: go : b : * 2 R: * : b : b -1",
        "R: go : a : * 7 R: go : b : a : 2 R: stay : b : * : * -1",
    ],
)
def test_mdp_is_fully_observed(read, tmp_path, rewards):
    model = read(MDP + rewards, "model.MDP")
    assert model.rewards.tolist() == [[7, 2], [0, -1]] and model.start.tolist() == [0, 1]
    assert np.array_equal(model.observations, [np.eye(2)] * 2) and model.visible_names == ("a", "b")
    for name in ("out.MDP", "out.pomdpx"):
        again = written(model, tmp_path / name)
        assert np.array_equal(
            again.signed_rewards, model.signed_rewards
        ) and again.visible_names == again.observation_names == ("a", "b")
    with pytest.warns(JaxpruneWarning, match="this is an MDP"):
        read(MDP + rewards, "model.POMDP")


def test_shared_cases():
    assert read_model(CASES / "no-observations.MDP").rewards.tolist() == [[10, 4, -6], [-12] * 3]
    assert np.argwhere(~read_model(CASES / "penalty-infinite.POMDP").allowed).tolist() == [[3, 2]]
    model = read_model(CASES / "seen-start.pomdpx")
    assert model.visible_names == ("upper", "lower")
    assert [start.belief(4).tolist() for start in model.starts] == [[0.5, 0.5, 0, 0], [0, 0, 0.5, 0.5]]


@pytest.mark.parametrize("row", ["", "T: sail : thick 0 0 0\n"], ids=["full", "empty"])
@pytest.mark.parametrize(
    "forbidding",
    ["R: sail : thick : * : * -inf", "R: sail : thick : thick : * - Infinity", "R: sail : thick : * -\u221e -INF"],
)
def test_infinite_reward_forbids(read, tmp_path, forbidding, row):
    model = read(FERRY + row + forbidding, normalize=bool(row))
    np.testing.assert_allclose(model.rewards, [[14, 2, -np.inf], [-1.5] * 3])
    costs = read(edited(FERRY, "reward", "cost") + row + forbidding.replace("-", "+"))
    for source, name in [(model, "out.POMDP"), (costs, "out.POMDP"), (costs, "out.pomdpx")]:
        np.testing.assert_allclose(written(source, tmp_path / name).signed_rewards, source.signed_rewards)
        assert "inf" not in (tmp_path / name).read_text().lower()


def test_infinite_reward_counts_only_where_it_can_happen(read):
    assert read(FERRY + "R: sail : thick : clear : * -inf R: * : * : thick : bright -inf").allowed.all()


def test_infinite_reward_forbids_in_pomdpx(read):
    text = edited(FACTORED, "-1 -2 -3", "-inf -inf -inf")
    for content in (text, edited(text, "0.2 0.8 0.7 0.3", "0 0 0 0")):
        model = read(content)
        assert model.allowed.tolist() == [[True] * 6, [False] * 6]
        assert np.array_equal(model.rewards[0], read(FACTORED).rewards[0])
    with pytest.raises(InputError, match="sum to 0"):
        read(edited(text, "1 0 0 1 0.2", "0 0 0 1 0.2"))


def test_terminal_rewards_are_kept_apart(read, tmp_path):
    term = "<Func><Var>end</Var><Parent>{}</Parent><Parameter><Entry><Instance>-</Instance><ValueTable>{}</ValueTable>"
    terms = "".join(f"{term.format(*pair)}</Entry></Parameter></Func>" for pair in [("m0", "1 2 3"), ("l1", "0 10")])
    text = edited(FACTORED, "</Variable>", '<TerminalStateRewardVar vname="end"/></Variable>')
    with pytest.raises(InputError, match="no <TerminalStateRewardFunction>"):
        read(text)
    text = edited(text, "</pomdpx>", f"<TerminalStateRewardFunction>{terms}</TerminalStateRewardFunction></pomdpx>")
    with pytest.warns(JaxpruneWarning, match="only after the last step"):
        model = read(text)
    assert_same_numbers(model, read(FACTORED))
    assert written(model, tmp_path / "out.pomdpx").terminal_rewards.tolist() == [1, 2, 3, 11, 12, 13]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("agents: 2\n" + FERRY + "T: sail wait :\nuniform\nO: * :", "line 1: .*Dec-POMDP"),
        (edited(FERRY, "0.6 0.3 0.1", "clear: 0.6 0.3 0.1"), "line 10: the state 'clear' stands as a label.*matrix"),
        (edited(FERRY, "0.5 0.25 0.25", "0.5 misty: 0.25 thick: 0.25"), "line 7: the state 'misty'.*'start:' takes"),
        (edited(FERRY, "0.5 0.25 0.25", "clear: 0.5 misty: 0.25 thick: 0.25"), "line 7: the state 'misty'.*label"),
        (edited(FERRY, "0.5 0.25 0.25", "clear: 1"), "line 7: .*'clear:'; a label before a colon"),
        (edited(FERRY, "O: * : thick", "O: * thick"), "line 18: the state 'thick'.*need colons"),
        (MDP + "R: go : a : b : 0 1", "line 4: .*no 'observations:' statement"),
        (MDP + "R: go : a : * -inf", "line 4: .*cost must be a finite number, or inf"),
        (edited(FACTORED, "on s0 -", "on worn -"), "line 21: .*'worn'.*<NumValues> on line 5.*<ValueEnum>"),
        (edited(FACTORED, ">3<", ">new worn dead<"), "line 5: <NumValues> takes a count.*names go in <ValueEnum>"),
        (edited(FACTORED, "<NumValues>3</NumValues>", "<ValueEnum>3</ValueEnum>"), "count, use <NumValues>"),
    ],
    ids=lambda text: text[-20:],
)
def test_refusal_names_the_cause(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


@pytest.mark.parametrize("independent", [False, True])
@pytest.mark.parametrize("shape", [(1, 1, 1), (1, 14, 3), (3, 4, 2), (2, 3, 1), (4, 1, 1), (3, 1, 2)])
def test_written_pomdpx_reads_back(tmp_path, shape, independent):
    model = mixed(sum(shape), *shape, independent)
    again = written(model, tmp_path / "out.pomdpx.gz")
    for part in ("transitions", "observations", "rewards", "start"):
        np.testing.assert_allclose(getattr(again, part), getattr(model, part), rtol=1e-13)
    assert np.array_equal(again.visible, model.visible)


def test_names_stay_text_in_pomdpx(read, tmp_path):
    names = {"state_names": ["</ValueEnum>&amp;", "é]]>", "a\x01 b"], "action_names": ["<!--", "*"]}
    model = mixed(0, 1, 3, 1, **names)
    with pytest.warns(JaxpruneWarning, match="does not accept the (state|action) names"):
        write_model(model, tmp_path / "out.pomdpx")
    again = read_model(tmp_path / "out.pomdpx")
    assert again.state_names == ("</ValueEnum>&amp;", "é]]>", "a_b") and again.action_names == ("<!--", "a_*")
    factored = read(FACTORED)
    again = written(factored, tmp_path / "out.xml")
    assert (again.state_names, again.observation_names) == (factored.state_names, factored.observation_names)


def test_flat_file_warns_that_the_start_is_no_longer_seen(tmp_path):
    with pytest.warns(JaxpruneWarning, match="2 different values"):
        write_model(read_model(CASES / "seen-start.pomdpx"), tmp_path / "out.POMDP")


def test_large_tables_are_read_in_parts_to_the_same_model(read, monkeypatch):
    whole = read(FERRY)
    monkeypatch.setattr(tables, "_CELLS_AT_ONCE", 0)
    monkeypatch.setattr(tables, "_BLOCK", 2)
    monkeypatch.setattr(statements, "_BATCH", 2)
    assert_same_numbers(read(FERRY), whole)


def test_reading_asks_the_limit_before_it_allocates(read, monkeypatch):
    monkeypatch.setattr("jaxprune.runtime.limits.resident_bytes", lambda: 0)
    text = "discount: 0.9 values: reward states: {} actions: {} observations: 2 T: * uniform O: * uniform R: 0:0:* 1 1"
    with pytest.raises(InputError, match=r"memory limit of 1,024 MB: .* for 49,000,000 non-zero transition"):
        read(text.format(7000, 1), memory_limit="1G")
    assert len(set(read(text.format(400, 9), memory_limit="64M").transitions)) == 1
    monkeypatch.setattr(Limits, "reserve", lambda *_: pytest.fail("the limit outlived its call"))
    sizes.reserve(1 << 20, "something else")


@pytest.mark.parametrize("short", [False, True])
def test_policy_is_written_by_observed_value(tmp_path, short):
    model, rng, path = mixed(5, 3, 4, 2), np.random.default_rng(6), tmp_path / "out.policy"
    policy = Policy(rng.normal(size=(7, 12)), rng.integers(2, size=7))
    policy.vectors[0, 1] = -np.inf
    if short:
        faces = [np.arange(4), np.array([1, 5, 6]), np.array([4, 7])]
        blocks = [
            policy.vectors[rows][:, face] for rows, face in zip(np.split(np.arange(7), [3, 5]), faces, strict=True)
        ]
        policy = FacePolicy(12, faces, blocks, policy.actions, None, -50.0)
    write_policy(policy, path, model=model)
    holder = ElementTree.parse(path).getroot()[0]
    assert holder.attrib == {"vectorLength": "4", "numObsValue": "3", "numVectors": str(len(holder))}
    assert {vector.get("obsValue") for vector in holder} == {"0", "1", "2"} and not re.search(
        "inf|nan", path.read_text()
    )

    again = read_policy(path, model=model)
    assert not (short and "vectors" in vars(policy) | vars(again))
    beliefs = np.kron(np.eye(3), rng.dirichlet(np.full(4, 0.3), 30))
    (numbers, values), (found, worth) = policy.best(beliefs), again.best(beliefs)
    np.testing.assert_allclose(worth, values)
    assert np.array_equal(again.actions[found][:60], policy.actions[numbers][:60])
    write_policy(again, tmp_path / "twice.policy", model=model)
    assert (tmp_path / "twice.policy").read_text() == path.read_text()


def test_rock_sample_with_a_quarter_million_states(shared):
    model = read_model(shared / "models/RockSample_11_11.pomdpx")
    assert (model.num_states, model.num_observations, len(model.visible_names)) == (249_856, 244, 122)
    [start] = model.starts
    assert model.visible_names[start.visible] == "s05" and np.allclose(start.weights, 1 / 2048)
    after = np.flatnonzero(model.update(model.start, "ame", "s15-ogood"))
    assert {model.state_names[state][:3] for state in after} == {"s15"} and len(after) == 2048
