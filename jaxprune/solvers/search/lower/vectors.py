"""The lower bound: vectors on faces, each with an action and a link to the vector that follows each emission.

No vector exceeds the backup of its own action and links, and whatever is linked to is kept. So the links form a
controller that earns at least the vectors, and so does acting on the best vector. Only the active vectors, those that
are best at some witness belief, are searched. Axis letters: K vectors, W the width of a face.
"""

from typing import Any

import numpy as np

from jaxprune.arrays import Floats, Ints, Mask
from jaxprune.bellman.beliefs.backup import LINK_CELLS, VectorSet
from jaxprune.bellman.beliefs.layout import different, worth
from jaxprune.bellman.beliefs.space import BeliefSpace
from jaxprune.bellman.beliefs.tables import Full
from jaxprune.bellman.dynamics import Dynamics
from jaxprune.kernels.search.bounds import FAINT
from jaxprune.kernels.search.moves import DOOMED, FORBIDDEN
from jaxprune.model.faces import distinct
from jaxprune.model.scale import reward_scale
from jaxprune.signals import uninterrupted
from jaxprune.solvers.search.settle import BELOW, settle

_BURST_SECONDS = 0.2  # between two looks at the limits
_BLIND_SWEEPS, _BLIND_CELLS = 96, 1e8  # the first values may take whichever is more


class Lower(VectorSet):
    def __init__(self, space: BeliefSpace, dynamics: Dynamics) -> None:
        layout, self._dynamics = space.layout, dynamics
        witnesses, links = np.zeros(layout.width, np.float32), np.zeros(layout.num_links, np.int32)
        super().__init__(space, reward_scale(dynamics.model), np.float32, witnesses=witnesses, links=links, actions=0)
        self._defaults = np.zeros(0, np.int32)  # [R] the vector that follows each emission, unless a search finds one
        self._after_pruning = 0
        self.roots = np.zeros(0, np.int64)  # the vector that starts from each root

    def add_blind(self, enough: float) -> None:
        """Repeat each action for ever, giving way on a face that forbids it to the action that is safest there."""
        layout, count = self.layout, self.layout.num_actions
        forbidden = (layout.rewards < DOOMED).sum(2)
        taken = np.where(forbidden == 0, np.arange(count), forbidden.argmin(1)[:, None])
        choices, following = np.arange(layout.stay), layout.emission_faces[layout.link_emissions]
        links = following * count + taken[following, choices[:, None] % count]
        model, states = layout.model, np.arange(layout.model.num_states)
        faces = layout.face_of(states)
        next_actions = np.where(faces >= 0, taken[faces].T, np.arange(count)[:, None])  # [A, S]
        weights = [model.discount * likelihoods.row_sums() for likelihoods in model.likelihoods]

        def sweeps(values: Floats, number: int) -> tuple[Floats, Floats]:
            for _ in range(number):
                self.space.context.advance()
                before, ahead = values, values[next_actions, states] * weights
                values = model.gains + [
                    moves.row_sums(ahead[a, moves.columns]) for a, moves in enumerate(model.transitions)
                ]
                values[values < DOOMED] = FORBIDDEN
            return before, values

        most = max(_BLIND_SWEEPS, _BLIND_CELLS / sum(len(moves.values) + 3000 for moves in model.transitions))
        values = settle(sweeps, np.zeros(model.gains.shape), BELOW, self._dynamics.contraction, enough, most)
        vectors = layout.on_faces(self._floored(values)).reshape(len(choices), -1)
        self._make_room(len(choices))
        self._add(
            choices,
            links + self.table.count,
            np.where(vectors < DOOMED, FORBIDDEN, vectors),
            layout.uniform[choices // count],
        )

    def add_controller(
        self, choices: Ints, links: Ints, guess: Floats, witnesses: Floats, enough: float, seconds: float
    ) -> None:
        """Evaluate nodes that link to each other, from a `guess` [K, W] at their values, for about `seconds`."""
        space, links = self.space, links.astype(np.int32)
        cost = space.follow_seconds(len(choices)) + 1e-4
        most = max(12.0, seconds / cost)
        space.expect(min(most, 12) * cost)
        space.reserve(12 * guess.nbytes)
        guess = np.where(guess < DOOMED, 0.0, guess)  # it takes the sweeps to show what the new links cannot avoid

        def sweeps(values: Floats, count: int) -> tuple[Floats, Floats]:
            return space.evaluate(choices, links, values, count)

        vectors = settle(sweeps, guess, BELOW, self._dynamics.contraction, enough, most, _BURST_SECONDS / cost)
        self._make_room(len(choices))
        self._add(choices, links + self.table.count, self._floored(vectors), witnesses)

    def back_up(self, beliefs: Floats, faces: Ints, worthwhile: Mask, least_rise: float) -> None:
        """Add the backups at `beliefs` [n, W] that gain so much there. Only `worthwhile` [n, A] actions are tried."""
        self._make_room(len(beliefs))
        choices, links, current = self.look_ahead(beliefs, faces, worthwhile)
        vectors = self.follow(choices, links)
        rises = np.einsum("nw,nw->n", beliefs, vectors - self.table.vectors[current])
        better = np.flatnonzero(rises > least_rise)
        better = better[different(links[better], choices[better])]  # neighbouring beliefs often agree on a plan
        if len(better):
            self._add(choices[better], links[better], vectors[better], beliefs[better])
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
        active[heirs] = active[self.roots] = True
        retired = ~active[nodes]
        covered = (table.vectors[heirs[retired]] >= table.vectors[nodes[retired]]).all(1)
        redirect[nodes[retired][covered]] = heirs[retired][covered]
        # A vector that is beaten at its own witness takes over one where it is best.
        won = np.zeros(table.count, bool)
        won[nodes[heirs == nodes]] = True
        with uninterrupted():
            table.witnesses[heirs[~won[heirs]]] = table.witnesses[nodes[~won[heirs]]]
            table.active[:], table.links[:] = active, redirect[table.links]
            self._index, self._after_pruning, self._defaults = None, int(active.sum()), self._defaults[:0]

    def at_start(self) -> float:
        """The value at the start, of vectors that are kept from now on and never exchanged for worse ones."""
        beliefs = self.layout.root_beliefs
        best, values = self.best_at(beliefs, self.layout.root_faces)
        if len(self.roots):
            held = np.einsum("nw,nw->n", beliefs, self.table.vectors[self.roots])
            best, values = np.where(values > held, best, self.roots), np.maximum(values, held)
        self.roots = best
        return float(self.layout.root_weights @ values)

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
        if not len(self._defaults):
            self._defaults = self._find_defaults().astype(np.int32)
        plans = self.plans(beliefs, faces, worthwhile, self._defaults)
        chosen = plans.places[np.arange(len(faces)), (plans.futures + worth(beliefs, faces, layout.rewards)).argmax(1)]
        return plans.choices[chosen], plans.links[chosen], plans.current

    def _add(self, choices: Ints, links: Any, vectors: Floats, witnesses: Floats) -> None:
        faces, actions = np.divmod(choices, self.layout.num_actions)
        columns = {"vectors": vectors * self.layout.real[faces], "links": links, "faces": faces, "actions": actions}
        witnesses = np.where(witnesses > 0, np.maximum(witnesses, FAINT), 0.0)
        with uninterrupted():
            self.table.append(len(choices), **columns, witnesses=witnesses, active=True)
            self._index = None

    def _make_room(self, more: int) -> None:
        """This may number the vectors anew."""
        table = self.table
        if table.count + more <= table.capacity:
            return
        kept = self.closure(np.flatnonzero(table.active))
        with uninterrupted():
            table.links[:] = (np.cumsum(kept) - 1)[table.links]
            self.roots = (np.cumsum(kept) - 1)[self.roots]
            table.keep(np.flatnonzero(kept))
            self._index, self._defaults = None, self._defaults[:0]
        try:
            table.make_room(max(more, table.count // 2))
        except Full:
            if table.count + max(more, table.count // 16) > table.capacity:
                raise

    def _floored(self, values: Floats) -> Floats:
        """No plan that is allowed earns less than the worst gain for ever."""
        return np.where(values < DOOMED, FORBIDDEN, np.maximum(values, self._dynamics.value_range()[0]))

    def _find_defaults(self) -> Ints:
        """For each emission the best vector if nothing else were known, or with very many the best on its face."""
        layout = self.layout
        if layout.moves.emissions.size <= LINK_CELLS // 4:
            return self.best_at(layout.moves.emissions[:-2], layout.emission_faces[:-1])[0]
        return self.best_at(layout.uniform, np.arange(layout.num_faces))[0][layout.emission_faces[:-1]]
