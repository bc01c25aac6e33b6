"""The Witness algorithm (Kaelbling, Littman & Cassandra, 1998): one action's set, without a cross-sum.

A sum takes one row of each of n projections, and its neighbours differ from it in one row. Suppose that the kept sums
cover all their neighbours within g. At any belief, no change of one row then raises the best kept sum by more than g.
The rows add up independently, so the best of all sums is at most n * g higher. Each test therefore gets
epsilon * (n - 1) / n, and the action loses what the n - 1 cross-sums of incremental pruning may.

Axis letters: K sums, n projections, S states.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxprune.arrays import Floats, Ints
from jaxprune.bellman.dynamics import best_vectors
from jaxprune.pruning.comparison import Verdicts, find_witnesses
from jaxprune.pruning.scheduler import prune_tasks
from jaxprune.pruning.tasks import Task
from jaxprune.runtime.context import Context

_AGENDA_CELLS, _AGENDA_ROWS = 1 << 21, 8192  # tested at once
_NUDGE = 1e-7  # towards the interior, where the best sum is best alone
_SEEN_BYTES = 120  # for each neighbour that was ever on the agenda, besides its choices


class Sums(NamedTuple):
    choices: Ints  # [K, n] the row of each projection
    witnesses: Floats  # [K, S]
    loss: float  # proven: no belief lost more value


def witness_sums(
    groups: Sequence[Sequence[Floats]], epsilon: float, context: Context, hints: Sequence[Sequence[Floats]]
) -> list[Sums]:
    """For each group of projections [K_z, S], the sums that cover all others. `hints` [m, S] are likely witnesses.

    The groups advance side by side, so that their agendas share batches.
    """
    agendas = [_Agenda(projections, epsilon, context) for projections in groups]
    _admit(
        agendas,
        [np.concatenate([agenda.interior[None], *own]) for agenda, own in zip(agendas, hints, strict=True)],
        context,
    )
    while waves := [(agenda, wave) for agenda in agendas if len(wave := agenda.next_wave())]:
        tests = [(agenda.vectors_of(wave), agenda.vectors) for agenda, wave in waves]
        verdicts = find_witnesses(tests, min(agenda.epsilon for agenda, _ in waves), context)
        counts = [len(agenda.choices) for agenda, _ in waves]
        _admit([agenda for agenda, _ in waves], [own.beliefs for own in verdicts], context)
        for (agenda, wave), own, count in zip(waves, verdicts, counts, strict=True):
            agenda.take(wave, own, has_grown=len(agenda.choices) > count)
    return [Sums(agenda.choices, agenda.witnesses, len(agenda.projections) * agenda.gap) for agenda in agendas]


def _admit(agendas: "list[_Agenda]", beliefs: list[Floats], context: Context) -> None:
    """Keep the best sums at the beliefs. Under an epsilon, only those that the others do not cover."""
    found = [(agenda, *agenda.best_new_sums(own)) for agenda, own in zip(agendas, beliefs, strict=True) if len(own)]
    found = [entry for entry in found if len(entry[1])]
    epsilon = min((agenda.epsilon for agenda in agendas), default=0.0)
    rows: list[Ints | slice] = [slice(None)] * len(found)
    if epsilon:
        tasks = [Task.plain(agenda.vectors_of(choices), (witnesses,)) for agenda, choices, witnesses in found]
        rows = [pruned.pairs[:, 0] for pruned in prune_tasks(tasks, epsilon, context)]
    for (agenda, choices, witnesses), own in zip(found, rows, strict=True):
        agenda.keep(choices[own], witnesses[own])


class _Agenda:
    """One action's kept sums, and their neighbours that are not yet shown to be covered."""

    def __init__(self, projections: Sequence[Floats], epsilon: float, context: Context) -> None:
        count, states = len(projections), projections[0].shape[1]
        self.projections, self.epsilon, self._context = projections, epsilon * (count - 1) / count, context
        self.choices, self._waiting = np.zeros((2, 0, count), np.int64)
        self.vectors, self.witnesses, self.gap = np.zeros((0, states)), np.zeros((0, states)), 0.0
        uneven = 1.5 + np.sin(np.arange(1.0, states + 1) ** 2)
        self.interior = uneven / uneven.sum()
        self._kept: set[bytes] = set()
        self._seen: set[bytes] = set()
        self._expanded = 0  # kept sums whose neighbours have joined the agenda
        self._wave = max(64, min(_AGENDA_ROWS, _AGENDA_CELLS // states))
        sizes = list(map(len, projections))
        self._changes = np.repeat(np.arange(count), sizes), np.concatenate(list(map(np.arange, sizes)))

    def vectors_of(self, choices: Ints) -> Floats:
        return np.asarray(sum(rows[own] for rows, own in zip(self.projections, choices.T, strict=True)))

    def best_new_sums(self, beliefs: Floats) -> tuple[Ints, Floats]:
        """The choices [m, n] of the best sums at `beliefs` that are not kept yet, and a belief [m, S] for each."""
        beliefs = (1 - _NUDGE) * beliefs + _NUDGE * self.interior
        choices = np.stack([best_vectors(rows, beliefs)[0] for rows in self.projections], axis=1)
        new = _first_unknown(choices, self._kept)
        return choices[new], beliefs[new]

    def keep(self, choices: Ints, witnesses: Floats) -> None:
        self._context.limits.reserve(2 * (self.vectors.nbytes + witnesses.nbytes))
        self._kept.update(_keys(choices))
        self.choices, self.witnesses = (
            np.concatenate([self.choices, choices]),
            np.concatenate([self.witnesses, witnesses]),
        )
        self.vectors = np.concatenate([self.vectors, self.vectors_of(choices)])

    def next_wave(self) -> Ints:
        """The next neighbours [m, n] to test. Waves grow with the kept set, since one wave finds few new sums."""
        size, (places, rows) = min(self._wave, 32 * len(self.choices) + 256), self._changes
        while len(self._waiting) < size and self._expanded < len(self.choices):
            parents = self.choices[self._expanded : self._expanded + 1 + size // len(rows)]
            self._context.limits.reserve(len(parents) * len(rows) * (_SEEN_BYTES + 3 * parents[0].nbytes))
            neighbours = np.repeat(parents[:, None], len(rows), axis=1)
            neighbours[:, np.arange(len(rows)), places] = rows
            neighbours = neighbours.reshape(-1, parents.shape[1])
            neighbours = neighbours[_first_unknown(neighbours, self._seen)]
            self._seen.update(_keys(neighbours))
            self._waiting, self._expanded = np.concatenate([self._waiting, neighbours]), self._expanded + len(parents)
        wave, self._waiting = self._waiting[:size], self._waiting[size:]
        wave = wave[_first_unknown(wave, self._kept)]
        return wave if len(wave) or not (len(self._waiting) or self._expanded < len(self.choices)) else self.next_wave()

    def take(self, wave: Ints, verdicts: Verdicts, has_grown: bool) -> None:
        """A neighbour with a witness is tested again. One that is undecided, or that led to nothing new, is kept."""
        self.gap = max(self.gap, verdicts.gap)
        undecided = wave[verdicts.undecided]
        undecided = undecided[_first_unknown(undecided, self._kept)]
        self.keep(undecided, np.tile(self.interior, (len(undecided), 1)))
        if not has_grown:
            self.keep(wave[verdicts.winners], verdicts.beliefs)
        self._waiting = np.concatenate([self._waiting, wave[verdicts.winners]])


def _keys(choices: Ints) -> list[bytes]:
    return np.ascontiguousarray(choices, np.int32).view(f"V{4 * choices.shape[1]}").ravel().tolist()


def _first_unknown(choices: Ints, known: set[bytes]) -> list[int]:
    """The first of each kind of row of `choices` that is not `known`, in order."""
    keys = _keys(choices)
    first = dict(zip(reversed(keys), reversed(range(len(keys))), strict=True))
    return sorted(first[key] for key in first.keys() - known)
