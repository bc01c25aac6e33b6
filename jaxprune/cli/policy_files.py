"""Writing the files under one prefix."""

import os
import re
from collections.abc import Iterable
from contextlib import suppress

from jaxprune.atomic import all_or_nothing, remove
from jaxprune.errors import InputError
from jaxprune.formats import write_policy
from jaxprune.formats.policies.stages import pair, stages_from
from jaxprune.model.pomdp import POMDP
from jaxprune.policy.vectors import Policy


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
    stale = stages_from(prefix, last + 1)
    for stage in reversed(stale):  # from the top, so that a crash leaves no gap for the next run to stop at
        for path in pair(prefix, stage):
            remove(path)
    return len(stale)
