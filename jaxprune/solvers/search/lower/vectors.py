"""The lower bound: vectors on faces, each with an action and a link to the vector that follows each sight.

No vector exceeds the backup of its own action and links, and whatever is linked to is kept. So the links form a
controller that earns at least the vectors, and so does acting on the best vector. Only the active vectors, those that
are best at some witness belief, are searched. Axis letters: K vectors, W the width of a face.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxprune.arrays import Floats, Ints, Mask
from jaxprune.bellman.dynamics import Dynamics
from jaxprune.kernels.search.bounds import FAINT
from jaxprune.kernels.search.moves import DOOMED, FORBIDDEN
from jaxprune.model.faces import distinct
from jaxprune.model.scale import reward_scale
from jaxprune.signals import uninterrupted
from jaxprune.solvers.search.batches.launcher import Launcher, Outcomes
from jaxprune.solvers.search.batches.layout import different, worth
from jaxprune.solvers.search.batches.settle import BELOW, settle
from jaxprune.solvers.search.batches.tables import Full, Mirror, Roster, Table, first_capacity

_BURST_SECONDS = 0.2  # between two looks at the limits
_LINK_CELLS = 1 << 21
_BLIND_SWEEPS, _BLIND_CELLS = 96, 1e8  # the first values may take whichever is more


class Lower:
    def __init__(self, launcher: Launcher, dynamics: Dynamics) -> None:
        self.launcher, self.layout = launcher, launcher.layout
        width, links = self.layout.width, np.zeros(self.layout.num_links, np.int32)
        blank = {"vectors": np.zeros(width), "witnesses": np.zeros(width, np.float32), "links": links}
        self.table = Table(launcher.reserve, first_capacity(blank), **blank, faces=0, actions=0, active=False)
        self.precision: Any = np.float32  # of the guesses
        self.rare = 0.0  # an outcome of less chance than this is not worth a search
        self._unit, self._dynamics = reward_scale(dynamics.model), dynamics
        self._mirror = Mirror(self.table, "vectors", self._guess)
        self._roster: Roster | None = None
        self._defaults = np.zeros(0, np.int32)  # [R] the vector that follows each sight, unless a search finds one
        self._after_pruning = 0
        self.roots = np.zeros(0, np.int64)  # the vector that starts from each root

    @property
    def roster(self) -> Roster:
        if self._roster is None:
            self._roster = Roster.of(self.table, np.flatnonzero(self.table.active), self.layout.num_faces)
        return self._roster

    def start_over(self, vectors: Floats) -> None:
        """Hold nothing but `vectors` [K, W] on the first face, without plans of their own."""
        self.table.keep(np.arange(0))
        self.table.make_room(len(vectors))
        self.table.append(len(vectors), vectors=vectors, active=True)
        self._roster, self._defaults = None, self._defaults[:0]

    def add_blind(self, enough: float) -> None:
        """Repeat each action for ever, giving way on a face that forbids it to the action that is safest there."""
        layout, count = self.layout, self.layout.num_actions
        forbidden = (layout.gains < DOOMED).sum(2)
        taken = np.where(forbidden == 0, np.arange(count), forbidden.argmin(1)[:, None])
        choices, following = np.arange(layout.stay), layout.sight_faces[layout.link_sights]
        links = following * count + taken[following, choices[:, None] % count]
        model, states = layout.model, np.arange(layout.model.num_states)
        faces = layout.face_of(states)
        next_actions = np.where(faces >= 0, taken[faces].T, np.arange(count)[:, None])  # [A, S]
        weights = [model.discount * likelihoods.row_sums() for likelihoods in model.likelihoods]

        def sweeps(values: Floats, number: int) -> tuple[Floats, Floats]:
            for _ in range(number):
                self.launcher.context.advance()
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
        launcher, links = self.launcher, links.astype(np.int32)
        cost = launcher.follow_seconds(len(choices)) + 1e-4
        most = max(12.0, seconds / cost)
        launcher.choose_backend(min(most, 12) * cost)
        launcher.reserve(12 * guess.nbytes)
        guess = np.where(guess < DOOMED, 0.0, guess)  # it takes the sweeps to show what the new links cannot avoid

        def sweeps(values: Floats, count: int) -> tuple[Floats, Floats]:
            return launcher.evaluate(choices, links, values, count)

        vectors = settle(sweeps, guess, BELOW, self._dynamics.contraction, enough, most, _BURST_SECONDS / cost)
        self._make_room(len(choices))
        self._add(choices, links + self.table.count, self._floored(vectors), witnesses)

    def best_at(self, beliefs: Floats, faces: Ints) -> tuple[Ints, Floats]:
        """The best active vector [n] at `beliefs` [n, W], and its value in float64."""
        best = np.zeros(len(beliefs), np.int64)
        for outcomes in self.launcher.standing(beliefs, faces):
            best[outcomes.owners] = self.best_after(outcomes)[0]
        return best, np.einsum("nw,nw->n", beliefs, self.table.vectors[best])

    def best_after(self, outcomes: Outcomes) -> tuple[Ints, Floats]:
        """The best active vector [E] at each outcome, and a guess at its value times the chance."""
        best, values = self.launcher.best(outcomes, self.roster, self._mirror)
        return best, values * self._unit

    def back_up(self, beliefs: Floats, faces: Ints, worthwhile: Mask, least_gain: float) -> None:
        """Add the backups at `beliefs` [n, W] that gain so much there. Only `worthwhile` [n, A] actions are tried."""
        self._make_room(len(beliefs))
        choices, links, current = self.look_ahead(beliefs, faces, worthwhile)
        vectors = self.follow(choices, links)
        gains = np.einsum("nw,nw->n", beliefs, vectors - self.table.vectors[current])
        better = np.flatnonzero(gains > least_gain)
        better = better[different(links[better], choices[better])]  # neighbouring beliefs often agree on a plan
        if len(better):
            self._add(choices[better], links[better], vectors[better], beliefs[better])
        if self.roster.starts[-1] > 1.5 * self._after_pruning + 64:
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
            self._roster, self._after_pruning, self._defaults = None, int(active.sum()), self._defaults[:0]

    def follow(self, choices: Ints, links: Any) -> Floats:
        """The values [n, W] of making `choices` [n] and going on with those vectors."""
        return self.launcher.follow(choices, links, self._mirror)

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
        if len(beliefs) > (step := max(1, _LINK_CELLS // (count * layout.num_links))):
            parts = [slice(first, first + step) for first in range(0, len(beliefs), step)]
            found = [self.look_ahead(beliefs[part], faces[part], worthwhile[part]) for part in parts]
            return tuple(map(np.concatenate, zip(*found, strict=True)))  # type: ignore[return-value]
        if not len(self._defaults):
            self._defaults = self._find_defaults().astype(np.int32)
        rows, actions = np.nonzero(np.column_stack([worthwhile, np.ones(len(beliefs), bool)]))
        choices = np.where(actions == count, layout.stay, faces[rows] * count + actions)
        links = self._defaults[layout.link_sights[np.minimum(choices, layout.stay - 1)]]
        ahead, skipped = np.zeros((2, len(choices)))
        for outcomes in self.launcher.outcomes(beliefs, rows, choices):
            if (rare := outcomes.chances < self.rare).any():
                skipped += np.bincount(outcomes.owners[rare], outcomes.chances[rare], len(choices))
                outcomes = outcomes.only(~rare)
            owners, segments = outcomes.owners, outcomes.segments
            own = np.where(segments == layout.still, faces[rows[owners]], outcomes.faces)
            best, values = self.best_after(replace(outcomes, faces=own))
            links[owners, layout.moves.first_link[segments] + outcomes.sights - layout.moves.first_sight[segments]] = (
                best
            )
            ahead += np.bincount(owners, values, len(choices))
        stays = np.flatnonzero(actions == count)
        values, places = np.full((len(beliefs), count + 1), -np.inf), np.zeros((len(beliefs), count + 1), np.int64)
        values[rows, actions], places[rows, actions] = ahead + skipped * ahead[stays][rows], np.arange(len(rows))
        chosen = places[np.arange(len(beliefs)), (values[:, :count] + worth(beliefs, faces, layout.gains)).argmax(1)]
        return choices[chosen], links[chosen], links[stays, 0]

    def _add(self, choices: Ints, links: Any, vectors: Floats, witnesses: Floats) -> None:
        faces, actions = np.divmod(choices, self.layout.num_actions)
        columns = {"vectors": vectors * self.layout.real[faces], "links": links, "faces": faces, "actions": actions}
        witnesses = np.where(witnesses > 0, np.maximum(witnesses, FAINT), 0.0)
        with uninterrupted():
            self.table.append(len(choices), **columns, witnesses=witnesses, active=True)
            self._roster = None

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
            self._roster, self._defaults = None, self._defaults[:0]
        try:
            table.make_room(max(more, table.count // 2))
        except Full:
            if table.count + max(more, table.count // 16) > table.capacity:
                raise

    def _floored(self, values: Floats) -> Floats:
        """No plan that is allowed earns less than the worst gain for ever."""
        return np.where(values < DOOMED, FORBIDDEN, np.maximum(values, self._dynamics.value_range()[0]))

    def _find_defaults(self) -> Ints:
        """For each sight the best vector if nothing else were known, or with very many the best on its face."""
        layout = self.layout
        if layout.moves.sights.size <= _LINK_CELLS // 4:
            return self.best_at(layout.moves.sights[:-2], layout.sight_faces[:-1])[0]
        return self.best_at(layout.uniform, np.arange(layout.num_faces))[0][layout.sight_faces[:-1]]

    def _guess(self, vectors: Floats) -> Any:
        return (np.maximum(vectors, -1e36 * self._unit) / self._unit).astype(self.precision)
