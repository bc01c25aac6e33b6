"""How vectors enter the kept set: lines 6 and 13 of Algorithm 1, for many beliefs at once."""

from collections.abc import Sequence

import numpy as np

from jaxprune.arrays import Floats, Ints, Mask
from jaxprune.pruning.batch import Task, Tests
from jaxprune.pruning.ledger import Ledger

_NUDGE = 1e-6  # the most weight that goes to the tie-breaking column
_BLOCK = 256
_HINT_CELLS = 1 << 20


class Covering(Ledger):
    """Grows an epsilon-covering: at each witness, the best of all candidates is kept."""

    def record_witnesses(self, tests: Tests, beliefs: Floats, rival_values: Floats, margins: Floats) -> Mask:
        # Entries lie in [-1, 0], so this nudge costs less than the margin has to spare.
        nudges = np.minimum(_NUDGE, (margins - self.wins_above(tests.sets)) / 3)
        self._admit(tests.sets, _nudged(beliefs, nudges), (1 - nudges) * rival_values)
        return self.batch.is_kept(tests)

    def record_undecided(self, tests: Tests) -> None:
        tests = tests.select(~self.batch.is_kept(tests))
        anywhere = np.zeros((tests.size, self.batch.width))
        anywhere[:, 0] = 1.0
        self.batch.keep(tests.sets, tests.pairs, anywhere)

    def admit_corners(self) -> None:
        """The corner test: the best candidate at each state needs no LP. Column 0 stands for the interior."""
        batch = self.batch
        winners = np.zeros((len(batch.sizes), batch.width, 2), np.int64)
        for side, factor in enumerate((batch.first, batch.second)):
            winners[:, :, side] = _column_winners(factor.rows)
        # That one goes first: where epsilon leaves room for few vectors, it is the best on average.
        interior = np.zeros((len(winners), batch.width))
        interior[:, 0] = 1.0
        batch.keep(np.arange(len(winners)), winners[:, 0], interior)
        sets, columns = np.nonzero(np.arange(batch.width) < np.array([[frame.width] for frame in batch.frames]))
        _, distinct = np.unique(batch.numbers(sets, winners[sets, columns]), return_index=True)
        step = max(1, _HINT_CELLS // batch.width)
        for part in np.split(np.sort(distinct), np.arange(step, len(distinct), step)):
            corners = np.zeros((len(part), batch.width))
            corners[np.arange(len(part)), columns[part]] = 1.0
            self._try_beliefs(sets[part], _nudged(corners, np.full(len(part), _NUDGE)))

    def admit_hints(self, tasks: Sequence[Task]) -> None:
        """Bootstrapping: the witnesses of related sets often find most of this one, with no LP."""
        batch, step = self.batch, max(1, _HINT_CELLS // self.batch.width)
        for turn in range(max(len(task.hints) for task in tasks)):
            hinted = [which for which, task in enumerate(tasks) if turn < len(task.hints)]
            parts = [batch.frames[which].from_states(tasks[which].hints[turn], batch.width) for which in hinted]
            sets, beliefs = np.repeat(hinted, list(map(len, parts))), np.concatenate(parts)
            usable = np.flatnonzero(beliefs.any(1))
            for start in range(0, len(usable), step):
                part = usable[start : start + step]
                self._try_beliefs(sets[part], _nudged(beliefs[part], np.full(len(part), 1e-3 * _NUDGE)))

    def _try_beliefs(self, sets: Ints, beliefs: Floats) -> None:
        self.batch.context.limits.check()
        self._admit(sets, beliefs, self.batch.kept.best(sets, beliefs)[1])

    def _admit(self, sets: Ints, beliefs: Floats, rival_values: Floats) -> None:
        """Keep the best candidate at each belief [L, W], if it beats the kept set and those kept just before it."""
        batch = self.batch
        pairs, values = batch.best_candidates(sets, beliefs)
        bars = values - self.wins_above(sets)  # a rival that reaches this makes the candidate unnecessary
        order = np.lexsort((rival_values - bars, sets))  # widest margins first: they make the smallest covering
        order = order[rival_values[order] < bars[order]]
        order = order[np.sort(np.unique(batch.numbers(sets[order], pairs[order]), return_index=True)[1])]
        sets, pairs, beliefs = sets[order], pairs[order], beliefs[order]
        chosen = _one_after_another(sets, beliefs, batch.vectors(sets, pairs), bars[order])
        batch.keep(sets[chosen], pairs[chosen], beliefs[chosen])


def _one_after_another(sets: Ints, beliefs: Floats, vectors: Floats, bars: Floats) -> Mask:
    """Which vectors [L, W] a loop would keep that skips each whose bar an earlier kept one reaches at its belief."""
    chosen = np.zeros(len(sets), bool)
    for start in range(0, len(sets), _BLOCK):
        part = slice(start, start + _BLOCK)
        earlier = np.flatnonzero(chosen[:start] & (sets[:start] == sets[start]))
        beaten = (beliefs[part] @ vectors[earlier].T >= bars[part, None]).any(1) & (sets[part] == sets[start])
        later, sooner = np.nonzero(beliefs[part] @ vectors[part].T >= bars[part, None])
        real = (sooner < later) & (sets[part][sooner] == sets[part][later])
        later, sooner, open_ = later[real], sooner[real], ~beaten
        while open_.any():
            ready = open_.copy()
            ready[later[open_[sooner]]] = False
            chosen[part] |= ready
            open_ &= ~ready
            open_[later[ready[sooner]]] = False
    return chosen


def _column_winners(rows: Floats) -> Ints:
    """The best row [G, W] in each column of rows [G, N, W], ties going to the higher average."""
    winners, best = np.zeros(rows.shape[::2], np.int64), np.full(rows.shape[::2], -np.inf)
    step = max(1, (1 << 17) // best.size)
    for start in range(0, rows.shape[1], step):
        block = rows[:, start : start + step]
        scores = block + _NUDGE * block[:, :, :1]
        top = scores.max(1)
        sets, columns = np.nonzero(top > best)
        winners[sets, columns] = start + scores[sets, :, columns].argmax(1)
        best = np.maximum(best, top)
    return winners


def _nudged(beliefs: Floats, nudges: Floats) -> Floats:
    """Beliefs [L, W] moved towards the interior, where the best candidate is best alone."""
    moved = beliefs * (1 - nudges[:, None])
    moved[:, 0] += nudges
    return moved
