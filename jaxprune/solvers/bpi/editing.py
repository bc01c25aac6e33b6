"""New graphs from old ones. Axis letters are those of `Graph`."""

import numpy as np

from jaxprune.arrays import Ints
from jaxprune.bellman.graph import Graph
from jaxprune.model.sparse import SparseMatrix


def joined(*graphs: Graph) -> Graph:
    """The nodes of all, one graph after another. Targets keep their numbers."""
    width, firsts = max(graph.targets.shape[2] for graph in graphs), np.cumsum([0, *(graph.size for graph in graphs)])

    def widened(table: np.ndarray) -> np.ndarray:
        return table if table.shape[2] == width else np.pad(table, [(0, 0), (0, 0), (0, width - table.shape[2])])

    choices = SparseMatrix(
        (int(firsts[-1]), graphs[0].choices.shape[1]),
        np.concatenate([first + graph.choices.rows for first, graph in zip(firsts, graphs, strict=False)]),
        np.concatenate([graph.choices.columns for graph in graphs]),
        np.concatenate([graph.choices.values for graph in graphs]),
    )
    targets, chances = ([widened(getattr(graph, part)) for graph in graphs] for part in ("targets", "chances"))
    return Graph(choices, np.concatenate(targets), np.concatenate(chances))


def selected(graph: Graph, nodes: Ints) -> Graph:
    """Only `nodes` [n], in that order. Targets keep their numbers."""
    owners, kept = graph.choices.cells_in(nodes)
    shape, chances = (len(nodes), graph.choices.shape[1]), graph.chances[kept]
    choices = SparseMatrix(shape, owners, graph.choices.columns[kept], graph.choices.values[kept])
    width = 1 + int(np.flatnonzero(chances.any((0, 1))).max(initial=0))
    return Graph(choices, graph.targets[kept, :, :width], chances[:, :, :width])


def replaced(graph: Graph, nodes: Ints, others: Graph) -> Graph:
    """`graph` with the nodes of `others` in the places `nodes` [n]."""
    sources = np.arange(graph.size)
    sources[nodes] = graph.size + np.arange(len(nodes))
    return selected(joined(graph, others), sources)


def restricted(graph: Graph, kept: Ints, targets: Ints) -> Graph:
    """Only the ascending nodes `kept`, renumbered, with `targets` [C, Z, L] among them in place of the graph's own."""
    numbers = np.zeros(graph.size, np.int64)
    numbers[kept] = np.arange(len(kept))
    return selected(Graph(graph.choices, numbers[targets], graph.chances), kept)
