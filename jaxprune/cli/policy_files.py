"""The files under one prefix: PREFIX.alpha and PREFIX.pg, and PREFIX.alphaK and PREFIX.pgK for the stages."""

import os
import re
from collections.abc import Iterable
from contextlib import suppress
from itertools import count, takewhile

import numpy as np

from jaxprune.atomic import all_or_nothing, remove
from jaxprune.errors import InputError
from jaxprune.formats import read_policy, write_policy
from jaxprune.model.pomdp import POMDP
from jaxprune.policy.vectors import Policy


def pair(prefix: str, stage: int | None = None) -> tuple[str, str]:
    """The names of the vector file and the graph file."""
    number = "" if stage is None else stage
    return f"{prefix}.alpha{number}", f"{prefix}.pg{number}"


def names_at_risk(prefix: str, others: Iterable[str | None], stages: bool = True) -> list[str]:
    """The main pair, and each stage file that exists or is among the paths `others`."""
    folder, stem = os.path.split(prefix)
    if stem in ("", ".", ".."):
        raise InputError(f"-o takes the start of a file name, such as {os.path.join(prefix, 'policy')}, not a folder")
    candidates = {os.path.basename(path) for path in others if path}
    with suppress(OSError):  # a missing folder is reported by the check of the main pair
        candidates.update(os.listdir(folder or "."))
    is_stage = re.compile(rf"{re.escape(stem)}\.(alpha|pg)[1-9][0-9]*").fullmatch
    return [*pair(prefix), *(os.path.join(folder, name) for name in sorted(candidates) if stages and is_stage(name))]


def write_pair(policy: Policy, model: POMDP, prefix: str, stage: int | None = None) -> None:
    with all_or_nothing():
        for path in pair(prefix, stage):
            write_policy(policy, path, model=model)


def remove_stages_after(prefix: str, last: int) -> int:
    """Delete the stages that a longer earlier run left behind. Returns how many there were."""
    stale = _stages_from(prefix, last + 1)
    for stage in reversed(stale):  # from the top, so that a crash leaves no gap for the next run to stop at
        for path in pair(prefix, stage):
            remove(path)
    return len(stale)


def read_stages(path: str, policy: Policy, model: POMDP) -> list[Policy] | None:
    """The stages, from one step to go, that end in `policy`, which was read from `path`. None when it has none."""
    match = re.fullmatch(r"(.*)\.alpha([1-9][0-9]*)?", path, re.DOTALL)
    if match is None:
        return None
    prefix, named = match[1], match[2]
    stages = _stages_from(prefix, 1)
    last = int(named) if named else len(stages)
    if not 0 < last <= len(stages):
        return None
    top = policy if named else read_policy(pair(prefix, last)[0], model=model)
    if not np.array_equal(top.vectors, policy.vectors):  # left by another run
        return None
    return [*(read_policy(pair(prefix, stage)[0], model=model) for stage in range(1, last)), top]


def _stages_from(prefix: str, first: int) -> list[int]:
    return list(takewhile(lambda stage: os.path.isfile(pair(prefix, stage)[0]), count(first)))
