"""The stages that a test passes until one's answer holds up in the check.

auto        screen -> HiGHS -> careful HiGHS
            and before them, for a high-dimensional set: peaks -> regret matching and pursuit, the likelier first
published   pointwise filter -> the method on HiGHS -> careful HiGHS

What is left after that is undecided.
"""

import numpy as np

from jaxprune.kernels.prune.marks import LEFT
from jaxprune.pruning.engine import costs
from jaxprune.pruning.engine.batch import Batch
from jaxprune.pruning.engine.tables import Labels

_WHOLE_LP_CELLS = 30_000
_HIGHS_BATCH = 64
_TRIALS = {"peaks": 0, "pursuit": 10, "regret matching": 30}  # rounds after which each gives up if it decides few
_FEW_CLOSE_CALLS = 32


def of(batch: Batch) -> list[str]:
    """The stages that are likely to run as kernels. Each takes seconds to compile, so the others wait."""
    if batch.context.method != "auto":
        return ["pointwise"]
    likely = _dense(batch)[:2]
    return [*likely, "checks" if "regret matching" in likely else "screen"]


def decide(batch: Batch) -> Labels:
    """Give a verdict to every open test. Returns the undecided."""
    undecided = [np.zeros(0, np.int64)] * len(batch.tasks)

    def hand_over() -> None:
        labels = list(map(np.setdiff1d, batch.still_open(LEFT), undecided))
        undecided[:] = map(np.append, undecided, on_highs(batch, labels))

    if batch.context.method != "auto":
        batch.sweep("pointwise", most_left=_HIGHS_BATCH, on_left=hand_over)
        return undecided
    for turn, stage in enumerate(_dense(batch)):
        if turn == 2 and len(batch.still_open()[0]) < batch.shape.lanes:
            break
        if not batch.sweep(stage, _TRIALS[stage]):
            return undecided
        # What regret matching leaves has proofs too long for the screen's masters.
        if stage == "regret matching" and len(labels := batch.still_open()[0]) <= _FEW_CLOSE_CALLS:
            return on_highs(batch, [labels])
    if batch.sweep("screen"):
        hand_over()
    return undecided


def _dense(batch: Batch) -> list[str]:
    if not batch.shape.pool:
        return []
    guesses = ["regret matching", "pursuit"]
    return ["peaks", *(guesses if costs.has_long_proofs(batch.tasks[0]) else guesses[::-1])]


def on_highs(batch: Batch, labels: Labels) -> Labels:
    """Most batches never get this far, so HiGHS is imported on first use."""
    from jaxprune.pruning.published.benders import Benders

    method = batch.context.method
    if method == "auto":  # a small LP is solved quicker whole than grown
        method = "lark" if batch.kept.max() * batch.scales.width.max() <= _WHOLE_LP_CELLS else "new"
    undecided = Benders(batch, "iws", careful=True).decide(Benders(batch, method).decide(labels))
    batch.context.tally.settled_by["undecided"] += sum(map(len, undecided))
    return undecided
