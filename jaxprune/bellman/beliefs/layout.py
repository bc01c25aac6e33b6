"""A model laid out on its faces, in the padded tables that the kernels read.

`kernels.search.moves` says what choices, segments and emissions are. With a horizon, each step has its own numbers for
the faces and the states, and so has the end after the last step. The steps of one model share its tables.
Axis letters: F faces, W their width, C choices, S states; F and S count those of all steps.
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
from jaxprune.model.stored import digest
from jaxprune.runtime.limits import Limits

_PADDING = 8  # the most padded states for each real one, in a large model
FAINTEST = 1e-90  # a chance below this is raised to it, so that no forbidden action is lost to underflow


def search_faces(model: POMDP, limits: Limits, hold_start: bool = False) -> list[Ints]:
    """Disjoint closed faces, few enough that padding them to one width wastes little."""
    most = model.num_states + 1
    while True:
        faces = merged_faces(model, most, limits.check, hold_start)[0]
        if len(faces) * max(map(len, faces)) <= max(_PADDING * model.num_states, 1 << 16):
            return faces
        most = len(faces) // 4


def _equal_ones_shared(steps: Sequence[POMDP]) -> Sequence[POMDP]:
    """A stored search names tables by number, which must not depend on whether equal steps are one object."""
    if len(models := dict.fromkeys(steps)) < 2:
        return steps
    by_digest: dict[str, POMDP] = {}
    firsts = {model: by_digest.setdefault(digest(model), model) for model in models}
    return [firsts[model] for model in steps]


class Layout:
    """A start belief that lies on none of the `faces` becomes a state of its own, on a last face of one state."""

    def __init__(self, model: POMDP, faces: Sequence[Ints], limits: Limits, steps: Sequence[POMDP] = ()) -> None:
        """`steps` are the models of a horizon, first to last."""
        steps = _equal_ones_shared(steps)
        models = {each: number for number, each in enumerate(dict.fromkeys(steps or [model]))}
        self._actions = [(each, action) for each in models for action in range(model.num_actions)]
        self.horizon, self._models = len(steps), np.array([*(models[each] for each in steps), 0])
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
        self.period = len(faces) + self.apart  # the faces of one step
        self.num_faces = self.period * (self.horizon + 1)
        limits.reserve(32 * self.width * self.num_faces * self.num_actions)
        self.root_weights = np.array([start.probability * start.weights.sum() for start in model.starts])
        self.root_faces = np.array([self._face[states[0]] for states, _ in starts])
        self._starts = starts
        places = np.arange(1.0, 1 + model.num_states * (self.horizon + 1))[None]
        self.real = self.on_faces(places)[:, 0] > 0  # [F, W] which places are not padding
        self.states = self.on_faces(places)[:, 0].astype(np.int64) - 1  # at each place, or -1
        self.states[np.arange(self.num_faces) % self.period == len(faces)] = -1
        self.uniform = self.real / self.real.sum(1, keepdims=True)
        self.acts = np.arange(self.num_faces) < self.period * max(1, self.horizon)  # [F] false at the end
        rewards = np.concatenate([each.signed_rewards for each in models])
        self.rewards = self.on_faces(rewards).reshape(-1, self.num_actions, self.width)  # by choice
        self._lay_out_moves()

    @cached_property
    def root_beliefs(self) -> Floats:
        """[X, W] the beliefs that the agent can start with."""
        self._limits.reserve(8 * self.width * len(self._starts))
        beliefs = np.zeros((len(self._starts), self.width))
        for belief, (states, weights) in zip(beliefs, self._starts, strict=True):
            belief[self._place[states]] = np.maximum(weights, FAINTEST)
        return beliefs

    def on_faces(self, rows: Floats) -> Floats:
        """`rows` [n, S] as [F, n, W], with a finite stand-in for -inf. They may hold fewer steps than there are."""
        start, placed = self.model.starts[0], np.flatnonzero(self._face >= 0)
        rows = rows.reshape(len(rows), -1, self.model.num_states)
        rows = np.dstack([rows, (rows[..., start.states] * start.weights).sum(2) / start.weights.sum()])
        table = np.zeros((rows.shape[1], self.period, len(rows), self.width))
        table[:, self._face[placed], :, self._place[placed]] = np.maximum(rows[..., placed].T, FORBIDDEN)
        return table.reshape(-1, len(rows), self.width)

    def choices(self, faces: Ints, actions: Ints | int) -> Ints:
        """The number of each action on its face. The action after the last stands for changing nothing."""
        steps, own = np.divmod(faces, self.period)
        choices = own * len(self._actions) + self._models[steps] * self.num_actions + actions
        return np.where(actions == self.num_actions, self.stay, choices)

    def after(self, faces: Ints, emissions: Ints) -> Ints:
        """The faces on which those emissions are seen, coming from `faces`."""
        return self.emission_faces[emissions] + (faces // self.period + 1) * (self.period if self.horizon else 0)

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
        faces, actions = self.period, len(self._actions)
        num_choices = faces * actions
        keys, cells, total = [], [], 0
        for action in range(actions):
            sources, targets, weights = self._cells(*self._actions[action])
            own = (self._face[sources] * actions + action) * faces + self._face[targets]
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
        owning = choices % actions * faces + targets
        counts = np.diff(group_starts)[owning]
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
            np.append(group_starts[owning], [len(emissions) - 2, 0]),
            np.append(counts, [1, 0]),
            np.append(first_link, [0, 0]),
            np.append(owning, [len(group_starts) - 1] * 2),
            *self._few_emissions(emissions[:-2], group_starts),
        )
        dense = [int(np.diff(operators.dense_starts).max()) for operators in (forward, backward)]
        self.spans = Spans(int(counts.max(initial=1)), dense[0], dense[1], int(np.diff(segment_starts).max(initial=1)))
        self.num_links = int((first_link + counts).max(initial=1))
        self._limits.reserve(8 * num_choices * self.num_links)
        self.link_emissions = np.zeros((num_choices, self.num_links), np.int32)  # [C, links] any emission where unused
        owners, offsets = spread(counts)
        self.link_emissions[choices[owners], first_link[owners] + offsets] = group_starts[owning][owners] + offsets

    def _cells(self, model: POMDP, action: int) -> tuple[Ints, Ints, Floats]:
        """The discounted transitions from the states that lie on a face and allow the action."""
        start = self.model.starts[0]
        self._limits.reserve(160 * len(model.transitions[action].values))
        moves = model.transitions[action].keeping_rows(model.allowed[action])
        placed = self._face[moves.rows] >= 0
        sources, targets, weights = moves.rows[placed], moves.columns[placed], moves.values[placed]
        if self.apart:
            belief = start._replace(weights=np.maximum(start.weights, FAINTEST)).belief(model.num_states)
            after = np.bincount(moves.columns, np.maximum(moves.values, FAINTEST) * belief[moves.rows])
            reached = np.flatnonzero(after)
            sources = np.append(sources, np.full(len(reached), model.num_states))
            targets, weights = np.append(targets, reached), np.append(weights, after[reached] / start.weights.sum())
        if (self._face[targets] < 0).any():
            raise ValueError("the faces are not closed: a reachable state lies on none of them")
        return sources, targets, np.maximum(model.discount * weights, FAINTEST * (model.discount > 0))

    def _emissions(self) -> tuple[Floats, Ints]:
        """The emissions [R, W], and where those of each action and face begin. Notes their faces and observations."""
        model, cells, keys = self.model, [], []
        for action, likelihoods in enumerate(each.likelihoods[own] for each, own in self._actions):
            self._limits.reserve(48 * len(likelihoods.values))
            seen = likelihoods.keeping_rows(self._face[:-1] >= 0)
            own = self._face[seen.rows] * model.num_observations + seen.columns
            found = np.flatnonzero(np.bincount(own)) if own.max(initial=0) < len(own) else distinct(own)
            cells.append((found, seen))
            keys.append(found + action * self.period * model.num_observations)
        owning, self.emission_observations = np.divmod(np.concatenate(keys), model.num_observations)
        self.emission_faces = np.append(owning % self.period, 0)
        self._limits.reserve(8 * len(owning) * self.width)
        emissions, first = np.zeros((len(owning) + 2, self.width)), 0
        emissions[-2] = 1.0
        for found, seen in cells:
            self._limits.check()
            rows = first + np.searchsorted(found, self._face[seen.rows] * model.num_observations + seen.columns)
            emissions[rows, self._place[seen.rows]], first = np.maximum(seen.values, FAINTEST), first + len(found)
        return emissions, np.searchsorted(owning, np.arange(len(self._actions) * self.period + 1))

    def _few_emissions(self, emissions: Floats, group_starts: Ints) -> tuple[Any, Floats]:
        """Each state's own emissions, if those are few among many."""
        most = int(np.diff(group_starts).max())
        depth = max(int(np.diff(each.likelihoods[own].starts).max()) for each, own in self._actions)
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


def groups(keys: Ints) -> list[Ints]:
    """The places of each of the distinct `keys`, by rising key."""
    order = np.argsort(keys, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(keys[order])) + 1) if len(keys) else []


def worth(beliefs: Floats, faces: Ints, table: Floats) -> Floats:
    """The values [n, k] at `beliefs` [n, W] of the rows that `table` [F, k, W] has for their `faces` [n]."""
    if len(beliefs) * table[0].size <= 4000 * min(len(table), len(beliefs)):
        return np.einsum("nkw,nw->nk", table[faces], beliefs)
    values = np.empty((len(beliefs), table.shape[1]))
    for rows in groups(faces):
        values[rows] = beliefs[rows] @ table[faces[rows[0]]].T
    return values
