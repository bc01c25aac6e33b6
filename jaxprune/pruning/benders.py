"""The paper's four dominance tests. They share one loop: solve the master LPs, ask the oracles, grow or stop.

    lark  Algorithm 2  all states, all vectors
    ws    Algorithm 3  all states; adds vectors until the belief is optimal
    iws   Algorithm 4  all states; adds vectors until some belief wins
    new   Algorithm 6  adds states too (Theorem 1), each with a vector (Eq. 21)

Axis letters: L tests, W columns, S' states and U' vectors of a master LP.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from jaxprune.arrays import Floats, Ints
from jaxprune.pruning.batch import Tests
from jaxprune.pruning.engine import Engine, dense_beliefs
from jaxprune.pruning.ledger import Ledger
from jaxprune.pruning.master import Master

_LANES = 64
_LANE_CELLS = 1 << 21  # of the full LPs that `lark` holds at once
_MOST_WITNESSES = 1000  # for one candidate; each has admitted another vector


@dataclass(eq=False)
class _Test:
    number: int
    candidate: Floats  # [W]
    rivals: Floats  # [K, W] the kept set
    excluded: int
    wins_above: float
    covers_up_to: float
    states: list[int] = field(default_factory=list)
    rows: list[int] = field(default_factory=list)
    belief: Floats = field(default_factory=lambda: np.zeros(0))  # [S']
    mixture: Floats = field(default_factory=lambda: np.zeros(0))  # [U']
    margin: float = np.inf  # d, recomputed from the belief
    lps: int = 0
    verdict: str = ""  # "witness", "covered" or "failed" once it has ended

    def add_vector(self, row: int) -> bool:
        new = row not in self.rows and row != self.excluded and 0 <= row < len(self.rivals)
        if new:
            self.rows.append(row)
        return new

    def margin_over(self, row: int) -> float:
        """Eq. 12."""
        return float(self.belief @ (self.candidate[self.states] - self.rivals[row, self.states]))


class Benders:
    """A stage that runs one of the four methods. With `careful`, each LP is rescaled and solved from scratch."""

    def __init__(self, method: str, careful: bool = False) -> None:
        self.method, self.careful = method, careful
        self._masters: list[Master] = []

    def __call__(self, tests: Tests, ledger: Ledger, engine: Engine) -> Tests:
        """Settle what HiGHS can, and return the rest."""
        batch, unsettled = ledger.batch, [tests.select(slice(0))]
        while tests.size:
            cells = int(batch.kept.counts.max()) * batch.width if self.method == "lark" else 1
            # Tests that run together do not see each other's witnesses, so few start while few vectors are kept.
            lanes = max(1, min(_LANES, _LANE_CELLS // cells, int(batch.kept.counts.sum())))
            running, tests = tests.select(slice(lanes)), tests.select(slice(lanes, None))
            for _ in range(_MOST_WITNESSES):
                if not running.size:
                    break
                with batch.work.tally.timing("oracles"):
                    ended = self._run(running, ledger, engine)
                with batch.work.tally.timing("checks"):
                    running, failed = self._harvest(running, ended, ledger, engine)
                unsettled.append(failed)
            unsettled.append(running)
        return Tests.join(unsettled)

    def _run(self, tests: Tests, ledger: Ledger, engine: Engine) -> list[_Test]:
        batch, kept = ledger.batch, ledger.batch.kept
        candidates, targets = batch.vectors(tests.sets, tests.pairs), ledger.targets(tests.sets)
        every = [
            _Test(number, candidates[number], kept.rows[which, : kept.counts[which]], excluded, *targets[number])
            for number, (which, excluded) in enumerate(zip(tests.sets.tolist(), tests.excluded.tolist(), strict=True))
        ]
        oracles = _Oracles(tests, engine)
        self._begin(every, [batch.frames[which].width for which in tests.sets], oracles)
        self._masters += [Master() for _ in range(len(every) - len(self._masters))]
        for master in self._masters:
            master.reset()
        while running := [test for test in every if not test.verdict]:
            batch.work.advance()
            with batch.work.tally.timing("HiGHS"):
                batch.work.on_threads(lambda test: self._solve(test, lambda: batch.work.closing), running)
            solved = [test for test in running if not test.verdict]
            self._add_vectors([test for test in solved if test.margin > test.wins_above], oracles)
            self._add_states([test for test in solved if test.margin <= test.wins_above], oracles)
        return every

    def _begin(self, tests: list[_Test], widths: list[int], oracles: "_Oracles") -> None:
        if self.method == "new":  # lines 2 to 7 of Algorithm 6
            highest = {which: test.rivals.max(0) for which, test in dict(zip(oracles.sets, tests, strict=True)).items()}
            for test, width, which in zip(tests, widths, oracles.sets, strict=True):
                test.states.append(1 + int((test.candidate - highest[which])[1:width].argmin()))
            oracles.add_best_at_last_state(tests)
            for test in tests:
                test.mixture = np.ones(1)
            for test, state, _ in oracles.worst_states(tests):
                test.states += [state] if state not in test.states else []
            oracles.add_best_at_last_state(tests)
            return
        for test, width in zip(tests, widths, strict=True):
            test.states, test.belief = list(range(1, width)), np.zeros(width - 1)
            test.belief[0] = 1.0  # the arbitrary first belief
            if self.method == "lark":
                test.rows = [row for row in range(len(test.rivals)) if row != test.excluded]
        if self.method != "lark":
            self._add_vectors(tests, oracles)

    def _solve(self, test: _Test, abandoned: Callable[[], bool]) -> None:
        """Runs on a HiGHS thread."""
        master, differences = (
            self._masters[test.number],
            test.candidate[test.states] - test.rivals[test.rows][:, test.states],
        )
        if self.careful:
            answer = master.solve_carefully(differences - (test.wins_above + test.covers_up_to) / 2, abandoned)
        else:
            answer = master.solve(differences, abandoned)
        test.lps += 1
        belief, mixture = (np.maximum(part, 0.0) for part in answer or (np.zeros(1), np.zeros(1)))
        if not (0 < belief.sum() < np.inf and 0 < mixture.sum() < np.inf):
            test.verdict = "failed"
            return
        test.belief, test.mixture = belief / belief.sum(), mixture / mixture.sum()
        test.margin = float((differences @ test.belief).min())

    def _add_vectors(self, tests: list[_Test], oracles: "_Oracles") -> None:
        """d > epsilon: case (a) of Theorem 1."""
        for test, row in oracles.best_rivals(tests):
            enough = test.margin - (test.covers_up_to - test.wins_above) if self.method == "ws" else test.wins_above
            if test.margin_over(row) > enough or not test.add_vector(row):
                test.verdict = "witness"

    def _add_states(self, tests: list[_Test], oracles: "_Oracles") -> None:
        """d <= epsilon: case (b) of Theorem 1."""
        for test, state, excess in oracles.worst_states(tests):
            if excess <= test.covers_up_to or state in test.states:
                test.verdict = "covered"
            else:
                test.states.append(state)
        oracles.add_best_at_last_state([test for test in tests if not test.verdict])

    def _harvest(self, tests: Tests, ended: list[_Test], ledger: Ledger, engine: Engine) -> tuple[Tests, Tests]:
        """Returns the tests to run again, since another vector was kept at their witness, and those that failed."""
        settled, again = np.zeros((2, tests.size), bool)
        if group := [test for test in ended if test.verdict == "covered"]:
            at = [test.number for test in group]
            settled[at] = ledger.check_mixtures(tests.select(np.array(at)), *_mixtures(group), engine)
        if group := [test for test in ended if test.verdict == "witness"]:
            at = [test.number for test in group]
            beliefs = dense_beliefs(*_beliefs(group), ledger.batch.width)
            again[at], settled[at] = ledger.check_beliefs(tests.select(np.array(at)), beliefs)
        tally, solved = ledger.batch.work.tally, [test for test in ended if test.lps]
        decided = [test for test in ended if settled[test.number] or again[test.number]]
        tally.settle("careful HiGHS" if self.careful else "HiGHS", sum(test.lps > 0 for test in decided))
        tally.settle("filter", sum(test.lps == 0 for test in decided))
        tally.observe([test.lps for test in solved], "lps")
        tally.observe([len(test.states) for test in solved], "variables")
        tally.observe([len(test.rows) for test in solved], "constraints")
        tally.observe([np.count_nonzero(test.belief) for test in solved], "nonzero_variables")
        tally.observe([np.count_nonzero(test.mixture) for test in solved], "nonzero_constraints")
        return tests.select(again & ~settled), tests.select(~again & ~settled)


class _Oracles:
    """Puts the questions of many tests to the engine in one call."""

    def __init__(self, tests: Tests, engine: Engine) -> None:
        self._tests, self._engine = tests, engine
        self.sets: list[int] = tests.sets.tolist()

    def best_rivals(self, tests: list[_Test]) -> list[tuple[_Test, int]]:
        """Eq. 10."""
        return self._best_outside_master(tests, *_beliefs(tests)) if tests else []

    def add_best_at_last_state(self, tests: list[_Test]) -> None:
        """Eq. 21."""
        if tests:
            states = np.array([test.states[-1:] for test in tests])
            for test, row in self._best_outside_master(tests, states, np.ones(states.shape)):
                test.add_vector(row)

    def worst_states(self, tests: list[_Test]) -> list[tuple[_Test, int, float]]:
        """Eqs. 15 and 16."""
        if not tests:
            return []
        states, excess = self._engine.worst_states(self._among(tests), *_mixtures(tests))
        return list(zip(tests, states.tolist(), excess.tolist(), strict=True))

    def _best_outside_master(self, tests: list[_Test], states: Ints, weights: Floats) -> list[tuple[_Test, int]]:
        excluded = _padded([[test.excluded, *test.rows] for test in tests], -1)
        rows = self._engine.best_rivals(self._among(tests), states, weights, excluded)
        return list(zip(tests, rows.tolist(), strict=True))

    def _among(self, tests: list[_Test]) -> Tests:
        return self._tests.select(np.array([test.number for test in tests]))


def _beliefs(tests: list[_Test]) -> tuple[Ints, Floats]:
    return _supports([test.states for test in tests], [test.belief for test in tests])


def _mixtures(tests: list[_Test]) -> tuple[Ints, Floats]:
    return _supports([test.rows for test in tests], [test.mixture for test in tests])


def _supports(labels: list[list[int]], weights: list[Floats]) -> tuple[Ints, Floats]:
    """The labels [L, M] that have weight, and their weights [L, M]."""
    used = [weight.nonzero()[0] for weight in weights]
    return (
        _padded([[label[at] for at in places] for label, places in zip(labels, used, strict=True)], 0),
        _padded([weight[places] for weight, places in zip(weights, used, strict=True)], 0.0),
    )


def _padded(lines: Sequence[Sequence[float] | Floats], fill: float) -> np.ndarray:
    table = np.full((len(lines), max(1, *map(len, lines))), fill)
    for out, line in zip(table, lines, strict=True):
        out[: len(line)] = line
    return table
