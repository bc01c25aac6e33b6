import re

import numpy as np
import pytest
from formats_support import FACTORED, assert_same_numbers, dense, edited, save

from jaxprune import InputError, read_model
from jaxprune.formats import convert


@pytest.fixture
def read(tmp_path):
    return lambda content, **options: read_model(save(tmp_path, "model.pomdpx", content), **options)


def test_flat_model_is_the_product_of_the_factors(read):
    light = np.array([[[1, 0], [0, 1]], [[0.2, 0.8], [0.7, 0.3]]])  # [act, l0, l1]
    machine = np.array([np.eye(3), [[0.1, 0.9, 0], [1 / 3] * 3, [1 / 3] * 3]])  # [l1, m0, m1]
    hum = np.array([[0.9, 0.1], [0.6, 0.4], [0, 1]])  # [m1, hum]
    moves = np.einsum("alk,kmn->almkn", light, machine)
    rewards = np.array([[0, 0, 0], [-1, -2, -3]])[:, None] + 5 * moves[:, :, :, 1] @ hum[:, 0]

    model = read(FACTORED)
    assert model.state_names == ("off-s0", "off-s1", "off-s2", "on-s0", "on-s1", "on-s2")
    assert model.observation_names == ("off-low", "off-high", "on-low", "on-high")
    np.testing.assert_allclose(dense(model), moves.reshape(2, 6, 6))
    np.testing.assert_allclose(model.observations, [np.kron(np.eye(2), hum)] * 2)
    np.testing.assert_allclose(model.rewards, rewards.reshape(2, 6))
    assert (model.start.tolist(), model.discount) == ([0, 0, 0, 0.5, 0.3, 0.2], 0.8)


@pytest.mark.parametrize("encoding", ["latin-1", "utf-8", "utf-8-sig", "utf-16"])
def test_encoding_need_not_match_the_declaration(read, encoding):
    model = read(("\n" + FACTORED.replace("stay", "arrêt").replace("-2", "&#x2212;2")).encode(encoding))
    assert model.action_names == ("arrêt", "flip")
    assert_same_numbers(model, read(FACTORED))


def test_declared_code_page_is_used(read):
    text = FACTORED.replace("ISO-8859-1", "koi8-r").replace("stay", "жди")
    assert read(text.encode("koi8-r")).action_names[0] == "жди"


def test_fully_observed_model_needs_no_belief_or_sensor(read):
    text = re.sub(r"(?s)<(InitialStateBelief|ObsFunction|ObsVar).*?</\1>", "", FACTORED)
    text = edited(text, '"m1">', '"m1" fullyObs="true">').replace("l1 hum", "l1").replace("on low", "on")
    model = read(text)
    assert model.visible.tolist() == list(range(6)) and len(model.starts) == 6
    assert np.array_equal(model.observations[1], np.eye(6))
    assert model.state_names[:3] == model.observation_names[:3] == ("s0-off", "s0-on", "s1-off")


def test_reward_without_parents_is_a_constant(read):
    text = edited(
        edited(FACTORED, "act m0", "null"), "flip -</Instance><ValueTable>-1 -2 -3", "</Instance><ValueTable>7"
    )
    np.testing.assert_allclose(read(text).rewards[0], read(FACTORED).rewards[0] + 7)


def test_normalize_rescales_each_factor(read):
    model = read(edited(FACTORED, "0.1 0.9 0<", "1 9 0<"), normalize=True)
    np.testing.assert_allclose(dense(model), dense(read(FACTORED)))


def test_converts_to_a_flat_file(tmp_path):
    convert(save(tmp_path, "in.xml", FACTORED), tmp_path / "out.POMDP")
    assert_same_numbers(read_model(tmp_path / "out.POMDP"), read_model(tmp_path / "in.xml"))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("0.1 0.9 0<", "0.1 0.8 0<", "line 18: .*'m1' given l1 = 'on', m0 = 's0' sum to 0.9.*--normalize"),
        ("0.1 0.9 0<", "0.1 0.9<", "line 21: .*needs 3 numbers, but has 2"),
        ("0.1 0.9 0<", "0.2 0.9 -0.1<", "line 21: .*negative"),
        ("-1 -2", "-1 nan", "line 31: .*'nan'"),
        ("flip -<", "flop -<", "line 31: .*did you mean 'flip'"),
        ("flip -<", "flip<", r"line 31: .*needs 2 tokens \(act, m0\)"),
        ("off - -", "off * -", "line 20: 'identity' needs"),
        ("l1 m0", "l1 mo", "line 18: unknown variable 'mo'"),
        ("<Parent>m1", "<Parent>m0", "line 26: 'm0' is part of the previous state"),
        ("act l0", "act m1", "line 17: .*cycle"),
        ("<Var>l1", "<Var>m1", "line 22: .*second <CondProb>"),
        ("ObsFunction>", "ObsFuncton>", "line 25: .*did you mean 'ObsFunction'"),
        ("fullyObs", "fullObs", "line 6: .*did you mean 'fullyObs'"),
        ("off on<", "on on<", "line 6: .*'on' is declared twice"),
        ('"TBL"', '"DD"', "line 12: .*'DD'"),
        (">0.8<", ">80<", "line 3: the discount"),
        (">3<", ">3000000000<", "too large: 6,000,000,000 states"),
        ("</Variable>", "", "line 35: .*mismatched tag, inside the <Variable> of line 4"),
        ("pomdpx", "Policy", "line 2: expected a POMDPX model"),
        ("<pomdpx ", '<!DOCTYPE pomdpx [<!ENTITY a "aaaa">]><pomdpx ', "line 2: XML entities"),
        ("0.8</D", "<a>" * 100, "nested too deeply"),
    ],
    ids=lambda text: text[:20],
)
def test_broken_files(read, old, new, message):
    with pytest.raises(InputError, match=message):
        read(edited(FACTORED, old, new))
