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
from jaxprune.kernels.ops import NUMPY
from jaxprune.kernels.prune import state
from jaxprune.kernels.prune.oracles import beliefs_from
from jaxprune.kernels.prune.tolerances import AIMS_ABOVE, AIMS_UP_TO
from jaxprune.pruning.engine.batch import Batch, Labels, grid_of, joined
from jaxprune.pruning.master import Master
from jaxprune.pruning.published.subproblem import Oracles, Subproblem

_LANES = 64
_LANE_CELLS = 1 << 21  # of the full LPs that `lark` holds at once
_MOST_WITNESSES = 1000  # for one candidate; each has admitted another vector


class Benders:
    """A stage that runs one of the four methods. With `careful`, each LP is rescaled and solved from scratch."""

    def __init__(self, batch: Batch, method: str, careful: bool = False) -> None:
        self.batch, self.method, self.careful = batch, method, careful
        self._masters: dict[tuple[int, int], Master] = {}

    def settle(self, labels: Labels) -> Labels:
        """Settle what HiGHS can, and return the rest."""
        batch, unsettled, start = self.batch, [self.batch.nothing()], 0
        most = max(1, min(batch.shape.lanes, _LANES // batch.shape.sets))
        while start < max(map(len, labels)):
            cells = int(batch.kept.max()) * batch.shape.width * batch.shape.sets if self.method == "lark" else 1
            # Tests that run together do not see each other's witnesses, so few start while few vectors are kept.
            lanes = max(1, min(most, _LANE_CELLS // cells, int(batch.kept.max()), max(map(len, labels)) - start))
            running, start = (
                grid_of([own[start : start + lanes] for own in labels], 0, most if batch.backend.compiled else lanes),
                start + lanes,
            )
            for _ in range(_MOST_WITNESSES):
                if (running == state.FREE).all():
                    break
                oracles = Oracles(batch, running.shape[1])
                with batch.context.tally.timing("oracles"):
                    ended = self._run(running, oracles)
                with batch.context.tally.timing("checks"):
                    running, failed = self._harvest(ended, oracles)
                unsettled.append([own[own != state.FREE] for own in failed])
            unsettled.append([own[own != state.FREE] for own in running])
        return joined(unsettled)

    def _run(self, labels: Ints, oracles: Oracles) -> list[Subproblem]:
        batch, prune = self.batch, self.batch.prune._replace(sweep=self.batch.idle_sweep())
        batch.prune = prune
        candidates = batch.launch(state.candidates_of, labels)
        candidates, kept, epsilons, floors = batch.get((candidates, prune.kept.table.rows, prune.epsilon, prune.floor))
        kept = np.array(kept[:, : batch.kept.max()])
        aims = (epsilons[:, None] + floors[:, None] * [AIMS_ABOVE, AIMS_UP_TO]).tolist()
        every = []
        for which, lane in np.argwhere(labels != state.FREE).tolist():
            label, rivals = int(labels[which, lane]), kept[which, : batch.kept[which]]
            excluded = label if batch.mode == state.RECHECK else state.FREE
            every.append(Subproblem((which, lane), label, candidates[which, lane], rivals, excluded, *aims[which]))
            if (which, lane) not in self._masters:
                self._masters[which, lane] = Master()
            self._masters[which, lane].reset()
        self._begin(every, [batch.scales.width[test.place[0]] for test in every], oracles)
        while running := [test for test in every if not test.verdict]:
            batch.context.advance()
            with batch.context.tally.timing("HiGHS"):
                answers = batch.context.on_threads(
                    lambda test: self._solve(test, lambda: batch.context.closing), running
                )
            for test, answer in zip(running, answers, strict=True):
                test.take(answer)
            solved = [test for test in running if not test.verdict]
            self._add_vectors([test for test in solved if test.margin > test.wins_above], oracles)
            self._add_states([test for test in solved if test.margin <= test.wins_above], oracles)
        return every

    def _begin(self, tests: list[Subproblem], widths: list[int], oracles: Oracles) -> None:
        if self.method == "new":  # lines 2 to 7 of Algorithm 6
            highest = {which: test.rivals.max(0) for which, test in {test.place[0]: test for test in tests}.items()}
            for test, width in zip(tests, widths, strict=True):
                test.states.append(1 + int((test.candidate - highest[test.place[0]])[1:width].argmin()))
            oracles.add_best_at_last_state(tests)
            for test in tests:
                test.mixture = np.ones(1)
            for test, worst, _ in oracles.worst_states(tests):
                test.states += [worst] if worst not in test.states else []
            oracles.add_best_at_last_state(tests)
            return
        for test, width in zip(tests, widths, strict=True):
            test.states, test.belief = list(range(1, width)), np.zeros(width - 1)
            test.belief[0] = 1.0  # the arbitrary first belief
            if self.method == "lark":
                test.rows = [row for row in range(len(test.rivals)) if row != test.excluded]
        if self.method != "lark":
            self._add_vectors(tests, oracles)

    def _solve(self, test: Subproblem, abandoned: Callable[[], bool]) -> Floats:
        """The belief and the mixture, end to end; zeros if HiGHS fails. Runs on a HiGHS thread."""
        master = self._masters[test.place]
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
        for test, worst, excess in oracles.worst_states(tests):
            if excess <= test.covers_up_to or worst in test.states:
                test.verdict = "covered"
            else:
                test.states.append(worst)
        oracles.add_best_at_last_state([test for test in tests if not test.verdict])

    def _harvest(self, ended: list[Subproblem], oracles: Oracles) -> tuple[Ints, Ints]:
        """The labels [G, Q] to run again, since another vector was kept at their witness, and those that failed."""
        labels, mixtures = (
            oracles.labels_of(ended),
            oracles.mixtures_of([test for test in ended if test.verdict == "covered"]),
        )
        terms = oracles.beliefs_of([test for test in ended if test.verdict == "witness"])
        covered, again, kept = self.batch.settle(
            labels, *mixtures, beliefs_from(NUMPY, *terms, self.batch.shape.width).dense
        )
        settled, tally, solved = covered | kept, self.batch.context.tally, [test for test in ended if test.lps]
        decided = [test for test in ended if settled[test.place] or again[test.place]]
        tally.settled_on[self.batch.context.device] += len(decided)
        tally.settle("careful HiGHS" if self.careful else "HiGHS", sum(test.lps > 0 for test in decided))
        tally.settle("filter", sum(test.lps == 0 for test in decided))
        tally.observe([test.lps for test in solved], "lps")
        tally.observe([len(test.states) for test in solved], "variables")
        tally.observe([len(test.rows) for test in solved], "constraints")
        tally.observe([np.count_nonzero(test.belief) for test in solved], "nonzero_variables")
        tally.observe([np.count_nonzero(test.mixture) for test in solved], "nonzero_constraints")
        return np.where(again & ~settled, labels, state.FREE), np.where(again | settled, state.FREE, labels)
