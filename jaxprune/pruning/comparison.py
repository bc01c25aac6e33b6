"""Tests against a fixed set of rivals: one vector's dominance, and the largest excess of one set over another."""

from typing import NamedTuple

import numpy as np

from jaxprune.arrays import Floats, Mask
from jaxprune.pruning.batch import Batch, Task, Tests
from jaxprune.pruning.context import Context
from jaxprune.pruning.frame import Frame
from jaxprune.pruning.ledger import Ledger
from jaxprune.pruning.penalties.comparison import penalised_dominance, penalised_excess
from jaxprune.pruning.penalties.scale import competing_scale
from jaxprune.pruning.stages import Ladder

_EXCESS_SLACK = 1e-4  # the bound on an excess is within this share of the truth


class Excess(NamedTuple):
    bound: float  # proven, and never negative
    belief: Floats  # [S] where the largest excess was found


class _Verdict(Ledger):
    belief: Floats | None = None

    def record_witnesses(self, tests: Tests, beliefs: Floats, rival_values: Floats, margins: Floats) -> Mask:
        self.belief = self.batch.frames[0].to_states(beliefs)[0]
        return np.ones(1, bool)

    def record_undecided(self, tests: Tests) -> None:
        """Neither proof is given."""


class _RisingBar(_Verdict):
    """Each witness raises epsilon to its margin, so in the end every candidate is covered at the largest margin."""

    def record_witnesses(self, tests: Tests, beliefs: Floats, rival_values: Floats, margins: Floats) -> Mask:
        widest = int(margins.argmax())
        self.epsilons[0] = margins[widest] * (1 + _EXCESS_SLACK)
        self.belief = self.batch.frames[0].to_states(beliefs[widest : widest + 1])[0]
        return np.zeros(tests.size, bool)

    def record_undecided(self, tests: Tests) -> None:
        """Any single rival gives a bound, if a loose one."""
        candidates = self.batch.vectors(tests.sets, tests.pairs)
        nearest = self.batch.kept.rows[
            0, self.batch.kept.nearest(tests.sets, self.batch.kept.points(candidates), tests.excluded)
        ]
        self.gaps[0] = max(self.gaps[0], (candidates - nearest).max())


def decide_dominance(
    vector: Floats, rivals: Floats, epsilon: float, context: Context
) -> tuple[Floats | None, Floats | None]:
    """A belief [S] at which `vector` [S] wins by more than epsilon, or a mixture [N] of `rivals` that covers it."""
    if scale := competing_scale(context, vector[None], rivals):
        return penalised_dominance(vector, rivals, scale, epsilon, context)
    batch, tests = _against(vector[None], rivals, context)
    ledger = _Verdict(batch, np.array([batch.frames[0].scaled_epsilon(epsilon)]), batch.floors, keep_proofs=True)
    Ladder(batch, 1, pointwise_first=False).settle(tests, ledger)
    if not ledger.proofs:
        return ledger.belief, None
    return None, np.bincount(ledger.proofs[0].rows[0], ledger.proofs[0].weights[0], len(rivals)).astype(float)


def excess_over(upper: Floats, lower: Floats, context: Context, hints: Floats | None = None) -> Excess:
    """The most by which the value of `upper` [K, S] exceeds that of `lower` [L, S]. `hints` [K, S] may be close."""
    if scale := competing_scale(context, upper, lower):
        return Excess(*penalised_excess(upper, lower, scale, context, hints)[:2])
    batch, tests = _against(upper, lower, context)
    frame, ladder = batch.frames[0], Ladder(batch, tests.size)
    ledger = _RisingBar(batch, np.zeros(1), batch.floors, keep_proofs=False)
    step = ladder.cohort_size()
    cohorts = [slice(start, start + step) for start in range(0, tests.size, step)]
    if hints is not None:
        for part in cohorts:
            context.advance()
            ledger.check_beliefs(tests.select(part), frame.from_states(hints[part], batch.width))
    for part in cohorts:
        ladder.settle(tests.select(part), ledger)
    belief = np.full(upper.shape[1], 1 / upper.shape[1]) if ledger.belief is None else ledger.belief
    return Excess(frame.loss(ledger.gaps[0]), belief)


def _against(vectors: Floats, rivals: Floats, context: Context) -> tuple[Batch, Tests]:
    """A batch that keeps all `rivals`, and the tests of `vectors`."""
    context.limits.reserve(4 * (vectors.nbytes + rivals.nbytes))
    task = Task.plain(np.concatenate([rivals, vectors]))
    batch = Batch([task], [Frame.fit(task.first, task.second, reduce=context.method == "auto")], context)
    sets = np.zeros(task.size, np.int64)
    everything = Tests(sets, np.stack([np.arange(task.size), sets], axis=1), sets - 1)
    kept = everything.select(slice(len(rivals)))
    batch.keep(kept.sets, kept.pairs, np.zeros((1, batch.width)))
    return batch, everything.select(slice(len(rivals), None))
