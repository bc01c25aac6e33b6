"""Drawing a small directed graph without Graphviz: boxes on a grid, and curved arrows that avoid them.

Lengths are in points, at the size that the drawing is meant for.
"""

import itertools
import math

import numpy as np

from jaxprune.arrays import Floats, Ints, Mask

CELL = np.array([172.0, 104.0])
BOX = np.array([46.0, 17.0])  # half the width and half the height

_COLUMNS = 4
_RESTARTS = 16
_TRIALS = 12_000  # arrangements tried, after which no new search begins
_BENDS = (0, 16, -16, 32, -32, 52, -52, 76, -76, 104, -104)
_ALONG = np.linspace(0, 1, 81)[:, None]


def place(count: int, edges: Ints) -> Floats:
    """Centres [count, 2] for nodes joined by edges [E, 2], with node 0 on the left."""
    columns = min(_COLUMNS, count)
    rows = 1 if count <= 2 else max(3, math.ceil(count / columns + 0.5))
    grid = np.array(list(itertools.product(range(columns), range(0, -rows, -1))), float)
    pairs = np.unique(np.sort(edges[edges[:, 0] != edges[:, 1]], axis=1), axis=0)
    found: list[tuple[float, Floats]] = []
    rng, trials = np.random.default_rng(0), 0
    while len(found) < _RESTARTS and trials < _TRIALS:
        order = rng.permutation(len(grid))
        cost, improved = _clutter(grid[order[:count]], pairs), True
        while improved:
            improved = False
            for node, cell in itertools.combinations(range(len(grid)), 2):
                if node < count:
                    swapped = order.copy()
                    swapped[[node, cell]] = order[[cell, node]]
                    trials += 1
                    if (after := _clutter(grid[swapped[:count]], pairs)) < cost - 1e-9:
                        order, cost, improved = swapped, after, True
        found.append((cost, grid[order[:count]]))
    return CELL * min(found, key=lambda arrangement: arrangement[0])[1]


def _clutter(points: Floats, pairs: Ints) -> float:
    """A price on long edges, crossings, edges through nodes, tall drawings, and a start that is not on the left."""
    tails, spans = points[pairs[:, 0]], points[pairs[:, 1]] - points[pairs[:, 0]]
    lengths = (spans**2).sum(1)
    offsets = points - tails[:, None]  # [E, count, 2]
    sides = spans[:, :1] * offsets[..., 1] - spans[:, 1:] * offsets[..., 0]
    along = (offsets * spans[:, None]).sum(2)
    blocked = (sides**2 < 0.15 * lengths[:, None]) & (along > 0) & (along < lengths[:, None])
    splits = sides[:, pairs[:, 0]] * sides[:, pairs[:, 1]] < 0
    shape = 0.6 * np.ptp(points[:, 1]) + 1.5 * points[0, 0]
    return float(np.sqrt(lengths).sum() + 3 * blocked.sum() + 2 * (splits & splits.T).sum() + shape)


def route(centres: Floats, edges: Ints, label_sizes: Floats) -> list[tuple[Floats, Floats]]:
    """For each of edges [E, 2], a curve [P, 2] and the centre [2] of its label, of half-size label_sizes [E, 2]."""
    routes: list[tuple[Floats, Floats]] = []
    obstacles, sizes = centres, np.tile(BOX + 5, (len(centres), 1))
    ink, joined = np.empty((0, 2)), set(map(tuple, edges.tolist()))
    for (source, target), size in zip(edges, label_sizes, strict=True):
        options = []
        for curve, spots, price in _shapes(centres[source], centres[target], size, (target, source) in joined):
            curve = curve[~_inside(curve, centres[[source, target]], BOX + 2).any(1)]
            inner = curve[3:-3:2]
            touches = _inside(inner, ink, np.full(2, 4.0)).any(1).sum()
            price += 4 * _inside(inner, obstacles, sizes).sum() + 2 * touches
            overlap = np.maximum(0, sizes + size - np.abs(spots[:, None] - obstacles)).min(2).sum(1)
            prices = price + 4 * overlap + 0.5 * _inside(ink, spots, size + 2).sum(0) + 0.2 * np.arange(len(spots))
            options.append((prices.min(), curve, spots[prices.argmin()]))
        _, curve, spot = min(options, key=lambda option: option[0])
        routes.append((curve, spot))
        obstacles, sizes, ink = np.vstack([obstacles, spot]), np.vstack([sizes, size + 2]), np.vstack([ink, curve])
    return routes


def _shapes(tail: Floats, head: Floats, label: Floats, two_way: bool) -> list[tuple[Floats, Floats, float]]:
    """The ways to draw one edge: a curve [P, 2], places for its label [n, 2] with the best first, and a price."""
    if (tail == head).all():
        turn = np.hstack([np.sin(2 * np.pi * _ALONG), -np.cos(2 * np.pi * _ALONG)])
        loops = [(np.array([shift, 0.0]), np.array([1.0, up])) for shift in (0, 30, -30) for up in (1, -1)]
        return [
            (
                tail + shift + flip * (12 * turn + [0, BOX[1] + 8]),
                tail + shift + flip * [[0, BOX[1] + 23 + label[1]]],
                rank,
            )
            for rank, (shift, flip) in enumerate(loops)
        ]
    normal = (head - tail)[::-1] * [-1, 1] / np.linalg.norm(head - tail)
    shapes = []
    for bend in _BENDS:
        curve = tail + _ALONG * (head - tail) + 4 * bend * _ALONG * (1 - _ALONG) * normal
        price = abs(bend) / 16 + (6 if two_way and bend <= 0 else 0)
        shapes.append((curve, curve[[40, 35, 45, 30, 50, 25, 55, 20, 60]], price))
    return shapes


def _inside(points: Floats, centres: Floats, half_sizes: Floats) -> Mask:
    """Whether [P, B] each of points [P, 2] is in each of the boxes at centres [B, 2]."""
    return np.all(np.abs(points[:, None] - centres) < half_sizes, axis=2)
