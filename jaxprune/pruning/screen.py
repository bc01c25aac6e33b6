"""The stage that settles most tests: the batched simplex, with the ledger's checks behind it."""

import numpy as np

from jaxprune.arrays import Ints, Mask
from jaxprune.kernels.simplex import COVERED, EMPTY, RUNNING, STUCK, WITNESS, Lanes, belief_weights, mixture_weights
from jaxprune.pruning.batch import Tests
from jaxprune.pruning.host import HostEngine, dense_beliefs
from jaxprune.pruning.ledger import Ledger

_MOST_SLOTS = 64  # a larger basis is HiGHS's job
_MOST_PIVOTS = 400
_MOST_ROUNDS = 1000


def screen(tests: Tests, ledger: Ledger, engine: HostEngine) -> Tests:
    """Settle what the simplex can, and return the rest."""
    work, zeros = ledger.batch.work, np.zeros(tests.size, np.int64)
    slots = np.zeros((tests.size, 0), np.int64)
    lanes = Lanes(*tests, ledger.targets(tests.sets), zeros, zeros, slots, slots, np.zeros((tests.size, 0, 0)))
    with work.tally.timing("filters"):
        lanes = engine.start(lanes)
    unsettled = []
    for _ in range(_MOST_ROUNDS):
        with work.tally.timing("checks"):
            settled = _harvest(lanes, ledger)
        _count(lanes, settled, ledger)
        full = (lanes.rows != EMPTY).all(1) if lanes.rows.shape[1] >= _MOST_SLOTS else False
        failed = ~settled & ((lanes.status == STUCK) | (lanes.pivots > _MOST_PIVOTS) | full)
        unsettled.append(_tests(lanes, failed))
        lanes = Lanes(*(field[~settled & ~failed] for field in lanes))
        if not len(lanes.sets):
            break
        work.advance()
        with work.tally.timing("screen"):
            lanes = engine.advance(lanes, _MOST_SLOTS)
    return Tests.join([*unsettled, _tests(lanes, slice(None))])


def _harvest(lanes: Lanes, ledger: Ledger) -> Mask:
    """Check what the stopped lanes claim. Returns which are settled; the others become RUNNING or STUCK."""
    settled = np.zeros(len(lanes.sets), bool)
    if len(claims := np.flatnonzero(lanes.status == WITNESS)):
        beliefs = dense_beliefs(lanes.states[claims], belief_weights(np, lanes)[claims], ledger.batch.width)
        wins, settled[claims] = ledger.check_beliefs(_tests(lanes, claims), beliefs)
        lanes.status[claims] = np.where(wins, RUNNING, STUCK)
        lanes.limits[:] = ledger.targets(lanes.sets)  # a witness can move them
        lanes.status[~settled & (lanes.inverse[:, 0, 0] <= lanes.limits[:, 1])] = COVERED
    if len(claims := np.flatnonzero(lanes.status == COVERED)):
        weights = mixture_weights(np, lanes)[claims]
        settled[claims] = ledger.check_mixtures(_tests(lanes, claims), lanes.rows[claims], weights)
        lanes.status[claims] = STUCK
    return settled


def _count(lanes: Lanes, settled: Mask, ledger: Ledger) -> None:
    tally, pivoted = ledger.batch.work.tally, settled & (lanes.pivots > 0)
    sizes = (lanes.rows[pivoted] != EMPTY).sum(1)
    tally.settled_by["screen"] += len(sizes)
    tally.settled_by["filter"] += int(settled.sum()) - len(sizes)
    tally.observe(
        lps=lanes.pivots[pivoted],
        variables=sizes,
        constraints=sizes,
        nonzero_variables=sizes,
        nonzero_constraints=sizes,
    )


def _tests(lanes: Lanes, which: Mask | Ints | slice) -> Tests:
    return Tests(lanes.sets, lanes.pairs, lanes.excluded).select(which)
