"""Shares batches between workers: the devices of all processes, or a few threads on a CPU.

Independent batches are dealt out whole. A batch that would keep the others waiting is split: see `sharing`.
Who does what follows from the sizes alone, so the results do not depend on the threads' timing.
"""

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, wait
from typing import Any

import numpy as np

from jaxprune.errors import Stopped
from jaxprune.pruning.context import Context
from jaxprune.pruning.engine.costs import typical_seconds
from jaxprune.pruning.engine.covering import cover
from jaxprune.pruning.engine.sharing import Meeting, Seat
from jaxprune.pruning.tasks import Pruned, Task

_SPLIT_SECONDS = 0.5  # on NumPy. A shorter batch does not repay the exchanges
_LONG_SECONDS = 8.0  # and a longer one is split sooner, since its estimate may be far out
_LEAST_SHARE = 8  # candidates for each of the devices that the caller named
_POLL_SECONDS = 0.05

Job = Callable[[Context], list[Pruned] | None]


def cover_together(
    groups: list[list[Task]], epsilon: float, context: Context, certificates: bool
) -> Iterator[tuple[int, list[Pruned]]]:
    """Each group's number and its coverings."""
    placement, team = context.runtime, context.runtime.team
    local, rank = len(placement.workers), team.rank if team else 0
    workers, seconds = local * (team.size if team else 1), [sum(map(typical_seconds, tasks)) for tasks in groups]
    is_named = placement.is_named and placement.describe()[1] > 1
    fair = sum(seconds) / workers

    def is_split(number: int) -> bool:
        if workers == 1 or certificates or (context.method != "auto" and not (is_named or team)):
            return False
        least = groups[number][0].size >= _LEAST_SHARE * workers if is_named else seconds[number] > _SPLIT_SECONDS
        return least and seconds[number] > fair * (0.7 if seconds[number] > _LONG_SECONDS else 1.2)

    def job(number: int, seat: Seat | None = None) -> Job:
        return lambda own: cover(groups[number], epsilon, own, certificates, seat)

    loads, owners = np.zeros(workers), {}
    for number in sorted(range(len(groups)), key=lambda number: -seconds[number]):
        if not is_split(number):
            owners[number] = int(loads.argmin())
            loads[owners[number]] += seconds[number]
    dealt = [[(number, job(number)) for number in owners if owners[number] == rank * local + at] for at in range(local)]
    yield from _shared(_run(dealt, context), groups, owners, context)
    for number in sorted(set(range(len(groups))) - set(owners)):
        meeting = Meeting(local, team)
        jobs = [[(number, job(number, Seat(meeting, rank * local + at, workers)))] for at in range(local)]
        yield from _shared(_run(jobs, context, meeting), groups, {number: 0}, context)


def _run(
    jobs: list[list[tuple[int, Job]]], context: Context, meeting: Meeting | None = None
) -> Iterator[tuple[int, list[Pruned]]]:
    """Each worker's jobs on a thread of its own, while the calling thread reports progress and watches the limits."""
    if not any(jobs[1:]):
        yield from ((number, results) for number, job in jobs[0] if (results := job(context)) is not None)
        return
    stopping, progress = threading.Event(), []
    futures: list[list[Future[Any]]] = [[Future() for _ in own] for own in jobs]

    def on_advance(candidates: int) -> None:
        progress.append(candidates)
        if stopping.is_set():
            raise Stopped("interrupted")

    def work(at: int) -> None:
        try:
            for (_, job), future in zip(jobs[at], futures[at], strict=True):
                future.set_result(job(contexts[at]))
        except BaseException as error:
            failures.append(error)

    failures: list[BaseException] = []
    contexts = [context.for_worker(at, on_advance) for at in range(len(jobs))]
    threads = [threading.Thread(target=work, args=(at,), name="jaxprune-worker") for at in range(len(jobs))]
    began = context.limits.seconds
    try:
        for thread in threads:
            thread.start()
        turns = sorted((turn, at) for at, own in enumerate(jobs) for turn in range(len(own)))
        for turn, at in turns:
            while True:
                done = wait([futures[at][turn]], _POLL_SECONDS).done
                if failures:
                    raise failures[0]
                context.advance(sum(progress.pop() for _ in range(len(progress))))
                if done:
                    break
            if (results := futures[at][turn].result()) is not None:
                yield jobs[at][turn][0], results
    finally:
        stopping.set()
        if meeting:
            meeting.end()
        for thread in threads:
            if thread.ident is not None:
                thread.join()
        context.tally.absorb([own.tally for own in contexts], context.limits.seconds - began)


def _shared(
    finished: Iterator[tuple[int, list[Pruned]]], groups: Sequence[list[Task]], owners: dict[int, int], context: Context
) -> Iterator[tuple[int, list[Pruned]]]:
    """The results of this process, and then those of the others."""
    team, local = context.runtime.team, len(context.runtime.workers)
    if team is None or not owners:
        yield from finished
        return
    own = dict(finished)
    arrays = [array for number in sorted(own) for pruned in own[number] for array in _packed(pruned)]
    with context.tally.timing("exchanges"):
        sizes = [[task.size for task in groups[number]] for number in sorted(owners)]
        gathered = team.gather([context.tally.exported(), *arrays], [np.concatenate(sizes)])
    context.tally.imported([arrays[0] for arrays in gathered], team.rank)
    streams = [iter(arrays[1:]) for arrays in gathered]
    for number in sorted(owners):
        yield number, own.get(number) or [_unpacked(streams[owners[number] // local]) for _ in groups[number]]


def _packed(pruned: Pruned) -> list[np.ndarray]:
    proofs = pruned.certificates
    parts = [] if proofs is None else [proofs.data, proofs.indices, proofs.indptr]
    return [pruned.pairs, np.asarray(pruned.witnesses), np.array([pruned.loss, len(parts)]), *parts]


def _unpacked(stream: Iterator[np.ndarray]) -> Pruned:
    pairs, witnesses, (loss, parts) = next(stream), next(stream), next(stream).tolist()
    if not parts:
        return Pruned(pairs, witnesses, loss)
    from scipy.sparse import csr_array

    data, indices, starts = next(stream), next(stream), next(stream)
    return Pruned(pairs, witnesses, loss, csr_array((data, indices, starts), shape=(len(starts) - 1, len(pairs))))
