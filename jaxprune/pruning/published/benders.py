"""The paper's four dominance tests. They share one loop: solve the master LPs, ask the oracles, grow or stop.

    lark  Algorithm 2  all states, all vectors
    ws    Algorithm 3  all states; adds vectors until the belief is optimal
    iws   Algorithm 4  all states; adds vectors until some belief wins
    new   Algorithm 6  adds states too (Theorem 1), each with a vector (Eq. 21)

Axis letters: L tests, W columns, S' states and U' vectors of a master LP.
"""

from collections.abc import Callable

import numpy as np

from jaxprune.arrays import Floats, Ints
from jaxprune.kernels.ops import NATIVE
from jaxprune.kernels.prune.state import FREE, RECHECK
from jaxprune.kernels.prune.tolerances import AIMS_ABOVE, AIMS_UP_TO
from jaxprune.pruning.engine.batch import Batch
from jaxprune.pruning.engine.tables import Labels
from jaxprune.pruning.master import Master
from jaxprune.pruning.published.subproblem import Subproblem
from jaxprune.runtime.backend import capacity

_LANES = 64
_LANE_CELLS = 1 << 21  # of the full LPs that `lark` holds at once
_MOST_WITNESSES = 1000  # for one candidate; each has admitted another vector


class Benders:
    """A stage that runs one of the four methods. With `careful`, each LP is rescaled and solved from scratch."""

    def __init__(self, batch: Batch, method: str, careful: bool = False) -> None:
        self.batch, self.method, self.careful = batch, method, careful
        self._masters: dict[tuple[int, int], Master] = {}
        self._highest = np.zeros(0), np.zeros(0)  # a kept set, and its highest entry in each column
        self._rivals = [np.zeros((width, 0)) for width in batch.scales.width.tolist()]

    def decide(self, labels: Labels) -> Labels:
        """Decide what HiGHS can, and return the rest."""
        batch, shape, start, failed = self.batch, self.batch.shape, 0, []
        most = 1 if shape.form == NATIVE else max(1, min(shape.lanes, _LANES // shape.sets))
        while start < (longest := max(map(len, labels))):
            cells = int(batch.kept.max()) * shape.width * shape.sets if self.method == "lark" else 1
            # Tests that run together do not see each other's witnesses, so few start while few vectors are kept.
            lanes = max(1, min(most, _LANE_CELLS // cells, int(batch.kept.max()), longest - start))
            running = np.full((shape.sets, most if shape.form else lanes), FREE)
            for line, own in zip(running, labels, strict=False):
                line[: len(own[start : start + lanes])] = own[start : start + lanes]
            start += lanes
            for _ in range(_MOST_WITNESSES):
                if (running == FREE).all():
                    break
                with batch.context.tally.timing("oracles"):
                    ended = self._run(running)
                with batch.context.tally.timing("checks"):
                    running, lost = self._checked(ended, running)
                failed.append(lost)
            failed.append(running)
        return [own[own != FREE] for own in np.hstack([np.full((shape.sets, 1), FREE), *failed])[: len(labels)]]

    def _run(self, labels: Ints) -> list[Subproblem]:
        batch, every = self.batch, self._tests(labels)
        for test in every:
            self._begin(test)
        while running := [test for test in every if not test.verdict]:
            batch.context.advance()
            with batch.context.tally.timing("HiGHS"):
                answers = batch.context.on_threads(
                    lambda test: self._solve(test, lambda: batch.context.closing), running
                )
            for test, answer in zip(running, answers, strict=True):
                test.take(answer)
                if not test.verdict:
                    (self._add_vector if test.margin > test.wins_above else self._add_state)(test)
        return every

    def _tests(self, labels: Ints) -> list[Subproblem]:
        """The tests [G, Q] that are not FREE, against the kept sets as they now are."""
        batch, rechecks = self.batch, self.batch.mode == RECHECK
        places = [own[own != FREE] for own in labels[: len(batch.tasks)]]
        candidates = batch.candidates(batch.numbers(places) if rechecks else [own + batch.offset for own in places])
        unseen = [np.arange(old.shape[1], count) for old, count in zip(self._rivals, batch.kept, strict=False)]
        for which, rows in enumerate(batch.kept_rows(unseen)):
            if len(rows):
                self._rivals[which] = np.hstack([self._rivals[which], rows[:, : len(self._rivals[which])].T.copy()])
        epsilons, floors = batch.backend.get((batch.prune.sets.epsilon, batch.prune.sets.floor))
        aims, tests = (epsilons[:, None] + floors[:, None] * [AIMS_ABOVE, AIMS_UP_TO]).tolist(), []
        for (which, lane), candidate in zip(
            np.argwhere(labels != FREE).tolist(), np.concatenate(candidates), strict=True
        ):
            label, rivals = int(labels[which, lane]), self._rivals[which]
            excluded = label if rechecks else FREE
            tests.append(Subproblem((which, lane), label, candidate[: len(rivals)], rivals, excluded, *aims[which]))
            if (which, lane) not in self._masters:
                self._masters[which, lane] = Master()
            self._masters[which, lane].reset()
        return tests

    def _begin(self, test: Subproblem) -> None:
        width, count = test.rivals.shape
        if self.method == "new":  # lines 2 to 7 of Algorithm 6
            if self._highest[0] is not test.rivals:
                self._highest = test.rivals, test.rivals.max(1)
            test.states.append(1 + int((test.candidate - self._highest[1])[1:].argmin()))
            test.add_best_at_last_state()
            test.mixture = np.ones(1)
            if (worst := test.worst_state()[0]) not in test.states:
                test.states.append(worst)
            test.add_best_at_last_state()
            return
        test.states, test.belief = list(range(1, width)), np.zeros(width - 1)
        test.belief[0] = 1.0  # the arbitrary first belief
        if self.method == "lark":
            test.rows = [row for row in range(count) if row != test.excluded]
        else:
            self._add_vector(test)

    def _solve(self, test: Subproblem, abandoned: Callable[[], bool]) -> Floats:
        """The belief and the mixture, end to end; zeros if HiGHS fails. Runs on a HiGHS thread."""
        master = self._masters[test.place]
        if self.careful:
            answer = master.solve_carefully(test.matrix() - (test.wins_above + test.covers_up_to) / 2, abandoned)
        else:
            answer = master.solve(test.matrix(), abandoned)
        return np.concatenate(answer) if answer else np.zeros(len(test.states) + len(test.rows))

    def _add_vector(self, test: Subproblem) -> None:
        """d > epsilon: case (a) of Theorem 1."""
        row, margin = test.best_rival()
        # WS goes on while any constraint is violated; the others stop at the first belief that wins.
        enough = test.margin - (test.covers_up_to - test.wins_above) if self.method == "ws" else test.wins_above
        if margin <= enough and margin < np.inf:
            test.rows.append(row)
        else:
            test.verdict = "witness"

    def _add_state(self, test: Subproblem) -> None:
        """d <= epsilon: case (b) of Theorem 1."""
        worst, excess = test.worst_state()
        if excess <= test.covers_up_to or worst in test.states:
            test.verdict = "covered"
        else:
            test.states.append(worst)
            test.add_best_at_last_state()

    def _checked(self, ended: list[Subproblem], labels: Ints) -> tuple[Ints, Ints]:
        """The labels [G, Q] to run again, since another vector was kept at their witness, and those that failed."""
        width, terms = self.batch.shape.width, max(int(np.count_nonzero(test.mixture)) for test in ended)
        terms = max(1, terms)
        if self.batch.backend.compiled:  # one size spares a compilation, and a single lane pays nothing for zeros
            terms = capacity(terms, width if self.batch.shape.form == NATIVE else 64, 4)
        rows, weights = np.zeros((*labels.shape, terms), np.int64), np.zeros((*labels.shape, terms))
        beliefs = np.zeros((*labels.shape, width))
        for test in ended:
            if test.verdict == "witness":
                beliefs[test.place][test.states] = test.belief
            elif test.verdict == "covered":
                used = test.mixture.nonzero()[0]
                rows[test.place][: len(used)], weights[test.place][: len(used)] = (
                    np.take(test.rows, used),
                    test.mixture[used],
                )
        covered, again, kept = self.batch.check(labels, rows, weights, beliefs)
        settled, tally, solved = covered | kept, self.batch.context.tally, [test for test in ended if test.lps]
        decided = [test for test in ended if settled[test.place] or again[test.place]]
        tally.settled_on[self.batch.context.device] += len(decided)
        tally.count_settled("careful HiGHS" if self.careful else "HiGHS", sum(test.lps > 0 for test in decided))
        tally.count_settled("filter", sum(test.lps == 0 for test in decided))
        tally.observe([test.lps for test in solved], "lps")
        tally.observe([len(test.states) for test in solved], "variables")
        tally.observe([len(test.rows) for test in solved], "constraints")
        tally.observe([np.count_nonzero(test.belief) for test in solved], "nonzero_variables")
        tally.observe([np.count_nonzero(test.mixture) for test in solved], "nonzero_constraints")
        return np.where(again & ~settled, labels, FREE), np.where(again | settled, FREE, labels)
