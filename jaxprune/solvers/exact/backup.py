"""One exact backup by incremental pruning (Eqs. 5 to 9).

The actions advance side by side, so their independent pruning steps share batches. Once the work is compiled, the sets
stay on the device from the source to the result.
Axis letters: S states, Z observations, K vectors.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from jaxprune.arrays import Floats, Ints
from jaxprune.bellman.dynamics import Branch, Dynamics
from jaxprune.bellman.projection import Projector, project_on_host
from jaxprune.kernels import store as kernels
from jaxprune.policy.vectors import Policy
from jaxprune.pruning.engine.costs import sum_seconds
from jaxprune.pruning.scheduler import as_pruned
from jaxprune.pruning.shortcuts.few_states import safe_scale
from jaxprune.pruning.shortcuts.two_states import can_sort
from jaxprune.pruning.tasks import Held, Pruned, Task
from jaxprune.runtime.context import Context
from jaxprune.runtime.store import Rows, Store

ALGORITHMS = ("incremental", "witness")

_FEW_ROWS, _FEW_CELLS = 4, 1 << 18  # a last cross-sum within either is written out
_PROJECTED_CELLS, _PROJECTED_SETS = 1 << 21, 1024  # held at once
_GROWTH = 0.5  # of an exact cross-sum's cost, which each later one of that action is taken to add

PartKey = tuple[int, tuple[int, ...]]  # an action, and the observations that the part covers
Hints = dict[tuple[int, ...], Held]  # by pruning step, its witnesses in the last backup


class Part(NamedTuple):
    """The pruned cross-sum of one action's projections through some of its observations."""

    vectors: Held  # [K, S] without the reward
    choices: Ints  # [K, Z] the vector projected through each observation; 0 for those of other parts
    witnesses: Held  # [n, S] beliefs where its vectors are best, as far as they are known
    loss: float


@dataclass(eq=False)
class Unfinished:
    """A backup under way. It is whole between pruning steps, where a checkpoint may store it."""

    source: Floats  # [K, S] the vectors being backed up
    epsilon: float
    parts: dict[PartKey, Part] = field(default_factory=dict)

    @property
    def size(self) -> int:
        """In bytes."""
        return sum(part.vectors.nbytes + part.witnesses.nbytes for part in self.parts.values())


class Backed(NamedTuple):
    policy: Policy  # its successors number the source
    witnesses: Floats  # [K, S]
    loss: float  # proven: how far its value can be from the exact backup's


class Backup:
    """Runs the steps that `state` still lacks. `on_step` is called after each."""

    def __init__(
        self,
        dynamics: Dynamics,
        state: Unfinished,
        context: Context,
        hints: Hints,
        on_step: Callable[[], None] = lambda: None,
        algorithm: str = "incremental",
    ) -> None:
        self.algorithm = algorithm
        self.dynamics, self.state, self.context, self.hints, self.on_step = dynamics, state, context, hints, on_step
        self.candidates = 0  # in the steps under way
        self._steps_running = self._settled = 0
        self._steps = 1 + sum(max(0, 2 * len(branches) - 1) for branches in dynamics.branches)
        self._steps_before = 0
        # Penalties and extreme sizes are dealt with on the host.
        self._may_stay = context.scale == math.inf and safe_scale(dynamics.gains, state.source) == 1
        self._source: Rows | None = None

    def fraction_after(self, settled: int) -> float:
        """The share of the pruning steps that is done, once `settled` more candidates are."""
        self._settled += settled
        running = self._steps_running * min(1.0, self._settled / max(1, self.candidates))
        return min((self._steps_before + running) / self._steps, 0.999)

    def run(self) -> Backed:
        if len(self.state.source) == 1:  # nothing is left to choose after the action
            actions, choices = (
                np.arange(self.dynamics.model.num_actions),
                self._choices(self.dynamics.model.num_actions),
            )
            return self._best_of(self.dynamics.follow(actions, choices, self.state.source), actions, choices, (), 0.0)
        done = {(action, z) for action, observations in self.state.parts for z in observations}
        waiting = [
            (action, branch)
            for action, branches in enumerate(self.dynamics.branches)
            for branch in branches
            if (action, branch.observation) not in done
        ]
        step = max(1, min(_PROJECTED_SETS, _PROJECTED_CELLS // self.state.source.size))
        for start in range(0, len(waiting), step):
            self._project(waiting[start : start + step])
        # The tests of Witness know nothing of penalties.
        if self.algorithm == "witness" and self.context.scale == math.inf:
            self._witness()
        while self._cross_sums():
            pass
        return self._union()

    def _store(self) -> Store | None:
        """Where the sets stay, unless that is the host."""
        context = self.context
        if not (self._may_stay and context.runtime.has_started) or can_sort(self.state.source, context):
            return None
        return context.store(self.dynamics.model.num_states, context.backend)

    def _project(self, branches: list[tuple[int, Branch]]) -> None:
        """Eq. 9, pruned."""
        source, store = self.state.source, self._store()
        keys = [(action, branch.observation) for action, branch in branches]
        with self.context.tally.timing("projection"):
            if store is None:
                self.context.limits.reserve(2 * source.nbytes * len(branches))
                sets = [project_on_host(branch, source) for _, branch in branches]
            else:
                if (self.dynamics, store) not in self.context.reusable:
                    self.context.reusable[self.dynamics, store] = Projector(self.dynamics, store)
                self._source = self._source or store.hold([source])[0]
                projector = self.context.reusable[self.dynamics, store]
                sets = [projector.project(branch, self._source, source) for _, branch in branches]
        tasks = [self._task(rows, None, self._hints(key), rough=True) for rows, key in zip(sets, keys, strict=True)]
        singles: dict[int, list[tuple[int, Pruned]]] = {}
        for which, pruned in self._prune(tasks, keys):
            if len(pruned.pairs) == 1:
                singles.setdefault(keys[which][0], []).append((which, pruned))
                continue
            choices = self._choices(len(pruned.pairs))
            choices[:, keys[which][1]] = pruned.pairs[:, 0]
            part = Part(_kept_sums(tasks[which], pruned), choices, pruned.witnesses, pruned.loss)
            self.state.parts[keys[which][0], keys[which][1:]] = part
            self.on_step()
        for action, found in singles.items():
            self._add_singles(
                action,
                [(keys[which][1], tasks[which], pruned) for which, pruned in sorted(found, key=lambda pair: pair[0])],
            )

    def _add_singles(self, action: int, singles: list[tuple[int, Task, Pruned]]) -> None:
        """Parts of one vector only shift a sum, so they are gathered into one without pruning."""
        vectors, choices = _fetched([_kept_sums(task, pruned) for _, task, pruned in singles]), self._choices(1)
        observations = tuple(observation for observation, _, _ in singles)
        choices[0, list(observations)] = [pruned.pairs[0, 0] for _, _, pruned in singles]
        loss, anywhere = sum(pruned.loss for _, _, pruned in singles), np.full_like(vectors[:1], 1 / vectors.shape[1])
        self.state.parts[action, observations] = Part(vectors.sum(0, keepdims=True), choices, anywhere, loss)
        self.on_step()

    def _witness(self) -> None:
        """Eq. 8 for all of an action's observations at once."""
        from jaxprune.solvers.exact.witness import witness_sums

        parts, keys = self.state.parts, dict[int, list[PartKey]]()
        for key in sorted(key for key, part in parts.items() if len(part.vectors) > 1):
            keys.setdefault(key[0], []).append(key)
        groups = [own for own in keys.values() if len(own) > 1]
        sets = [[np.asarray(parts[key].vectors) for key in own] for own in groups]
        hints = [[*self._hints((own[0][0], -1)), *(np.asarray(parts[key].witnesses) for key in own)] for own in groups]
        self.candidates, self._steps_running = 0, 0
        for own, rows, sums in zip(
            groups, sets, witness_sums(sets, self.state.epsilon, self.context, hints), strict=True
        ):
            vectors = sum(projection[chosen] for projection, chosen in zip(rows, sums.choices.T, strict=True))
            choices = self._choices(len(sums.choices))
            for key, chosen in zip(own, sums.choices.T, strict=True):
                choices += parts[key].choices[chosen]
            self.hints[own[0][0], -1] = sums.witnesses
            self._replace(own, Part(vectors, choices, sums.witnesses, sums.loss + sum(parts[key].loss for key in own)))
            self.on_step()

    def _cross_sums(self) -> bool:
        """Eq. 8: one more pruned cross-sum for each action that has several parts. False when none has."""
        merges = [merge for action in range(len(self.dynamics.branches)) if (merge := self._next_merge(action))]
        factors = [(self.state.parts[left], self.state.parts[right]) for left, right in merges]
        states, parts_left = self.dynamics.model.num_states, Counter(action for action, _ in self.state.parts)
        if self.context.method == "auto" and states > 2:
            seconds = [sum_seconds(len(first.vectors), len(second.vectors), states) for first, second in factors]
            steps, growth = (
                np.array([parts_left[left[0]] - 1 for left, _ in merges]),
                _GROWTH * (not self.state.epsilon),
            )
            self.context.announce(float(seconds @ (steps * (1 + growth * (steps - 1) / 2))))
        keys = [(left[0], -len(left[1] + right[1])) for left, right in merges]
        tasks = [
            self._task(
                first.vectors, second.vectors, (*self._hints(key), first.witnesses, second.witnesses), rough=True
            )
            for key, (first, second) in zip(keys, factors, strict=True)
        ]
        for which, pruned in self._prune(tasks, keys):
            (first, second), (i, j) = factors[which], pruned.pairs.T
            self.context.limits.reserve(3 * first.choices[0].nbytes * len(i))
            vectors, choices = _kept_sums(tasks[which], pruned), first.choices[i] + second.choices[j]
            self._replace(
                merges[which], Part(vectors, choices, pruned.witnesses, first.loss + second.loss + pruned.loss)
            )
            self.on_step()
        return bool(merges)

    def _next_merge(self, action: int) -> tuple[PartKey, PartKey] | None:
        """The running sum and the part to add to it next, or None when one part is left."""
        sizes = {key: len(part.vectors) for key, part in self.state.parts.items() if key[0] == action}
        # Exact sums grow most slowly from the small parts up. Under an epsilon, small parts that come last add little.
        direction = -1 if self.state.epsilon else 1
        keys = sorted(sizes, key=lambda key: (sizes[key] == 1, -len(key[1]), direction * sizes[key], key))
        if len(keys) < 2:
            return None
        if sizes[keys[1]] > 1:
            is_last, (small, large) = len(keys) == 2 or sizes[keys[2]] == 1, sorted(keys[:2], key=sizes.__getitem__)
            is_short = (
                sizes[small] <= _FEW_ROWS or sizes[small] * self.state.parts[large].vectors.nbytes <= 8 * _FEW_CELLS
            )
            if not (is_last and is_short and not self.state.epsilon and self.context.method == "auto"):
                return keys[0], keys[1]
            self._replace([small, large], self._all_sums(self.state.parts[large], self.state.parts[small]))
            return self._next_merge(action)
        total, *shifts = (self.state.parts[key] for key in keys)
        vectors = self._shifted([total.vectors], _fetched([shift.vectors for shift in shifts]).sum(0, keepdims=True))
        choices = total.choices + sum(shift.choices for shift in shifts)
        self._replace(keys, Part(vectors, choices, total.witnesses, total.loss + sum(shift.loss for shift in shifts)))
        return None

    def _all_sums(self, large: Part, small: Part) -> Part:
        """Left for the union to prune. Finding their witnesses here would be wasted on those that it drops."""
        shifts = np.asarray(small.vectors)
        vectors = self._shifted([large.vectors] * len(shifts), shifts)
        choices = (small.choices[:, None] + large.choices).reshape(len(vectors), -1)
        witnesses = self._shifted([large.witnesses, small.witnesses], np.zeros((2, shifts.shape[1])))
        return Part(vectors, choices, witnesses, large.loss + small.loss)

    def _replace(self, keys: Sequence[PartKey], total: Part) -> None:
        """One assignment, so that Ctrl-C cannot leave the state half changed."""
        observations = tuple(sorted(z for _, covered in keys for z in covered))
        others = {key: part for key, part in self.state.parts.items() if key not in keys}
        self.state.parts = {**others, (keys[0][0], observations): total}

    def _union(self) -> Backed:
        """Eq. 7."""
        model, by_action = self.dynamics.model, {key[0]: part for key, part in self.state.parts.items()}
        zero = np.zeros((1, model.num_states))
        no_future = Part(zero, np.zeros((1, model.num_observations), np.int64), zero, 0.0)  # at discount 0
        parts = [by_action.get(action, no_future) for action in range(model.num_actions)]
        actions = np.repeat(np.arange(len(parts)), [len(part.vectors) for part in parts])
        vectors = self._shifted([part.vectors for part in parts], self.dynamics.gains)
        witnesses = self._shifted([part.witnesses for part in parts], np.zeros_like(self.dynamics.gains))
        choices, loss = np.concatenate([part.choices for part in parts]), max(part.loss for part in parts)
        return self._best_of(vectors, actions, choices, (witnesses,), loss)

    def _best_of(self, vectors: Held, actions: Ints, choices: Ints, hints: tuple[Held, ...], loss: float) -> Backed:
        task = self._task(vectors, None, (*self._hints(()), *hints), rough=False)
        ((_, pruned),) = self._prune([task], [()])
        order = np.argsort(pruned.pairs[:, 0])
        rows = pruned.pairs[order, 0]
        self.context.limits.reserve(3 * 8 * len(rows) * vectors.shape[1])
        policy = Policy(np.asarray(_kept_sums(task, pruned))[order], actions[rows], choices[rows])
        loss += pruned.loss + self.dynamics.rounding(self.state.source)
        return Backed(policy, np.asarray(pruned.witnesses)[order], loss)

    def _shifted(self, sets: list[Held], shifts: Floats) -> Held:
        """The sets end to end, each with its row of `shifts` [n, S] added."""
        if (store := self._store()) is None:
            self.context.limits.reserve(2 * sum(rows.nbytes for rows in sets))
            return np.concatenate([np.asarray(rows) + shift for rows, shift in zip(sets, shifts, strict=True)])
        held, states = store.hold(sets), shifts.shape[1]
        whole = store.allocate(sum(map(len, held)), states)
        padded, start = np.pad(shifts, [(0, 0), (0, store.width - states)]), whole.start
        for rows, shift in zip(held, padded, strict=True):
            store.update(kernels.shift, np.array(rows.extent), start, shift, block=store.block)
            start += len(rows)
        return whole

    def _task(self, first: Held, second: Held | None, hints: tuple[Held, ...], rough: bool) -> Task:
        states = first.shape[1]
        if (store := self._store()) is None:
            return Task(first, np.zeros((1, states)) if second is None else second, hints, rough)
        return Task(first, store.zero(states) if second is None else second, hints, rough, stays=True)

    def _choices(self, count: int) -> Ints:
        self.context.limits.reserve(8 * count * self.dynamics.model.num_observations)
        return np.zeros((count, self.dynamics.model.num_observations), np.int64)

    def _hints(self, key: tuple[int, ...]) -> tuple[Held, ...]:
        return (self.hints[key],) if key in self.hints else ()

    def _prune(self, tasks: list[Task], keys: Sequence[tuple[int, ...]]) -> Iterator[tuple[int, Pruned]]:
        self.candidates, self._steps_running, self._settled = sum(task.size for task in tasks), len(tasks), 0
        self._steps_before = sum(2 * len(observations) - 1 for _, observations in self.state.parts)
        for which, pruned in as_pruned(tasks, self.state.epsilon, self.context):
            if len(pruned.pairs) > 1:
                self.hints[keys[which]] = pruned.witnesses
            yield which, pruned


def _kept_sums(task: Task, pruned: Pruned) -> Held:
    if pruned.vectors is not None:
        return pruned.vectors
    return np.asarray(task.first)[pruned.pairs[:, 0]] + np.asarray(task.second)[pruned.pairs[:, 1]]


def _fetched(singles: list[Held]) -> Floats:
    """Sets of one vector as one array [n, S] on the host."""
    if all(isinstance(rows, Rows) and rows.store is singles[0].store for rows in singles):
        return singles[0].store.read(np.array([rows.start for rows in singles]))[:, : singles[0].shape[1]]
    return np.concatenate(singles)


def backup(
    dynamics: Dynamics,
    vectors: Floats,
    epsilon: float,
    context: Context,
    hints: Hints | None = None,
    algorithm: str = "incremental",
) -> Backed:
    """The backup of `vectors` [K, S], each pruning step losing at most `epsilon`."""
    return Backup(
        dynamics, Unfinished(vectors, epsilon), context, {} if hints is None else hints, algorithm=algorithm
    ).run()
