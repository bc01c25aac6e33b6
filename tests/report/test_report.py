import math
import re
import subprocess
import sys
from html.parser import HTMLParser
from itertools import combinations
from pathlib import Path

import numpy as np
import pytest
from policies import (
    as_solution,
    enumerated_solution,
    face_policy,
    random_controller,
    renamed,
    ring,
    stochastic_controller,
)
from support import random_model

from jaxprune import InputError, Iteration, Policy, Stats, read_model, report, solve
from jaxprune.policy.faces import FacePolicy
from jaxprune.policy.records import Bounds
from jaxprune.report import controller, graph, layout, style, summary, value_function

matplotlib = pytest.importorskip("matplotlib")
pytestmark = pytest.mark.filterwarnings("error")

HOSTILE = ["<script>x</script>", r"$\bad{$", "_hid&amp;\x07", '"><img src=x>', "待つ"]


class Page(HTMLParser):
    def __init__(self, solution, folder, **options):
        super().__init__()
        self.tags, self.attributes, self.texts = [], [], []
        report.write_report(solution, folder / "report.html", **options)
        self.source = (folder / "report.html").read_text(encoding="utf-8")
        self.feed(self.source)
        self.text = "".join(self.texts)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.attributes += attributes

    def handle_data(self, text):
        self.texts.append(text)


def new_axes():
    from matplotlib.figure import Figure

    return Figure().add_subplot()


def closed(model, nodes=4, **changes):
    return as_solution(model, [random_controller(model, nodes)], **changes)


@pytest.mark.parametrize("states", [2, 3])
def test_the_page_is_self_contained_and_names_stay_text(states, tmp_path):
    model = renamed(random_model(0, states, 5, 2), HOSTILE[:states], HOSTILE, HOSTILE[:2])
    angles = np.linspace(0, np.pi / 2, 5)
    vectors = np.stack([np.cos(angles), np.sin(angles), np.zeros(5)], 1)[:, :states]
    solution = as_solution(model, [Policy(vectors, np.arange(5), (np.arange(5)[:, None] + [1, 2]) % 5)])
    with matplotlib.rc_context({"text.usetex": True, "font.size": 31}):
        before = matplotlib.rcParams.copy()
        page = Page(solution, tmp_path, title="</title><script>")
        assert dict.items(matplotlib.rcParams) == dict.items(before)
    assert page.tags.count("svg") == 5 and not {"script", "img", "image", "link", "iframe"} & set(page.tags)
    assert "://" not in page.source and "\x07" not in page.source
    ids = [value for name, value in page.attributes if name == "id"]
    targets = {value for name, value in page.attributes if name == "href"} | set(
        re.findall(r"url\((.*?)\)", page.source)
    )
    assert len(set(ids)) == len(ids) and targets <= {f"#{name}" for name in ids}
    for name in HOSTILE:
        assert page.texts.count(name.replace("\x07", r"\x07")) >= 2  # in the legend and in the graph
    assert f"{solution.value():.6g}" in page.text and f"{solution.policy_value:.6g}" in page.text
    assert "linear programs" in page.text and "250 ms (50%)" in page.text


def test_a_single_state_with_no_bound(tmp_path):
    history = (Iteration(1, 1, math.inf, 0.0, 0.0),)
    changes = {"error_bound": math.inf, "history": history, "status": "time_limit", "advice": "Try <more>."}
    page = Page(closed(random_model(0, 1, 1, 1, cost=True), 1, **changes), tmp_path)
    for words in ("discounted cost", "No bound on its distance", "time limit stopped", "Try <more>.", "1 node can"):
        assert words in page.text


def test_a_solve_that_finished_no_backup(tmp_path):
    zero = Policy(np.zeros((1, 3)), np.zeros(1, int), np.zeros((1, 2), int))
    changes = {"iterations": 0, "history": (), "status": "interrupted", "seconds": 0.0, "stats": Stats()}
    solution = as_solution(random_model(0), [zero], 5, **changes)
    page = Page(solution, tmp_path)
    assert (
        "there is no policy" in page.text and "0 iterations of the 5" in page.text and "First action" not in page.text
    )
    assert "no decision" in report.plot_controller(solution, new_axes()).texts[0].get_text()


def test_thousands_of_states_and_a_long_chain_of_nodes(tmp_path):
    nodes = 260
    chain = Policy(np.zeros((nodes, 3000)), np.ones(nodes, int), np.tile((np.arange(nodes)[:, None] + 1) % nodes, 3))
    page = Page(as_solution(ring(3000, 0.9), [chain]), tmp_path)
    assert "260 nodes can be reached" in page.text and "the 200 most visited nodes" in page.text
    assert "12 are drawn, and they make at least 71%" in page.text  # 1 - 0.9**12
    assert len(page.source) < 200_000


@pytest.mark.parametrize("cost", [False, True])
def test_the_plotted_curve_is_the_value_and_its_colour_the_action(cost):
    solution = enumerated_solution(random_model(3, states=4, actions=2, cost=cost), 3)
    ends = np.array([[0.7, 0.3, 0, 0], [0, 0, 0, 1]])
    ax = report.plot_value_function(solution, new_axes(), between=(ends[0], 3))
    runs = [line for line in ax.lines if line.get_linewidth() == 3]
    assert runs[0].get_xdata()[0] == 0 and runs[-1].get_xdata()[-1] == 1
    for run in runs:
        along = np.linspace(*run.get_xdata()[[0, -1]], 40)[1:-1]
        beliefs = np.stack([1 - along, along], 1) @ ends
        np.testing.assert_allclose(np.interp(along, *run.get_data()), solution.value(beliefs))
        assert {style.action_colour(action) for action in solution.action(beliefs)} == {run.get_color()}
    assert ax.get_ylabel() == ("Expected cost" if cost else "Value")


def test_the_triangle_is_coloured_by_the_best_action():
    from matplotlib.colors import to_hex

    solution = as_solution(random_model(0), [Policy(np.diag([1.0, 2, 4]), np.array([2, 0, 1]))])
    regions = [item for item in report.plot_value_function(solution, new_axes()).collections if item.filled]
    for belief in ([0.7, 0.2, 0.1], [0.5, 0.4, 0.1], [0.5, 0.3, 0.2]):
        point = np.array(belief) @ [[0, 0], [1, 0], [0.5, 0.75**0.5]]
        colours = [to_hex(item.get_facecolor()[0]) for item in regions if item.get_paths()[0].contains_point(point)]
        assert colours == [style.tint(style.action_colour(solution.action(belief)), 0.42)]


def test_the_envelope_skips_ties_and_lines_that_only_touch():
    lines, breaks = value_function.envelope(np.array([[2.0, -3], [2, 0], [1, 1], [0, 2], [0, 2], [-5, 2]]))
    assert lines.tolist() == [1, 3] and breaks.tolist() == [0, 0.5, 1]


def test_the_default_edge_joins_the_states_that_call_for_different_plans():
    vectors = np.array([[1.0, 9, 1, 1, -9], [1, -9, 1, 2, 9]])
    assert value_function.telling_edge(as_solution(random_model(0, 5), [Policy(vectors, np.arange(2))])) == (1, 4)


def test_shares_are_the_discounted_visits_of_a_linear_solve():
    model = random_model(6, observations=3)
    solution = closed(model, 9)
    policy, nodes = solution.policy, graph.busiest_nodes(solution, 99).nodes
    chain = np.zeros((9, 3, 9, 3))
    for node, observation in np.ndindex(9, 3):
        action = policy.actions[node]
        step = model.transitions[action].toarray() * model.observations[action, :, observation]
        chain[node, :, policy.successors[node, observation]] += step
    start = np.outer(np.arange(9) == (policy.vectors @ model.start).argmax(), model.start).ravel()
    visits = 0.1 * np.linalg.solve(np.eye(27) - 0.9 * chain.reshape(27, 27).T, start).reshape(9, 3).sum(1)
    expected = {(0, node): share for node, share in enumerate(visits) if share > 1e-12}
    assert {node.key: node.share for node in nodes} == pytest.approx(expected, abs=1e-3)


def test_with_a_horizon_the_graph_steps_down_through_the_stages():
    solution = enumerated_solution(random_model(4, actions=2), 3)
    nodes = graph.busiest_nodes(solution, 99).nodes
    assert [sum(node.share for node in nodes if node.key[0] == stage) for stage in range(3)] == pytest.approx(
        [1 / 3] * 3
    )
    for node in nodes:
        stage, number = node.key
        links = {seen: link.target for link in node.links for seen in link.observations}
        assert links == {z: (stage - 1, to) for z, to in enumerate(solution.stages[stage].successors[number]) if stage}
    assert any("3 to go" in text.get_text() for text in report.plot_controller(solution, new_axes()).texts)


def test_a_tangled_controller_is_drawn_connected_with_nothing_on_top_of_a_box():
    model = random_model(1, observations=6)
    nodes = graph.busiest_nodes(closed(model, 30), 12).nodes
    drawing = controller.arrange(model, nodes)
    assert len(drawing.arrows) + sum(drawing.hidden_links) == sum(len(node.links) for node in nodes)
    assert {arrow.link.target for arrow in drawing.arrows} >= {node.key for node in nodes[1:]}
    for first, second in combinations(drawing.centres, 2):
        assert (np.abs(first - second) > 2 * layout.BOX).any()
    for arrow in drawing.arrows:
        assert (np.abs(np.vstack([arrow.curve, arrow.spot])[:, None] - drawing.centres) > layout.BOX).any(2).all()


def test_history_plots_show_the_history_on_the_given_or_on_new_axes():
    from matplotlib import pyplot

    solution, ax = closed(random_model(0)), new_axes()
    assert report.plot_vector_counts(solution, ax) is ax and ax.lines[0].get_xydata().tolist() == [
        [1, 2],
        [2, 3],
        [3, 4],
    ]
    assert [bar.get_width() for bar in report.plot_time(solution, new_axes()).patches] == [0.25, 0.125, 0.125]
    ax = report.plot_error(solution)
    pyplot.close(ax.figure)
    assert ax.get_yscale() == "log" and ax.lines[0].get_ydata() == pytest.approx([1, 0.1, 0.01])


@pytest.mark.parametrize(
    ("error", "shown"), [(0.001, "0.001"), (0.0010001, "0.00101"), (99.91, "100"), (math.inf, "none")]
)
def test_a_bound_is_never_rounded_down(error, shown):
    assert summary.bound(error) == shown


def test_bad_requests_are_refused(tmp_path):
    solution = closed(random_model(0))
    for between, message in [("01", "pair"), ((0, 1, 2), "pair"), ((0, 7), "7"), ((0, np.eye(3)), "one belief")]:
        with pytest.raises(InputError, match=message):
            report.write_report(solution, tmp_path / "report.html", between=between)
    assert not list(tmp_path.iterdir())
    with pytest.raises(InputError, match="at most 32"):
        report.plot_controller(solution, nodes=500)


def test_without_matplotlib_the_notebook_display_works_and_a_report_says_what_to_install(tmp_path):
    closed(random_model(0)).save(tmp_path / "saved")
    script = """
import sys
sys.modules["matplotlib"] = None
import jaxprune
solution = jaxprune.load_solution("saved")
print(solution._repr_html_(), sorted({"scipy", "jax"} & set(sys.modules)))
jaxprune.report.write_report(solution, "report.html")
"""
    result = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, encoding="utf-8")
    assert "proven to be within" in result.stdout and result.stdout.endswith(" []\n")
    assert 'pip install ".[plot]"' in result.stderr.splitlines()[-1]


def test_a_stopped_run_agrees_with_itself(tmp_path):
    model = renamed(random_model(2), actions=["left", "right", "wait"])
    worst = int((model.signed_rewards @ model.start).argmin())  # which a look ahead would overrule
    changes = {"iterations": 0, "history": (), "status": "time_limit", "error_bound": 220.04, "stats": Stats()}
    solution = as_solution(model, [Policy(np.zeros((1, 3)), np.array([worst]), np.zeros((1, 2), int))], **changes)
    page = Page(solution, tmp_path)
    first_row = re.search(r"<tbody><tr><td>.*?&nbsp;(\w+)</td><td>(.*?)<", page.source)
    assert first_row.groups() == (solution.action_name(), "0") and page.text.count("no plan kept") == 2
    assert page.text.count("-220.1 to 220.1") == 2 and "within" not in page.text
    assert "No backup finished" not in page.text and page.tags.count("svg") == 2


@pytest.mark.parametrize("cost", [False, True])
def test_a_search_shows_both_bounds_against_time_and_builds_no_long_vectors(cost, tmp_path):
    history = (Bounds(0.0, -math.inf, 900.0), Bounds(0.1, 1.0, 9.0), Bounds(0.3, 2.0, 4.0))
    stage = face_policy()
    stage = FacePolicy(5, stage.faces, stage.blocks, stage.actions, np.zeros((4, 2), int), -50)
    changes = {"lower_bound": 2.5, "upper_bound": 3.5, "bounds_history": history, "error_bound": 777.0}
    solution = as_solution(random_model(0, 5, cost=cost), [stage], scope="start", solved_by="search", **changes)
    lower, upper = report.plot_bounds(solution, new_axes()).lines
    np.testing.assert_equal(lower.get_xydata(), [[0, np.nan], [0.1, 1], [0.3, 2], [0.5, 2.5]])
    assert upper.get_ydata().tolist() == [900, 9, 4, 3.5] and upper.axes.get_ylim()[1] < 10
    page = Page(solution, tmp_path)
    assert "2.5 to 3.5" in page.text and f"earns the {'upper' if cost else 'lower'} one" in page.text
    assert "within" not in page.text and "vectors" not in vars(stage)


def test_a_stochastic_controller_is_drawn_with_its_probabilities(tmp_path):
    result = stochastic_controller(renamed(random_model(0), actions=HOSTILE[:3]), 4)
    for node in graph.busiest_nodes(result, 4).nodes:
        assert dict(node.actions) == {a: p for a, p in enumerate(result.action_probabilities[node.key[1]]) if p}
        for link in node.links:
            chances = result.successor_probabilities[node.key[1], link.action, link.observations, link.target[1]]
            np.testing.assert_allclose(chances, link.chance, atol=1e-6)
    page = Page(result, tmp_path)
    assert f"exactly {result.value:.6g}" in page.text and "script" not in page.tags
    assert f"{result.action_probabilities[result.start].max():.0%}" in page.text and "4 nodes" in result._repr_html_()


@pytest.mark.parametrize("name", ["penalty-infinite.POMDP", "penalty.POMDP", "seen-start.pomdpx"])
def test_forbidden_actions_and_visible_starts_give_no_nan(name, tmp_path):
    solution = solve(read_model(Path(__file__).parents[1] / "data" / "cases" / name), horizon=3)
    page = Page(solution, tmp_path)
    assert not re.search(r"\b(nan|inf)\b", page.text) and f"{solution.value():.6g}" in page.text
