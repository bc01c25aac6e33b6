"""`jaxprune prune`."""

import time
from argparse import Namespace
from typing import Any

import numpy as np

from jaxprune.cli import console, process
from jaxprune.cli.cluster import joined
from jaxprune.cli.destinations import check_destinations
from jaxprune.formats.vectors.files import VectorSets, check_format, read_as_stored, write_sets
from jaxprune.pruning.api import prune, prune_many
from jaxprune.pruning.results import PruneResult
from jaxprune.pruning.scheduler import prune_tasks
from jaxprune.pruning.tasks import Task
from jaxprune.runtime.context import Context
from jaxprune.wording import bound, count, duration

_ROWS_SHOWN = 12


def run(options: Namespace) -> int:
    given = read_as_stored(options.vectors)
    if options.output:
        check_format(given, options.output, options.keep_labels)
    with joined(options) as reports:
        if reports:
            check_destinations([("-o", options.output)], [("the input", options.vectors)])
        began = time.perf_counter()
        results = _prune(given, options.epsilon, options.method, options.device)
        seconds = time.perf_counter() - began
        if reports and options.output:
            write_sets(given.of_rows([result.indices for result in results]), options.output, options.keep_labels)
        if reports and options.json:
            console.say_json(_as_json(results, given, seconds))
        elif reports:
            _summarise(results, given, seconds, options.output)
    return process.FINISHED


def _prune(given: VectorSets, epsilon: float, method: str, device: str | None) -> list[PruneResult]:
    if given.is_batch:
        return prune_many(given.sets, epsilon=epsilon, method=method, devices=device)
    rows, groups = given.sets[0], given.rivals()
    if given.actions is None:
        return [prune(rows, epsilon=epsilon, method=method, devices=device)]
    if np.isfinite(rows).all():
        results = prune_many([rows[group] for group in groups], epsilon=epsilon, method=method, devices=device)
        parts, stats = [(result.indices, result.witnesses, result.error_bound) for result in results], results[0].stats
    else:  # a policy is -inf where an action is forbidden, which `prune` refuses
        with Context(method, device) as context:
            pruned = prune_tasks([Task.plain(rows[group]) for group in groups], epsilon, context)
        parts, stats = [(each.pairs[:, 0], each.witnesses, each.loss) for each in pruned], context.tally.stats()
    indices, witnesses, losses = zip(*parts, strict=True)
    kept = np.concatenate([group[own] for group, own in zip(groups, indices, strict=True)])
    order = np.argsort(kept)
    # A belief is certain of its obsValue, so the losses do not add up.
    return [PruneResult(kept[order], rows[kept[order]], np.concatenate(witnesses)[order], max(losses), stats)]


def _as_json(results: list[PruneResult], given: VectorSets, seconds: float) -> dict[str, Any]:
    sets = [
        {"name": name, "vectors": len(result.indices), "error_bound": result.error_bound}
        for name, result in zip(given.names, results, strict=True)
    ]
    return {
        "vectors": sum(len(result.indices) for result in results),
        "indices": [result.indices for result in results] if given.is_batch else results[0].indices,
        "error_bound": max(result.error_bound for result in results),
        "seconds": seconds,
        "stats": results[0].stats.as_dict(),
    } | ({"sets": sets} if given.is_batch else {})


def _summarise(results: list[PruneResult], given: VectorSets, seconds: float, written: str | None) -> None:
    kept, stats = sum(len(result.indices) for result in results), results[0].stats
    total = count(sum(map(len, given.sets)), "vector")
    where = f" in {count(len(results), 'set')}" if given.is_batch else ""
    console.say(f"Kept {kept:,} of {total}{where} ({duration(seconds)} {console.place(stats)}).")
    shown, more = results[0].indices[:_ROWS_SHOWN].tolist(), " ..." if kept > _ROWS_SHOWN else ""
    names = ", ".join(labels[0] for labels in given.labels.of_rows(shown).rows)
    console.say_table(
        [
            ("rows, from 0", "" if given.is_batch else " ".join(map(str, shown)) + more),
            ("names", names and names + more),
            ("error bound", f"{bound(max(result.error_bound for result in results))} lost, at any belief"),
            ("undecided", f"{stats.undecided:,}, kept for want of a proof" if stats.undecided else ""),
            ("written", written or "nothing (-o FILE keeps the vectors)"),
        ]
    )
