"""One exact backup by incremental pruning (Eqs. 5 to 9), for each face and action. The whole simplex is one face.

An action and an observation lead from a face into a single face, so a projection needs only that one's vectors.
Faces and actions advance side by side, so their independent pruning steps share batches. Once the work is compiled,
the sets stay on the device from the projections to the result.
Axis letters: I states of a face, Z observations, B some observations, K vectors.
"""

import math
from collections import defaultdict, deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from jaxprune.arrays import Floats, Ints
from jaxprune.bellman.dynamics import Branch, Dynamics
from jaxprune.bellman.exact.links import FaceLinks, whole_simplex
from jaxprune.bellman.exact.sets import written_out
from jaxprune.bellman.projection import Projector
from jaxprune.pruning.engine.costs import sum_seconds
from jaxprune.pruning.scheduler import as_pruned
from jaxprune.pruning.shortcuts.few_states import safe_scale
from jaxprune.pruning.shortcuts.two_states import can_sort
from jaxprune.pruning.tasks import Held, Pruned, Task
from jaxprune.runtime.context import Context
from jaxprune.runtime.store import Rows, Store, fetched

_FEW_ROWS, _FEW_CELLS = 4, 1 << 18  # a last cross-sum within either is written out
_BATCH_CELLS = 1 << 22  # of the projections that are held at once
_LEAST_CELLS = 1 << 10  # that a projection counts for, as a batch has room for each set's rivals too
_GROWTH = 0.5  # of an exact cross-sum's cost, which each later one of that action is taken to add

FaceAction = tuple[int, int]
Step = tuple[int, ...]  # names a pruning step, alike in every backup
Hints = dict[Step, Held]  # each step's witnesses in the last backup


class Part(NamedTuple):
    """The pruned cross-sum of one action's projections through some of its observations."""

    observations: tuple[int, ...]  # [B]
    vectors: Held  # [K, I] without the reward
    choices: Ints  # [K, B] the vector projected through each observation, in the set of its face
    witnesses: Held  # [n, I] beliefs where its vectors are best, as far as they are known
    loss: float


class Backed(NamedTuple):
    """The backup on one face."""

    vectors: Floats  # [K, I]
    actions: Ints  # [K]
    successors: Ints  # [K, Z] vectors of the source, numbered face after face
    witnesses: Floats  # [K, I]
    loss: float  # proven: how far its value can be from the exact backup's


@dataclass(eq=False)
class Unfinished:
    """A backup under way. Each change is one assignment, so a stop or a checkpoint always finds it whole."""

    source: Sequence[Floats]  # for each face, the vectors [K, I] being backed up
    epsilon: float
    parts: dict[FaceAction, tuple[Part, ...]] = field(default_factory=dict)
    done: dict[int, Backed] = field(default_factory=dict)  # by face

    @property
    def size(self) -> int:
        """In bytes."""
        parts = sum(part.vectors.nbytes + part.witnesses.nbytes for own in self.parts.values() for part in own)
        return parts + sum(2 * backed.witnesses.nbytes for backed in self.done.values())


class Backup:
    """The pruning steps that `state` still lacks."""

    def __init__(
        self, links: FaceLinks, state: Unfinished, context: Context, hints: Hints, algorithm: str = "incremental"
    ) -> None:
        self.links, self.state, self.context, self.hints, self.algorithm = links, state, context, hints, algorithm
        self.candidates = self.settled = 0  # in the steps under way
        self._steps_running = self._steps_before = 0
        # Penalties and extreme sizes are dealt with on the host.
        self._may_stay = (
            context.scale == math.inf and safe_scale(links.dynamics.model.signed_rewards, *state.source) == 1
        )
        self._rounding = max(map(links.dynamics.rounding, state.source))
        self._source: Rows | None = None

    @property
    def fraction(self) -> float:
        """The share of the pruning steps that is done."""
        running = self._steps_running * min(1.0, self.settled / max(1, self.candidates))
        return min((self._steps_before + running) / self.links.steps.sum(), 0.999)

    def steps(self) -> Iterator[None]:
        """Yields whenever `state` has gained something, until `state.done` has every face."""
        links, state = self.links, self.state
        faces = [face for face in range(len(links.states)) if face not in state.done]
        if faces and links.is_whole and len(state.source[0]) == 1:
            return self._first_actions()
        cells = np.array([*map(len, state.source), 0])[links.successors].sum((1, 2)) * list(map(len, links.states))
        for batch in _batches(faces, cells[faces]):
            keys = [(face, action) for face in batch for action in links.actions[face]]
            done = {(key, z) for key in keys for part in state.parts.setdefault(key, ()) for z in part.observations}
            waiting = [(key, one) for key in keys for one in links.branches(*key) if (key, one.observation) not in done]
            sizes = [len(self._following(key, one)) * len(links.states[key[0]]) for key, one in waiting]
            for branches in _batches(waiting, np.maximum(sizes, _LEAST_CELLS)):
                yield from self._project(branches)
            if self.algorithm == "witness" and self.context.scale == math.inf:  # its tests know nothing of penalties
                self._witness(keys)
                yield
            while pairs := {key: pair for key in keys if (pair := self._next_pair(key, _FEW_CELLS // len(batch)))}:
                yield from self._cross_sums(pairs)
            self._unions(batch)
            yield

    def _first_actions(self) -> None:
        """With one vector to follow there is nothing to choose after the action, and no branch need be built."""
        dynamics = self.links.dynamics
        actions = np.array(self.links.actions[0])
        self.context.limits.reserve(8 * len(actions) * dynamics.model.num_observations)
        successors = np.zeros((len(actions), dynamics.model.num_observations), np.int64)
        vectors = dynamics.follow(actions, successors, self.state.source[0])
        ((_, kept, pruned),) = self._prune({(0,): (vectors, None)}, skips_narrow=False)
        rows, (kept, witnesses) = pruned.pairs[:, 0], fetched([kept, pruned.witnesses])
        self._finish(0, Backed(kept, actions[rows], successors[rows], witnesses, pruned.loss), np.argsort(rows))

    def _project(self, branches: list[tuple[FaceAction, Branch]]) -> Iterator[None]:
        """Eq. 9, pruned. Projections of one vector only shift a sum, so each action's are gathered into one part."""
        with self.context.tally.timing("projection"):
            sets = {(*key, branch.observation): self._projection(key, branch) for key, branch in branches}
        # On a face, an action's only projection is left to the prune of the union.
        tasks = {
            step: (rows, None)
            for step, rows in sets.items()
            if len(rows) > 1 and (self.links.is_whole or len(self.links.branches(*step[:2])) > 1)
        }
        unpruned = (
            (step, Part(step[2:], rows, np.arange(len(rows))[:, None], np.zeros((0, rows.shape[1])), 0.0))
            for step, rows in sets.items()
            if step not in tasks
        )
        pruned = (
            (step, Part(step[2:], kept, result.pairs[:, :1], result.witnesses, result.loss))
            for step, kept, result in self._prune(tasks)
        )
        singles, shifts = {}, defaultdict(list)
        for step, part in chain(unpruned, pruned):
            if len(part.vectors) == 1:
                singles[step] = part
            else:
                self._replace(step[:2], (), part)
                yield
        for step, vector in zip(singles, fetched([part.vectors for part in singles.values()]), strict=True):
            shifts[step[:2]].append(singles[step]._replace(vectors=vector))
        for key, own in shifts.items():
            vector = np.sum([part.vectors for part in own], axis=0)
            self._replace(key, (), _sum_of(own, np.zeros((1, len(own)), np.int64), vector, vector[:0], 0.0))

    def _projection(self, key: FaceAction, branch: Branch) -> Held:
        source, states = self._following(key, branch), len(self.links.states[key[0]])
        # A face's products are too small for a launch each, so they travel to the device together.
        if not self.links.is_whole or (store := self._store(states)) is None:
            self.context.limits.reserve(16 * len(source) * states)
            return branch.project(source, states)
        if (name := (self.links.dynamics, store)) not in self.context.reusable:
            self.context.reusable[name] = Projector(*name)
        self._source = self._source or store.hold([source])[0]
        return self.context.reusable[name].project(branch, self._source)

    def _witness(self, keys: list[FaceAction]) -> None:
        """Eq. 8 for all of an action's observations at once."""
        from jaxprune.bellman.exact.witness import witness_sums

        groups = {key: own for key in keys if len(own := self._open_parts(key)) > 1}
        sets = [fetched([part.vectors for part in own]) for own in groups.values()]
        hints = [fetched([*self._hints((*key, -1)), *(part.witnesses for part in own)]) for key, own in groups.items()]
        self.candidates = self._steps_running = 0
        results = witness_sums(sets, self.state.epsilon, self.context, hints)
        for (key, own), rows, sums in zip(groups.items(), sets, results, strict=True):
            vectors = sum(projection[chosen] for projection, chosen in zip(rows, sums.choices.T, strict=True))
            self.hints[*key, -1] = sums.witnesses
            self._replace(key, own, _sum_of(own, sums.choices, vectors, sums.witnesses, sums.loss))

    def _open_parts(self, key: FaceAction) -> list[Part]:
        """Those with a choice of vectors, in the order of their summing, with the running sum first."""
        # Exact sums grow most slowly from the small parts up. Under an epsilon, small parts that come last add little.
        direction = -1 if self.state.epsilon else 1
        parts = [part for part in self.state.parts[key] if len(part.vectors) > 1]
        return sorted(parts, key=lambda one: (-len(one.observations), direction * len(one.vectors), one.observations))

    def _next_pair(self, key: FaceAction, few_cells: int) -> list[Part]:
        """The two parts to sum next. A short last sum is left to the union, which may drop much of it anyway."""
        parts = self._open_parts(key)
        if len(parts) == 2 and not self.state.epsilon and self.context.method == "auto":
            small, large = sorted((part.vectors for part in parts), key=len)
            if len(small) <= _FEW_ROWS or len(small) * large.nbytes <= 8 * few_cells:
                return []
        return parts[:2] if len(parts) > 1 else []

    def _cross_sums(self, pairs: dict[FaceAction, list[Part]]) -> Iterator[None]:
        """Eq. 8: one more pruned cross-sum for each of these actions."""
        tasks, seconds, growth = {}, 0.0, _GROWTH * (not self.state.epsilon)
        for key, (first, second) in pairs.items():
            step = (*key, -len(first.observations + second.observations))
            tasks[step] = first.vectors, second.vectors, first.witnesses, second.witnesses
            if self.context.method == "auto" and (states := first.vectors.shape[1]) > 2:
                left = len(self.state.parts[key]) - 1
                cost = sum_seconds(len(first.vectors), len(second.vectors), states)
                seconds += cost * left * (1 + growth * (left - 1) / 2)
        self.context.announce(seconds)
        for (face, action, _), kept, pruned in self._prune(tasks):
            own = pairs[face, action]
            self.context.limits.reserve(24 * len(kept) * sum(len(part.observations) for part in own))
            self._replace((face, action), own, _sum_of(own, pruned.pairs, kept, pruned.witnesses, pruned.loss))
            yield

    def _unions(self, faces: list[int]) -> None:
        """Eq. 7. An action's candidates are its largest part, shifted by the reward and each sum of the others."""
        links, model = self.links, self.links.dynamics.model
        parts = {face: [self._by_size(face, action) for action in links.actions[face]] for face in faces}
        smaller = iter(fetched([part.vectors for face in faces for own in parts[face] for part in own[:-1]]))
        sums, hints = defaultdict[int, Any](list), defaultdict[int, Any](list)
        for face in faces:
            for action, own in zip(links.actions[face], parts[face], strict=True):
                shifts = model.signed_rewards[action, links.states[face]][None]
                hints[face] += [(part.witnesses, np.zeros_like(shifts)) for part in own[-2:] if len(part.witnesses)]
                for _ in own[:-1]:
                    shifts = (shifts[:, None] + next(smaller)).reshape(-1, shifts.shape[1])
                sums[face].append((own[-1].vectors, shifts))
        candidates, beliefs = self._written_out(sums), self._written_out(hints)
        tasks = {(face,): (candidates[face], None, beliefs.get(face, ())) for face in faces}
        results = list(self._prune(tasks, skips_narrow=False))
        self.context.limits.reserve(
            sum(4 * kept.nbytes + 24 * len(kept) * model.num_observations for _, kept, _ in results)
        )
        arrays = iter(fetched([rows for _, kept, pruned in results for rows in (kept, pruned.witnesses)]))
        for (face,), _, pruned in results:
            loss = max(sum(part.loss for part in own) for own in parts[face]) + pruned.loss
            actions, successors = self._plans(face, parts[face], pruned.pairs[:, 0])
            self._finish(
                face, Backed(next(arrays), actions, successors, next(arrays), loss), np.argsort(pruned.pairs[:, 0])
            )

    def _by_size(self, face: int, action: int) -> list[Part]:
        parts = self.state.parts[face, action] or [_no_future(len(self.links.states[face]))]
        return sorted(parts, key=lambda part: len(part.vectors))

    def _written_out(self, by_face: dict[int, list[tuple[Held, Floats]]]) -> dict[int, Held]:
        groups = {face: group for face, group in by_face.items() if group}
        stores = [self._store(len(self.links.states[face])) for face in groups]
        return dict(zip(groups, written_out(list(groups.values()), stores, self.context.limits), strict=True))

    def _plans(self, face: int, parts: list[list[Part]], rows: Ints) -> tuple[Ints, Ints]:
        """The actions [K] and successors [K, Z] of those `rows` [K] of a union, whose last part varies fastest."""
        ends = np.cumsum([math.prod(len(part.vectors) for part in own) for own in parts])
        places = np.searchsorted(ends, rows, side="right")
        actions = np.array(self.links.actions[face])[places]
        # An observation that cannot occur on this face has the successor -1, and may lead anywhere.
        offsets = np.append(np.cumsum([0, *map(len, self.state.source[:-1])]), 0)
        successors = offsets[self.links.successors[face, actions]]
        for place in np.flatnonzero(np.bincount(places)).tolist():
            nodes = np.flatnonzero(places == place)
            numbers = rows[nodes] - (ends[place - 1] if place else 0)
            for part in reversed(parts[place]):
                numbers, chosen = np.divmod(numbers, len(part.vectors))
                successors[nodes[:, None], np.array(part.observations, np.int64)] += part.choices[chosen]
        return actions, successors

    def _finish(self, face: int, backed: Backed, order: Ints) -> None:
        self.state.done[face] = Backed._make([*(rows[order] for rows in backed[:-1]), backed.loss + self._rounding])
        for action in self.links.actions[face]:
            self.state.parts.pop((face, action), None)

    def _prune(self, sets: dict[Any, Any], skips_narrow: bool = True) -> Iterator[tuple[Any, Held, Pruned]]:
        """Each step has a set, another to add or None, and hints. It comes back with the vectors that it keeps."""
        steps, tasks = list(sets), []
        for step, (first, second, *hints) in sets.items():
            store = self._store(states := first.shape[1])
            if second is None:
                second = np.zeros((1, states)) if store is None else store.zero(states)
            tasks.append(
                Task(first, second, (*self._hints(step), *filter(len, hints)), skips_narrow, store is not None)
            )
        self.candidates, self._steps_running, self.settled = sum(task.size for task in tasks), len(tasks), 0
        self._steps_before = self.links.steps[list(self.state.done)].sum() + sum(
            2 * len(part.observations) - 1 for own in self.state.parts.values() for part in own
        )
        for which, pruned in as_pruned(tasks, self.state.epsilon, self.context):
            if len(pruned.pairs) > 1:
                self.hints[steps[which]] = pruned.witnesses
            if (kept := pruned.vectors) is None:
                first, second = fetched([tasks[which].first, tasks[which].second])
                kept = first[pruned.pairs[:, 0]] + second[pruned.pairs[:, 1]]
            yield steps[which], kept, pruned

    def _replace(self, key: FaceAction, summed: Sequence[Part], total: Part) -> None:
        gone = {part.observations[0] for part in summed}
        self.state.parts[key] = (*(part for part in self.state.parts[key] if part.observations[0] not in gone), total)

    def _following(self, key: FaceAction, branch: Branch) -> Floats:
        return self.state.source[self.links.successors[*key, branch.observation]]

    def _hints(self, step: Step) -> tuple[Held, ...]:
        return (self.hints[step],) if step in self.hints else ()

    def _store(self, states: int) -> Store | None:
        """Where sets with so many states stay, unless that is the host."""
        if not (self._may_stay and self.context.runtime.has_started) or can_sort(np.empty((0, states)), self.context):
            return None
        return self.context.store(states, self.context.backend)


def _sum_of(parts: Sequence[Part], rows: Ints, vectors: Held, witnesses: Held, loss: float) -> Part:
    """The part whose `vectors` [K, I] add up the `rows` [K, n] of n `parts`, and lose `loss` more than they do."""
    observations = tuple(observation for part in parts for observation in part.observations)
    choices = np.hstack([part.choices[own] for part, own in zip(parts, rows.T, strict=True)])
    return Part(observations, vectors, choices, witnesses, loss + sum(part.loss for part in parts))


def _no_future(states: int) -> Part:
    """At discount 0."""
    return Part((), np.zeros((1, states)), np.zeros((1, 0), np.int64), np.zeros((0, states)), 0.0)


def _batches(items: list[Any], cells: Ints) -> Iterator[list[Any]]:
    ends = [*np.flatnonzero(np.diff(np.cumsum(cells) // _BATCH_CELLS)) + 1, len(items)]
    return (items[start:end] for start, end in zip([0, *ends], ends, strict=False) if end > start)


def backup(
    dynamics: Dynamics,
    vectors: Floats,
    epsilon: float,
    context: Context,
    hints: Hints | None = None,
    algorithm: str = "incremental",
) -> Backed:
    """The backup of `vectors` [K, S] on the whole simplex, each pruning step losing at most `epsilon`."""
    state = Unfinished([vectors], epsilon)
    links = whole_simplex(dynamics, context.limits)
    deque(Backup(links, state, context, {} if hints is None else hints, algorithm).steps(), 0)
    return state.done[0]
