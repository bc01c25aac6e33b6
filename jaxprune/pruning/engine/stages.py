"""The stages that a test passes until one's answer holds up in the check.

auto        screen -> HiGHS -> careful HiGHS
            and before them, for a high-dimensional set: peaks -> regret matching, pursuit
published   pointwise filter -> the method on HiGHS -> careful HiGHS

What is left after that is undecided.
"""

import math

from jaxprune.pruning.engine.batch import Batch, Labels, joined

_WHOLE_LP_CELLS = 30_000
_HIGHS_BATCH = 64
_FEW = 8  # tests that do not repay another stage's launches
# With the rounds after which each gives up if it settles few. The first two find out cheaply which suits the set.
_HIGH_DIMENSIONAL = (("peaks", 0), ("regret matching", 3), ("pursuit", 8), ("regret matching", 30), ("screen", 0))


def settle(batch: Batch, labels: Labels | None = None, pointwise_first: bool = True) -> Labels:
    """Give a verdict to the tests of `labels`, or to all. Returns the undecided."""
    if batch.context.method != "auto":
        lots = batch.sweep("pointwise", labels, _HIGHS_BATCH) if pointwise_first or labels is None else [labels]
        return joined([batch.nothing(), *(_on_highs(batch, lot) for lot in lots)])
    return _through(batch, labels, list(_HIGH_DIMENSIONAL if batch.shape.pool else _HIGH_DIMENSIONAL[-1:]))


def _through(batch: Batch, labels: Labels | None, stages: list[tuple[str, int]]) -> Labels:
    count = math.inf if labels is None else sum(map(len, labels))
    if stages == list(_HIGH_DIMENSIONAL[-2:]) and count < batch.shape.lanes:  # what pursuit leaves has short proofs too
        stages = stages[1:]
    if not stages or (batch.shape.pool and count <= _FEW):
        assert labels is not None
        return _on_highs(batch, labels)
    lots = batch.sweep(stages[0][0], labels, trial=stages[0][1])
    return joined([batch.nothing(), *(_through(batch, lot, stages[1:]) for lot in lots)])


def _on_highs(batch: Batch, labels: Labels) -> Labels:
    """Most batches never get this far, so HiGHS is imported on first use."""
    if not any(map(len, labels)):
        return labels
    from jaxprune.pruning.published.benders import Benders

    method = batch.context.method
    if method == "auto":  # a small LP is solved quicker whole than grown
        method = "lark" if batch.kept.max() * batch.scales.width.max() <= _WHOLE_LP_CELLS else "new"
    undecided = Benders(batch, "iws", careful=True).settle(Benders(batch, method).settle(labels))
    batch.context.tally.settle("undecided", sum(map(len, undecided)))
    return undecided
