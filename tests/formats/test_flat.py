"""Models that are large in one way: an entry for each cell, many actions, or many variables."""

import gzip
import tracemalloc

import numpy as np
import pytest
from formats_support import FACTORED, assert_same_numbers, save

from jaxprune import InputError, JaxpruneWarning, read_model
from jaxprune.formats import files, sizes
from jaxprune.formats.models import rules
from jaxprune.formats.models.pomdpx import streaming
from jaxprune.model.sparse import SparseMatrix

LAYOUTS = {
    "lines": "<Entry><Instance>{}</Instance><{tag}>{}</{tag}></Entry>\n",
    "indented": "  <Entry>\n   <Instance>{}</Instance>\n   <{tag}>{}</{tag}>\n  </Entry>\n",
}


def ring(states, layout="lines", name="s{}"):
    """Action a moves on by a + 1 or stays, state s is heard as s % 2, and the reward is s - a."""
    names = [name.format(state) for state in range(states)]

    def table(section, kind, variable, parents, cells):
        tag = "ValueTable" if kind == "Func" else "ProbTable"
        entries = "".join(LAYOUTS[layout].format(*cell, tag=tag) for cell in cells)
        opening = f"<{section}><{kind}><Var>{variable}</Var><Parent>{parents}</Parent><Parameter>\n"
        return f"{opening}{entries}</Parameter></{kind}></{section}>\n"

    pairs = [(a, s, f"a{a} {names[s]}") for s in range(states) for a in range(2)]
    moves = [
        cell
        for a, s, at in pairs
        for cell in [(f"{at} {names[(s + a + 1) % states]}", 0.75), (f"{at} {names[s]}", 0.25)]
    ]
    return "".join(
        [
            "<?xml version='1.0' encoding='ISO-8859-2'?>\n<pomdpx><Discount>0.5</Discount><Variable>",
            f"<StateVar vnamePrev='x' vnameCurr='y'><ValueEnum>{' '.join(names)}</ValueEnum></StateVar>",
            "<ActionVar vname='u'><NumValues>2</NumValues></ActionVar>",
            "<ObsVar vname='z'><NumValues>2</NumValues></ObsVar>",
            "<RewardVar vname='r'/></Variable>\n",
            table("InitialStateBelief", "CondProb", "x", "null", [(names[0], 1)]),
            table("StateTransitionFunction", "CondProb", "y", "u x", moves),
            table(
                "ObsFunction", "CondProb", "z", "y", [(f"{names[s]} -", f"{1 - s % 2} {s % 2}") for s in range(states)]
            ),
            table("RewardFunction", "Func", "r", "u x", [("* *", 7), *((at, s - a) for a, s, at in pairs)]),
            "</pomdpx>\n",
        ]
    )


def assert_is_ring(model):
    states = np.arange(model.num_states)
    for action, moves in enumerate(model.transitions):
        assert moves.dot(states).tolist() == (0.25 * states + 0.75 * np.roll(states, -action - 1)).tolist()
    assert np.array_equal(model.rewards, [states, states - 1]) and np.array_equal(
        model.observations[1, :, 1], states % 2
    )


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(
    ("name", "saved"),
    [
        ("s{}", str.encode),
        ("a&lt;{}&amp;", lambda text: gzip.compress(text.replace("\n", "\r\n").encode())),
        ("\u0142{}", str.encode),
        ("\u0142{}", lambda text: text.replace("\n", "\r").encode("iso-8859-2")),
    ],
)
def test_entries_are_no_elements(layout, name, saved, tmp_path, monkeypatch):
    monkeypatch.setattr(files, "_BLOCK", 30_000)
    monkeypatch.setattr(sizes, "XML_ELEMENTS", 500)
    monkeypatch.setattr(sizes, "MODEL_BYTES", 40_000)
    assert_is_ring(read_model(save(tmp_path, "ring", saved(ring(300, layout, name)))))


def test_memory_is_less_than_twice_the_file(tmp_path, monkeypatch):
    monkeypatch.setattr(files, "_BLOCK", 1 << 16)
    path = save(tmp_path, "ring", ring(5000, "indented"))
    read_model(save(tmp_path, "first", ring(4)))
    tracemalloc.start()
    model = read_model(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2 * path.stat().st_size
    assert_is_ring(model)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("a1 s40 s42", "a1 s40 t42"),
        ("a1 s40 s42", "a1 s40"),
        ("a1 s40 s42", "a1 s40 s40"),
        ("a1 s40 s42</Instance>", "a1 s40 s42</Instanse>"),
        ("a1 s40 s42", "a1 s40 \x02"),
        (">39<", ">inf<"),
        (">39<", "><"),
        (">39<", ">3 9<"),
        ("0.25", "-0.25"),
        (">0 1<", ">0 1 0<"),
        (">0 1<", ">0 x<"),
        ("</pomdpx>", ""),
    ],
)
def test_errors_are_those_of_the_xml_parser(layout, old, new, tmp_path, monkeypatch):
    path = save(tmp_path, "ring", ring(60, layout).replace(old, new))
    with pytest.raises(InputError, match="line") as streamed:
        read_model(path)
    monkeypatch.setattr(streaming, "_SHORTEST_RUN", 10**9)
    with pytest.raises(InputError) as parsed:
        read_model(path)
    assert str(streamed.value) == str(parsed.value)


def test_entries_in_a_comment_do_not_count(tmp_path):
    entries = LAYOUTS["lines"].format("* *", 9, tag="ValueTable") * 100
    assert_is_ring(
        read_model(
            save(tmp_path, "ring", ring(60).replace("</Parameter></Func>", f"<!-- {entries} --></Parameter></Func>"))
        )
    )


@pytest.mark.parametrize("reward", ["* : *", "1 : *", "1 : 0"])
def test_many_actions_share_their_work(reward, tmp_path, monkeypatch):
    calls = []
    for owner, name in [(SparseMatrix, "__post_init__"), (rules.Rules, "at")]:
        original = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *arguments, original=original: calls.append(1) or original(*arguments))
    text = (
        "discount: 0.9 values: reward states: 2 actions: 5000 observations: 2 T: * uniform T: 7 identity O: * uniform "
    )
    model = read_model(save(tmp_path, "many", f"{text} R: * : * : {reward} 4 R: 4999 : 0 : * : * -1"))
    share = {"* : *": 4, "1 : *": 2, "1 : 0": 1}[reward]
    assert model.rewards[[0, 7, 4999]].tolist() == [[share] * 2, [4, 4] if share == 4 else [0, 2 * share], [-1, share]]
    assert len(calls) < 100


def with_variables(count, values):
    names = [f"v{number}" for number in range(count)]
    declared = "".join(
        f'<StateVar vnamePrev="{v}a" vnameCurr="{v}b"><NumValues>{values}</NumValues></StateVar>' for v in names
    )
    text = FACTORED.replace("<ObsVar", declared + "<ObsVar")
    for section, step in [("</InitialStateBelief>", "a"), ("</StateTransitionFunction>", "b")]:
        entry = LAYOUTS["lines"].format("s0", 1, tag="ProbTable")
        factor = "<CondProb><Var>{}</Var><Parent>null</Parent><Parameter>" + entry + "</Parameter></CondProb>"
        text = text.replace(section, "".join(factor.format(v + step) for v in names) + section)
    parents = " ".join(v + "a" for v in names)
    return text.replace(">act m0<", f">{parents} act m0<").replace(">flip -<", f">{'* ' * count}flip -<")


def test_many_variables_count_by_their_states(tmp_path):
    assert_same_numbers(
        read_model(save(tmp_path, "many", with_variables(70, 1))), read_model(save(tmp_path, "few", FACTORED))
    )
    with pytest.raises(InputError, match="too large: 12,884,901,888 states"):
        read_model(save(tmp_path, "huge", with_variables(31, 2)))


@pytest.mark.parametrize("true", ["1", "True"])
def test_a_true_that_sarsop_takes_for_false(true, tmp_path):
    with pytest.warns(JaxpruneWarning, match=f"line 6: fullyObs='{true}' is read as true, but SARSOP"):
        assert read_model(save(tmp_path, "m", FACTORED.replace('"true"', f'"{true}"'))).visible_names == ("off", "on")
