"""One batch of sets on its backend, and the sweeps that the host orders.

The prune itself stays on the device. The host wakes to read a few counters, and then only to look at its limits, to
collect proofs that were asked for, and to make room.
Axis letters: G sets, K kept rows, S states, W columns, n tests, M terms of a mixture.
"""

from collections.abc import Callable, Sequence
from math import gcd
from typing import Any, NamedTuple

import numpy as np

from jaxprune.arrays import Floats, Ints, Mask
from jaxprune.kernels.ops import FLAT, LOOPED, NATIVE, NUMPY
from jaxprune.kernels.prune import marks, proofs, rounds
from jaxprune.kernels.prune.state import COVER, Counters, Shape, Sweep
from jaxprune.pruning.engine import costs
from jaxprune.pruning.engine.tables import Labels, Tables
from jaxprune.pruning.tasks import Task
from jaxprune.runtime.backend import Backend
from jaxprune.runtime.context import Context

_LEAST_REUSED = 8  # rows of a second factor, from which it pays to try each mixture on them all
_NO_LIMIT = 1 << 62


class Proofs(NamedTuple):
    """Checked mixtures."""

    sets: Ints  # [n]
    labels: Ints  # [n] candidates, or kept rows in mode RECHECK
    rows: Ints  # [n, M] places in the kept set
    weights: Floats  # [n, M] non-negative, summing to 1
    gaps: Floats  # [n] the most by which the candidate exceeds its mixture

    def select(self, which: Mask) -> "Proofs":
        return Proofs._make(field[which] for field in self)


class Batch(Tables):
    """`mode`, and whether accepted mixtures are added to `proofs`, may change between sweeps."""

    def __init__(self, tasks: Sequence[Task], epsilon: float, context: Context, backend: Backend) -> None:
        with context.tally.timing("preparation"):
            super().__init__(tasks, epsilon, context, backend)
        if not backend.compiled:
            context.announce(0.0, costs.loading_seconds(self.shape, self.store.width))
        self.mode = COVER
        self.proofs: list[Proofs] | None = None
        self.worker, self.workers = 0, 1  # that share the batch
        self.most_work = _NO_LIMIT  # between two calls of `on_wake`
        self.on_wake: Callable[[], object] = lambda: None
        self.is_outgrown = False  # it began on NumPy, and has turned out large enough for compiled kernels

    def prepare(self, stages: Sequence[str]) -> None:
        """Have these stages, or the "checks" of HiGHS's answers, compiled while earlier ones run."""
        for stage in stages if self.backend.compiled else ():
            form, shape, lanes = self._form_of(stage)
            if stage == "checks":
                self._prepare_checks(form, shape)
                continue
            arrays = (self.prune, lanes), self._orders(), np.zeros((3, shape.sets), np.int64)
            self.backend.prepare(rounds.run_stage, *arrays, donate=True, form=form, stage=stage, shape=shape)

    def sweep(self, stage: str, trial: int = 0, most_left: int = _NO_LIMIT, on_left: Callable | None = None) -> bool:
        """Run a stage on every open test, and say whether any is still open.

        `on_left` is called whenever `most_left` more are. On `trial`, give up after that many rounds if it decides few.
        """
        tally, ends = self.context.tally, self.ends
        if stage == "hints":
            ends = (self.hints + self.workers - 1 - self.worker) // self.workers
        # Neighbouring pairs are alike, and would find the same witnesses, so the labels are walked in long strides.
        walks = np.array([0 * ends, ends, list(map(_coprime_stride, ends.tolist()))])
        lanes, running, left, decided = self._form_of(stage)[2], 0, 0, 0
        probation = trial * self.shape.lanes
        while (running or (walks[0] < ends).any()) and not self.is_outgrown:
            self.make_room(self.shape.lanes)
            form, shape, _ = self._form_of(stage, False)
            work = min(self.most_work, self._work_per_launch(stage, shape, form))
            with tally.timing("bootstrapping" if stage == "hints" else stage):
                arrays = (self.prune, lanes), self._orders(stage, work, most_left), walks
                (self.prune, lanes), report = self.run(rounds.run_stage, *arrays, form=form, stage=stage, shape=shape)
                report = np.array(self.backend.get(report))
            *counts, running = report[: -2 * shape.sets].tolist()
            counters, (cursors, self.kept) = Counters(*counts), report[-2 * shape.sets :].reshape(2, -1)
            passed, walks = int((cursors - walks[0]).sum()), np.array([cursors, *walks[1:]])
            left, decided = left + counters.left, decided + counters.filtered + counters.decided
            self._note(stage, counters)
            self.context.advance(
                passed // self.workers if stage in ("screen", "pointwise") and self.mode == COVER else 0
            )
            self.on_wake()
            if on_left and counters.left:
                on_left()
            if not self.backend.compiled:
                self._consider_compiling(stage, counters, int((ends - cursors).sum()) / max(1, passed))
            was_on_trial, probation = probation > 0, probation - counters.work
            if was_on_trial and probation <= 0 and 4 * decided < decided + left + running:
                return True
        return left > 0 and not self.is_outgrown

    def check(self, labels: Ints, rows: Ints, weights: Floats, beliefs: Floats) -> tuple[Mask, Mask, Mask]:
        """`rounds.check_answers` for tests [G, Q]: which are covered, which have a witness, and which that ends."""
        self.make_room(labels.shape[1])
        form, shape, _ = self._form_of("screen", False)
        arrays = self._orders(recording=False), labels, proofs.Mixtures(rows, weights), beliefs
        self.prune, answers = self.run(rounds.check_answers, self.prune, *arrays, form=form, shape=shape)
        covered, gaps, wins, decided, self.kept = map(np.array, self.backend.get(answers))
        if self.proofs is not None and covered.any():
            shares = weights[covered] / weights[covered].sum(1, keepdims=True)
            numbers = labels[covered] + self.offset
            self.proofs.append(Proofs(covered.nonzero()[0], numbers, rows[covered], shares, gaps[covered]))
        return covered, wins, decided

    def still_open(self, least: int = marks.OPEN) -> Labels:
        return [np.flatnonzero((own >= least) & (own <= marks.LEFT)) for own in self.marks()]

    def _prepare_checks(self, form: str, shape: Shape) -> None:
        if form == NATIVE:  # elsewhere their sizes follow the mixtures
            labels, weights = np.zeros((shape.sets, 1), np.int64), np.zeros((shape.sets, 1, shape.width))
            arrays = self._orders(), labels, proofs.Mixtures(weights.astype(np.int64), weights), weights
            self.backend.prepare(rounds.check_answers, self.prune, *arrays, donate=True, form=form, shape=shape)

    def _form_of(self, stage: str, with_lanes: bool = True) -> tuple[str, Shape, Any]:
        """How the stage is compiled, and its idle lanes. Stages that are mostly products of matrices want many."""
        shape = self.shape
        if shape.form == NATIVE and not (shape.pool and stage in ("pursuit", "regret matching", "witnesses")):
            return NATIVE, shape._replace(lanes=1, chunk=1), None
        lanes = rounds.IDLE_LANES[stage](NUMPY, shape) if with_lanes and stage in rounds.IDLE_LANES else None
        return FLAT if shape.form == FLAT else LOOPED, shape, lanes

    def _work_per_launch(self, stage: str, shape: Shape, form: str) -> int:
        rows = 2 * int(self.kept.max()) + 256 + (stage == "hints") * len(self.tasks[0].first)
        return costs.work_per_launch(stage, shape, shape.form and form, rows)

    def _orders(self, stage: str = "", most_work: int = 0, most_left: int = 0, recording: bool = True) -> Ints:
        reusing = stage == "screen" and self.mode == COVER and self.proofs is None and not self.shape.pool
        reusing = reusing and self.seconds.max() >= _LEAST_REUSED
        flags = self.mode, recording and self.proofs is not None, reusing
        return np.array(Sweep(*flags, self.offset, self.worker, self.workers, len(self.tasks), most_work, most_left))

    def _note(self, stage: str, counters: Counters) -> None:
        """Count a launch's tests, and collect its proofs."""
        tally, decided = self.context.tally, counters.decided
        tally.settled_by.update({"filter": counters.filtered, "reused proofs": counters.spared, stage: decided})
        tally.settled_on[self.context.device] += counters.filtered + counters.spared + decided
        if stage == "screen":
            tally.observe_all(decided, counters.lps, counters.most_lps, "lps")
            sizes = "variables", "constraints", "nonzero_variables", "nonzero_constraints"
            tally.observe_all(decided, counters.terms, counters.most_terms, *sizes)
        if counters.logged and self.proofs is not None:
            places, rows, weights, gaps = (
                self.backend.take(part, np.arange(counters.logged)) for part in self.prune.log
            )
            sets = np.searchsorted(self.layout.marks[: len(self.tasks)], places, side="right") - 1
            terms = np.argsort(weights == 0, axis=1, kind="stable")[:, : np.count_nonzero(weights, axis=1).max()]
            numbers = places - self.layout.marks[sets] + self.offset
            self.proofs.append(Proofs(sets, numbers, NUMPY.pick(rows, terms), NUMPY.pick(weights, terms), gaps))

    def _consider_compiling(self, stage: str, counters: Counters, times_more: float) -> None:
        spent = costs.host_seconds(stage, self.shape, int(self.kept.max()), counters.rounds, counters.work)
        # The first tests are the slowest, as they find most of the kept set.
        ahead = spent * times_more / 2 if self.context.method == "auto" else 0.0
        self.context.announce(ahead, spent)
        self.is_outgrown = self.context.runtime.has_started and ahead > costs.RESTART_SECONDS and self.mode == COVER


def _coprime_stride(count: int) -> int:
    stride = int(0.6180339887 * count)
    while count and gcd(stride, count) != 1:
        stride += 1
    return stride
