"""One exact backup by incremental pruning (Eqs. 5 to 9).

The actions advance side by side, so their independent pruning steps share batches.
Axis letters: S states, Z observations, K vectors.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from jaxprune.arrays import Floats, Ints
from jaxprune.model.dynamics import Branch, Dynamics
from jaxprune.policy.vectors import Policy
from jaxprune.pruning.batch import Task
from jaxprune.pruning.context import Context
from jaxprune.pruning.scheduler import Pruned, as_pruned
from jaxprune.solvers.exact.offload import project

ALGORITHMS = ("incremental", "witness")

_PROJECTED_CELLS = 1 << 22  # held at once

PartKey = tuple[int, tuple[int, ...]]  # an action, and the observations that the part covers
Hints = dict[tuple[int, ...], Floats]  # by pruning step, its witnesses in the last backup


class Part(NamedTuple):
    """The pruned cross-sum of one action's projections through some of its observations."""

    vectors: Floats  # [K, S] without the reward
    choices: Ints  # [K, Z] the vector projected through each observation; 0 for those of other parts
    witnesses: Floats  # [K, S]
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

    def fraction_after(self, settled: int) -> float:
        """The share of the pruning steps that is done, once `settled` more candidates are."""
        self._settled += settled
        running = self._steps_running * min(1.0, self._settled / max(1, self.candidates))
        return min((self._steps_before + running) / self._steps, 0.999)

    def run(self) -> Backed:
        done = {(action, z) for action, observations in self.state.parts for z in observations}
        waiting = [
            (action, branch)
            for action, branches in enumerate(self.dynamics.branches)
            for branch in branches
            if (action, branch.observation) not in done
        ]
        while waiting:
            cells = np.cumsum([len(self.state.source) * len(branch.sources) for _, branch in waiting])
            count = max(1, int(np.searchsorted(cells, _PROJECTED_CELLS)))
            self._project(waiting[:count])
            waiting = waiting[count:]
        while self._cross_sums():
            pass
        return self._union()

    def _project(self, branches: list[tuple[int, Branch]]) -> None:
        """Eq. 9, pruned."""
        source, model = self.state.source, self.dynamics.model
        self.context.limits.reserve(sum(16 * len(source) * len(branch.sources) for _, branch in branches))
        keys = [(action, branch.observation) for action, branch in branches]
        with self.context.tally.timing("projection"):
            tasks = [
                Task.plain(project(branch, source, self.context), self._hints(key), rough=True)
                for key, (_, branch) in zip(keys, branches, strict=True)
            ]
        for which, pruned in self._prune(tasks, keys):
            (action, branch), rows = branches[which], pruned.pairs[:, 0]
            self.context.limits.reserve(16 * len(rows) * model.num_states)
            vectors, witnesses = np.zeros((2, len(rows), model.num_states))
            vectors[:, branch.sources], witnesses[:, branch.sources] = tasks[which].first[rows], pruned.witnesses
            choices = np.zeros((len(rows), model.num_observations), np.int64)
            choices[:, branch.observation] = rows
            self.state.parts[action, (branch.observation,)] = Part(vectors, choices, witnesses, pruned.loss)
            self.on_step()

    def _cross_sums(self) -> bool:
        """Eq. 8: one more pruned cross-sum for each action that has several parts. False when none has."""
        merges = [merge for action in range(len(self.dynamics.branches)) if (merge := self._next_merge(action))]
        factors = [(self.state.parts[left], self.state.parts[right]) for left, right in merges]
        keys = [(left[0], -len(left[1] + right[1])) for left, right in merges]
        tasks = [
            Task(first.vectors, second.vectors, (*self._hints(key), first.witnesses, second.witnesses), rough=True)
            for key, (first, second) in zip(keys, factors, strict=True)
        ]
        for which, pruned in self._prune(tasks, keys):
            self._merge(*merges[which], pruned)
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
            return keys[0], keys[1]
        # The parts of one vector only shift the sum, so they are added without pruning.
        total, *shifts = (self.state.parts[key] for key in keys)
        vectors = total.vectors + sum(shift.vectors for shift in shifts)
        choices = total.choices + sum(shift.choices for shift in shifts)
        self._replace(keys, Part(vectors, choices, total.witnesses, total.loss + sum(shift.loss for shift in shifts)))
        return None

    def _merge(self, left: PartKey, right: PartKey, pruned: Pruned) -> None:
        first, second, (i, j) = self.state.parts[left], self.state.parts[right], pruned.pairs.T
        self.context.limits.reserve(3 * pruned.witnesses.nbytes)
        vectors, choices = first.vectors[i] + second.vectors[j], first.choices[i] + second.choices[j]
        self._replace([left, right], Part(vectors, choices, pruned.witnesses, first.loss + second.loss + pruned.loss))

    def _replace(self, keys: list[PartKey], total: Part) -> None:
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
        self.context.limits.reserve(4 * 8 * len(actions) * model.num_states)
        vectors = np.concatenate([part.vectors + gains for part, gains in zip(parts, self.dynamics.gains, strict=True)])
        task = Task.plain(vectors, (*self._hints(()), np.concatenate([part.witnesses for part in parts])))
        ((_, pruned),) = self._prune([task], [()])
        rows = pruned.pairs[:, 0]
        policy = Policy(vectors[rows], actions[rows], np.concatenate([part.choices for part in parts])[rows])
        loss = max(part.loss for part in parts) + pruned.loss + self.dynamics.rounding(self.state.source)
        return Backed(policy, pruned.witnesses, loss)

    def _hints(self, key: tuple[int, ...]) -> tuple[Floats, ...]:
        return (self.hints[key],) if key in self.hints else ()

    def _prune(self, tasks: list[Task], keys: Sequence[tuple[int, ...]]) -> Iterator[tuple[int, Pruned]]:
        self.candidates, self._steps_running, self._settled = sum(task.size for task in tasks), len(tasks), 0
        self._steps_before = sum(2 * len(observations) - 1 for _, observations in self.state.parts)
        for which, pruned in as_pruned(tasks, self.state.epsilon, self.context):
            self.hints[keys[which]] = pruned.witnesses
            yield which, pruned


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
