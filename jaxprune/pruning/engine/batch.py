"""One batch of sets on its backend, and the thin scheduler of its rounds.

The prune itself stays on the device. The host wakes to read a few counters, and then only to grow a capacity, to
collect tests that were set aside or proofs that were asked for, and to look at its limits.
Axis letters: G sets, K kept rows, S states, W columns, n tests, M terms of a mixture.
"""

from collections.abc import Callable, Iterator, Sequence
from math import gcd
from typing import Any, NamedTuple

import numpy as np

from jaxprune.arrays import Floats, Ints, Mask
from jaxprune.kernels.ops import NUMPY
from jaxprune.kernels.prune import admission, frame, loading, rounds, state
from jaxprune.kernels.prune.state import COVER, FREE, Prune, Sweep
from jaxprune.pruning.engine import costs, shapes
from jaxprune.pruning.tasks import Task
from jaxprune.runtime.backend import Kernel
from jaxprune.runtime.context import Context
from jaxprune.runtime.store import Rows, Store

_HINT_SETS = 4  # room in a compiled launch
_MOST_WAITING = 1 << 18
_RUNS_EACH = 8

Labels = list[Ints]  # for each set
OnShape = Callable[[state.Shape], None]  # told before the kernels of that shape are loaded, and may raise to refuse


class Proofs(NamedTuple):
    """Checked mixtures."""

    sets: Ints  # [n]
    labels: Ints  # [n]
    rows: Ints  # [n, M] places in the kept set
    weights: Floats  # [n, M] non-negative, summing to 1
    gaps: Floats  # [n] the most by which the candidate exceeds its mixture

    def select(self, which: Mask) -> "Proofs":
        return Proofs._make(field[which] for field in self)


class OutgrownError(Exception):
    """A batch on NumPy has turned out large enough for compiled kernels."""


class Batch:
    """`mode`, and whether accepted mixtures are added to `proofs`, may change between sweeps."""

    def __init__(
        self,
        tasks: Sequence[Task],
        epsilon: float,
        context: Context,
        store: Store,
        is_high_dimensional: bool,
        on_shape: OnShape | None = None,
    ) -> None:
        self.tasks, self.context, self.store, self.backend = tasks, context, store, store.backend
        self.mode = COVER
        self.proofs: list[Proofs] | None = None
        self.share = 0, 1  # which of how many equal parts of a whole sweep this worker takes
        self.on_wake: Callable[[], object] = lambda: None
        sets, spare = shapes.sets_for(tasks, self.backend, store.width), tasks[-1].first.shape[1]
        self._held, self._factors, hints = self._hold(sets)
        states, rough = (
            _padded(values, sets, fill)
            for values, fill in (
                ([task.first.shape[1] for task in tasks], spare),
                ([task.rough for task in tasks], False),
            )
        )
        # The published methods keep every column, so that their statistics compare with the paper's.
        reduces = context.method == "auto"
        self.frame = store.run(
            frame.fit, self._factors, states, rough * epsilon, reduces, poll=context.advance, block=store.block
        )
        self.scales = frame.Scales._make(map(np.array, self.backend.get(self.frame.scales)))
        is_high_dimensional = is_high_dimensional and self.scales.width.max() > state.NARROW // 2
        self.shape = shapes.shape_for(
            tasks,
            self.backend,
            store.width,
            int(self.scales.width.max()),
            is_high_dimensional,
            context.runtime.halvings,
        )
        if on_shape:
            on_shape(self.shape)
        self._first_shape = self.shape
        self.sizes, self.kept = _padded([task.size for task in tasks], sets, 0), np.zeros(sets, np.int64)
        # Any one candidate covers all others within 1, so a larger epsilon says no more.
        epsilons = np.minimum(epsilon, 1.5 * self.scales.span) / self.scales.span
        self.prune, self._hints = store.run(
            loading.begin,
            self.frame,
            self._factors,
            hints,
            epsilons,
            state=self._room(),
            poll=context.advance,
            shape=self.shape,
        )

    def close(self) -> None:
        """Leave the arrays for the next batch of this shape."""
        if self.backend.compiled and self.shape == self._first_shape and shapes.bytes_of(self.shape) < 1 << 28:
            self.context.reusable[self.context.worker, self.shape] = self.prune

    def get(self, arrays: Any) -> Any:
        return self.backend.get(arrays)

    def launch(self, kernel: Kernel, *arrays: Any, **static: Any) -> Any:
        """A kernel that reads the prune."""
        return self.backend.run(kernel, self.prune, *arrays, poll=self.context.advance, **static)

    def try_hints(self) -> None:
        with self.context.tally.timing("bootstrapping"):
            totals = self.get(self._hints) * (self.sizes > 0)
            for _ in self._run("hints", self._own_part(totals), _MOST_WAITING, None):
                pass

    def sweep(
        self, stage: str, labels: Labels | None, patience: int = _MOST_WAITING, trial: int = 0
    ) -> Iterator[Labels]:
        """Run a stage on `labels`, or on all there are. Yields what it leaves, whenever `patience` tests wait.

        A stage on `trial` gives up after that many rounds if it has settled few.
        """
        if labels is None:
            totals = self.kept if self.mode == state.RECHECK else self.sizes
            # The sums of one first row share their proofs, so they stay together if there are enough such rows.
            first, second = self.tasks[0].first, self.tasks[0].second
            run = len(second) if len(first) >= _RUNS_EACH * self.share[1] else 1
            yield from self._run(stage, self._own_part(totals, run), patience, None)
        else:
            yield from self._run(stage, self._start(0 * self.sizes), patience, labels, trial)

    def settle(self, labels: Ints, rows: Ints, weights: Floats, beliefs: Floats) -> tuple[Mask, Mask, Mask]:
        """`rounds.settle` for tests [G, Q]: which are covered, which have a true witness, and which that settles."""
        self.make_room(labels.shape[1])
        self.prune = self.prune._replace(sweep=self.idle_sweep())
        mixtures = rounds.proofs.Mixtures(rows, weights)
        self.prune, answers = self.backend.run(
            rounds.settle,
            self.prune,
            labels,
            mixtures,
            beliefs,
            donate=True,
            poll=self.context.advance,
            shape=self.shape,
        )
        (covered, gaps, wins, settled), self.kept = self.get((answers, self.prune.kept.table.count))
        self.kept = self.kept.copy()
        if self.proofs is not None and covered.any():
            shares = weights[covered] / weights[covered].sum(1, keepdims=True)
            self.proofs.append(Proofs(covered.nonzero()[0], labels[covered], rows[covered], shares, gaps[covered]))
        return covered, wins, settled

    def keep(self, labels: Labels, witnesses: list[Floats] | None = None) -> None:
        """Add candidates to the kept set with no test. Without `witnesses` [n, W], each gets the interior."""
        size = self.shape.lanes if self.backend.compiled else max(1, *map(len, labels))
        for start in range(0, max(map(len, labels)), size):
            self.make_room(size)
            grid, beliefs = grid_of(labels, start, size), np.zeros((self.shape.sets, size, self.shape.width))
            beliefs[..., 0] = 1.0
            for own, given in zip(beliefs, witnesses or (), strict=False):
                own[: len(given[start : start + size])] = given[start : start + size]
            self.prune = self.backend.run(
                admission.keep, self.prune, np.maximum(grid, 0), beliefs, grid != FREE, donate=True
            )
            self.kept = self.kept + (grid != FREE).sum(1)

    def discard(self, places: Labels) -> None:
        size = self.shape.lanes if self.backend.compiled else max(1, *map(len, places))
        for start in range(0, max(map(len, places)), size):
            grid = grid_of(places, start, size)
            self.prune = self.backend.run(
                admission.discard, self.prune, np.where(grid == FREE, self.shape.kept - 1, grid), donate=True
            )

    def results(self, places: Labels) -> tuple[list[Rows], list[Rows]]:
        """For each task, the kept sums at `places` and their witnesses, in the store."""
        counts, states = [len(own) for own in places[: len(self.tasks)]], [task.first.shape[1] for task in self.tasks]
        vectors, witnesses = (
            self.store.allocate(sum(counts), self.store.width).split(counts, states) for _ in range(2)
        )
        targets = np.zeros((self.shape.sets, 3), np.int64)
        targets[: len(counts)] = [
            (sums.start, beliefs.start, len(sums)) for sums, beliefs in zip(vectors, witnesses, strict=True)
        ]
        grid, kept = np.maximum(grid_of(places, 0, self.shape.kept), 0), self.prune.kept
        self.store.update(
            loading.finish,
            kept.numbers,
            kept.witnesses,
            self.frame,
            self._factors,
            grid,
            targets,
            block=self._result_block(),
        )
        return vectors, witnesses

    def loss(self, gaps: Floats) -> Floats:
        """The value [G], in the input's units, that mixtures with these gaps in the frame may lose at any state."""
        return (np.maximum(gaps, self.scales.ignored) + self.scales.noise) * self.scales.span

    def _result_block(self) -> int:
        return min(self.store.block, self.shape.lanes) if self.backend.compiled else self.store.block

    def _hold(self, sets: int) -> tuple[list[Rows], Ints, Ints]:
        """The tasks' rows in the store, and the extents of the factors [G, 2, 2] and of the hints [G, n, 2]."""
        uses_hints = self.context.method == "auto"
        parts = [(task.first, task.second, *(task.hints if uses_hints else ())) for task in self.tasks]
        held = self.store.hold([rows for own in parts for rows in own])
        most = max(map(len, parts))
        extents = np.zeros((sets, max(most, 2 + _HINT_SETS * self.backend.compiled), 2), np.int64)
        extents[:, :2] = self.store.zero(1).extent
        arrived = iter(held)
        for own, rows in zip(extents, parts, strict=False):
            own[: len(rows)] = [next(arrived).extent for _ in rows]
        return held, extents[:, :2], extents[:, 2:]

    def _room(self) -> Prune:
        if (spare := self.context.reusable.pop((self.context.worker, self.shape), None)) is not None:
            return spare
        self.backend.reserve(shapes.bytes_of(self.shape, self.backend.compiled), self.context.limits)
        return self.backend.run(loading.blank, shape=self.shape)

    def make_room(self, more: int = 0) -> None:
        """For another round, and for `more` kept rows."""
        needed = int(self.kept.max()) + more
        if needed > rounds.kept_room(self.shape):
            self.shape = shapes.with_room_for(self.shape, needed, self.backend)
            self.backend.reserve(
                shapes.bytes_of(self.shape._replace(first=0, second=0), self.backend.compiled), self.context.limits
            )
            self.prune = self.prune._replace(kept=self.backend.run(loading.grown, self.prune.kept, shape=self.shape))

    def _start(self, totals: Ints) -> Sweep:
        """Sets are walked in golden-ratio strides: neighbouring pairs are alike, and would find the same witnesses."""
        seconds = max(len(task.second) for task in self.tasks)
        reusing = seconds >= state.LEAST_REUSED and self.sizes.max() < self.shape.pairs and self.proofs is None
        flags = self.mode, self.proofs is not None, reusing and self.mode == COVER, False
        queue, strides = (
            np.zeros((self.shape.sets, self.shape.queue), np.int64),
            list(map(_coprime_stride, totals.tolist())),
        )
        alone = np.tile([1, 0, 1], (len(totals), 1))
        return Sweep._make(
            (*map(np.array, flags), queue, 0 * totals, totals.copy(), alone, np.array(strides), 0 * totals)
        )

    def _own_part(self, totals: Ints, run: int = 1) -> Sweep:
        """Workers take `run` labels each in turn, since the hard tests of a set often lie together."""
        worker, workers = self.share
        turns, rest = np.divmod(totals, run * workers)
        own = turns * run + np.clip(rest - worker * run, 0, run)
        return self._start(own)._replace(share=np.tile([run, worker, workers], (len(totals), 1)))

    def _run(self, stage: str, sweep: Sweep, patience: int, labels: Labels | None, trial: int = 0) -> Iterator[Labels]:
        tally, waiting, fed, rounds_run, settled = self.context.tally, [self.nothing()], 0, 0, 0
        lanes = rounds.IDLE_LANES[stage](NUMPY, self.shape) if stage in rounds.IDLE_LANES else None
        totals, taken, running, count = sweep.end.copy(), sweep.cursor.copy(), False, 0
        most_aside = min(patience, self.shape.queue - self.shape.lanes - self.shape.chunk)
        while True:
            if labels is not None and (taken == totals).all():
                queue, fed = grid_of(labels, fed, self.shape.queue), fed + self.shape.queue
                totals, taken = (queue != FREE).sum(1), 0 * taken
                sweep = self._start(totals)._replace(listed=np.array(True), queue=queue)
            if not running and (taken == totals).all():
                break
            self.make_room()
            most_rounds = (
                trial - rounds_run
                if trial > rounds_run
                else costs.rounds_per_launch(stage, self.shape, self.kept, self.backend, self.share[1])
            )
            with tally.timing("bootstrapping" if stage == "hints" else stage):
                prune = self.prune._replace(sweep=sweep)
                (self.prune, lanes), counters = self.backend.run(
                    rounds.run_rounds,
                    (prune, lanes),
                    most_rounds,
                    most_aside,
                    donate=True,
                    poll=self.context.advance,
                    stage=stage,
                    shape=self.shape,
                )
                counters = self.get(counters)
            sweep, self.kept, running = self.prune.sweep, counters.kept.copy(), bool(counters.running.any())
            progress, taken = int((counters.taken - taken).sum()), counters.taken.copy()
            rounds_run, settled = rounds_run + int(counters.rounds), settled + self._tally(stage, counters)
            self._collect(counters, waiting)
            count += int(counters.aside.sum())
            self.context.advance(progress if labels is None and stage != "hints" and self.mode == COVER else 0)
            sweep = (
                self.prune.sweep
                if self.share[1] == 1 and count < patience
                else Sweep._make(map(np.array, self.get(sweep)))
            )
            self.on_wake()
            if not self.backend.compiled:
                self._consider_compiling(stage, counters, progress, int((totals - taken).sum()))
            if (
                labels is not None
                and rounds_run >= trial > 0
                and 4 * settled < settled + count + counters.running.sum()
            ):
                in_lanes, start = self.get(lanes.labels), fed - self.shape.queue
                waiting += [
                    [own[own != FREE] for own in in_lanes],
                    [own[start + done :] for own, done in zip(labels, taken, strict=True)],
                ]
                break
            if count >= patience:
                yield joined(waiting)
                waiting, count = [self.nothing()], 0
        if len(waiting) > 1:
            yield joined(waiting)

    def idle_sweep(self) -> Sweep:
        """For launches on tests that the host holds."""
        return self._start(0 * self.sizes)._replace(recording=np.array(False))

    def nothing(self) -> Labels:
        return [np.zeros(0, np.int64)] * self.shape.sets

    def _collect(self, counters: rounds.Counters, waiting: list[Labels]) -> None:
        """Empty the buffers of tests set aside and of proofs."""
        prune, empty = self.prune, 0 * self.sizes
        if counters.aside.any():
            waiting.append(
                [own[:count].copy() for own, count in zip(self.get(prune.aside.labels), counters.aside, strict=True)]
            )
            prune = prune._replace(aside=prune.aside._replace(count=empty.copy()))
        if counters.logged.any() and self.proofs is not None:
            real = np.arange(prune.log.labels.shape[1]) < counters.logged[:, None]
            labels, rows, weights, gaps = (field[real] for field in self.get(prune.log[:4]))
            terms = np.argsort(weights == 0, axis=1, kind="stable")[:, : np.count_nonzero(weights, axis=1).max()]
            self.proofs.append(
                Proofs(real.nonzero()[0], labels, NUMPY.pick(rows, terms), NUMPY.pick(weights, terms), gaps)
            )
            prune = prune._replace(log=prune.log._replace(count=empty.copy()))
        self.prune = prune

    def _tally(self, stage: str, counters: rounds.Counters) -> int:
        tally, sums = self.context.tally, counters.sums.tolist()
        tally.settle("filter", sums[state.FILTERED])
        tally.settle("reused proofs", sums[state.SPARED])
        tally.settle(stage, sums[state.SETTLED])
        tally.settled_on[self.context.device] += sums[state.FILTERED] + sums[state.SPARED] + sums[state.SETTLED]
        if stage == "screen":
            lps, terms = counters.highest.tolist()
            tally.observe_all(sums[state.SETTLED], sums[state.LPS], lps, "lps")
            tally.observe_all(
                sums[state.SETTLED],
                sums[state.TERMS],
                terms,
                "variables",
                "constraints",
                "nonzero_variables",
                "nonzero_constraints",
            )
        return sums[state.FILTERED] + sums[state.SETTLED]

    def _consider_compiling(self, stage: str, counters: rounds.Counters, progress: int, left: int) -> None:
        spent = costs.host_seconds(stage, self.shape, self.kept, int(counters.rounds))
        ahead = spent * left / max(1, progress) if self.context.method == "auto" else 0.0
        self.context.announce(ahead, spent)
        if self.context.backend.compiled and ahead > costs.RESTART_SECONDS and self.mode == COVER:
            raise OutgrownError


def grid_of(labels: Labels, start: int, size: int) -> Ints:
    """[G, size]: each set's labels from `start` on, and then FREE."""
    grid = np.full((len(labels), size), FREE)
    for line, own in zip(grid, labels, strict=True):
        part = own[start : start + size]
        line[: len(part)] = part
    return grid


def joined(parts: list[Labels]) -> Labels:
    return [np.concatenate(own) for own in zip(*parts, strict=True)]


def _padded(values: list[Any], size: int, fill: Any) -> np.ndarray:
    return np.array(values + [fill] * (size - len(values)))


def _coprime_stride(count: int) -> int:
    stride = int(0.6180339887 * count)
    while count and gcd(stride, count) != 1:
        stride += 1
    return stride
