"""The upper bound: values at the corners and at a set of beliefs, joined in a sparse MDP (Poupart, Kim & Kim, 2011).

The optimum is convex and scales with a belief's mass. So if a sum of known beliefs fits under a successor, the
successor is worth at most their values plus the corners' for the rest. An edge holds such a sum. A successor with
no edge is valued by the corners alone. No value is below its own next sweep, which proves them all.
Axis letters: N known beliefs, E edges, A actions, W the width of a face.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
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
from jaxprune.solvers.search.fixed_point import ABOVE, fixed_point

NODES = "beliefs", "faces", "values", "actions", "lows"  # the columns that are stored
EDGES = "owners", "terms", "weights", "segments", "emissions", "chances", "ages", "followed"
STORED_AS = {"emissions": "sights"}
_EDGE_BLOCK = 4096
_EPSILON = float(np.finfo(np.float64).eps)
NEGLIGIBLE = 1e-100  # a known belief has no weight below this, so that no product underflows


class Upper:
    def __init__(
        self, space: BeliefSpace, action_values: Floats, look_ahead: Callable[[Floats], Floats], least: float
    ) -> None:
        """`action_values` [A, S] are a proven bound. `look_ahead` makes such values from those of the corners [S]."""
        self.space, self.layout, self._look_ahead, self.least = space, space.layout, look_ahead, least
        self.action_values, self.caps = action_values, self.layout.on_faces(action_values)
        self.ceiling = action_values.max(0)  # [S] the values at the corners
        self.branches = self.layout.acts.copy()  # [F] where edges can lower a value
        self.terminal: Floats | None = None  # [F, K, W] on the faces of one step: the vectors at the end of a horizon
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
        self.by_support: dict[bytes, Floats] = {}  # closer action values [A, n] for beliefs on exactly those states
        self.visits = np.zeros(0)  # by the best policy, to the known beliefs and then the corners, if it is solved for
        self._copy = DeviceCopy(self.nodes, "beliefs", partial(ranking_powers, NUMPY))
        self._known: dict[complex, int] = {}
        self.on_corners = self.corner_table(self.ceiling)

    def at_start(self) -> float:
        if not len(self.roots):
            return self.informed_at_start()
        return float(self.layout.root_weights @ self.nodes.values[self.roots])

    def informed_at_start(self) -> float:
        layout = self.layout
        return float(layout.root_weights @ worth(layout.root_beliefs, layout.root_faces, self.caps).max(1))

    def arrays(self, **more: Any) -> dict[str, Any]:
        """Copies of all that proves the bound, with `more` columns of the edges."""
        faces, order = self.layout.faces, np.argsort(self.edges.owners, kind="stable")
        arrays = {"states": np.concatenate(faces), "sizes": np.array(list(map(len, faces))), "roots": self.roots}
        arrays |= {f"node_{name}": getattr(self.nodes, name).copy() for name in NODES}
        columns = {STORED_AS.get(name, name): getattr(self.edges, name) for name in EDGES} | more
        arrays |= {f"edge_{name}": column[order] for name, column in columns.items()}
        return arrays if self.layout.horizon else arrays | {"informed": self.action_values}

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

    def add(self, beliefs: Floats, faces: Ints, lows: Floats) -> None:
        """Make `beliefs` [n, W] known, with edges for each action that may beat their `lows` [n]."""
        self.nodes.make_room(len(beliefs))
        # Where a state's least weight forbids an action, it must not be lost.
        beliefs = np.where(beliefs > NEGLIGIBLE, beliefs, NEGLIGIBLE * (beliefs > 0) * bool(self.by_support))
        columns, first = self.rows_for(beliefs, faces), self.nodes.count
        rows, actions = np.nonzero((columns["actions"] > lows[:, None]) & self.branches[faces, None])
        found = self._edges_for(columns["beliefs"], faces, rows, actions)
        with uninterrupted():
            self.nodes.append(len(beliefs), **columns, lows=lows)
            self._attach(first + rows, actions, found, first)
            self.remember(first)

    def expand(self, rows: Ints, actions: Ints) -> None:
        """Give edges to `actions` [n] of the known beliefs `rows` [n], which have none."""
        found = self._edges_for(self.nodes.beliefs, self.nodes.faces, rows, actions)
        with uninterrupted():
            self._attach(rows, actions, found, self.nodes.count)

    def remember(self, first: int) -> None:
        """Let `find` know the beliefs from that one on."""
        marks = _marks(self.nodes.beliefs[first:], self.nodes.faces[first:])
        self._known.update(zip(marks, range(first, self.nodes.count), strict=True))

    def rows_for(self, beliefs: Floats, faces: Ints) -> dict[str, Any]:
        """The columns of `nodes` that follow from the beliefs alone."""
        on_corners, caps = worth(beliefs, faces, self.on_corners), worth(beliefs, faces, self.caps)
        corners = np.where(beliefs.max(1) == 1, self.layout.states[faces, beliefs.argmax(1)], -1)
        corners[np.count_nonzero(beliefs, axis=1) > 1] = -1
        if self.terminal is not None and len(ends := np.flatnonzero(~self.layout.acts[faces])):
            exact = worth(beliefs[ends], faces[ends] % self.layout.period, self.terminal).max(1, keepdims=True)
            caps[ends] = np.maximum(exact, self.least)
        for row in range(len(beliefs)) if self.by_support else ():
            places = np.flatnonzero(beliefs[row])
            if (closer := self.by_support.get(self.layout.states[faces[row], places].tobytes())) is not None:
                caps[row] = np.minimum(caps[row], closer @ beliefs[row, places])
        actions = np.minimum(on_corners[:, 1:], caps)
        columns = {"beliefs": beliefs, "faces": faces, "corners": corners, "caps": caps, "actions": actions}
        values = np.maximum(actions.max(1), self.least)
        return columns | {"tops": on_corners[:, 0], "bases": on_corners[:, 1:], "values": values}

    def forget_values(self) -> None:
        """Keep the beliefs and their edges, but trust none of the values."""
        self.ceiling = self.action_values.max(0)
        self.on_corners = self.corner_table(self.ceiling)
        for name, column in self.rows_for(self.nodes.beliefs, self.nodes.faces).items():
            getattr(self.nodes, name)[:] = column

    def set_values(self, values: Floats) -> None:
        """Give the known beliefs those `values` [N], and the corners among them too."""
        with uninterrupted():
            self.nodes.values[:], self.ceiling = values, self.action_values.max(0)
            self.lower_corners(always=True)

    def uncapped_values(self) -> Floats:
        """[N, A] of each action by its edges alone."""
        nodes, edges = self.nodes, self.edges
        self.space.spend(self._sweep_seconds())
        sums = np.bincount(edges.owners, edge_drops(NUMPY, self.drops(), edges.terms, edges.weights), nodes.bases.size)
        return nodes.bases - sums.reshape(nodes.bases.shape)  # type: ignore[no-any-return]

    def faces_after(self, numbers: Ints) -> Ints:
        """The face [n] that each of those edges leads to."""
        faces = self.nodes.faces[self.edges.owners[numbers] // self.layout.num_actions]
        return self.layout.after(faces, self.edges.emissions[numbers])

    def successors_of(self, numbers: Ints) -> Iterator[Successors]:
        """The successors that the edges `numbers` stand for."""
        edges, rows = self.edges, self.edges.owners[numbers].astype(np.int64) // self.layout.num_actions
        places = edges.segments[numbers], edges.emissions[numbers]
        return self.space.named(self.nodes.beliefs, rows, *places, self.faces_after(numbers))

    def unscaled_successors(self, numbers: Ints) -> Iterator[tuple[Ints, Floats]]:
        """A few of those edges at a time, each with its successor [n, W] times its chance, which is noted afresh."""
        for successors in self.successors_of(numbers):
            for first in range(0, len(successors.owners), step := max(1, (1 << 18) // self.layout.width)):
                part = successors.only(slice(first, first + step))
                self.edges.chances[numbers[part.owners]] = part.chances
                yield numbers[part.owners], self.space.beliefs(replace(part, chances=np.ones(len(part.chances))))

    def fit(self) -> None:
        """Shrink each combination until it fits under its successor."""
        nodes, edges = self.nodes, self.edges
        for own, room in self.unscaled_successors(np.flatnonzero(edges.weights.any(1))):
            for terms in (slice(0, 1), slice(1, None)):
                on_face = nodes.faces[edges.terms[own, terms]] == self.faces_after(own)[:, None]
                weights = edges.weights[own, terms] * on_face
                total = np.einsum("nm,nmw->nw", weights, nodes.beliefs[edges.terms[own, terms]])
                shares = np.minimum(largest_multiples(NUMPY, total, room * (1 + 16 * _EPSILON)), 1.0)
                edges.weights[own, terms] = weights * shares[:, None]

    def link(self, numbers: Ints, children: Ints, beliefs: Floats) -> None:
        """Note that those edges lead to `beliefs` [n, W], which are known as `children`."""
        weights = largest_multiples(NUMPY, self.nodes.beliefs[children], beliefs) * self.edges.chances[numbers]
        with uninterrupted():
            self.edges.terms[numbers, 0], self.edges.weights[numbers, 0] = children, weights
            self.edges.followed[numbers] = True

    def refresh(self, numbers: Ints, depth: int) -> None:
        """Look for better combinations for those edges."""
        edges, drops = self.edges, self.drops()
        for successors in self.successors_of(numbers):
            own, (terms, weights) = numbers[successors.owners], self._combine(successors, depth)
            old, new = (
                (drops[t] * w)[:, 1:].sum(1) for t, w in [(edges.terms[own], edges.weights[own]), (terms, weights)]
            )
            better = new > old
            with uninterrupted():
                edges.terms[own[better], 1:], edges.weights[own[better], 1:] = terms[better, 1:], weights[better, 1:]
                edges.ages[own] = self.nodes.count

    def drops(self) -> Floats:
        """How far each value lies below the corners', for the whole capacity."""
        return self.nodes.whole["tops"] - self.nodes.whole["values"]  # type: ignore[no-any-return]

    def iterate(self, contraction: float, enough: float, seconds: float) -> None:
        """Value iteration, until it is within `enough` of its end or has taken about `seconds`."""
        nodes, cost = self.nodes, self._sweep_seconds()
        self.space.expect()
        graph, last = self.graph(), {}

        def sweeps(values: Floats, count: int) -> tuple[Floats, Floats]:
            before, after, last["actions"] = self.sweeps(graph, values, count)
            return before, after

        values = fixed_point(sweeps, nodes.values, ABOVE, contraction, enough, max(4.0, seconds / cost), 0.2 / cost)
        with uninterrupted():
            nodes.values[:], nodes.actions[:] = np.minimum(nodes.values, values), last["actions"]
        self.lower_corners()

    def lower_corners(self, always: bool = False) -> None:
        """Give the corners the values of the known beliefs that are corners."""
        nodes, ceiling, known = self.nodes, self.ceiling.copy(), np.flatnonzero(self.nodes.corners >= 0)
        np.minimum.at(ceiling, nodes.corners[known], nodes.values[known])
        if always or (ceiling < self.ceiling).any():
            table = self.corner_table(ceiling)
            on_corners = worth(nodes.beliefs, nodes.faces, table)
            with uninterrupted():
                self.ceiling, self.on_corners = ceiling, table
                nodes.tops[:], nodes.bases[:] = on_corners[:, 0], on_corners[:, 1:]

    def graph(self) -> tuple[Any, ...]:
        """What `sweeps` reads, where the kernels run."""
        space, nodes, edges = self.space, self.nodes, self.edges
        links = Edges(*(space.padded(getattr(edges, name), edges.capacity) for name in Edges._fields))
        tables = [space.padded(table, nodes.capacity) for table in (nodes.tops, nodes.bases, nodes.caps)]
        return space.backend.put((links, edges.count, *tables, self.least))  # type: ignore[no-any-return]

    def sweeps(self, graph: tuple[Any, ...], values: Floats, count: int) -> list[Floats]:
        """`values` [N] before and after the last of `count` sweeps, and the action values [N, A] of that one."""
        space = self.space
        space.spend(count * self._sweep_seconds())
        values = space.padded(values, self.nodes.capacity)
        block = self.edges.capacity if space.is_wide else _EDGE_BLOCK * (1 if space.backend.compiled else 4)
        found = space.backend.get(space.backend.run(sweep, values, *graph, count, block=block))
        return [part[: self.nodes.count] for part in found]

    def _edges_for(self, beliefs: Floats, faces: Ints, rows: Ints, actions: Ints) -> dict[str, Any]:
        """The columns of the edges of `actions` [n] at those `rows` [n] of `beliefs`. Their owners number the n."""
        parts = [
            (found.owners, found.segments, found.emissions, found.chances, *self._combine(found, 1))
            for found in self.space.successors(beliefs, faces, rows, actions)
        ]
        self.edges.make_room(sum(len(part[0]) for part in parts))
        names = "owners", "segments", "emissions", "chances", "terms", "weights"
        return dict(zip(names, map(np.concatenate, zip(*parts, strict=True)), strict=False))

    def _attach(self, rows: Ints, actions: Ints, edges: dict[str, Any], age: int) -> None:
        if not edges:
            return
        nodes, drops = self.nodes, edge_drops(NUMPY, self.drops(), edges["terms"], edges["weights"])
        sums, counts = (np.bincount(edges["owners"], weights, len(rows)) for weights in (drops, None))
        nodes.firsts[rows, actions], nodes.counts[rows, actions] = self.edges.count + np.cumsum(counts) - counts, counts
        nodes.actions[rows, actions] = np.minimum(nodes.bases[rows, actions] - sums, nodes.caps[rows, actions])
        if age < nodes.count:  # a belief that was known before may hold a value that its actions only approach
            nodes.values[rows] = np.maximum(nodes.actions[rows].max(1), self.least)
        owners = (rows * self.layout.num_actions + actions)[edges["owners"]]
        self.edges.append(len(owners), **edges | {"owners": owners}, ages=age)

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

    def corner_table(self, ceiling: Floats) -> Floats:
        """[F, 1 + A, W]: the corners' values, and those of each action when the corners' follow it."""
        return self.layout.on_faces(np.vstack([ceiling, self._look_ahead(ceiling)]))


def _marks(beliefs: Floats, faces: Ints) -> list[complex]:
    """Equal for beliefs that agree to about nine digits in every state, however faint."""
    logs = np.log(np.maximum(beliefs, NEGLIGIBLE)) @ np.log(np.arange(2.0, 2 + beliefs.shape[1]) + np.pi)
    return (np.round(logs, 7) + 1j * faces).tolist()  # type: ignore[no-any-return]
