"""The files under one prefix: PREFIX.alpha and PREFIX.pg, and PREFIX.alphaK and PREFIX.pgK for the stages."""

import os
import re
from itertools import count, takewhile

import numpy as np

from jaxprune.formats.policies.files import read_policy
from jaxprune.model.pomdp import POMDP
from jaxprune.policy.vectors import Policy


def pair(prefix: str, stage: int | None = None) -> tuple[str, str]:
    """The names of the vector file and the graph file."""
    number = "" if stage is None else stage
    return f"{prefix}.alpha{number}", f"{prefix}.pg{number}"


def stages_from(prefix: str, first: int) -> list[int]:
    """The stages that have a file, from `first` up to a gap."""
    return list(takewhile(lambda stage: os.path.isfile(pair(prefix, stage)[0]), count(first)))


def read_stages(path: str, policy: Policy, model: POMDP | None) -> list[Policy] | None:
    """The stages, from one step to go, that end in `policy`, which was read from `path`. None when it has none."""
    match = re.fullmatch(r"(.*)\.(?:alpha|pg)([1-9][0-9]*)?", path, re.DOTALL)
    if match is None:
        return None
    prefix, named = match[1], match[2]
    stages = stages_from(prefix, 1)
    last = int(named) if named else len(stages)
    if not 0 < last <= len(stages):
        return None
    top = policy if named else read_policy(pair(prefix, last)[0], model=model)
    if not np.array_equal(top.vectors, policy.vectors):  # left by another run
        return None
    return [*(read_policy(pair(prefix, stage)[0], model=model) for stage in range(1, last)), top]
