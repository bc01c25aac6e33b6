"""Models that are generated rather than read: Tiger, RockSample and a noisy maze."""

import numpy as np

from jaxprune.arrays import Floats, Ints, as_count, as_nonnegative
from jaxprune.errors import InputError
from jaxprune.formats.sizes import STATES, check_model_size, check_size
from jaxprune.model.pomdp import POMDP
from jaxprune.model.sparse import SparseMatrix

__all__ = ["maze", "rock_sample", "tiger"]

_DISCOUNT = 0.95
_COMPASS = ("north", "east", "south", "west")
_HALF_EFFICIENCY_DISTANCE = 20.0  # of RockSample's sensor


def tiger() -> POMDP:
    """A tiger waits behind one of two doors. Listening costs 1 and is right 85% of the time.

    Opening a door pays -100 if the tiger is there and 10 if not, and then the tiger is placed again.
    """
    either = np.full((2, 2), 0.5)
    return POMDP(
        [np.eye(2), either, either],
        [[[0.85, 0.15], [0.15, 0.85]], either, either],
        [[-1, -1], [-100, 10], [10, -100]],
        _DISCOUNT,
        state_names=["tiger-left", "tiger-right"],
        action_names=["listen", "open-left", "open-right"],
        observation_names=["hear-left", "hear-right"],
    )


def rock_sample(n: int, k: int, *, seed: int = 0) -> POMDP:
    """A rover on an n x n grid with k rocks of unknown quality, which `seed` places: n * n * 2**k + 1 states.

    Sampling pays 10 for a good rock, which then turns bad, and -10 for a bad one. Leaving by the east edge pays 10 and
    ends the run; leaving by another edge, or sampling where no rock is, pays -100 and ends it. A check of a rock is
    less reliable from further away. The state `x2-y0-GB` has the rover at (2, 0), rock 0 good and rock 1 bad.
    """
    n, k = as_count(n, "n"), as_count(k, "k", least=0)
    if k > n * n:
        raise InputError(f"{k} rocks do not fit on a {n} x {n} grid")
    check_size(n * n * 2 ** min(k, 128) + 1, STATES, "states")
    done = n * n * 2**k  # the last state, where nothing more happens
    check_model_size(done + 1, 5 + k, 2)
    rocks = np.random.default_rng(as_count(seed, "seed", least=0)).choice(n * n, k, replace=False)
    state = np.arange(done)
    cell, qualities = np.divmod(state, 2**k)  # bit i of the qualities is set when rock i is good
    x, y = np.divmod(cell, n)

    following = np.full((5 + k, done + 1), done)
    rewards = np.zeros((5 + k, done + 1))
    for action, (dx, dy) in enumerate([(0, 1), (1, 0), (0, -1), (-1, 0)]):
        inside = (x + dx >= 0) & (x + dx < n) & (y + dy >= 0) & (y + dy < n)
        following[action, :done] = np.where(inside, state + (dx * n + dy) * 2**k, done)
        rewards[action, :done] = np.where(inside, 0, 10 if dx > 0 else -100)

    sample = 4 + k
    rewards[sample, :done] = -100
    reads_good = np.ones((5 + k, done + 1))  # only a check tells anything
    for rock, place in enumerate(rocks):
        good, here = qualities >> rock & 1, np.flatnonzero(cell == place)
        efficiency = 2 ** (-np.hypot(x - place // n, y - place % n) / _HALF_EFFICIENCY_DISTANCE)
        following[4 + rock, :done] = state
        reads_good[4 + rock, :done] = 0.5 + efficiency * (good - 0.5)
        following[sample, here] = here - (good[here] << rock)
        rewards[sample, here] = np.where(good[here], 10, -10)

    start = np.append(cell == n // 2, False) / 2**k  # the middle of the west edge
    letters = ["".join("BG"[bits >> rock & 1] for rock in range(k)) for bits in range(2**k)]
    names = [f"x{x}-y{y}-{rocks}".rstrip("-") for x in range(n) for y in range(n) for rocks in letters]
    return POMDP(
        [SparseMatrix((done + 1,) * 2, np.arange(done + 1), columns, np.ones(done + 1)) for columns in following],
        np.stack([reads_good, 1 - reads_good], axis=2),
        rewards,
        _DISCOUNT,
        start,
        state_names=[*names, "done"],
        action_names=[*_COMPASS, *(f"check-{rock}" for rock in range(k)), "sample"],
        observation_names=["good", "bad"],
    )


def maze(rows: int, columns: int, *, noise: float = 0.1, seed: int = 0) -> POMDP:
    """A robot that is lost in a maze of rows x columns cells, whose walls and goal `seed` places.

    A move slips to one side or the other with probability `noise`. The robot senses how many walls its cell has, and
    gets a wrong count with probability `noise`; it always recognises the goal. Reaching the goal pays 1, and the next
    action drops the robot in another cell at random. The state `r0-c2` is row 0, from the north, and column 2.
    """
    rows, columns, noise = as_count(rows, "rows"), as_count(columns, "columns"), as_nonnegative(noise, "noise")
    count = rows * columns
    if count < 2:
        raise InputError("a maze needs at least two cells")
    if noise > 1:
        raise InputError(f"noise is a probability, so it must be at most 1, but is {noise}")
    check_model_size(count, 4, 5)
    rng = np.random.default_rng(as_count(seed, "seed", least=0))
    neighbours, goal = _carve(rows, columns, rng), int(rng.integers(count))
    others = np.delete(np.arange(count), goal)
    start = (np.arange(count) != goal) / (count - 1)

    transitions, rewards = [], []
    for action in range(4):
        ends = neighbours[[action, (action + 1) % 4, (action - 1) % 4]][:, others]
        chances = np.repeat([1 - noise, noise / 2, noise / 2], count - 1)
        before = np.append(np.tile(others, 3), np.full(count - 1, goal))
        moves = SparseMatrix.from_cells(
            (count, count), before, np.append(ends, others), np.append(chances, start[others])
        )
        transitions.append(moves)
        rewards.append(moves.row_sums((moves.columns == goal).astype(np.float64)))

    sensor: Floats = np.zeros((count, 5))
    sensor[others, :4] = noise / 3
    sensor[others, (neighbours[:, others] == others).sum(axis=0)] = 1 - noise
    sensor[goal, 4] = 1
    return POMDP(
        transitions,
        sensor,
        rewards,
        _DISCOUNT,
        start,
        state_names=[f"r{row}-c{column}" for row in range(rows) for column in range(columns)],
        action_names=_COMPASS,
        observation_names=["no-wall", "one-wall", "two-walls", "three-walls", "goal"],
    )


def _carve(rows: int, columns: int, rng: np.random.Generator) -> Ints:
    """The cell [4, S] that each move leads to, in a random maze with one path between any two cells."""
    neighbours = np.tile(np.arange(rows * columns), (4, 1))  # a wall leaves the robot where it is
    path, visited = [0], {0}
    while path:
        cell = path[-1]
        row, column = divmod(cell, columns)
        steps = [(row > 0, -columns), (column < columns - 1, 1), (row < rows - 1, columns), (column > 0, -1)]
        ways = [(way, cell + step) for way, (inside, step) in enumerate(steps) if inside and cell + step not in visited]
        if not ways:
            path.pop()
            continue
        way, reached = ways[rng.integers(len(ways))]
        neighbours[way, cell], neighbours[(way + 2) % 4, reached] = reached, cell
        visited.add(reached)
        path.append(reached)
    return neighbours
