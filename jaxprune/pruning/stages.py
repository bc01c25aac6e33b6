"""The ladder that a test climbs until some stage's answer passes the check."""

from collections.abc import Callable

import numpy as np

from jaxprune.pruning.batch import Batch, Tests
from jaxprune.pruning.host import HostEngine
from jaxprune.pruning.ledger import Ledger
from jaxprune.pruning.screen import screen

Stage = Callable[[Tests, Ledger, HostEngine], Tests]


class Ladder:
    """The stages of the work's method, for one batch."""

    def __init__(self, batch: Batch, pointwise_first: bool = True) -> None:
        self.batch, self._engine = batch, HostEngine(batch)
        method = batch.work.method
        first: list[Stage] = [screen] if method == "auto" else [pointwise] if pointwise_first else []
        self._stages = [*first, _on_highs("new" if method == "auto" else method), _on_highs("iws", careful=True)]

    def cohort_size(self) -> int:
        """Tests that run together chase the same missing vectors, so cohorts grow with the kept sets."""
        if self.batch.work.method != "auto":
            return int(np.clip(self.batch.kept.counts.sum(), 4, 128))
        return int(np.clip(4 * self.batch.kept.counts.sum(), 512, max(512, min(8192, (1 << 19) // self.batch.width))))

    def settle(self, tests: Tests, ledger: Ledger) -> None:
        tally = self.batch.work.tally
        for stage in self._stages:
            if tests.size:
                tests = stage(tests, ledger, self._engine)
        if tests.size:
            tally.settled_by["undecided"] += tests.size
            ledger.record_undecided(tests)


def pointwise(tests: Tests, ledger: Ledger, engine: HostEngine) -> Tests:
    """Line 4 of Algorithm 1."""
    tally = ledger.batch.work.tally
    with tally.timing("filters"):
        rows = engine.dominators(tests, ledger.targets(tests.sets)[:, 1])
        covered = ledger.check_mixtures(tests, rows[:, None], np.ones((tests.size, 1)))
    tally.settled_by["filter"] += int(covered.sum())
    return tests.select(~covered)


def _on_highs(method: str, careful: bool = False) -> Stage:
    """Most batches never get this far, so HiGHS is imported on first use."""
    made: list[Stage] = []

    def stage(tests: Tests, ledger: Ledger, engine: HostEngine) -> Tests:
        from jaxprune.pruning.benders import Benders

        if not made:
            made.append(Benders(method, careful))
        return made[0](tests, ledger, engine)

    return stage
