"""The lower bound: vectors on faces, each with an action and a link to the vector that follows each emission.

No vector exceeds the backup of its own action and links, and whatever is linked to is kept. So the links form a
controller that earns at least the vectors, and so does acting on the best vector. Only the active vectors, those that
are best at some witness belief, are searched. Axis letters: K vectors, W the width of a face.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxprune.arrays import Floats, Ints, Mask
from jaxprune.bellman.beliefs.backup import LINK_CELLS, VectorSet
from jaxprune.bellman.beliefs.layout import different, worth
from jaxprune.bellman.beliefs.space import BeliefSpace
from jaxprune.bellman.beliefs.tables import Full
from jaxprune.kernels.search.bounds import FAINT
from jaxprune.kernels.search.moves import DOOMED, FORBIDDEN
from jaxprune.model.faces import distinct
from jaxprune.signals import uninterrupted
from jaxprune.solvers.search.fixed_point import BELOW, fixed_point

_BURST_SECONDS = 0.2  # between two looks at the limits
_BLIND_SECONDS = 0.4


class Lower(VectorSet):
    """At the end of a horizon the vectors are the terminal ones, and their `actions` are their own numbers."""

    def __init__(self, space: BeliefSpace, unit: float, worst: float, contraction: float) -> None:
        """No plan that is allowed earns less than `worst`."""
        layout, self._worst, self._contraction = space.layout, worst, contraction
        witnesses, links = np.zeros(layout.width, np.float32), np.zeros(layout.num_links, np.int32)
        super().__init__(space, unit, np.float32, witnesses=witnesses, links=links, actions=0)
        # The vector that follows each emission from each step, unless a search finds one; -1 until it is needed.
        self._defaults = np.full((max(1, layout.horizon), len(layout.emission_faces)), -1, np.int32)
        self._after_pruning = 0
        self.evaluate: Callable[..., Floats] = self.by_sweeps  # the least that a closed controller earns
        self.roots = np.zeros(0, np.int64)  # the vector that starts from each root

    def add_blind(self, enough: float, sure: Floats | None = None) -> None:
        """Repeat each action for ever, giving way on a face that forbids it to the action that is safest there.

        Repeating one that is allowed everywhere earns at least its value in `sure` [A], and so will the start.
        """
        layout, count = self.layout, self.layout.num_actions
        forbidden = (layout.rewards < DOOMED).sum(2)
        taken = np.where(forbidden == 0, np.arange(count), forbidden.argmin(1)[:, None])
        choices, following = np.arange(layout.stay), layout.emission_faces[layout.link_emissions]
        links = following * count + taken[following, choices[:, None] % count]
        seconds = max(_BLIND_SECONDS, 96 * self.space.follow_seconds(len(choices)))
        self.add_controller(choices, links, np.zeros((len(choices), layout.width)), None, enough, seconds)
        if sure is not None:
            own = self.table.vectors[-len(choices) :]
            own[:] = np.maximum(own, sure[choices % count, None]) * layout.real[choices // count]
            self.roots = self.table.count - len(choices) + layout.choices(layout.root_faces, int(sure.argmax()))

    def add_controller(
        self, choices: Ints, links: Ints, guess: Floats, witnesses: Floats | None, enough: float, seconds: float
    ) -> None:
        """Evaluate nodes that link to each other, from a `guess` [K, W] at their values, for about `seconds`."""
        vectors = self.evaluate(choices, links.astype(np.int32), guess, enough, seconds)
        vectors = np.where(vectors < DOOMED, FORBIDDEN, np.maximum(vectors, self._worst))
        self.make_room(len(choices))
        self.add(*np.divmod(choices, self.layout.num_actions), links + self.table.count, vectors, witnesses)

    def steer_by(self, discount: float, again: bool = True) -> None:
        """Value plans by a `discount` that the model lacks, and evaluate `again` those that there are."""
        self.discount = self._contraction = discount
        if again and self.table.count:
            self._collect()
            table, layout = self.table, self.layout
            choices = layout.choices(table.faces, table.actions)
            vectors = self.evaluate(choices, table.links, table.vectors, 1e-5 * self.unit, 1.0)
            with uninterrupted():
                table.vectors[:] = np.maximum(vectors, table.vectors) if self._worst >= 0 else vectors
                table.edition += 1

    def back_up(self, beliefs: Floats, faces: Ints, worthwhile: Mask, least_rise: float) -> None:
        """Add the backups at `beliefs` [n, W] that gain so much there. Only `worthwhile` [n, A] actions are tried."""
        self.make_room(len(beliefs))
        choices, links, current = self.look_ahead(beliefs, faces, worthwhile)
        vectors = self.follow(choices, links)
        actions = choices % (count := self.layout.num_actions)
        rises = np.einsum("nw,nw->n", beliefs, vectors - self.table.vectors[current])
        better = np.flatnonzero(rises > least_rise)
        better = better[
            different(links[better], actions[better] + faces[better] * count)
        ]  # neighbouring beliefs often agree on a plan
        if len(better):
            self.add(faces[better], actions[better], links[better], vectors[better], beliefs[better])
        if self.index.starts[-1] > 1.5 * self._after_pruning + 64:
            self.prune()

    def close_loops(self, enough: float, seconds: float) -> None:
        """Link the active vectors to each other as their witnesses prefer, and add that controller's values.

        It reaches at once what backups only approach, which matters most at a discount near 1.
        """
        self.prune()
        nodes = np.flatnonzero(self.table.active)
        beliefs, faces = self.table.witnesses[nodes].astype(np.float64), self.table.faces[nodes]
        choices, links, _ = self.look_ahead(beliefs, faces, np.ones((len(nodes), self.layout.num_actions), bool))
        links = (np.cumsum(self.table.active) - 1)[links]
        self.add_controller(choices, links, self.table.vectors[nodes], beliefs, enough, seconds)
        self.prune()

    def prune(self) -> None:
        """Keep active only the vectors that are best at a witness or at the start."""
        table, nodes = self.table, np.flatnonzero(self.table.active)
        heirs = self.best_at(table.witnesses[nodes].astype(np.float64), table.faces[nodes])[0]
        self.at_start()
        active, redirect = np.zeros(table.count, bool), np.arange(table.count, dtype=np.int32)
        active[heirs] = active[self.roots] = active[~self.layout.acts[table.faces]] = True
        # With a horizon the links stay, so that each vector remains the exact value of the tree below it.
        retired = ~active[nodes] & (not self.layout.horizon)
        covered = (table.vectors[heirs[retired]] >= table.vectors[nodes[retired]]).all(1)
        redirect[nodes[retired][covered]] = heirs[retired][covered]
        heir_of = redirect.copy()
        heir_of[nodes[~active[nodes]]] = heirs[~active[nodes]]
        # A vector that is beaten at its own witness takes over one where it is best.
        won = np.zeros(table.count, bool)
        won[nodes[heirs == nodes]] = True
        with uninterrupted():
            table.witnesses[heirs[~won[heirs]]] = table.witnesses[nodes[~won[heirs]]]
            table.active[:], table.links[:] = active, redirect[table.links]
            self._index, self._after_pruning = None, int(active.sum())
            # A horizon has too many steps to search for them again.
            self._defaults[:] = np.where((self._defaults >= 0) & bool(self.layout.horizon), heir_of[self._defaults], -1)

    def witness(self, beliefs: Floats, faces: Ints, values: Floats) -> None:
        """Let each of `beliefs` [n, W] be the witness of its best vector, and write its value to `values` [n]."""
        best, values[:] = self.best_at(beliefs, faces)
        self.table.witnesses[best[::-1]] = _as_witnesses(beliefs[::-1])

    def at_start(self) -> float:
        """The value at the start, of vectors that are kept from now on and never exchanged for worse ones."""
        beliefs = self.layout.root_beliefs
        best, values = self.best_at(beliefs, self.layout.root_faces)
        if len(self.roots):
            held = np.einsum("nw,nw->n", beliefs, self.table.vectors[self.roots])
            best = np.where(values > held, best, self.roots)
        self.roots = best
        return self.start_value()

    def start_value(self) -> float:
        return float(
            self.layout.root_weights @ np.einsum("nw,nw->n", self.layout.root_beliefs, self.table.vectors[self.roots])
        )

    def closure(self, nodes: Ints) -> Mask:
        """Which vectors [K] those lead to."""
        reached = np.zeros(self.table.count, bool)
        while len(nodes):
            reached[nodes] = True
            following = self.table.links[nodes].ravel()
            nodes = distinct(following[~reached[following]])
        return reached

    def look_ahead(self, beliefs: Floats, faces: Ints, worthwhile: Mask) -> tuple[Ints, Any, Ints]:
        """Eq. 2 at each belief: the best choice [n], its links, and the best vector [n] without a backup."""
        layout, count = self.layout, self.layout.num_actions
        if len(beliefs) > (step := max(1, LINK_CELLS // (count * layout.num_links))):
            parts = [slice(first, first + step) for first in range(0, len(beliefs), step)]
            found = [self.look_ahead(beliefs[part], faces[part], worthwhile[part]) for part in parts]
            return tuple(map(np.concatenate, zip(*found, strict=True)))  # type: ignore[return-value]
        for step in distinct(faces // layout.period).tolist():
            if self._defaults[step, 0] < 0:
                self._defaults[step, :-1] = self._find_defaults(step)
        plans = self.plans(beliefs, faces, worthwhile, self._defaults)
        rewards = worth(beliefs, layout.choices(faces, 0) // count, layout.rewards)
        chosen = plans.places[np.arange(len(faces)), (plans.futures + rewards).argmax(1)]
        return plans.choices[chosen], plans.links[chosen], plans.current

    def add(self, faces: Ints, actions: Ints, links: Any, vectors: Floats, witnesses: Floats | None = None) -> None:
        """There must be room. A vector without a witness gets the uniform belief on its face."""
        witnesses = self.layout.uniform[faces] if witnesses is None else witnesses
        columns = {"vectors": vectors * self.layout.real[faces], "links": links, "faces": faces, "actions": actions}
        with uninterrupted():
            self.table.append(len(faces), **columns, witnesses=_as_witnesses(witnesses), active=True)
            self._index = None

    def make_room(self, more: int) -> None:
        """This may number the vectors anew."""
        table = self.table
        if table.count + more <= table.capacity:
            return
        self._collect()
        try:
            table.make_room(max(more, table.count // 2))
        except Full:
            if table.count + max(more, table.count // 16) > table.capacity:
                raise

    def by_sweeps(self, choices: Ints, links: Any, guess: Floats, enough: float, seconds: float) -> Floats:
        """On the kernels. `bellman.equations` would first import SciPy, which takes as long as many whole searches."""
        space = self.space
        cost = space.follow_seconds(len(choices)) + 1e-4
        most = max(12.0, seconds / cost)
        space.expect(min(most, 12) * cost)
        space.reserve(12 * guess.nbytes)
        guess = np.where(guess < DOOMED, 0.0, guess)  # it takes the sweeps to show what the new links cannot avoid

        def sweeps(values: Floats, count: int) -> tuple[Floats, Floats]:
            return space.evaluate(choices, links, values, count, self.discount)

        return fixed_point(sweeps, guess, BELOW, self._contraction, enough, most, _BURST_SECONDS / cost)

    def _collect(self) -> None:
        """Drop the vectors that no active one leads to."""
        table = self.table
        kept = self.closure(np.flatnonzero(table.active))
        with uninterrupted():
            table.links[:] = (np.cumsum(kept) - 1)[table.links]
            self.roots = (np.cumsum(kept) - 1)[self.roots]
            table.keep(np.flatnonzero(kept))
            self._index, self._defaults[:] = None, -1

    def _find_defaults(self, step: int) -> Ints:
        """For each emission the best vector if nothing else were known, or with very many the best on its face."""
        layout, faces = self.layout, self.layout.emission_faces[:-1]
        first = (step + 1) * layout.period if layout.horizon else 0
        if layout.moves.emissions.size * len(self._defaults) <= LINK_CELLS // 4:
            return self.best_at(layout.moves.emissions[:-2], first + faces)[0]
        return self.best_at(layout.uniform[: layout.period], first + np.arange(layout.period))[0][faces]


def _as_witnesses(beliefs: Floats) -> Floats:
    """With their support safe in float32."""
    return np.where(beliefs > 0, np.maximum(beliefs, FAINT), 0.0)
