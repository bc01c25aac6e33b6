"""`POMDP.reaching`, against a belief tree on the original model."""

import numpy as np
import pandas as pd
import pytest

from jaxprune import POMDP, InputError, solve

NAMES = ["dock", "bay", "reef", "port"]


def sea(seed, start=None, **options):
    random = np.random.default_rng(seed)
    moves, sights = random.dirichlet(np.ones(4), (2, 4)), random.dirichlet(np.ones(3), (2, 4))
    return POMDP(moves, sights, random.normal(size=(2, 4)), 0.9, start, state_names=NAMES, **options)


def best_chance(model, mass, steps):
    """Of reaching the port before the reef, from `mass` on the states."""
    reached, mass = mass[3], mass * [1, 1, 0, 0]
    if not steps:
        return reached
    joint = np.einsum("s,ast,atz->azt", mass, np.asarray(model.transitions), model.observations)
    return reached + max(sum(best_chance(model, after, steps - 1) for after in action) for action in joint)


@pytest.mark.parametrize("start", [[0.7, 0.3, 0, 0], [0.1, 0.2, 0.3, 0.4], "port", "reef"])
@pytest.mark.parametrize("seed", range(3))
def test_the_value_is_the_chance_of_reaching_the_goal(seed, start):
    model = sea(seed, start, cost=seed == 1)
    goal = model.reaching("port", avoid="reef")
    assert (goal.discount, goal.cost, goal.observation_names) == (1, False, model.observation_names)
    assert goal.state_names == (*NAMES, "port-at-start")[: 4 + bool(model.start[3])]
    assert solve(goal, horizon=3).value(goal.start) == pytest.approx(best_chance(model, model.start, 3), abs=1e-12)


@pytest.mark.parametrize(
    "goal",
    [
        ["bay", "port"],
        [1, "port"],
        {3, 1},
        np.array([3, 1]),
        [False, True, False, True],
        np.array([0, 1, 0, 1]),
        pd.Series([True, False, True, False], NAMES[::-1]),
    ],
)
def test_every_way_to_name_states(goal):
    model = sea(0, "dock")
    expected = np.asarray(model.transitions)[:, :, [1, 3]].sum(axis=2) * [1, 0, 1, 0]
    np.testing.assert_allclose(model.reaching(goal).rewards, expected)


@pytest.mark.parametrize(
    ("goal", "avoid", "message"),
    [
        ("prot", None, "goal .*unknown state 'prot'; did you mean 'port'"),
        (3, 4, "avoid .*no state 4"),
        ([], None, "at least one state"),
        ([True, False], None, "must have 4 entries"),
        (["port", "bay"], "bay", "'bay' is in both"),
        (None, None, "name or an index"),
    ],
)
def test_bad_goals(goal, avoid, message):
    with pytest.raises(InputError, match=message):
        sea(0).reaching(goal, avoid)


def test_an_end_allows_every_action_and_keeps_what_is_visible():
    moves = [[[0, 0.25, 0.75], [0, 1, 0], [0, 0, 1]], [[1, 0, 0], [0, 0, 0], [0, 0, 0]]]
    sights = [np.eye(3), np.diag([1, 0, 0])]
    allowed = [[1, 1, 1], [1, 0, 0]]
    model = POMDP(moves, sights, np.zeros((2, 3)), 0.5, [0.5, 0.5, 0], allowed=allowed, visible=["a", "b", "c"])
    goal = model.reaching(1, 2)
    assert goal.allowed.all() and goal.visible_names == ("a", "b", "c") and goal.visible.tolist() == [0, 1, 2, 1]
    assert solve(goal, horizon=2).value(goal.start) == pytest.approx(0.5 + 0.5 * 0.25)
