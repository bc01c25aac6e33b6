"""Thresholds and the figures of a study, against the solution's own actions."""

import re

import numpy as np
import pytest
from forbidding import forbidding_model
from policies import as_solution, renamed, ring
from support import random_model

import jaxprune
from jaxprune import InputError, Policy, report

pytest.importorskip("matplotlib")
pytestmark = pytest.mark.filterwarnings("error")

HOSTILE = ["<script>x</script>", r"$\bad{$", '"><img src=x>']


def new_axes():
    from matplotlib.figure import Figure

    return Figure().add_subplot()


def page_of(result, folder, **options):
    report.write_report(result, folder / "page.html", **options)
    page = (folder / "page.html").read_text(encoding="utf-8")
    names = re.findall(r' id="([^"]+)"', page)
    assert "<script" not in page and "<img" not in page and len(set(names)) == len(names) and ">nan<" not in page
    return page


@pytest.mark.parametrize("model", [random_model(1), random_model(3, cost=True), forbidding_model(1, np.inf)])
def test_thresholds_are_where_the_action_changes(model):
    solution, changes = jaxprune.solve(model, horizon=4), 0
    for steps, (first, second) in [(4, np.eye(model.num_states)[:2]), (1, np.eye(model.num_states)[[2, 0]])]:
        found = solution.thresholds((first, int(second.argmax())), steps)
        shares, names = zip(*found, strict=True)
        assert shares[0] == 0 and (np.diff(shares) > 0).all() and (np.array(names[1:]) != names[:-1]).all()
        for share in [*np.linspace(0.001, 0.999, 50), *np.add(shares, 1e-9), *np.subtract(shares[1:], 1e-9)]:
            best = solution.action_name(first + share * (second - first), steps_to_go=steps)
            assert best == names[np.searchsorted(shares, share) - 1]
        changes += len(found) - 1
    assert changes or not model.allowed.all()
    with pytest.raises(InputError, match="pair of states"):
        solution.thresholds("01")


@pytest.mark.parametrize("log", [False, True])
def test_the_plot_of_a_policy_shows_a_tiny_threshold_at_each_step(log, tmp_path):
    model = renamed(random_model(0), HOSTILE, HOSTILE)
    stages = [
        Policy(np.array([[0.0, 0, 0], [-risk, 1 - risk, 0]]), np.array([0, 2]), np.zeros((2, 2), int))
        for risk in (1e-3, 3e-5)
    ]
    solution = as_solution(model, stages, 2)
    ax = report.plot_policy(solution, new_axes(), between=(0, 1), log=log)
    boxes = [(*path.vertices[:, 0].take([0, 1]), path.vertices[2, 1]) for path in ax.collections[0].get_paths()]
    np.testing.assert_allclose(boxes, [(-0.5, 0.5, 3e-5), (-0.5, 0.5, 1), (0.5, 1.5, 1e-3), (0.5, 1.5, 1)])
    assert (ax.get_yscale(), ax.get_ylim()[0]) == (("log", pytest.approx(1e-5)) if log else ("linear", 0))
    assert [text.get_text() for text in ax.get_legend().get_texts()] == HOSTILE[::2]
    assert not log or re.search(
        "Table of the thresholds.* from 3e-05.* from 0.001", page_of(solution, tmp_path, between=(0, 1)), re.S
    )


def test_the_report_of_a_goal_counts_only_the_decisions_before_it(tmp_path):
    solution = jaxprune.solve(ring(6, 1.0).reaching(0, avoid=3))
    page = page_of(solution, tmp_path)
    assert "the first action is <b>walk</b>" in page and "expected total reward is <b>1</b>" in page
    assert solution.node_beliefs[:, 0].min() < 1e-50 and solution.node_beliefs[:, 4].max() > 0.4


def test_a_mixture_and_a_trade_off_have_their_reports(tmp_path):
    model, table = renamed(random_model(3, cost=True), HOSTILE, HOSTILE), np.random.default_rng(3).random((3, 3))
    curve = jaxprune.trade_off(model, table, horizon=3, tolerance=0.01)
    np.testing.assert_array_equal(
        report.plot_trade_off(curve, new_axes()).lines[0].get_data(), [curve.costs, curve.values]
    )
    assert all(f"{value:.6g}" in page for page in [page_of(curve, tmp_path)] for value in curve.values)
    budgets = {HOSTILE[0]: curve.costs[:2].mean()}
    mixture = jaxprune.solve_constrained(model, costs={HOSTILE[0]: table}, budgets=budgets, horizon=3)
    page = page_of(mixture, tmp_path)
    assert f"<b>{mixture.value:.6g}</b>" in page and "Policy 1" in page and "<script" not in mixture._repr_html_()
    with pytest.raises(InputError, match="one of its `policies`"):
        report.plot_policy(mixture)
    with pytest.raises(InputError, match="what trade_off returns"):
        report.plot_trade_off(mixture)
