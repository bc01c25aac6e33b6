"""DOT files, as Graphviz itself reads them."""

import json
import re
import shutil
import subprocess
from xml.etree import ElementTree

import numpy as np
import pytest
from policies import as_solution, enumerated_solution, random_controller, renamed, ring, stochastic_controller
from support import random_model

from jaxprune import InputError, Policy
from jaxprune.formats.dot import write_dot

needs_graphviz = pytest.mark.skipif(shutil.which("dot") is None, reason="needs Graphviz's dot on PATH")


def rendered(path, form):
    result = subprocess.run(["dot", f"-T{form}", path], capture_output=True, encoding="utf-8", check=True)
    assert result.stderr == ""
    return result.stdout


def arrows(path):
    return re.findall(r'(\w+) -> (\w+) \[label="(.*)"\]', path.read_text())


@needs_graphviz
def test_names_stay_text(tmp_path):
    names = ['"];x[image="y', "back\\", r"\N\G\l", "<b>&amp;&#65;</b>", "待つ\x07"]
    model = renamed(random_model(0, 5, 5, 5), names, names, names)
    policy = Policy(np.zeros((5, 5)), np.arange(5), (np.arange(5)[:, None] + np.arange(5)) % 5)
    write_dot(policy, tmp_path / "graph.dot", model)
    picture = ElementTree.fromstring(rendered(tmp_path / "graph.dot", "svg"))
    texts = [element.text for element in picture.findall(".//{*}text")]
    shown = [name.replace("\x07", r"\x07") for name in names]
    assert [texts.count(name) for name in shown] == [6] * 5
    assert {text[2 : text.index(") = ")] for text in texts if text.startswith("P(")} <= set(shown) and len(texts) == 50


@needs_graphviz
def test_a_label_may_be_longer_than_a_quoted_string(tmp_path):
    write_dot(Policy(np.zeros((1, 2)), np.zeros(1, int), np.zeros((1, 6561), int)), tmp_path / "graph.dot")
    (edge,) = json.loads(rendered(tmp_path / "graph.dot", "dot_json"))["edges"]
    assert re.findall(r"\d+", edge["label"]) == list(map(str, range(6561)))


def test_every_possible_link_is_an_arrow_and_unreached_nodes_are_grey(tmp_path):
    policy = Policy(np.outer([0, 0, 1], np.ones(9)), np.array([0, 1, 0]), np.array([[0, 0, 0], [1, 0, 0], [1, 2, 0]]))
    write_dot(as_solution(ring(9), [policy]), path := tmp_path / "graph.dot")
    links = [("n0", "n0", "home, away"), ("n1", "n1", "home"), ("n1", "n0", "away"), ("n2", "n1", "home")]
    assert arrows(path) == [*links, ("n2", "n2", "away")]
    assert re.findall(r"(\w+) .*gray", path.read_text()) == ["n0"] and r"2 (start)\nwalk" in path.read_text()


def test_stages_lead_to_the_next_stage(tmp_path):
    solution = enumerated_solution(random_model(4, actions=2), 2)
    write_dot(solution, path := tmp_path / "graph.dot")
    found = {(source, target, seen) for source, target, label in arrows(path) for seen in label.split(", ")}
    assert found == {(f"n{n}_2", f"n{to}_1", str(z)) for (n, z), to in np.ndenumerate(solution.policy.successors)}


def test_a_stochastic_controller_shows_its_probabilities(tmp_path):
    controller = stochastic_controller(random_model(0), 4)
    write_dot(controller, path := tmp_path / "graph.dot")
    table = np.zeros((4, 3, 2, 4))
    for source, target, label in arrows(path):
        named = re.match(r"after (\d)", label)
        action = int(named[1]) if named else controller.action_probabilities[int(source[1:])].argmax()
        for seen, chance in re.findall(r"(\d) \((.*?)\)", label):
            table[int(source[1:]), action, int(seen), int(target[1:])] = float(chance)
    taken = controller.action_probabilities > 0
    np.testing.assert_allclose(table[taken], controller.successor_probabilities[taken], atol=1e-3)


def test_what_has_no_graph_is_refused_and_nothing_is_written(tmp_path):
    model = random_model(0)
    policy = random_controller(model, 3)
    for given, message in [
        (Policy(policy.vectors, policy.actions), "no graph"),
        (Policy(policy.vectors, policy.actions, policy.successors + 3), "finite horizon"),
        (policy.vectors, "not a ndarray"),
    ]:
        with pytest.raises(InputError, match=message):
            write_dot(given, tmp_path / "graph.dot", model)
    assert not list(tmp_path.iterdir())
