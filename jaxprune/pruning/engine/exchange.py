"""Several workers on one set. Each tests its own share of the candidates, and they exchange what they have kept.

A worker's proofs cite its own kept set. In the end every worker holds the union of them all, so every proof stands.
Axis letters: n kept rows, W columns.
"""

import threading
from typing import NamedTuple

import numpy as np

from jaxprune.arrays import Floats
from jaxprune.errors import Stopped
from jaxprune.pruning.engine.batch import Batch
from jaxprune.runtime.cluster import Team

_UNSEEN = 0.12  # of the kept rows. Workers that have not seen each other's keep near twins, so they add no more
_LEAST_WORK = 32

Message = list[np.ndarray]


class AllGather:
    """Gives each thread of this process, and of the others, the messages of all."""

    def __init__(self, threads: int, team: Team | None) -> None:
        self._team, self._barrier = team, threading.Barrier(threads, self._pass_on)
        self._sent: list[Message] = [[] for _ in range(threads)]
        self._received: list[Message] = []
        self._ended = threading.Event()

    def __call__(self, worker: int, message: Message) -> list[Message]:
        """All messages have equally many arrays."""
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


class Channel(NamedTuple):
    all_gather: AllGather
    worker: int
    workers: int


class Exchange:
    """Makes a batch exchange after each launch. Without a channel it works alone."""

    def __init__(self, batch: Batch, channel: Channel | None) -> None:
        self._batch, self._channel, self._told = batch, channel, 0
        self._alone = batch.most_work, batch.on_wake
        if channel:
            batch.worker, batch.workers = channel.worker, channel.workers
            batch.most_work, batch.on_wake = _LEAST_WORK, self._exchange

    def catch_up(self) -> Floats | None:
        """Exchange until every worker has got this far. Gives the largest gap [1] of all."""
        gaps = None
        while self._channel and gaps is None:
            gaps = self._exchange(waiting=True)
        return gaps

    def finish(self) -> Floats | None:
        """The largest gaps, for the first worker only, which then goes on alone."""
        batch, gaps = self._batch, self.catch_up() if self._channel else self._batch.gaps()
        batch.workers, (batch.most_work, batch.on_wake) = 1, self._alone
        return None if batch.worker else gaps

    def _exchange(self, waiting: bool = False) -> Floats | None:
        assert self._channel
        batch, places = self._batch, [np.arange(self._told, self._batch.kept[0])]
        with batch.context.tally.timing("exchanges"):
            (own,), (beliefs,) = batch.numbers(places), batch.witnesses(places)
            message = [np.array(waiting), batch.gaps() if waiting else np.zeros(1), own, beliefs]
            waits, gaps, kept, witnesses = zip(*self._channel.all_gather(batch.worker, message), strict=True)
            numbers, first = np.unique(np.concatenate(kept), return_index=True)
            adopted = ~np.isin(numbers, own, assume_unique=True)
            if adopted.any():
                batch.keep([numbers[adopted]], np.concatenate(witnesses)[first[adopted]])
            self._told = int(batch.kept[0])
        growth = min(2.0, _UNSEEN * self._told / max(1, len(numbers)))
        batch.most_work = _LEAST_WORK if all(waits) else min(max(_LEAST_WORK, int(batch.most_work * growth)), 1 << 24)
        return np.max(gaps, axis=0) if all(waits) else None
