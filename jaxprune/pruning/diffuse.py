"""The stage for sets whose vectors are spread through many dimensions, with no near neighbours.

There the simplex needs a hundred pivots a test, and a few dense products do better.
"""

import numpy as np

from jaxprune.arrays import Floats, Ints
from jaxprune.kernels.regret import Game
from jaxprune.kernels.simplex import COVERED, CRAMPED, EMPTY, RUNNING, WITNESS, mixture_weights
from jaxprune.pruning.batch import Batch, Tests
from jaxprune.pruning.engine import Engine, fresh_lanes, resized, select, widened
from jaxprune.pruning.ledger import Ledger

_SAMPLE = 48
_LEAST_DIMENSION = 14  # of at most _SAMPLE
_OPENING = 2  # steps
_LONG_GAME = (3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256)  # steps between two looks at all kept vectors
_TRIAL_STEPS = 24
_MINOR_SHARE = 0.003
_MOST_WAITING = 2048
_PURSUIT_SLOTS = 8


def is_diffuse(batch: Batch) -> bool:
    """Whether a sample of the candidates varies in many directions about equally (its participation ratio)."""
    if len(batch.sizes) > 1 or batch.width <= 2 * _LEAST_DIMENSION or batch.sizes[0] < 2 * _SAMPLE:
        return False
    picks = np.arange(_SAMPLE)[:, None] * 0.6180339887 % 1 * [batch.first.counts[0], batch.second.counts[0]]
    sample = batch.vectors(np.zeros(_SAMPLE, np.int64), picks.astype(np.int64))
    sample -= sample.mean(0)
    sample -= sample.mean(1, keepdims=True)
    gram = sample @ sample.T
    return bool(np.trace(gram) ** 2 > _LEAST_DIMENSION * (gram * gram).sum())


class DiffuseStage:
    """Close calls wait for the last cohort: their many steps cost little more for many lanes than for one."""

    def __init__(self) -> None:
        self._quick = [self._opening, _pursue]
        self._popular: Ints | None = None  # the kept rows that earlier proofs relied on
        self._waiting = [Tests.none()]

    def __call__(self, tests: Tests, ledger: Ledger, engine: Engine, last: bool) -> Tests:
        """Settle what regret matching and pursuit can, and return the rest."""
        first_left = self._quick[0](tests, ledger, engine)
        left = self._quick[1](first_left, ledger, engine)
        if first_left.size - left.size > tests.size - first_left.size:
            self._quick.reverse()  # the one that settled more goes first next time
        self._waiting.append(left)
        if not last and sum(tests.size for tests in self._waiting) < _MOST_WAITING:
            return Tests.none()
        games, self._waiting = _Games(Tests.join(self._waiting), ledger, engine), [Tests.none()]
        for steps in _LONG_GAME:
            before = games.tests.size
            games.play(1)
            games.play(steps, _leading_rows(games.game.row_regrets, _MINOR_SHARE / steps))
            if steps >= _TRIAL_STEPS and games.tests.size > 0.95 * before > 10:
                break  # exact ties, which only an LP can settle
        return games.tests

    def _opening(self, tests: Tests, ledger: Ledger, engine: Engine) -> Tests:
        games = _Games(tests, ledger, engine)
        proofs = games.play(_OPENING, self._popular)
        if self._popular is None and 2 * len(proofs) > tests.size:
            self._popular = _leading_rows(proofs, _MINOR_SHARE)
        return games.tests


class _Games:
    """The tests that regret matching has not settled yet, with their regrets."""

    def __init__(self, tests: Tests, ledger: Ledger, engine: Engine) -> None:
        self.tests, self.ledger, self.engine, self.batch = tests, ledger, engine, ledger.batch
        self.batch.context.limits.reserve(40 * tests.size * (self.batch.width + int(self.batch.kept.counts[0])))
        regrets = np.zeros((tests.size, self.batch.width), np.float32), np.zeros((tests.size, 0), np.float32)
        self.game = Game(tests.excluded, ledger.targets(tests.sets), np.zeros(tests.size, np.int64), *regrets)

    def play(self, steps: int, rows: Ints | None = None) -> Floats:
        """Play against some kept `rows`, or all. Returns the row regrets [n, K] of the tests that were covered."""
        tests, ledger, tally, count = self.tests, self.ledger, self.batch.context.tally, int(self.batch.kept.counts[0])
        regrets = widened(self.game.row_regrets, 0.0, count)
        if not tests.size:
            return regrets
        self.batch.context.advance()
        rows = np.arange(count) if rows is None or not len(rows) else rows
        places = np.full(count + 1, EMPTY)  # the last is for EMPTY itself
        places[rows] = np.arange(len(rows))
        with tally.timing("regret matching"):
            game = self.game._replace(
                excluded=places[tests.excluded], limits=ledger.targets(tests.sets), row_regrets=regrets.take(rows, 1)
            )
            game, status, beliefs, mixtures = self.engine.play(tests, game, rows, steps)
            regrets[:, rows] = game.row_regrets
        covered, kept = np.zeros((2, tests.size), bool)
        with tally.timing("checks"):
            if (claims := status == COVERED).any():
                covered[claims] = ledger.check_shared_mixtures(tests.select(claims), rows, mixtures[claims])
            if (claims := status == WITNESS).any():
                _, kept[claims] = ledger.check_beliefs(tests.select(claims), beliefs[claims].astype(float))
        left = ~covered & ~kept
        tally.settle("regret matching", tests.size - int(left.sum()))
        self.tests, self.game = tests.select(left), Game(*(field[left] for field in game._replace(row_regrets=regrets)))
        return regrets[covered]


def _leading_rows(regrets: Floats, minor_share: float) -> Ints:
    """The fewest rows that carry all but a `minor_share` of the mixtures that go with `regrets` [L, K]."""
    weights = (1 / (regrets.sum(1) + 1e-30)) @ regrets
    order = np.argsort(weights, kind="stable")
    return np.sort(order[np.cumsum(weights[order]) > minor_share * weights.sum()])


def _pursue(tests: Tests, ledger: Ledger, engine: Engine) -> Tests:
    """Rounds go on for as long as they settle a fair share."""
    tally, settled, running = ledger.batch.context.tally, np.zeros(tests.size, bool), np.arange(tests.size)
    lanes = resized(fresh_lanes(tests, ledger.targets(tests.sets)), _PURSUIT_SLOTS)
    while len(running):
        ledger.batch.context.advance()
        with tally.timing("pursuit"):
            lanes = engine.pursue(lanes)
        if (claims := lanes.status == COVERED).any():
            mixtures = lanes.rows[claims], mixture_weights(np, lanes)[claims]
            with tally.timing("checks"):
                settled[running[claims]] = ledger.check_mixtures(tests.select(running[claims]), *mixtures, engine)
        goes_on = np.isin(lanes.status, (RUNNING, WITNESS, CRAMPED)) & (8 * claims.sum() >= len(claims))
        lanes, running = resized(select(lanes, goes_on), 2 * _PURSUIT_SLOTS), running[goes_on]
        lanes.status[:] = RUNNING
    tally.settle("pursuit", int(settled.sum()))
    return tests.select(~settled)
