"""The plot of the policy graph."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from jaxprune.arrays import Floats, as_count
from jaxprune.errors import InputError
from jaxprune.model.pomdp import POMDP
from jaxprune.report.graph import Key, Link, Node, busiest_nodes
from jaxprune.report.layout import BOX, place, route
from jaxprune.report.style import (
    INK,
    MUTED,
    PLAIN,
    Result,
    action_colour,
    axes_or_new,
    horizon_of,
    named,
    printable,
    say,
    tint,
)
from jaxprune.report.summary import percent

if TYPE_CHECKING:
    from matplotlib.axes import Axes

NODES = 12
_MOST_NODES = 32
_ARROWS_PER_NODE = 1.7
_PARALLEL_ARROWS = 2
_LABEL_POINTS = 7.5


@dataclass(frozen=True)
class Arrow:
    link: Link
    label: str
    curve: Floats  # [P, 2]
    spot: Floats  # [2] the centre of the label


@dataclass(frozen=True)
class Drawing:
    """Where everything goes, in points."""

    nodes: tuple[Node, ...]
    centres: Floats  # [len(nodes), 2]
    arrows: tuple[Arrow, ...]
    hidden_links: tuple[int, ...]  # of each node
    corners: Floats  # [2, 2] the lower left and the upper right

    @property
    def inches(self) -> tuple[float, float]:
        width, height = (self.corners[1] - self.corners[0]) / 72
        return width, height


def plot_controller(solution: Result, ax: "Axes | None" = None, *, nodes: int = NODES) -> "Axes":
    """The policy graph from its start node: an action in each box, and observations on the arrows.

    A stochastic controller has percentages: in a box that of its likeliest action, and on an arrow that of taking it.
    Of a large graph it draws the `nodes` most visited nodes and their busiest links. A dashed box has further links.
    """
    if as_count(nodes, "nodes") > _MOST_NODES:
        raise InputError(f"nodes is {nodes}, but at most {_MOST_NODES} can be drawn legibly")
    graph = busiest_nodes(solution, nodes)
    if not graph.nodes:
        return say(axes_or_new(ax, (5, 1)), "No backup finished, so there is no decision to draw.")
    drawing = arrange(solution.model, graph.nodes)
    return draw(solution, drawing, axes_or_new(ax, drawing.inches))


def arrange(model: POMDP, nodes: tuple[Node, ...]) -> Drawing:
    """Choose the links to draw between `nodes`, and lay everything out."""
    row = {node.key: at for at, node in enumerate(nodes)}
    links = [(row[node.key], link) for node in nodes for link in node.links if link.target in row]
    links.sort(key=lambda pair: -pair[1].occupancy)
    # Every node keeps its busiest link from an earlier one, so that the drawing stays connected.
    entries = {link.target: (source, link) for source, link in reversed(links) if source < row[link.target]}
    links.sort(key=lambda pair: entries.get(pair[1].target) != pair)
    ends = [(source, link.target) for source, link in links]  # a stochastic node may have many links to one target
    links = [pair for at, pair in enumerate(links) if ends[:at].count(ends[at]) < _PARALLEL_ARROWS]
    links = links[: max(16, int(_ARROWS_PER_NODE * len(nodes)))]

    edges = np.array([(source, row[link.target]) for source, link in links], np.int64).reshape(-1, 2)
    labels = [_label(model, nodes[source], link) for source, link in links]
    sizes = np.array([_half_size(label) for label in labels]).reshape(-1, 2)
    centres = place(len(nodes), edges)
    routes = route(centres, edges, sizes)
    arrows = tuple(Arrow(link, label, *way) for (_, link), label, way in zip(links, labels, routes, strict=True))

    spots = np.array([arrow.spot for arrow in arrows]).reshape(-1, 2)
    extent = np.vstack([centres - BOX, centres + BOX, spots - sizes, spots + sizes, *(way[0] for way in routes)])
    drawn = np.bincount(edges[:, 0], minlength=len(nodes))
    hidden = tuple(len(node.links) - int(count) for node, count in zip(nodes, drawn, strict=True))
    return Drawing(nodes, centres, arrows, hidden, np.array([extent.min(0) - 12, extent.max(0) + 12]))


def draw(solution: Result, drawing: Drawing, ax: "Axes") -> "Axes":
    """Draw to the scale of `ax`."""
    from matplotlib.patches import FancyBboxPatch

    ax.set(xlim=drawing.corners[:, 0], ylim=drawing.corners[:, 1], aspect="equal")
    ax.set_axis_off()
    # Text is sized in points, so it has to follow the room that the axes really have.
    figure = ax.figure.figure
    if figure.get_layout_engine() is not None:
        figure.draw_without_rendering()
    scale = np.divide(ax.bbox.size, drawing.inches).min() / figure.dpi
    busiest = max((arrow.link.occupancy for arrow in drawing.arrows), default=1.0)
    for arrow in drawing.arrows:
        _draw_arrow(ax, arrow, 0.7 + 1.6 * np.sqrt(arrow.link.occupancy / busiest), scale)
    for node, (x, y), hidden in zip(drawing.nodes, drawing.centres, drawing.hidden_links, strict=True):
        (action, chance), is_start = node.actions[0], node.is_start
        colour = action_colour(action)
        box = FancyBboxPatch((x - BOX[0], y - BOX[1]), 2 * BOX[0], 2 * BOX[1], "round,pad=0,rounding_size=7", zorder=4)
        box.set(facecolor=tint(colour, 0.13), edgecolor=colour, linestyle="--" if hidden else "-")
        box.set_linewidth(scale * (2.6 if is_start else 1.2))
        ax.add_patch(box)
        name = named(solution.model.action_names[action], "action", 18 if len(node.actions) == 1 else 13)
        name += f" {percent(chance)}" * (len(node.actions) > 1)
        detail = " · ".join(["start"] * is_start + [node_name(solution, node.key)] + [f"+{hidden}"] * bool(hidden))
        centred = {"ha": "center", "va": "center", "zorder": 5, **PLAIN}
        ax.text(x, y + 5, name, color=INK, weight="bold", size=scale * min(10, 130 / max(1, len(name))), **centred)
        ax.text(x, y - 8, detail, color=MUTED, size=scale * min(7.5, 160 / len(detail)), **centred)
    return ax


def node_name(solution: Result, key: Key) -> str:
    """The node's number in the .pg file, and its stage."""
    return f"#{key[1]}" if horizon_of(solution) is None else f"#{key[1]}, {key[0] + 1} to go"


def _draw_arrow(ax: "Axes", arrow: Arrow, width: float, scale: float) -> None:
    tip = arrow.curve[-1]
    distances = np.linalg.norm(arrow.curve - tip, axis=1)
    shaft = arrow.curve[: np.flatnonzero(distances > 6)[-1] + 1]
    back = (shaft[-1] - tip) / distances[len(shaft) - 1]
    base, across = tip + 7 * back, (2.2 + width / 2) * back[::-1] * [-1, 1]
    ax.plot(*np.vstack([shaft, base]).T, color="#8792a2", linewidth=scale * width, solid_capstyle="butt", zorder=1)
    ax.fill(*np.array([tip, base + across, base - across]).T, color=MUTED, linewidth=0, zorder=3)
    backing = {"boxstyle": "round,pad=0.15", "facecolor": "white", "edgecolor": "none", "alpha": 0.92}
    style = {"ha": "center", "va": "center", "color": INK, "size": scale * _LABEL_POINTS, "zorder": 2, **PLAIN}
    ax.text(arrow.spot[0], arrow.spot[1], arrow.label, bbox=backing, **style)


def _label(model: POMDP, node: Node, link: Link) -> str:
    names = [printable(model.observation_names[observation], 14) for observation in link.observations]
    if sum(other.action == link.action for other in node.links) == 1 and len(names) > 1:
        names = ["any"]
    elif len(joined := ", ".join(names)) <= 14:
        names = [joined]
    elif len(names) > 2:
        names = [names[0], f"and {len(names) - 1} others"]
    if len(node.actions) > 1:
        names.insert(0, f"{named(model.action_names[link.action], 'action', 13)}:")
    if link.chance < 1:
        names[-1] += f" ({percent(link.chance)})"
    return "\n".join(names)


def _half_size(label: str) -> tuple[float, float]:
    lines = label.split("\n")
    return 0.29 * _LABEL_POINTS * max(map(len, lines)) + 1, 0.62 * _LABEL_POINTS * len(lines)
