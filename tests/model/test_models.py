import numpy as np
import pytest
from scipy.sparse.csgraph import connected_components
from support import tree_value

from jaxprune import InputError, models


def step(model, state, action):
    """The certain next state and the reward."""
    s, a = model.state_index(state), model.action_index(action)
    return model.state_names[model.transitions[a].columns[s]], model.rewards[a, s]


def test_tiger_by_hand():
    model = models.tiger()
    np.testing.assert_allclose(model.update(model.start, "listen", "hear-left"), [0.85, 0.15])
    # Listen twice; open if both agree, and otherwise listen again.
    third = 10 * 0.85**2 - 100 * 0.15**2 - 2 * 0.85 * 0.15
    assert tree_value(model, model.start[None], 3)[0] == pytest.approx(-1 - 0.95 + 0.95**2 * third)


@pytest.mark.parametrize(("n", "k", "states"), [(4, 4, 257), (7, 8, 12_545), (1, 0, 2)])
def test_rock_sample_is_deterministic_and_sparse(n, k, states):
    model = models.rock_sample(n, k)
    assert (model.num_states, model.num_actions, model.num_observations) == (states, k + 5, 2)
    assert all(len(moves.values) == states for moves in model.transitions)


def test_rock_sample_rules():
    model = models.rock_sample(3, 2, seed=1)
    assert [model.state_names[s] for s in np.flatnonzero(model.start)] == [
        f"x0-y1-{q}" for q in ("BB", "GB", "BG", "GG")
    ]
    assert step(model, "x0-y1-GB", "north") == ("x0-y2-GB", 0)
    assert step(model, "x0-y1-GB", "east") == ("x1-y1-GB", 0)
    assert step(model, "x0-y1-GB", "west") == ("done", -100)
    assert step(model, "x2-y0-GB", "east") == ("done", 10)
    assert step(model, "done", "sample") == ("done", 0)
    samples = {(x, y): step(model, f"x{x}-y{y}-BG", "sample") for x in range(3) for y in range(3)}
    assert sorted(reward for _, reward in samples.values()) == [-100] * 7 + [-10, 10]
    x, y = max(samples, key=lambda place: samples[place][1])
    assert samples[x, y][0] == f"x{x}-y{y}-BB"
    check = model.observations[model.action_index("check-1")]
    right = (1 + 2 ** (-np.hypot(x - 0, y - 2) / 20)) / 2
    assert check[model.state_index(f"x{x}-y{y}-BG")].tolist() == [1, 0]
    assert check[model.state_index("x0-y2-GB")] == pytest.approx([1 - right, right])


def test_maze_is_connected_seeded_and_noisy():
    model, exact = models.maze(4, 7, noise=0.2, seed=3), models.maze(4, 7, noise=0, seed=3)
    assert connected_components(sum(moves.tocsr() for moves in exact.transitions), connection="strong")[0] == 1
    [goal] = np.flatnonzero(model.start == 0)
    moves = np.array([matrix.toarray() for matrix in exact.transitions])
    slips = 0.8 * moves + 0.1 * np.roll(moves, 1, axis=0) + 0.1 * np.roll(moves, -1, axis=0)
    np.testing.assert_allclose([matrix.toarray() for matrix in model.transitions], slips)
    np.testing.assert_allclose(model.rewards, slips[:, :, goal])
    walls = moves.diagonal(axis1=1, axis2=2).sum(axis=0)
    walls[goal] = 4
    assert np.array_equal(model.observations[0].argmax(axis=1), walls)
    assert np.array_equal(model.rewards, models.maze(4, 7, noise=0.2, seed=3).rewards)
    assert not np.array_equal(model.observations, models.maze(4, 7, noise=0.2, seed=4).observations)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: models.rock_sample(2, 5), "do not fit"),
        (lambda: models.rock_sample(1000, 900), "too large"),
        (lambda: models.rock_sample(2.5, 1), "whole number"),
        (lambda: models.maze(1, 1), "two cells"),
        (lambda: models.maze(10**6, 10**6), "too large"),
        (lambda: models.maze(2, 2, noise=1.5), "at most 1"),
    ],
)
def test_bad_sizes_are_refused(make, message):
    with pytest.raises(InputError, match=message):
        make()
