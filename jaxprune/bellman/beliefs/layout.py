"""A model laid out on its faces, in the padded tables that the kernels read.

`kernels.search.moves` says what choices, segments and emissions are. Axis letters: F faces, W their width, C choices.
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from jaxprune.arrays import Floats, Ints, Mask, spread
from jaxprune.kernels.operators import GATHER_COST, Operators
from jaxprune.kernels.search.moves import FORBIDDEN, Moves, Spans
from jaxprune.model.faces import distinct, merged_faces
from jaxprune.model.pomdp import POMDP
from jaxprune.runtime.limits import Limits

_PADDING = 8  # the most padded states for each real one, in a large model


def search_faces(model: POMDP, limits: Limits) -> list[Ints]:
    """Disjoint closed faces, few enough that padding them to one width wastes little."""
    most = model.num_states + 1
    while True:
        faces = merged_faces(model, most, limits.check)[0]
        if len(faces) * max(map(len, faces)) <= max(_PADDING * model.num_states, 1 << 16):
            return faces
        most = len(faces) // 4


class Layout:
    """A start belief that lies on none of the `faces` becomes a state of its own, on a last face of one state."""

    def __init__(self, model: POMDP, faces: Sequence[Ints], limits: Limits) -> None:
        self.model, self.faces, self.num_actions, self._limits = model, tuple(faces), model.num_actions, limits
        self.width, members = max(map(len, faces)), np.concatenate(faces)
        self._face, self._place = np.full((2, model.num_states + 1), -1)
        self._face[members], self._place[members] = spread(np.array(list(map(len, faces))))
        if np.count_nonzero(self._face >= 0) < len(members):
            raise ValueError("the faces overlap")
        starts = [(start.states, start.weights / start.weights.sum()) for start in model.starts]
        self.apart = any(self._face[states].min() < max(self._face[states].max(), 0) for states, _ in starts)
        if self.apart:
            if len(starts) > 1:
                raise ValueError("a start belief lies on none of the faces")
            self._face[-1], self._place[-1] = len(faces), 0
            starts = [(np.array([model.num_states]), np.ones(1))]
        self.num_faces = len(faces) + self.apart
        limits.reserve(32 * self.width * self.num_faces * self.num_actions)
        self.root_weights = np.array([start.probability * start.weights.sum() for start in model.starts])
        self.root_faces = np.array([self._face[states[0]] for states, _ in starts])
        self._starts = starts
        self.states = np.full((self.num_faces, self.width), -1)  # at each place of each face
        self.states[self._face[members], self._place[members]] = members
        self.real = self.on_faces(np.ones((1, model.num_states)))[:, 0] > 0  # [F, W] which places are not padding
        self.uniform = self.real / self.real.sum(1, keepdims=True)
        self.rewards = self.on_faces(model.gains)  # [F, A, W]
        self._lay_out_moves()

    @cached_property
    def root_beliefs(self) -> Floats:
        """[X, W] the beliefs that the agent can start with."""
        self._limits.reserve(8 * self.width * len(self._starts))
        beliefs = np.zeros((len(self._starts), self.width))
        for belief, (states, weights) in zip(beliefs, self._starts, strict=True):
            belief[self._place[states]] = weights
        return beliefs

    def on_faces(self, rows: Floats) -> Floats:
        """`rows` [n, S] as [F, n, W], with a finite stand-in for -inf."""
        start, placed = self.model.starts[0], np.flatnonzero(self._face >= 0)
        rows = np.column_stack([rows, (rows[:, start.states] * start.weights).sum(1) / start.weights.sum()])
        table = np.zeros((self.num_faces, len(rows), self.width))
        table[self._face[placed], :, self._place[placed]] = np.maximum(rows[:, placed].T, FORBIDDEN)
        return table

    def face_of(self, states: Ints) -> Ints:
        """-1 for a state that lies on none."""
        return self._face[states]

    def segments_of(self, choices: Ints) -> tuple[Ints, Ints]:
        """The segments of `choices`, one after another: the place of each one's choice, and its own number."""
        firsts = self.moves.segment_starts[choices]
        owners, offsets = spread(self.moves.segment_starts[choices + 1] - firsts)
        return owners, firsts[owners] + offsets

    def possible(self, choices: Ints) -> tuple[Ints, Ints, Ints]:
        """The links that can be used after `choices`: the place of the choice, the link's own, and its observation."""
        rows, slots = np.nonzero(self._is_possible[choices])
        return rows, slots, self.emission_observations[self.link_emissions[choices[rows], slots]]

    @cached_property
    def _is_possible(self) -> Mask:
        """[C, links]"""
        moves, forward, found = self.moves, self.moves.forward, np.zeros(self.link_emissions.shape, bool)
        reached = forward.weights.any(1) | (forward.dense_places >= 0)
        choices, segments = self.segments_of(np.arange(self.stay))
        for offset in range(self.spans.emissions):
            own = np.flatnonzero(moves.num_emissions[segments] > offset)
            seen = (moves.emissions[moves.first_emission[own] + offset] > 0) & reached[own]
            found[choices[own], moves.first_link[own] + offset] = seen.any(1)
        return found

    def _lay_out_moves(self) -> None:
        faces, num_choices = self.num_faces, self.num_faces * self.num_actions
        keys, cells, total = [], [], 0
        for action in range(self.num_actions):
            sources, targets, weights = self._cells(action)
            own = (self._face[sources] * self.num_actions + action) * faces + self._face[targets]
            keys.append(distinct(own))
            cells.append((total + np.searchsorted(keys[-1], own), self._place[sources], self._place[targets], weights))
            total += len(keys[-1])
        every = np.arange(self.width)
        cells.append((np.full(self.width, total), every, every, np.ones(self.width)))
        order = np.argsort(np.concatenate(keys))
        choices, targets = np.divmod(np.concatenate(keys)[order], faces)
        segments, sources, places, weights = map(np.concatenate, zip(*cells, strict=True))
        segments = np.append(np.argsort(order), total)[segments]
        forward = Operators.of(total + 2, self.width, (segments, places, sources, weights), self._limits.reserve)
        backward = Operators.of(total + 2, self.width, (segments, sources, places, weights), self._limits.reserve)

        emissions, group_starts = self._emissions()
        groups = choices % self.num_actions * faces + targets
        counts = np.diff(group_starts)[groups]
        segment_starts = np.searchsorted(choices, np.arange(num_choices + 1))
        before = np.cumsum(counts) - counts
        first_link = before - before[segment_starts[choices]]
        self.still, self.stay = total, num_choices  # the segment that changes nothing, and a choice of it alone
        self.moves = Moves(
            forward,
            backward,
            emissions,
            self.rewards.reshape(num_choices, -1),
            np.append(segment_starts, total + 1),
            np.append(group_starts[groups], [len(emissions) - 2, 0]),
            np.append(counts, [1, 0]),
            np.append(first_link, [0, 0]),
            np.append(groups, [len(group_starts) - 1] * 2),
            *self._few_emissions(emissions[:-2], group_starts),
        )
        dense = [int(np.diff(operators.dense_starts).max()) for operators in (forward, backward)]
        self.spans = Spans(int(counts.max(initial=1)), dense[0], dense[1], int(np.diff(segment_starts).max(initial=1)))
        self.num_links = int((first_link + counts).max(initial=1))
        self._limits.reserve(8 * num_choices * self.num_links)
        self.link_emissions = np.zeros((num_choices, self.num_links), np.int32)  # [C, links] any emission where unused
        owners, offsets = spread(counts)
        self.link_emissions[choices[owners], first_link[owners] + offsets] = group_starts[groups][owners] + offsets

    def _cells(self, action: int) -> tuple[Ints, Ints, Floats]:
        """The discounted transitions from the states that lie on a face and allow the action."""
        model, start = self.model, self.model.starts[0]
        self._limits.reserve(160 * len(model.transitions[action].values))
        moves = model.transitions[action].keeping_rows(model.allowed[action])
        placed = self._face[moves.rows] >= 0
        sources, targets, weights = moves.rows[placed], moves.columns[placed], moves.values[placed]
        if self.apart:
            after = np.bincount(moves.columns, moves.values * start.belief(model.num_states)[moves.rows])
            reached = np.flatnonzero(after)
            sources = np.append(sources, np.full(len(reached), model.num_states))
            targets, weights = np.append(targets, reached), np.append(weights, after[reached] / start.weights.sum())
        if (self._face[targets] < 0).any():
            raise ValueError("the faces are not closed: a reachable state lies on none of them")
        return sources, targets, model.discount * weights

    def _emissions(self) -> tuple[Floats, Ints]:
        """The emissions [R, W], and where those of each action and face begin. Notes their faces and observations."""
        model, cells, keys = self.model, [], []
        for action, likelihoods in enumerate(model.likelihoods):
            self._limits.reserve(48 * len(likelihoods.values))
            seen = likelihoods.keeping_rows(self._face[:-1] >= 0)
            own = self._face[seen.rows] * model.num_observations + seen.columns
            found = np.flatnonzero(np.bincount(own)) if own.max(initial=0) < len(own) else distinct(own)
            cells.append((found, seen))
            keys.append(found + action * self.num_faces * model.num_observations)
        groups, self.emission_observations = np.divmod(np.concatenate(keys), model.num_observations)
        self.emission_faces = np.append(groups % self.num_faces, 0)
        self._limits.reserve(8 * len(groups) * self.width)
        emissions, first = np.zeros((len(groups) + 2, self.width)), 0
        emissions[-2] = 1.0
        for found, seen in cells:
            self._limits.check()
            rows = first + np.searchsorted(found, self._face[seen.rows] * model.num_observations + seen.columns)
            emissions[rows, self._place[seen.rows]], first = seen.values, first + len(found)
        return emissions, np.searchsorted(groups, np.arange(self.num_actions * self.num_faces + 1))

    def _few_emissions(self, emissions: Floats, group_starts: Ints) -> tuple[Any, Floats]:
        """Each state's own emissions, if those are few among many."""
        most = int(np.diff(group_starts).max())
        depth = max(int(np.diff(likelihoods.starts).max()) for likelihoods in self.model.likelihoods)
        shape = len(group_starts), depth if GATHER_COST * depth < most else 0, self.width
        offsets, likelihoods = np.zeros(shape, np.int32), np.zeros(shape)
        for group, (first, end) in enumerate(pairwise(group_starts) if shape[1] else ()):
            places, own = np.nonzero(emissions[first:end].T)
            layers = spread(np.bincount(places))[1]
            offsets[group, layers, places], likelihoods[group, layers, places] = own, emissions[first + own, places]
        return offsets, likelihoods


def different(rows: Floats, kinds: Ints) -> Ints:
    """The places, in rising order, of `rows` [n, k] without those that seem to repeat one of the same kind [n]."""
    marks = rows @ np.log(np.arange(rows.shape[1]) + np.pi) + np.e * kinds
    order = np.argsort(marks)
    return np.sort(order[np.diff(marks[order], prepend=-np.inf) != 0])


def worth(beliefs: Floats, faces: Ints, table: Floats) -> Floats:
    """The values [n, k] at `beliefs` [n, W] of the rows that `table` [F, k, W] has for their `faces` [n]."""
    if len(beliefs) * table[0].size <= 4000 * min(len(table), len(beliefs)):
        return np.einsum("nkw,nw->nk", table[faces], beliefs)
    order, values = np.argsort(faces, kind="stable"), np.empty((len(beliefs), table.shape[1]))
    for rows in np.split(order, np.flatnonzero(np.diff(faces[order])) + 1):
        values[rows] = beliefs[rows] @ table[faces[rows[0]]].T
    return values
