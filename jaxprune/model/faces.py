"""The faces of the belief simplex that the start belief can reach.

A face is a set of states. The faces are closed: from any belief on one of them, each action and observation leads to
a belief on a single face that depends on nothing else. Axis letters: F faces, E cells.
"""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxprune.arrays import Ints, Mask
from jaxprune.model.pomdp import POMDP

_MOST_FACES = 256
_MOST_LINKS = 1 << 24  # faces times actions times observations
_ATTEMPTS = 4  # supports that may be tried for each face allowed, before overlapping ones are merged


def reachable_faces(model: POMDP, poll: Callable[[], None]) -> list[Ints]:
    """The states, in rising order, of closed faces that hold every belief reachable from the start.

    They are the maximal reachable supports if those are few enough. Otherwise supports that overlap are merged, and
    only a face that holds nothing but the start belief may still overlap others.
    """
    most = max(1, min(_MOST_FACES, _MOST_LINKS // (model.num_actions * model.num_observations)))
    maximal = _maximal(Supports(model, poll), [start.states for start in model.starts], most)
    return maximal or list(chain(*merged_faces(model, most, poll)))


def with_all_actions(models: Sequence[POMDP]) -> POMDP:
    """One model whose faces are closed under all of `models`. The first has the start belief."""
    if len(models) == 1:
        return models[0]
    transitions = [matrix for model in models for matrix in model.transitions]
    likelihoods = [matrix for model in models for matrix in model.likelihoods]
    first = models[0]
    alike = all(np.array_equal(model.visible, first.visible) for model in models)  # type: ignore[arg-type]
    rewards = np.concatenate([model.signed_rewards for model in models])
    return POMDP(transitions, likelihoods, rewards, 1.0, first.start, visible=first.visible if alike else None)


def face_successors(model: POMDP, states: list[Ints], poll: Callable[[], None]) -> NDArray[np.int32]:
    """The face [F, A, Z] that follows each of those with these `states`, or -1 where the observation cannot occur.

    Raises ValueError unless they are closed and hold the start belief.
    """
    supports = Supports(model, poll)
    holders = _Holders(model.num_states, states)
    successors = np.full((len(states), model.num_actions, model.num_observations), -1, np.int32)
    for face, members in enumerate(states):
        for action, after in enumerate(supports.after(members)):
            successors[face, action, after.observations] = holders.of(after.states, after.firsts)
    for start in model.starts:
        holders.of(start.states, np.zeros(1, np.int64))
    return successors


class _After(NamedTuple):
    """The supports that follow one action, one after another."""

    observations: Ints  # [n]
    firsts: Ints  # [n] where each one's support begins, or [1] if they all have the same
    states: Ints  # [E]

    def support(self, number: int) -> Ints:
        return self.states[self.firsts[number] : self.firsts[number + 1] if number + 1 < len(self.firsts) else None]


class Supports:
    """Where a set of states can lead."""

    def __init__(self, model: POMDP, poll: Callable[[], None]) -> None:
        self.size, self._model, self._poll = model.num_states, model, poll

    def after(self, states: Ints) -> Iterator[_After]:
        """For each action, from those of `states` that allow it."""
        model = self._model
        for allowed, moves, likelihoods in zip(model.allowed, model.transitions, model.likelihoods, strict=True):
            self._poll()
            reached = distinct(moves.columns[moves.cells_in(states[allowed[states]])[1]])
            if likelihoods.is_full and len(reached):
                yield _After(np.arange(model.num_observations), np.zeros(1, np.int64), reached)
                continue
            owners, cells = likelihoods.cells_in(reached)
            order = np.argsort(likelihoods.columns[cells], kind="stable")
            seen = likelihoods.columns[cells[order]]
            firsts = np.flatnonzero(_changes(seen))
            yield _After(seen[firsts], firsts, reached[owners[order]])


def distinct(numbers: Ints) -> Ints:
    ordered = np.sort(numbers)
    return ordered[_changes(ordered)]


def _changes(ordered: Ints) -> Mask:
    changes = np.ones(len(ordered), bool)
    changes[1:] = ordered[1:] != ordered[:-1]
    return changes


class _Holders:
    """Finds a face that holds a support. The faces are sorted into layers, in each of which they are disjoint."""

    def __init__(self, size: int, states: list[Ints]) -> None:
        self._layers: list[NDArray[np.int32]] = []
        # Small faces come first, so that a support gets the smallest that holds it.
        for face in sorted(range(len(states)), key=lambda face: len(states[face])):
            layer = next((layer for layer in self._layers if (layer[states[face]] < 0).all()), None)
            if layer is None:
                self._layers.append(layer := np.full(size, -1, np.int32))
            layer[states[face]] = face

    def of(self, states: Ints, firsts: Ints) -> Ints:
        found = np.full(len(firsts), -1)
        for layer in self._layers:
            if (found < 0).any():
                found = np.where(found < 0, _common(layer[states], firsts), found)
        if (found < 0).any():
            raise ValueError("the faces are not closed: a reachable belief lies on none of them")
        return found


def _common(labels: NDArray[np.integer], firsts: Ints) -> Ints:
    """The one label in each run of `labels`, or -1 if it has several."""
    least = np.minimum.reduceat(labels, firsts)
    return np.where(least == np.maximum.reduceat(labels, firsts), least, -1)


def _maximal(supports: Supports, starts: list[Ints], most: int) -> list[Ints] | None:
    """The maximal reachable supports, or None if there are more than `most`."""
    bits = np.zeros((supports.size, -(-_ATTEMPTS * most // 64)), np.uint64)  # which supports hold each state
    found: list[Ints] = []
    live: set[int] = set()

    def add(support: Ints) -> bool:
        if np.bitwise_and.reduce(bits[support, : len(found) // 64 + 1]).any():
            return True
        inside = np.zeros(supports.size, bool)
        inside[support] = True
        live.difference_update([face for face in live if inside[found[face][0]] and inside[found[face]].all()])
        if len(live) >= most or len(found) >= _ATTEMPTS * most:
            return False
        bits[support, len(found) // 64] |= np.uint64(1 << len(found) % 64)
        live.add(len(found))
        found.append(support)
        return True

    if not all(map(add, starts)):
        return None
    for face, states in enumerate(found):  # which grows meanwhile
        for after in supports.after(states) if face in live else ():
            if len(after.firsts):
                held = np.bitwise_and.reduceat(bits[after.states, : len(found) // 64 + 1], after.firsts).any(1)
                if not all(add(after.support(number)) for number in np.flatnonzero(~held).tolist()):
                    return None
    return [found[face] for face in sorted(live)]


class _Partition:
    """Disjoint sets of states, which grow until they are closed."""

    def __init__(self, supports: Supports) -> None:
        self._supports = supports
        self.labels = np.full(supports.size, -1)  # each set is known by its first state
        self.sets: dict[int, Ints] = {}
        self._open: deque[Ints] = deque()

    def met_by(self, states: Ints) -> list[int]:
        return [label for label in distinct(self.labels[states]).tolist() if label >= 0]

    def unite(self, states: Ints) -> None:
        if _common(self.labels[states], np.zeros(1, np.int64))[0] < 0:
            united = distinct(np.concatenate([states, *(self.sets.pop(label) for label in self.met_by(states))]))
            self.labels[united], self.sets[int(united[0])] = united[0], united
            self._open.append(united)

    def follow(self, states: Ints) -> None:
        for after in self._supports.after(states):
            if len(after.firsts):
                for number in np.flatnonzero(_common(self.labels[after.states], after.firsts) < 0).tolist():
                    self.unite(after.support(number))

    def close(self, most: int) -> None:
        while self._open:
            if len(self.sets) > most:
                sets = [self.sets[label] for label in sorted(self.sets)]
                for first in range(0, len(sets), 2):
                    self.unite(np.concatenate(sets[first : first + 2]))
            elif self.sets.get(int((states := self._open.popleft())[0])) is states:
                self.follow(states)


def merged_faces(
    model: POMDP, most: int, poll: Callable[[], None], hold_start: bool = False
) -> tuple[list[Ints], list[Ints]]:
    """Disjoint closed faces, and the support of the start belief if it lies on none of them: `most` in all."""
    if model.visible is not None and len(model.visible_names) <= most:
        order = np.argsort(model.visible, kind="stable")
        return np.split(order, np.flatnonzero(_changes(model.visible[order]))[1:]), []
    partition, starts = _Partition(Supports(model, poll)), [start.states for start in model.starts]
    apart: list[Ints] = []
    if len(starts) == 1 and most > 1 and not hold_start:
        # A wide start belief that never returns must not merge the faces that follow it.
        partition.follow(starts[0])
        partition.close(most - 1)
        if len(partition.met_by(starts[0])) > 1:
            apart, starts = starts, []
    for start in starts:
        partition.unite(start)
    partition.close(most - len(apart))
    return [partition.sets[label] for label in sorted(partition.sets)], apart
