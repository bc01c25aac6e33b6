"""Shares batches between workers: the devices of all processes, or a few threads on a CPU.

Independent batches are dealt out whole. A set that would keep the others waiting is split: see `exchange`.
Who does what follows from the sizes alone, so the results do not depend on the threads' timing.
"""

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, wait
from functools import partial
from typing import Any

import numpy as np

from jaxprune.errors import Stopped
from jaxprune.pruning.engine.costs import typical_seconds
from jaxprune.pruning.engine.covering import cover
from jaxprune.pruning.engine.exchange import AllGather, Channel
from jaxprune.pruning.tasks import Pruned, Task
from jaxprune.runtime.context import Context

_SPLIT_SECONDS = 0.5  # on NumPy. A shorter batch does not repay the exchanges
_LONG_SECONDS = 8.0  # and a longer one is split sooner, since its estimate may be far out
_PART_SECONDS = 0.05  # and a shorter one does not repay its launches
_LEAST_SHARE = 8  # candidates for each of the devices that the caller named
_POLL_SECONDS = 0.05

Job = Callable[[Context], list[Pruned] | None]
Finished = Iterator[tuple[int, list[Pruned]]]  # each group's number and its coverings


def parts_for(tasks: list[Task], context: Context) -> int:
    """How many batches to make for the workers. A few for each even out the errors in the estimates."""
    placement, worthwhile = context.runtime, int(sum(map(typical_seconds, tasks)) / _PART_SECONDS)
    if (workers := placement.workers_in_all) == 1 or context.backend.platform != "cpu":
        return workers
    return max(workers if _are_named(context) else 1, min(3 * workers, worthwhile))


def cover_together(groups: list[list[Task]], epsilon: float, context: Context, certificates: bool) -> Finished:
    placement, team = context.runtime, context.runtime.team
    local, workers = len(placement.workers), placement.workers_in_all
    first, seconds = local * (team.rank if team else 0), [sum(map(typical_seconds, tasks)) for tasks in groups]
    is_named = _are_named(context)
    can_split = workers > 1 and not certificates and (context.method == "auto" or is_named or team is not None)

    def is_split(number: int) -> bool:
        least = groups[number][0].size >= _LEAST_SHARE * workers if is_named else seconds[number] > _SPLIT_SECONDS
        is_long = seconds[number] * workers > sum(seconds) * (0.7 if seconds[number] > _LONG_SECONDS else 1.2)
        return can_split and len(groups[number]) == 1 and least and is_long

    def job(number: int, channel: Channel | None = None) -> tuple[int, Job]:
        return number, partial(cover, groups[number], epsilon, certificates=certificates, channel=channel)

    whole = sorted((number for number in range(len(groups)) if not is_split(number)), key=lambda at: -seconds[at])
    loads, dealt = np.zeros(workers), [list[tuple[int, Job]]() for _ in range(workers)]
    for number in whole:
        dealt[loads.argmin()].append(job(number))
        loads[loads.argmin()] += seconds[number]
    if whole:
        yield from _shared(_run(dealt[first : first + local], context), groups, whole, context)
    for number in filter(is_split, range(len(groups))):
        all_gather = AllGather(local, team)
        jobs = [[job(number, Channel(all_gather, first + at, workers))] for at in range(local)]
        yield from _shared(_run(jobs, context, all_gather), groups, [number], context)


def _are_named(context: Context) -> bool:
    """Whether the caller named several devices, which then share even small work."""
    return context.runtime.is_named and context.runtime.describe()[1] > 1


def _run(jobs: list[list[tuple[int, Job]]], context: Context, all_gather: AllGather | None = None) -> Finished:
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
        if all_gather:
            all_gather.end()
        for thread in threads:
            if thread.ident is not None:
                thread.join()
        context.tally.absorb([own.tally for own in contexts], context.limits.seconds - began)


def _shared(finished: Finished, groups: Sequence[list[Task]], numbers: list[int], context: Context) -> Finished:
    """What any process has finished of the groups with those `numbers`."""
    if (team := context.runtime.team) is None:
        yield from finished
        return
    results = dict(finished)
    arrays = [array for own in results.values() for pruned in own for array in _packed(pruned)]
    with context.tally.timing("exchanges"):
        sizes = np.array([task.size for number in numbers for task in groups[number]])
        gathered = team.gather([context.tally.exported(), np.array(list(results), np.int64), *arrays], [sizes])
    context.tally.imported([arrays[0] for arrays in gathered], team.rank)
    for _, done, *arrays in gathered[: team.rank] + gathered[team.rank + 1 :]:
        stream = iter(arrays)
        results |= {number: [_unpacked(stream) for _ in groups[number]] for number in done.tolist()}
    yield from ((number, results[number]) for number in sorted(results))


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
