"""`jaxprune prune`."""

import time
from argparse import Namespace
from typing import Any

from jaxprune import formats
from jaxprune.arrays import Ints
from jaxprune.cli import console, process
from jaxprune.cli.cluster import joined
from jaxprune.cli.destinations import check_destinations
from jaxprune.errors import InputError
from jaxprune.formats import VectorSets
from jaxprune.formats.files import suffix
from jaxprune.formats.policies.files import POLICY_SUFFIXES
from jaxprune.formats.vectors.files import VECTOR_SUFFIXES
from jaxprune.policy.vectors import Policy
from jaxprune.pruning.api import prune, prune_many
from jaxprune.pruning.results import PruneResult

_ROWS_SHOWN = 12


def run(options: Namespace) -> int:
    given, actions = _read(options.vectors)
    settings = {"epsilon": options.epsilon, "method": options.method, "devices": options.device}
    if options.output:
        _check_format(options.output, given.is_batch, actions is not None)
    with joined(options) as reports:
        if reports:
            check_destinations([("-o", options.output)], [("the input", options.vectors)])
        began = time.perf_counter()
        results = prune_many(given.sets, **settings) if given.is_batch else [prune(given.sets[0], **settings)]
        seconds = time.perf_counter() - began
        if reports and options.output:
            _write(results, given, actions, options.output)
        if reports and options.json:
            console.say_json(_as_json(results, given, seconds))
        elif reports and not options.quiet:
            _summarise(results, given, seconds, options.output)
    return process.FINISHED


def _read(path: str) -> tuple[VectorSets, Ints | None]:
    """The sets, and the actions [N] when the file is a policy."""
    if suffix(path) not in POLICY_SUFFIXES:
        return formats.read_vector_sets(path), None
    policy = formats.read_policy(path)
    return VectorSets([policy.vectors], ["vectors"], is_batch=False), policy.actions


def _check_format(path: str, is_batch: bool, has_actions: bool) -> None:
    if is_batch and suffix(path) != ".npz":
        raise InputError(f"cannot write {path}: the input is a batch of sets, and a batch is written as .npz")
    known = [*VECTOR_SUFFIXES, ".alpha", *([".policy"] if has_actions else [])]
    if suffix(path) not in ["", *known]:  # with no suffix, as for a pipe, it is a table
        raise InputError(f"cannot write {path}: these vectors can be written as {', '.join(known)}")


def _write(results: list[PruneResult], given: VectorSets, actions: Ints | None, path: str) -> None:
    if suffix(path) == ".npz":
        formats.write_vector_sets([result.vectors for result in results], given.names, path)
    elif actions is not None and suffix(path) in POLICY_SUFFIXES:
        formats.write_policy(Policy(results[0].vectors, actions[results[0].indices]), path)
    else:
        formats.write_vectors(results[0].vectors, path)
        if suffix(path) == ".alpha":
            console.warn(f"{path}: the input has no actions, so every vector was given action 0")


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
    total = console.count(sum(map(len, given.sets)), "vector")
    where = f" in {console.count(len(results), 'set')}" if given.is_batch else ""
    console.say(f"Kept {kept:,} of {total}{where} ({console.duration(seconds)} on {stats.device}).")
    rows = " ".join(map(str, results[0].indices[:_ROWS_SHOWN])) + (" ..." if kept > _ROWS_SHOWN else "")
    console.say_table(
        [
            ("rows, from 0", "" if given.is_batch else rows),
            ("error bound", f"{console.bound(max(result.error_bound for result in results))} lost, at any belief"),
            ("undecided", f"{stats.undecided:,}, kept for want of a proof" if stats.undecided else ""),
            ("written", written or "nothing (-o FILE keeps the vectors)"),
        ]
    )
