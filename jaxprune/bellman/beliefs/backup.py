"""Eq. 2 at given beliefs: the one backup of the search, of grids, of point-based sweeps and of node LPs.

A plan is an action with a link to the vector that follows each emission.
Axis letters: K vectors, W the width of a face, B or n beliefs, P plans.
"""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jaxprune.arrays import Floats, Ints, Mask
from jaxprune.bellman.beliefs.layout import Layout
from jaxprune.bellman.beliefs.space import BeliefSpace, Successors
from jaxprune.bellman.beliefs.tables import Columns, DeviceCopy, FaceIndex, first_capacity
from jaxprune.bellman.dynamics import best_vectors
from jaxprune.kernels.search.bounds import FAINT
from jaxprune.model.pomdp import POMDP
from jaxprune.pruning.penalties.values import values_at
from jaxprune.runtime.context import Context

LINK_CELLS = 1 << 21  # of the plans that are made at once
_SMALL_CELLS = 1 << 18  # of all the successors of some beliefs
_SPARSE_SHARE = 0.1  # of the states, in which an observation can be seen
_LEAST_GUESS = -1e36  # stands for -inf, in float32 too


class Plans(NamedTuple):
    """The best plan of each action at each belief."""

    futures: Floats  # [n, A] a guess at what follows the action's reward; -inf where the action was not tried
    places: Ints  # [n, A] its row in the next two
    choices: Ints  # [P]
    links: Any  # [P, links]
    current: Ints  # [n] the best vector without a backup


class VectorSet:
    """Vectors on faces, of which only the active ones are searched. Guesses rank them, in `unit`s."""

    def __init__(self, space: BeliefSpace, unit: float, precision: Any, **columns: Any) -> None:
        """`columns` has one row of each further column of the `table`."""
        self.space, self.layout, self.unit, self.precision = space, space.layout, unit, precision
        blank = {"vectors": np.zeros(self.layout.width), "faces": 0, "active": False} | columns
        self.table = Columns(space.reserve, first_capacity(blank), **blank)
        self.rare = 0.0  # a successor of less chance than this is not worth a search
        self.discount = 1.0  # on top of the model's own
        self._copy = DeviceCopy(self.table, "vectors", self._guess)
        self._index: FaceIndex | None = None

    @property
    def index(self) -> FaceIndex:
        if self._index is None:
            self._index = FaceIndex.of(self.table, np.flatnonzero(self.table.active), self.layout.num_faces)
        return self._index

    def replace(self, vectors: Floats) -> None:
        """Hold nothing but `vectors` [K, W], on the first face."""
        self.table.keep(np.arange(0))
        self.table.make_room(len(vectors))
        self.table.append(len(vectors), vectors=vectors, active=True)
        self.unit, self._index = float(np.abs(vectors).max(initial=1e-200, where=vectors > -np.inf)), None

    def best_at(self, beliefs: Floats, faces: Ints) -> tuple[Ints, Floats]:
        """The best active vector [n] at `beliefs` [n, W], and its value in float64."""
        best = np.zeros(len(beliefs), np.int64)
        for successors in self.space.unmoved(beliefs, faces):
            best[successors.owners] = self.best_after(successors)[0]
        return best, np.einsum("nw,nw->n", beliefs, self.table.vectors[best])

    def best_after(self, successors: Successors) -> tuple[Ints, Floats]:
        """The best active vector [E] at each successor, and a guess at its value times the chance."""
        best, values = self.space.best(successors, self.index, self._copy)
        return best, values * self.unit

    def follow(self, choices: Ints, links: Any) -> Floats:
        """The values [n, W] of making `choices` [n] and going on with those vectors."""
        return self.space.follow(choices, links, self._copy, self.discount)

    def plans(self, beliefs: Floats, faces: Ints, worthwhile: Mask, defaults: Any) -> Plans:
        """For the `worthwhile` [n, A] actions. An emission that is not searched links to its one of `defaults`.

        Those [steps, R] are by the step of the belief.
        """
        layout, moves, count = self.layout, self.layout.moves, self.layout.num_actions
        rows, actions = np.nonzero(np.column_stack([worthwhile, np.ones(len(beliefs), bool)]))
        choices = layout.choices(faces[rows], actions)
        links = defaults[
            faces[rows, None] // layout.period, layout.link_emissions[np.minimum(choices, layout.stay - 1)]
        ]
        ahead, skipped = np.zeros((2, len(choices)))
        for successors in self.space.successors(beliefs, faces, rows, actions):
            if (rare := successors.chances < self.rare).any():
                skipped += np.bincount(successors.owners[rare], successors.chances[rare], len(choices))
                successors = successors.only(~rare)
            owners, segments = successors.owners, successors.segments
            best, values = self.best_after(successors)
            links[owners, moves.first_link[segments] + successors.emissions - moves.first_emission[segments]] = best
            ahead += np.bincount(owners, values, len(choices))
        stays = np.flatnonzero(actions == count)
        futures, places = np.full((len(beliefs), count + 1), -np.inf), np.zeros((len(beliefs), count + 1), np.int64)
        futures[rows, actions], places[rows, actions] = (
            self.discount * (ahead + skipped * ahead[stays][rows]),
            np.arange(len(rows)),
        )
        return Plans(futures[:, :count], places[:, :count], choices, links, links[stays, 0])

    def _guess(self, vectors: Floats) -> Any:
        return (np.maximum(vectors, _LEAST_GUESS * self.unit) / self.unit).astype(self.precision)


class BeliefBackup:
    """Over all the states, at any discount. Vectors may hold -inf, and `Dynamics.follow` gives a plan's own."""

    def __init__(self, model: POMDP, context: Context) -> None:
        self._model, self._context = model, context

    def look_ahead(self, vectors: Floats, beliefs: Floats) -> tuple[Floats, Ints]:
        """At `beliefs` [B, S] of any mass: the discounted value [B, A] after each action, and its best successors.

        Those [B, A, Z] number `vectors` [K, S], and are 0 for an observation that cannot follow.
        """
        model, context = self._model, self._context
        shape = len(beliefs), model.num_actions, model.num_observations
        context.limits.reserve(8 * math.prod(shape))
        is_small = math.prod(shape) * model.num_states <= _SMALL_CELLS
        is_sparse = sum(len(each.values) for each in model.likelihoods) <= _SPARSE_SHARE * math.prod(
            model.likelihoods.shape
        )
        search = self._by_observation if (is_small or is_sparse) and not context.runtime.is_named else self._on_kernels
        return search(vectors, beliefs, np.zeros(shape, np.int64))

    def best(self, vectors: Floats, beliefs: Floats) -> tuple[Ints, Ints]:
        """The best action [B] at each of `beliefs` [B, S], and its successors [B, Z] among `vectors` [K, S]."""
        model, parts = self._model, []
        for first in range(0, len(beliefs), step := max(1, LINK_CELLS // (model.num_actions * model.num_observations))):
            futures, successors = self.look_ahead(vectors, beliefs[first : first + step])
            actions = (futures + values_at(beliefs[first : first + step], model.signed_rewards)).argmax(1)
            parts.append((actions, successors[np.arange(len(actions)), actions]))
        return tuple(map(np.concatenate, zip(*parts, strict=True)))  # type: ignore[return-value]

    @cached_property
    def _vectors(self) -> VectorSet:
        model, context = self._model, self._context
        space = BeliefSpace(Layout(model, [np.arange(model.num_states)], context.limits), context)
        space.has_penalties = True
        return VectorSet(space, 1.0, np.float64)

    def _by_observation(self, vectors: Floats, beliefs: Floats, successors: Ints) -> tuple[Floats, Ints]:
        """On the states that show each observation. On the kernels tiger.95 takes twice as long, TagAvoid ten times."""
        model, futures = self._model, np.zeros(successors.shape[:2])
        self._context.advance()
        for action, (moves, likelihoods) in enumerate(zip(model.transitions, model.likelihoods, strict=True)):
            moved, seen = model.discount * moves.advance(beliefs * model.allowed[action]), likelihoods.transposed
            if moved.size * len(seen) <= _SMALL_CELLS / 16:  # the calls would cost more than the zeros
                best, values = best_vectors(vectors, (moved[:, None] * seen.toarray()).reshape(-1, model.num_states))
                successors[:, action] = best.reshape(-1, len(seen))
                futures[:, action] = values.reshape(-1, len(seen)).sum(1)
                continue
            for observation in model.possible_observations[action].tolist():
                self._context.advance()
                cells = slice(*seen.starts[observation : observation + 2])
                after, own = moved[:, seen.columns[cells]] * seen.values[cells], vectors[:, seen.columns[cells]]
                successors[:, action, observation], values = best_vectors(own, after)
                futures[:, action] += values
        return futures, successors

    def _on_kernels(self, vectors: Floats, beliefs: Floats, successors: Ints) -> tuple[Floats, Ints]:
        held, layout, futures = self._vectors, self._vectors.layout, np.zeros(successors.shape[:2])
        held.replace(vectors)
        masses, defaults = beliefs.sum(1, keepdims=True), np.zeros((1, len(layout.moves.emissions)), np.int32)
        actions, slots, observations = layout.possible(np.arange(layout.num_actions))
        for first in range(0, len(beliefs), step := max(1, LINK_CELLS // (layout.num_actions * layout.num_links))):
            part = slice(first, first + step)
            own = beliefs[part] / np.maximum(masses[part], 1e-300)
            plans = held.plans(own, np.zeros(len(own), np.int64), np.ones(futures[part].shape, bool), defaults)
            is_forbidden = plans.futures < _LEAST_GUESS * FAINT * held.unit / 2
            futures[part] = np.where(is_forbidden, -np.inf, plans.futures * masses[part])
            successors[part, actions, observations] = plans.links[plans.places[:, actions], slots]
        return futures, successors


def belief_backup(model: POMDP, context: Context) -> BeliefBackup:
    """The one that this call keeps for `model`."""
    if (BeliefBackup, model) not in context.reusable:
        context.reusable[BeliefBackup, model] = BeliefBackup(model, context)
    return context.reusable[BeliefBackup, model]  # type: ignore[no-any-return]
