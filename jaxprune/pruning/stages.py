"""The ladder that a test climbs until some stage's answer passes the check.

auto        screen on the device, or the diffuse stage -> screen on the host -> HiGHS -> careful HiGHS
published   pointwise filter -> the method on HiGHS -> careful HiGHS

What is left after that is undecided.
"""

from typing import TYPE_CHECKING

import numpy as np

from jaxprune.pruning.batch import Batch, Tests
from jaxprune.pruning.diffuse import DiffuseStage, is_diffuse
from jaxprune.pruning.engine import Engine
from jaxprune.pruning.host import HostEngine
from jaxprune.pruning.ledger import Ledger
from jaxprune.pruning.screen import Screen

if TYPE_CHECKING:
    from jaxprune.pruning.benders import Benders
    from jaxprune.pruning.device import DeviceEngine

_WHOLE_LP_CELLS = 30_000


class Ladder:
    """The stages of the work's method, for one batch."""

    def __init__(self, batch: Batch, tests: int, pointwise_first: bool = True) -> None:
        self.batch, self.context, self._pointwise_first = batch, batch.context, pointwise_first
        self._tests_left = tests
        self.diffuse = self.context.method == "auto" and is_diffuse(batch)
        self._host = HostEngine(batch)
        self._host_screen = Screen(self._host)
        self._benders: dict[tuple[str, bool], Benders] = {}
        self._diffuse_stage = DiffuseStage()
        self._device: tuple[DeviceEngine, Screen] | None = None

    def cohort_size(self) -> int:
        """Tests that run together chase the same missing vectors, so cohorts grow with the kept sets."""
        kept = int(self.batch.kept.counts.sum())
        self._choose_engine(0)
        if self.context.method != "auto":
            return min(max(4, kept), 128)
        if self.diffuse:
            return max(128, min(kept, 1024, (1 << 22) // (kept + self.batch.width)))
        if self._device:
            return max(4 * self._device[0].lanes, min(4 * kept, 8192), self._tests_left // 4096)
        return max(64, min(max(512, 4 * kept, self._tests_left // 64), 8192, (1 << 17) // self.batch.width))

    def settle(self, tests: Tests, ledger: Ledger, last: bool = True) -> None:
        """Give each test its verdict. Unless this is the `last` cohort, a few verdicts may come with the next."""
        self._choose_engine(tests.size)
        engine: Engine = self._device[0] if self._device else self._host
        if self.context.method != "auto":
            tests = _pointwise(tests, ledger, engine) if tests.size and self._pointwise_first else tests
        else:
            if self.diffuse:
                tests = self._diffuse_stage(tests, ledger, engine, last)
            # What a diffuse set leaves are a few close calls, which would only fill launches with spare lanes.
            if self._device and not self.diffuse:
                count, tests = tests.size, self._device[1](tests, ledger, last)
                self._device[0].note_failures(tests.size, count)
            tests, engine = self._host_screen(tests, ledger, last), self._host
        if tests.size:
            tests = self._on_highs(self.context.method)(tests, ledger, engine)
        if tests.size:
            tests = self._on_highs("iws", careful=True)(tests, ledger, self._host)
        if tests.size:
            self.context.tally.settle("undecided", tests.size)
            ledger.record_undecided(tests)

    def _choose_engine(self, starting: int) -> None:
        if not self._device:
            kept, width = float(self.batch.kept.counts.mean()), self.batch.width
            cost = _host_seconds_per_test(kept, width)
            gpu_only = len(self.batch.sizes) > 1 or self.diffuse
            if self.context.runtime.pays(cost * max(starting, self._tests_left), cost * starting, gpu_only):
                from jaxprune.pruning.device import DeviceEngine

                engine = DeviceEngine(self.batch)
                self._device = engine, Screen(engine)
        self._tests_left -= starting

    def _on_highs(self, method: str, careful: bool = False) -> "Benders":
        """Most batches never get this far, so HiGHS is imported on first use."""
        from jaxprune.pruning.benders import Benders

        if method == "auto":  # a small LP is solved quicker whole than grown
            method = "lark" if self.batch.kept.counts.max() * self.batch.width <= _WHOLE_LP_CELLS else "new"
        return self._benders.setdefault((method, careful), Benders(method, careful))


def _host_seconds_per_test(kept: float, width: int) -> float:
    """Roughly what compiled kernels would save. It is a formula, not a timer, so that every run chooses alike."""
    pivots = np.log2(1 + kept) * (0.4 + 0.1 * np.log2(width))
    return 1e-6 * float(pivots) * (0.03 * width + kept * (width + 40) / 30_000)


def _pointwise(tests: Tests, ledger: Ledger, engine: Engine) -> Tests:
    """Line 4 of Algorithm 1."""
    tally = ledger.batch.context.tally
    with tally.timing("pointwise filter"):
        rows = engine.dominators(tests, ledger.targets(tests.sets)[:, 1])
        covered = ledger.check_mixtures(tests, rows[:, None], np.ones((tests.size, 1)), engine)
    tally.settle("filter", int(covered.sum()))
    return tests.select(~covered)
