"""Files of format version 2 and later. Never write them again: they stand for what users have saved."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import jaxprune

DATA = Path(__file__).parents[1] / "data"


def two_rooms(costs):
    """Numbers that every platform reads alike, since a checkpoint knows its model by their bits."""
    stay = [[0.75, 0.25, 0, 0], [0.125, 0.875, 0, 0], [0, 0, 1, 0], [0, 0, 0.25, 0.75]]
    cross = [[0, 0, 0.5, 0.5], [0, 0, 0, 1], [1, 0, 0, 0], [0.375, 0.625, 0, 0]]
    signs = [[0.875, 0.125, 0, 0], [0.25, 0.75, 0, 0], [0, 0, 0.625, 0.375], [0, 0, 0.125, 0.875]]
    start = [0.5, 0.25, 0.125, 0.125]
    return jaxprune.POMDP([stay, cross], signs, costs, 0.75, start, cost=True, visible=[0, 0, 1, 1])


EARLY, LATE = two_rooms([[-2, 3, 1, -1], [0.5, 0.25, -1, 2]]), two_rooms([[1, 0, 2, -3], [0.5, 1, np.inf, 0]])
# Look in one of two drawers, which finds a key there three times in four, or wait for free.
LOOKS = [[[0.25, 0, 0.75], [0, 1, 0], [0, 0, 1]], [[1, 0, 0], [0, 0, 1], [0, 0, 1]], np.eye(3)]
DRAWERS = jaxprune.POMDP(LOOKS, np.eye(2)[[0, 0, 1]], [[3, -1, 0], [-2, 1, 0], [0, 0, 0]], 1.0, [0.5, 0.5, 0])
TERMINAL = [1, 0, 2, -1]


@pytest.fixture(scope="module")
def optimum():
    return jaxprune.solve(EARLY).value()


def test_a_search_opens_and_is_proven_again(optimum):
    solution = jaxprune.load_solution(DATA / "solution-v2-search.npz")
    assert (solution.status, solution.scope, solution.solved_by) == ("converged", "start", "search")
    assert solution.lower_bound - 1e-5 <= optimum <= solution.upper_bound + 1e-5 <= solution.lower_bound + 0.011
    assert solution.bounds_history[-1].upper == solution.upper_bound == pytest.approx(solution.value())
    assert jaxprune.verify(EARLY, solution).confirmed


def test_a_list_of_models_on_faces_opens():
    solution = jaxprune.load_solution(DATA / "solution-v2-faces.npz")
    assert solution.value() == pytest.approx(jaxprune.solve([EARLY, LATE], terminal_values=TERMINAL).value())
    assert (solution.solved_by, solution.vectors.shape[1], solution.model.visible.tolist()) == (
        "faces",
        4,
        [0, 0, 1, 1],
    )
    np.testing.assert_array_equal([solution.model_at(steps).rewards for steps in (2, 1)], [EARLY.rewards, LATE.rewards])


@pytest.mark.parametrize(("name", "scope"), [("search", "start"), ("turned", "all")])
def test_a_search_resumes(name, scope, optimum, tmp_path):
    path = shutil.copy(DATA / f"checkpoint-v2-{name}.npz", tmp_path)
    assert jaxprune.solve(EARLY, scope=scope, checkpoint=path, time_limit=0).solved_by == "search"
    resumed = jaxprune.solve(EARLY, scope=scope, checkpoint=path, tolerance=1e-3)
    assert (resumed.status, resumed.value()) == ("converged", pytest.approx(optimum, abs=1.1e-3))
    assert resumed.resumed_from >= 1


def test_a_backup_on_faces_resumes_half_way(tmp_path):
    """The fourth backup was interrupted with one face done, and some pruning steps of the other."""
    path = shutil.copy(DATA / "checkpoint-v3-faces.npz", tmp_path)
    resumed = jaxprune.solve(EARLY, horizon=5, scope="start", checkpoint=path)
    assert resumed.resumed_from == 3 and resumed.value() == pytest.approx(jaxprune.solve(EARLY, horizon=5).value())


def test_faces_resume(tmp_path):
    path, steps = shutil.copy(DATA / "checkpoint-v2-faces.npz", tmp_path), [EARLY, EARLY, LATE]
    resumed = jaxprune.solve(steps, scope="start", terminal_values=TERMINAL, checkpoint=path)
    assert resumed.resumed_from == 2
    assert resumed.value() == pytest.approx(jaxprune.solve(steps, terminal_values=TERMINAL).value())


def test_a_searched_horizon_opens_and_resumes(tmp_path):
    steps, options = [EARLY, EARLY, LATE], {"terminal_values": TERMINAL}
    value, solution = jaxprune.solve(steps, **options).value(), jaxprune.load_solution(DATA / "solution-v2-horizon.npz")
    assert solution.value() == pytest.approx(value) and jaxprune.verify(EARLY, solution).confirmed
    path = shutil.copy(DATA / "checkpoint-v3-horizon.npz", tmp_path)
    resumed = jaxprune.solve(steps, algorithm="search", checkpoint=path, **options)
    assert resumed.resumed_from and resumed.value() == pytest.approx(value)


def test_a_total_opens_and_resumes(tmp_path):
    model, solution = DRAWERS, jaxprune.load_solution(DATA / "solution-v3-total.npz")
    assert solution.status == "converged" and jaxprune.verify(model, solution).confirmed
    resumed = jaxprune.solve(model, checkpoint=shutil.copy(DATA / "checkpoint-v3-total.npz", tmp_path))
    assert resumed.resumed_from and [resumed.value(), solution.value()] == pytest.approx([1.75, 1.75])
