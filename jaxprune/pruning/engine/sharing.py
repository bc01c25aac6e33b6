"""Several workers on one batch. Each tests its own share of the candidates, and they exchange what they have kept.

A worker's proofs cite its own kept set. In the end every worker holds the union of them all, so every proof stands.
Axis letters: G sets, n kept rows, W columns.
"""

import threading
from typing import NamedTuple

import numpy as np

from jaxprune.arrays import Floats
from jaxprune.errors import Stopped
from jaxprune.kernels.prune import loading
from jaxprune.pruning.engine.batch import Batch, grid_of
from jaxprune.runtime.cluster import Team

Message = list[np.ndarray]


class Meeting:
    """Where the threads of this process, and through them all processes, exchange messages in step."""

    def __init__(self, threads: int, team: Team | None) -> None:
        self._team, self._barrier = team, threading.Barrier(threads, self._pass_on)
        self._sent: list[Message] = [[] for _ in range(threads)]
        self._received: list[Message] = []
        self._ended = threading.Event()

    def exchange(self, worker: int, message: Message) -> list[Message]:
        """Every worker's message. All have equally many arrays."""
        self._sent[worker % len(self._sent)] = message
        try:
            self._barrier.wait()
        except threading.BrokenBarrierError:
            self._ended.wait()  # so that the thread that failed is the first to report
            raise Stopped("interrupted") from None
        return self._received

    def end(self) -> None:
        self._ended.set()
        self._barrier.abort()

    def _pass_on(self) -> None:
        size, arrays = len(self._sent[0]), [array for message in self._sent for array in message]
        gathered = self._team.gather(arrays) if self._team else [arrays]
        self._received = [arrays[start : start + size] for arrays in gathered for start in range(0, len(arrays), size)]


class Seat(NamedTuple):
    meeting: Meeting
    worker: int
    workers: int


class Sharing:
    """Makes a batch take its share of each sweep, and exchange after each launch."""

    def __init__(self, batch: Batch, seat: Seat) -> None:
        self._batch, self._seat, self._told = batch, seat, batch.kept.copy()
        self._known: list[set[int]] = [set() for _ in batch.kept]
        batch.share, batch.on_wake = (seat.worker, seat.workers), self._exchange

    def catch_up(self) -> Floats:
        """Exchange until every worker has got this far. Gives the largest gaps [G] of all."""
        while (gaps := self._exchange(waiting=True)) is None:
            pass
        return gaps

    def leave(self) -> None:
        self._batch.share, self._batch.on_wake = (0, 1), lambda: None

    def _exchange(self, waiting: bool = False) -> Floats | None:
        batch, seat = self._batch, self._seat
        with batch.context.tally.timing("exchanges"):
            gaps = np.array(batch.get(batch.prune.gap))
            messages = seat.meeting.exchange(seat.worker, [np.array(waiting), gaps, *self._news()])
            sets, numbers, witnesses = (np.concatenate([message[part] for message in messages]) for part in (2, 3, 4))
            adopted: list[list[int]] = [[] for _ in self._known]
            for at, (which, number) in enumerate(zip(sets.tolist(), numbers.tolist(), strict=True)):
                if number not in self._known[which]:
                    self._known[which].add(number)
                    adopted[which].append(at)
            batch.keep([numbers[own] for own in adopted], [witnesses[own] for own in adopted])
            self._told = batch.kept.copy()
        return np.max([message[1] for message in messages], axis=0) if all(message[0] for message in messages) else None

    def _news(self) -> Message:
        """The set [n], the number [n] and the witness [n, W] of each row kept here since the last exchange."""
        batch, size = self._batch, self._batch.shape.lanes
        places = [np.arange(told, count) for told, count in zip(self._told, batch.kept, strict=True)]
        parts = [(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros((0, batch.shape.width)))]
        for start in range(0, max(map(len, places)), size):
            grid = grid_of(places, start, size)
            numbers, witnesses = batch.get(batch.launch(loading.kept_at, np.maximum(grid, 0)))
            parts.append(((grid >= 0).nonzero()[0], numbers[grid >= 0], witnesses[grid >= 0]))
        sets, numbers, witnesses = map(np.concatenate, zip(*parts, strict=True))
        for which, number in zip(sets.tolist(), numbers.tolist(), strict=True):
            self._known[which].add(number)
        return [sets, numbers, witnesses]
