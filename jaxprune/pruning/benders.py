"""The paper's four dominance tests. They share one loop: solve the master LPs, ask the oracles, grow or stop.

    lark  Algorithm 2  all states, all vectors
    ws    Algorithm 3  all states; adds vectors until the belief is optimal
    iws   Algorithm 4  all states; adds vectors until some belief wins
    new   Algorithm 6  adds states too (Theorem 1), each with a vector (Eq. 21)

Axis letters: L tests, W columns, S' states and U' vectors of a master LP.
"""

from collections.abc import Callable
from itertools import chain

import numpy as np

from jaxprune.arrays import Floats
from jaxprune.pruning.batch import Tests
from jaxprune.pruning.context import Context
from jaxprune.pruning.engine import Engine, dense_beliefs
from jaxprune.pruning.ledger import Ledger
from jaxprune.pruning.master import Master
from jaxprune.pruning.subproblem import Oracles, Subproblem, beliefs_of, mixtures_of

_LANES = 64
_LANE_CELLS = 1 << 21  # of the full LPs that `lark` holds at once
_MOST_WITNESSES = 1000  # for one candidate; each has admitted another vector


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
                with batch.context.tally.timing("oracles"):
                    ended = self._run(running, ledger, engine)
                with batch.context.tally.timing("checks"):
                    running, failed = self._harvest(running, ended, ledger, engine)
                unsettled.append(failed)
            unsettled.append(running)
        return Tests.join(unsettled)

    def _run(self, tests: Tests, ledger: Ledger, engine: Engine) -> list[Subproblem]:
        batch, kept = ledger.batch, ledger.batch.kept
        candidates, targets = batch.vectors(tests.sets, tests.pairs), ledger.targets(tests.sets)
        every = [
            Subproblem(number, candidates[number], kept.rows[which, : kept.counts[which]], excluded, *targets[number])
            for number, (which, excluded) in enumerate(zip(tests.sets.tolist(), tests.excluded.tolist(), strict=True))
        ]
        oracles = Oracles(tests, engine)
        self._begin(every, [batch.frames[which].width for which in tests.sets], oracles)
        self._masters += [Master() for _ in range(len(every) - len(self._masters))]
        for master in self._masters:
            master.reset()
        while running := [test for test in every if not test.verdict]:
            batch.context.advance()
            with batch.context.tally.timing("HiGHS"):
                self._solve_all(running, batch.context)
            solved = [test for test in running if not test.verdict]
            self._add_vectors([test for test in solved if test.margin > test.wins_above], oracles)
            self._add_states([test for test in solved if test.margin <= test.wins_above], oracles)
        return every

    def _begin(self, tests: list[Subproblem], widths: list[int], oracles: Oracles) -> None:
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

    def _solve_all(self, tests: list[Subproblem], context: Context) -> None:
        """Each process solves the LPs of its own tests, on its own threads, and learns the answers of the others."""
        team = context.runtime.team
        rank, size = (team.rank, team.size) if team else (0, 1)
        shares = [[test for test in tests if test.number % size == other] for other in range(size)]
        answers = [context.on_threads(lambda test: self._solve(test, lambda: context.closing), shares[rank])]
        if team:
            gathered = team.gather([np.concatenate([np.zeros(0), *answers[0]])], [[len(tests)]])
            lengths = [[len(test.states) + len(test.rows) for test in share] for share in shares]
            answers = [np.split(flat, np.cumsum(ends))[:-1] for (flat,), ends in zip(gathered, lengths, strict=True)]
        for test, answer in zip(chain(*shares), chain(*answers), strict=True):
            test.take(answer)

    def _solve(self, test: Subproblem, abandoned: Callable[[], bool]) -> Floats:
        """The belief and the mixture, end to end; zeros if HiGHS fails. Runs on a HiGHS thread."""
        master = self._masters[test.number]
        if self.careful:
            answer = master.solve_carefully(test.matrix() - (test.wins_above + test.covers_up_to) / 2, abandoned)
        else:
            answer = master.solve(test.matrix(), abandoned)
        return np.concatenate(answer) if answer else np.zeros(len(test.states) + len(test.rows))

    def _add_vectors(self, tests: list[Subproblem], oracles: Oracles) -> None:
        """d > epsilon: case (a) of Theorem 1."""
        for test, row in oracles.best_rivals(tests):
            # WS goes on while any constraint is violated; the others stop at the first belief that wins.
            enough = test.margin - (test.covers_up_to - test.wins_above) if self.method == "ws" else test.wins_above
            if test.can_add(row) and test.margin_over(row) <= enough:
                test.rows.append(row)
            else:
                test.verdict = "witness"

    def _add_states(self, tests: list[Subproblem], oracles: Oracles) -> None:
        """d <= epsilon: case (b) of Theorem 1."""
        for test, state, excess in oracles.worst_states(tests):
            if excess <= test.covers_up_to or state in test.states:
                test.verdict = "covered"
            else:
                test.states.append(state)
        oracles.add_best_at_last_state([test for test in tests if not test.verdict])

    def _harvest(self, tests: Tests, ended: list[Subproblem], ledger: Ledger, engine: Engine) -> tuple[Tests, Tests]:
        """Returns the tests to run again, since another vector was kept at their witness, and those that failed."""
        settled, again = np.zeros((2, tests.size), bool)
        if group := [test for test in ended if test.verdict == "covered"]:
            at = [test.number for test in group]
            settled[at] = ledger.check_mixtures(tests.select(np.array(at)), *mixtures_of(group), engine)
        if group := [test for test in ended if test.verdict == "witness"]:
            at = [test.number for test in group]
            beliefs = dense_beliefs(*beliefs_of(group), ledger.batch.width)
            again[at], settled[at] = ledger.check_beliefs(tests.select(np.array(at)), beliefs)
        tally, solved = ledger.batch.context.tally, [test for test in ended if test.lps]
        decided = [test for test in ended if settled[test.number] or again[test.number]]
        tally.settle("careful HiGHS" if self.careful else "HiGHS", sum(test.lps > 0 for test in decided))
        tally.settle("filter", sum(test.lps == 0 for test in decided))
        tally.observe([test.lps for test in solved], "lps")
        tally.observe([len(test.states) for test in solved], "variables")
        tally.observe([len(test.rows) for test in solved], "constraints")
        tally.observe([np.count_nonzero(test.belief) for test in solved], "nonzero_variables")
        tally.observe([np.count_nonzero(test.mixture) for test in solved], "nonzero_constraints")
        return tests.select(again & ~settled), tests.select(~again & ~settled)
