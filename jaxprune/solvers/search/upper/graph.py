"""The upper bound: values at the corners and at a set of beliefs, joined in a sparse MDP (Poupart, Kim & Kim, 2011).

The optimum is convex and scales with a belief's mass. So if a sum of known beliefs fits under a successor, the
successor is worth at most their values plus the corners' for the rest. An edge holds such a sum. A successor with
no edge is valued by the corners alone. No value is below its own next sweep, which proves them all.
Axis letters: N known beliefs, E edges, A actions, W the width of a face.
"""

from functools import partial
from typing import Any

import numpy as np

from jaxprune.arrays import Floats, Ints
from jaxprune.bellman.beliefs.layout import worth
from jaxprune.bellman.beliefs.space import TERMS, BeliefSpace, Successors
from jaxprune.bellman.beliefs.tables import Columns, DeviceCopy, FaceIndex, first_capacity
from jaxprune.kernels.ops import NUMPY
from jaxprune.kernels.search.bounds import Edges, edge_drops, largest_multiples, ranking_powers, sweep
from jaxprune.runtime import costs
from jaxprune.signals import uninterrupted
from jaxprune.solvers.search.settle import ABOVE, settle
from jaxprune.solvers.search.upper.informed import Informed

_EDGE_BLOCK = 4096
_SLOW = 0.998  # a contraction
_CORNER_CELLS, _SMALL_CELLS = 1 << 12, 1 << 15  # of the corners, and of all known beliefs, that can be swept together
_CORNER_SWEEPS = 200
_NEGLIGIBLE = 1e-200  # a device may take less than this for zero


class Upper:
    def __init__(self, space: BeliefSpace, informed: Informed, action_values: Floats, contraction: float) -> None:
        """`action_values` [A, S] are a proven bound."""
        self.space, self.layout, self.informed, self._contraction = space, space.layout, informed, contraction
        self.action_values, self.caps = action_values, self.layout.on_faces(action_values)
        self.ceiling = action_values.max(0)  # [S] the values at the corners
        values, counts = np.zeros(len(action_values)), np.zeros(len(action_values), int)
        blank = {"beliefs": np.zeros(self.layout.width), "faces": 0, "corners": 0, "values": 0.0, "lows": 0.0}
        blank |= {"tops": 0.0, "bases": values, "caps": values, "actions": values}
        blank |= {"firsts": counts, "counts": counts}
        self.nodes = Columns(space.reserve, first_capacity(blank), **blank)
        self.edges = Columns(
            space.reserve, 1 << 16, owners=np.int32(0), terms=np.zeros(1 + TERMS, np.int32),
            weights=np.zeros(1 + TERMS),
            segments=np.int32(0), emissions=np.int32(0), chances=0.0, ages=np.int32(0), followed=False,
        )  # fmt: skip
        self.roots = np.zeros(0, np.int64)
        # Corners otherwise fall once a round, which is too slow where thousands of steps count.
        self.sweeps_corners = contraction > _SLOW and self.layout.real.size * self.layout.width <= _CORNER_CELLS
        self._copy = DeviceCopy(self.nodes, "beliefs", partial(ranking_powers, NUMPY))
        self._known: dict[complex, int] = {}
        self._on_corners = self._corner_table(self.ceiling)

    def at_start(self) -> float:
        layout = self.layout
        if not len(self.roots):
            return float(layout.root_weights @ worth(layout.root_beliefs, layout.root_faces, self.caps).max(1))
        return float(layout.root_weights @ self.nodes.values[self.roots])

    def find(self, beliefs: Floats, faces: Ints) -> tuple[Ints, Ints]:
        """The number [n] that each belief has, or will have once those at the places returned too are added."""
        fresh: list[int] = []
        numbers, new = [], {}
        for place, mark in enumerate(_marks(beliefs, faces)):
            if mark not in self._known and mark not in new:
                new[mark] = self.nodes.count + len(fresh)
                fresh.append(place)
            numbers.append(new[mark] if mark in new else self._known[mark])
        return np.array(numbers, np.int64), np.array(fresh, np.int64)

    def add(self, beliefs: Floats, faces: Ints, lows: Floats, depth: int) -> None:
        """Make `beliefs` [n, W] known, with edges of `depth` terms for each action that may beat their `lows` [n]."""
        count, first = self.layout.num_actions, self.nodes.count
        beliefs = np.where(beliefs > _NEGLIGIBLE, beliefs, 0.0)
        self.nodes.make_room(len(beliefs))
        columns = self.rows_for(beliefs, faces)
        rows, actions = np.nonzero(np.minimum(columns["bases"], columns["caps"]) > lows[:, None])
        parts = []
        for successors in self.space.successors(beliefs, rows, faces[rows] * count + actions):
            owners = rows[successors.owners] * count + actions[successors.owners]
            parts.append(
                (
                    owners,
                    successors.segments,
                    successors.emissions,
                    successors.chances,
                    *self._combine(successors, depth),
                )
            )
        edges: dict[str, Any] = {}
        sums: Any = np.zeros(len(beliefs) * count)
        counts: Any = np.zeros(len(sums), np.int64)
        if parts:
            names = "owners", "segments", "emissions", "chances", "terms", "weights"
            edges = dict(zip(names, map(np.concatenate, zip(*parts, strict=True)), strict=True))
            drops = edge_drops(NUMPY, self.drops(), edges["terms"], edges["weights"])
            sums, counts = (np.bincount(edges["owners"], weights, len(sums)) for weights in (drops, None))
            edges["owners"] += first * count
        self.edges.make_room(int(counts.sum()))
        values = np.minimum(columns["bases"] - sums.reshape(-1, count), columns["caps"])
        columns |= {"actions": values, "values": np.maximum(values.max(1), self.informed.least), "lows": lows}
        firsts = self.edges.count + np.cumsum(counts) - counts
        with uninterrupted():
            self.edges.append(int(counts.sum()), **edges, ages=first)
            self.nodes.append(
                len(beliefs), **columns, firsts=firsts.reshape(-1, count), counts=counts.reshape(-1, count)
            )
            self.remember(first)

    def remember(self, first: int) -> None:
        """Let `find` know the beliefs from that one on."""
        marks = _marks(self.nodes.beliefs[first:], self.nodes.faces[first:])
        self._known.update(zip(marks, range(first, self.nodes.count), strict=True))

    def rows_for(self, beliefs: Floats, faces: Ints) -> dict[str, Any]:
        """The columns of `nodes` that follow from the beliefs alone."""
        on_corners = worth(beliefs, faces, self._on_corners)
        corners = np.where(beliefs.max(1) == 1, self.layout.states[faces, beliefs.argmax(1)], -1)
        corners[np.count_nonzero(beliefs, axis=1) > 1] = -1
        columns = {"beliefs": beliefs, "faces": faces, "corners": corners, "caps": worth(beliefs, faces, self.caps)}
        return columns | {"tops": on_corners[:, 0], "bases": on_corners[:, 1:]}

    def successors_of(self, numbers: Ints) -> Any:
        """The successors that the edges `numbers`, in rising order, stand for."""
        edges, rows = self.edges, self.edges.owners[numbers].astype(np.int64) // self.layout.num_actions
        emissions = edges.emissions[numbers]
        return self.space.named(
            self.nodes.beliefs, rows, edges.segments[numbers], emissions, self.layout.emission_faces[emissions]
        )

    def link(self, numbers: Ints, children: Ints, beliefs: Floats) -> None:
        """Note that those edges lead to `beliefs` [n, W], which are known as `children`."""
        weights = largest_multiples(NUMPY, self.nodes.beliefs[children], beliefs) * self.edges.chances[numbers]
        with uninterrupted():
            self.edges.terms[numbers, 0], self.edges.weights[numbers, 0] = children, weights
            self.edges.followed[numbers] = True

    def refresh(self, numbers: Ints, depth: int) -> None:
        """Look for better combinations for those edges, in rising order."""
        edges, drops = self.edges, self.drops()
        for successors in self.successors_of(numbers):
            own, (terms, weights) = numbers[successors.owners], self._combine(successors, depth)
            gains = (drops[terms] * weights)[:, 1:].sum(1) - (drops[edges.terms[own]] * edges.weights[own])[:, 1:].sum(
                1
            )
            better = gains > 0
            with uninterrupted():
                edges.terms[own[better], 1:], edges.weights[own[better], 1:] = terms[better, 1:], weights[better, 1:]
                edges.ages[own] = self.nodes.count

    def drops(self) -> Floats:
        """How far each value lies below the corners', for the whole capacity."""
        return self.nodes.whole["tops"] - self.nodes.whole["values"]  # type: ignore[no-any-return]

    def iterate(self, enough: float, seconds: float) -> None:
        """Value iteration, until it is within `enough` of its end or has taken about `seconds`."""
        nodes, cost = self.nodes, self._sweep_seconds()
        self.space.expect()
        graph, last = self.graph(), {}

        def sweeps(values: Floats, count: int, graph: tuple[Any, ...] = graph) -> tuple[Floats, Floats]:
            before, after, last["actions"] = self.sweeps(graph, values, count)
            return before, after

        def sweeps_with_corners(values: Floats, count: int) -> tuple[Floats, Floats]:
            for _ in range(count):
                table = self._corner_table(self._ceiling_with(values, self.action_values.max(0)))
                on_corners = worth(nodes.beliefs, nodes.faces, table)
                before, values = sweeps(values, 1, (*graph[:2], *self._on_device(on_corners), *graph[4:]))
            return before, values

        is_slow = self.sweeps_corners and nodes.beliefs.size <= _SMALL_CELLS
        step, most = (sweeps_with_corners, _CORNER_SWEEPS) if is_slow else (sweeps, max(4.0, seconds / cost))
        values = settle(step, nodes.values, ABOVE, self._contraction, enough, most, 0.2 / cost)
        with uninterrupted():
            nodes.values[:], nodes.actions[:] = np.minimum(nodes.values, values), last["actions"]
        self.lower_corners()

    def lower_corners(self) -> None:
        """Give the corners the values of the known beliefs that are corners."""
        nodes, ceiling = self.nodes, self._ceiling_with(self.nodes.values, self.ceiling)
        if (ceiling < self.ceiling).any():
            table = self._corner_table(ceiling)
            on_corners = worth(nodes.beliefs, nodes.faces, table)
            with uninterrupted():
                self.ceiling, self._on_corners = ceiling, table
                nodes.tops[:], nodes.bases[:] = on_corners[:, 0], on_corners[:, 1:]

    def graph(self) -> tuple[Any, ...]:
        """What `sweeps` reads, where the kernels run."""
        space, nodes, edges = self.space, self.nodes, self.edges
        links = Edges(*(space.padded(getattr(edges, name), edges.capacity) for name in Edges._fields))
        tables = [space.padded(table, nodes.capacity) for table in (nodes.tops, nodes.bases, nodes.caps)]
        return space.backend.put((links, edges.count, *tables, self.informed.least))  # type: ignore[no-any-return]

    def sweeps(self, graph: tuple[Any, ...], values: Floats, count: int) -> list[Floats]:
        """`values` [N] before and after the last of `count` sweeps, and the action values [N, A] of that one."""
        space = self.space
        space.spend(count * self._sweep_seconds())
        values = space.padded(values, self.nodes.capacity)
        block = self.edges.capacity if space.is_wide else _EDGE_BLOCK * (1 if space.backend.compiled else 4)
        found = space.backend.get(space.backend.run(sweep, values, *graph, count, block=block))
        return [part[: self.nodes.count] for part in found]

    def _ceiling_with(self, values: Floats, ceiling: Floats) -> Floats:
        ceiling, known = ceiling.copy(), np.flatnonzero(self.nodes.corners >= 0)
        np.minimum.at(ceiling, self.nodes.corners[known], values[known])
        return ceiling

    def _on_device(self, on_corners: Floats) -> list[Any]:
        return [self.space.padded(part, self.nodes.capacity) for part in (on_corners[:, 0], on_corners[:, 1:])]

    def _sweep_seconds(self) -> float:
        return costs.EDGE * (self.edges.count + self.nodes.count * self.layout.num_actions / 4 + 2000)

    def _combine(self, successors: Successors, depth: int) -> tuple[Any, ...]:
        """Terms and weights [E, 1 + TERMS], with none yet for the successor itself."""
        drops = self.drops()
        useful = np.flatnonzero((drops[: self.nodes.count] > 0) & (self.nodes.corners < 0))
        guesses = (drops / (np.median(drops[useful]) if len(useful) else 1.0)).clip(0, 1e12)
        index = FaceIndex.of(self.nodes, useful, self.layout.num_faces)
        found = self.space.combine(successors, index, self._copy, guesses, depth)
        return tuple(np.column_stack([np.zeros(len(part), part.dtype), part]) for part in found)

    def _corner_table(self, ceiling: Floats) -> Floats:
        """[F, 1 + A, W]: the corners' values, and those of each action when the corners' follow it."""
        return self.layout.on_faces(np.vstack([ceiling, self.informed.look_ahead(ceiling)]))


def _marks(beliefs: Floats, faces: Ints) -> list[complex]:
    """Equal for beliefs that agree to about nine digits in every state, however faint."""
    logs = np.log(np.maximum(beliefs, _NEGLIGIBLE)) @ np.log(np.arange(2.0, 2 + beliefs.shape[1]) + np.pi)
    return (np.round(logs, 7) + 1j * faces).tolist()  # type: ignore[no-any-return]
