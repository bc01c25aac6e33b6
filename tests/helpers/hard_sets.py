"""Vector sets that break careless pruning. Each function returns the rows and how many are needed, if that is known."""

import itertools

import numpy as np
from support import planted_set


def _arc(count, width=1.0):
    angles = np.pi / 4 + width * np.linspace(-0.7, 0.7, count)
    return np.stack([np.cos(angles), np.sin(angles)], axis=1)


def exact_ties():
    return np.array([row for row in itertools.product(range(4), repeat=4) if sum(row) == 6], float), 6


def duplicates():
    rows, needed = planted_set(30, 4)
    return np.concatenate([rows, rows[::-1], rows]), len(needed)


def signed_zeros():
    return np.array([[0.0, 1.0], [1.0, -0.0], [-0.0, 1.0], [1.0, 0.0]]), 2


def rounding_apart():
    rows, needed = planted_set(30, 5, seed=1)
    nudges = np.random.default_rng(0).integers(-2, 3, (4, *rows.shape)) * np.finfo(float).eps
    return (rows * (1 + nudges)).reshape(-1, 5), len(needed)


def one_face():
    return np.concatenate([np.random.default_rng(2).dirichlet(np.ones(5), 80), np.eye(5)]), 5


def midpoints_first():
    corners = np.abs(np.random.default_rng(3).normal(size=(7, 4)))
    corners /= np.linalg.norm(corners, axis=1, keepdims=True)
    return np.array([(a + b) / 2 for a, b in itertools.combinations(corners, 2)] + list(corners)), 7


def slivers():
    """Each wins by about 1e-9 of the largest entry."""
    return _arc(40, width=1.3e-3), 40


def slivers_under_the_floor():
    """Each wins by far less than the floor, but together they matter."""
    return np.concatenate([_arc(400, width=2e-4), [[1.0, 0.0], [0.0, 1.0]]]), None


def tiny():
    rows, needed = planted_set(45, 4, seed=4)
    return rows * 1e-12, len(needed)


def huge():
    rows, needed = planted_set(45, 4, seed=5)
    return rows * 1e18, len(needed)


def near_overflow():
    rows, needed = planted_set(45, 4, seed=5)
    return (rows - 0.5) * 1e305, len(needed)


def common_offset():
    rows, needed = planted_set(45, 4, seed=6)
    return rows + 1e8, len(needed)


def penalties():
    rows, _ = planted_set(45, 5, seed=7)
    rows[::2, 2] = -1e6
    return rows, None


def constant_and_repeated_columns():
    rows, needed = planted_set(45, 3, seed=8)
    return np.column_stack([rows, np.full(45, 7.0), rows[:, 1], 0.3 * rows[:, 0] - 2]), len(needed)


def one_row():
    return np.array([[1.0, -2.0, 3.0]]), 1


def one_column():
    return np.array([[1.0], [3.0], [-2.0], [3.0]]), 1


def equal_but_for_rounding():
    """The rounding floor is then far wider than the set."""
    return 0.06 + np.spacing(0.06) * np.array([[2.0, 0, 1], [0, 2, 1], [1, 1, 2], [2, 1, 0]]), 1


def all_zero():
    return np.zeros((4, 3)), 1


def seventy_states():
    """The last row wins only at beliefs with weight on every state."""
    return np.concatenate([np.eye(70), np.full((1, 70), 1 / 70 + 1e-5)]), 71


def seventy_states_short():
    return np.concatenate([np.eye(70), np.full((1, 70), 1 / 70 - 1e-5)]), 70


ALL = [
    value for name, value in list(globals().items()) if getattr(value, "__module__", "") == __name__ and name[0] != "_"
]
