"""Incremental pruning on many faces at once, so that their small sets share batches.

Axis letters: K vectors, I states of a face, B branches of an action, Z observations.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxprune.arrays import Floats, Ints
from jaxprune.bellman.dynamics import Branch, Dynamics
from jaxprune.policy.vectors import Policy
from jaxprune.pruning.scheduler import prune_tasks
from jaxprune.pruning.tasks import Pruned, Task
from jaxprune.runtime.context import Context
from jaxprune.solvers.exact.backup import Hints
from jaxprune.solvers.exact.witness import witness_sums
from jaxprune.solvers.faces.links import FaceLinks

Choice = tuple[int, int]  # a face and an action
Step = tuple[int, ...]  # names a pruning step, alike in every backup


class _Sum(NamedTuple):
    """The pruned cross-sum of an action's projections through some observations."""

    vectors: Floats  # [K, I] without the reward
    observations: tuple[int, ...]  # [B]
    rows: Ints  # [K, B] the vector that follows each, in the set of its face
    witnesses: tuple[Floats, ...]  # beliefs [n, I] where its vectors are best, as far as they are known
    loss: float

    def plus(self, other: "_Sum", pairs: Ints, witnesses: tuple[Floats, ...], loss: float) -> "_Sum":
        left, right = pairs.T
        vectors, rows = self.vectors[left] + other.vectors[right], np.hstack([self.rows[left], other.rows[right]])
        return _Sum(vectors, self.observations + other.observations, rows, witnesses, self.loss + other.loss + loss)


class FaceBackup:
    """The backup of `blocks`, which hold the vectors of each face."""

    def __init__(
        self, dynamics: Dynamics, links: FaceLinks, blocks: list[Floats], epsilon: float, context: Context, hints: Hints
    ) -> None:
        self._dynamics, self._links, self._blocks = dynamics, links, blocks
        self._epsilon, self._context, self._hints = epsilon, context, hints
        self._steps_done, self._steps = 0, 1
        self.candidates = 0  # in the steps under way

    @property
    def fraction(self) -> float:
        return self._steps_done / self._steps

    def run(self, faces: list[int], offsets: Ints, algorithm: str) -> Iterator[tuple[Policy, float]]:
        """Each face's policy, in which the nodes of face f's old set begin at offsets[f], and what pruning lost."""
        choices = [(face, action) for face in faces for action in self._actions(face)]
        terms = {choice: self._projections(*choice) for choice in choices}
        self._steps = len(faces) + sum(2 * len(sums) - 1 for sums in terms.values())
        self._prune_projections(terms)
        if algorithm == "witness" and self._context.scale == math.inf:
            self._witness_sums(terms)
        self._cross_sums(terms)
        totals = {face: {action: terms[face, action][0] for action in self._actions(face)} for face in faces}
        tasks: dict[Step, Task] = {(face,): self._union(face, totals[face]) for face in faces}
        for (face,), pruned in self._prune(tasks):
            yield self._result(face, totals[face], tasks[face,].first, pruned, offsets)

    def _actions(self, face: int) -> list[int]:
        return np.flatnonzero(self._dynamics.model.allowed[:, self._links.states[face]].any(1)).tolist()

    def _projections(self, face: int, action: int) -> list[_Sum]:
        """Eq. 9. The projections of one vector only shift the sum, so they are gathered in one term."""
        width, terms = len(self._links.states[face]), []
        shift, shifted_by = np.zeros((1, width)), []
        with self._context.tally.timing("projection"):
            for branch in self._links.branches(face, action):
                vectors = self._projected(branch, self._links.successors[face, action, branch.observation], width)
                if len(vectors) > 1:
                    terms.append(_Sum(vectors, (branch.observation,), np.arange(len(vectors))[:, None], (), 0.0))
                else:
                    shift += vectors
                    shifted_by.append(branch.observation)
        if shifted_by or not terms:
            terms.append(_Sum(shift, tuple(shifted_by), np.zeros((1, len(shifted_by)), np.int64), (), 0.0))
        return terms

    def _projected(self, branch: Branch, following: int, width: int) -> Floats:
        source = self._blocks[following]
        self._context.limits.reserve(16 * len(source) * width)
        self._context.advance()
        vectors = np.zeros((len(source), width))
        vectors[:, branch.sources] = branch.project(source)
        return vectors

    def _prune_projections(self, terms: dict[Choice, list[_Sum]]) -> None:
        """An action's only projection is left to the prune of the union."""
        tasks: dict[Step, Task] = {
            (*choice, place): Task.plain(term.vectors, rough=True)
            for choice, sums in terms.items()
            for place, term in enumerate(sums)
            if len(term.vectors) > 1 and sum(len(other.vectors) > 1 for other in sums[:2]) > 1
        }
        for (face, action, place), pruned in self._prune(tasks):
            term, rows = terms[face, action][place], pruned.pairs[:, 0]
            kept = _Sum(term.vectors[rows], term.observations, term.rows[rows], (pruned.witnesses,), pruned.loss)
            terms[face, action][place] = kept

    def _witness_sums(self, terms: dict[Choice, list[_Sum]]) -> None:
        """Put one term in the place of each action's projections, without a cross-sum."""
        groups = {choice: [term for term in sums if len(term.vectors) > 1] for choice, sums in terms.items()}
        groups = {choice: group for choice, group in groups.items() if len(group) > 1}
        projections = [[term.vectors for term in group] for group in groups.values()]
        hints = [[beliefs for term in group for beliefs in term.witnesses] for group in groups.values()]
        results = witness_sums(projections, self._epsilon, self._context, hints)
        for (choice, group), found in zip(groups.items(), results, strict=True):
            chosen = list(zip(group, found.choices.T, strict=True))
            total = _Sum(
                np.sum([term.vectors[rows] for term, rows in chosen], axis=0),
                tuple(observation for term in group for observation in term.observations),
                np.hstack([term.rows[rows] for term, rows in chosen]),
                (found.witnesses,),
                sum(term.loss for term in group) + found.loss,
            )
            terms[choice] = [total, *(term for term in terms[choice] if len(term.vectors) == 1)]
            self._steps_done += len(group) - 1

    def _cross_sums(self, terms: dict[Choice, list[_Sum]]) -> None:
        """Eq. 8, until each action has one term. Each round adds one term to every running sum."""
        # Exact sums grow most slowly from the small terms up. Under an epsilon, small terms that come last add little.
        direction = -1 if self._epsilon else 1
        for sums in terms.values():
            sums.sort(key=lambda term: (len(term.vectors) > 1, -direction * len(term.vectors)))
        while unfinished := [choice for choice, sums in terms.items() if len(sums) > 1]:
            tasks: dict[Step, Task] = {}
            for choice in unfinished:
                sums = terms[choice]
                while len(sums) > 1 and len(sums[-2].vectors) == 1:
                    pairs = np.argwhere(np.ones((len(sums[-1].vectors), 1)))
                    sums[-2:] = [sums[-1].plus(sums[-2], pairs, sums[-1].witnesses, 0.0)]
                if len(sums) > 1:
                    hints = sums[-1].witnesses + sums[-2].witnesses
                    tasks[*choice, -len(sums)] = Task(sums[-1].vectors, sums[-2].vectors, hints, rough=True)
            for (face, action, _), pruned in self._prune(tasks):
                sums = terms[face, action]
                self._context.limits.reserve(3 * pruned.witnesses.nbytes)
                sums[-2:] = [sums[-1].plus(sums[-2], pruned.pairs, (pruned.witnesses,), pruned.loss)]

    def _union(self, face: int, totals: dict[int, _Sum]) -> Task:
        """Eq. 7."""
        gains = self._dynamics.gains[:, self._links.states[face]]
        self._context.limits.reserve(4 * sum(total.vectors.nbytes for total in totals.values()))
        vectors = np.concatenate([total.vectors + gains[action] for action, total in totals.items()])
        return Task.plain(vectors, tuple(beliefs for total in totals.values() for beliefs in total.witnesses))

    def _result(
        self, face: int, totals: dict[int, _Sum], vectors: Floats, pruned: Pruned, offsets: Ints
    ) -> tuple[Policy, float]:
        kept, counts = pruned.pairs[:, 0], [len(total.vectors) for total in totals.values()]
        actions, following = np.repeat(list(totals), counts)[kept], self._links.successors[face]
        # An observation that cannot occur on this face may lead anywhere.
        successors = np.where(following[actions] < 0, 0, offsets[following[actions]])
        for (action, total), first in zip(totals.items(), np.cumsum(counts) - counts, strict=True):
            nodes = np.flatnonzero(actions == action)
            successors[nodes[:, None], np.array(total.observations, np.int64)] += total.rows[kept[nodes] - first]
        loss = max(total.loss for total in totals.values()) + pruned.loss
        return Policy(vectors[kept], actions, successors), loss

    def _prune(self, tasks: dict[Step, Task]) -> list[tuple[Step, Pruned]]:
        """The witnesses of each step are hints for the same step of the next backup."""
        self.candidates = sum(task.size for task in tasks.values())
        hinted = [
            Task(task.first, task.second, (self._hints[step], *task.hints), task.rough) if step in self._hints else task
            for step, task in tasks.items()
        ]
        results = list(zip(tasks, prune_tasks(hinted, self._epsilon, self._context), strict=True))
        self._hints.update((step, pruned.witnesses) for step, pruned in results)
        self._steps_done += len(tasks)
        return results
