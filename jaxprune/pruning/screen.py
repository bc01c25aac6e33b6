"""The stage that settles most tests: the batched simplex, with the ledger's checks behind it."""

import numpy as np

from jaxprune.arrays import Ints, Mask
from jaxprune.kernels.simplex import (
    COVERED,
    CRAMPED,
    EMPTY,
    RUNNING,
    STUCK,
    WITNESS,
    Lanes,
    belief_weights,
    mixture_weights,
)
from jaxprune.pruning.batch import Tests
from jaxprune.pruning.engine import MOST_SLOTS, Engine, dense_beliefs, fresh_lanes, select
from jaxprune.pruning.ledger import Ledger
from jaxprune.pruning.stack import slices

_MOST_PIVOTS = 600
_MOST_ROUNDS = 2000
_BELIEF_CELLS = 1 << 19


class Screen:
    """Between calls it may hold the last few lanes of a cohort, which then share the next cohort's launches."""

    def __init__(self, engine: Engine) -> None:
        self.engine = engine
        self._groups: list[Lanes] = []

    def __call__(self, tests: Tests, ledger: Ledger, last: bool) -> Tests:
        """Settle what the simplex can, and return the tests on which it failed."""
        context, failures = ledger.batch.context, [Tests.none()]
        groups, self._groups = [*self._groups, fresh_lanes(tests, ledger.targets(tests.sets))], []
        for turn in range(_MOST_ROUNDS):
            if not (groups := [lanes for lanes in groups if len(lanes.sets)]):
                break
            context.advance()
            with context.tally.timing("screen"):
                groups = self.engine.regroup(groups)
                for lanes in groups:
                    lanes.status[:] = RUNNING
                if turn and not last and self.engine.can_wait(groups):
                    groups, self._groups = [], groups
                groups = [self.engine.advance(lanes) for lanes in groups]
            with context.tally.timing("checks"):
                changes = ledger.changes
                groups = [self._harvest(lanes, ledger, changes, failures) for lanes in groups]
        return Tests.join(failures + [_tests(lanes, slice(None)) for lanes in groups])

    def _harvest(self, lanes: Lanes, ledger: Ledger, changes: int, failures: list[Tests]) -> Lanes:
        """Check what the stopped lanes claim. Returns the lanes that go on, and adds the stuck ones to `failures`."""
        settled, width = np.zeros(len(lanes.sets), bool), ledger.batch.width
        if len(claims := np.flatnonzero(lanes.status == WITNESS)):
            weights = belief_weights(np, lanes)
            for part in slices(0, len(claims), _BELIEF_CELLS // width):
                at = claims[part]
                beliefs = dense_beliefs(lanes.states[at], weights[at], width)
                outdated = ledger.changes > changes  # then a belief may have lost through no fault of its lane
                wins, settled[at] = ledger.check_beliefs(_tests(lanes, at), beliefs)
                lanes.status[at] = np.where(wins | outdated, RUNNING, STUCK)
            lanes.limits[:] = ledger.targets(lanes.sets)  # a witness can move them
            lanes.status[~settled & (lanes.inverse[:, 0, 0] <= lanes.limits[:, 1])] = COVERED
        if len(claims := np.flatnonzero(lanes.status == COVERED)):
            weights = mixture_weights(np, lanes)[claims]
            settled[claims] = ledger.check_mixtures(_tests(lanes, claims), lanes.rows[claims], weights, self.engine)
            lanes.status[claims] = STUCK
        _count(lanes, settled, ledger)
        # The smaller the whole LP, the sooner HiGHS is the quicker way.
        most_pivots = min(_MOST_PIVOTS, 100 + ledger.batch.kept.rows[0].size // 200)
        too_large = (lanes.status == CRAMPED) & (lanes.rows.shape[1] >= MOST_SLOTS)
        failed = ~settled & ((lanes.status == STUCK) | (lanes.pivots > most_pivots) | too_large)
        if failed.any():
            failures.append(_tests(lanes, failed))
        return select(lanes, np.flatnonzero(~settled & ~failed))


def _count(lanes: Lanes, settled: Mask, ledger: Ledger) -> None:
    tally, pivoted = ledger.batch.context.tally, settled & (lanes.pivots > 0)
    sizes = (lanes.rows[pivoted] != EMPTY).sum(1)
    tally.settle("screen", len(sizes))
    tally.settle("filter", int(settled.sum()) - len(sizes))
    tally.observe(lanes.pivots[pivoted], "lps")
    tally.observe(sizes, "variables", "constraints", "nonzero_variables", "nonzero_constraints")


def _tests(lanes: Lanes, which: Mask | Ints | slice) -> Tests:
    return Tests(lanes.sets, lanes.pairs, lanes.excluded).select(which)
