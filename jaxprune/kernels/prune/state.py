"""The pytree that is a prune.

A batch of sets is pruned in lock step. A candidate is the sum of a row of `first` and a row of `second`, and its number
is i * len(second) + j, so a cross-sum is never written out. A plain set is a cross-sum with one zero row.

Axis letters: G sets, N rows of a factor, K kept rows, W columns, T rows of a tile, L lanes, Q lanes of a chunk,
C rivals and D states of a master LP, B terms of a sparse belief, R sketch columns.
"""

from typing import NamedTuple

from jaxprune.kernels.ops import Array, Ops

FREE = -1  # the label of a lane without a test, and a row that excludes nothing
NARROW = 32  # up to this width a master holds every state, and a dense product is the quickest pricing
LEAST_REUSED = 8  # rows of a second factor, from which it pays to try each mixture on them all
PADDING = -4.0  # covers no candidate: a frame's entries lie in [-1, 0], and epsilon with the floor is at most 2.5

# What a checked witness leads to.
COVER = 0  # the best candidate there is kept
RECHECK = 1  # labels are kept rows, each tested against the others; the row gets that witness
DECIDE = 2  # the test ends; the unused place with its label gets that witness, and `recent` gets the label
BOUND = 3  # epsilon rises to the margin and the test goes on; row 0 gets that witness


class Shape(NamedTuple):
    """All that a compiled round depends on."""

    sets: int  # G
    first: int  # room in each table
    second: int
    kept: int
    width: int  # W
    tile: int  # T
    lanes: int  # L
    chunk: int  # Q
    rivals: int  # C
    states: int  # D
    added: int  # rivals or states that one call of an oracle offers
    hints: int  # room for them
    hint_terms: int  # B
    pairs: int  # room for marking the candidates that another's mixture has covered
    queue: int  # room for labels that wait, and for those set aside
    pool: int  # rows that regret matching mixes, or 0 unless the set is high-dimensional


class Table(NamedTuple):
    rows: Array  # [G, N, W]
    by_state: Array | None  # [G, N / T, W, T] the same numbers in tiles, for compiled products
    count: Array  # [G] rows in use; the others hold anything finite

    @property
    def for_products(self) -> Array:
        return self.rows if self.by_state is None else self.by_state


class Kept(NamedTuple):
    table: Table
    rough: Array | None  # `table.by_state` in float32, for guesses on a wide set
    sketches: Array  # [G, K, R], or in tiles: short rows that tell roughly how far each is from a candidate
    numbers: Array  # [G, K] the candidate that each is
    recent: Array  # [G, a few times K] kept numbers by their remainder; a miss only costs a test
    witnesses: Array  # [G, K, W]


class Hints(NamedTuple):
    """Beliefs that are likely to be witnesses."""

    states: Array  # [G, H, B]
    weights: Array  # [G, H, B]
    count: Array  # [G]


class Sweep(NamedTuple):
    """One pass over labels: those of `queue` if `listed`, and else all, in strides. The host starts each."""

    mode: Array  # COVER, RECHECK, DECIDE or BOUND
    recording: Array  # whether accepted mixtures go to the log
    reusing: Array  # whether a mixture is also tried on the other sums with the same first row
    listed: Array
    queue: Array  # [G, n]
    cursor: Array  # [G] labels taken so far
    end: Array  # [G] where the cursor stops
    share: Array  # [G, 3] workers take runs of labels in turn: the length of a run, this worker, and how many work
    stride: Array  # [G]
    position: Array  # [G] cursor * stride % end


class Aside(NamedTuple):
    """Tests that the sweep could not settle, for the next stage and in the end for HiGHS."""

    labels: Array  # [G, n]
    count: Array  # [G]


class Log(NamedTuple):
    """Accepted mixtures, until the host collects them."""

    labels: Array  # [G, n]
    rows: Array  # [G, n, M]
    weights: Array  # [G, n, M]
    gaps: Array  # [G, n]
    count: Array  # [G]


class Prune(NamedTuple):
    first: Table
    second: Table
    kept: Kept
    hints: Hints
    basis: Array | None  # [W, R - 2] turns a row into its sketch; None keeps every column
    epsilon: Array  # [G] in the frame's units, as are the next two
    floor: Array  # [G] the rounding floor
    gap: Array  # [G] the most by which an accepted mixture fell short
    spared: Array  # [G, n] by number, the candidates that another's mixture has covered
    sweep: Sweep
    aside: Aside
    log: Log
    sums: Array  # counters, by the names below
    highest: Array  # [2] the most LPs of a test, and its largest basis


FILTERED, SPARED, SETTLED, LPS, TERMS = range(5)
COUNTERS = 5


def threshold(prune: Prune, floors: float) -> Array:
    """Epsilon and that many floors [G, 1]."""
    return (prune.epsilon + floors * prune.floor)[:, None]


def excluded(ops: Ops, prune: Prune, labels: Array) -> Array:
    """The kept row [G, Q] that may not be a rival in each test, or FREE."""
    return ops.xp.where(prune.sweep.mode == RECHECK, labels, FREE)


def numbers_of(ops: Ops, prune: Prune, labels: Array) -> Array:
    """The candidate [G, Q] of each test; that of a free lane is any."""
    xp, labels = ops.xp, ops.xp.maximum(labels, 0)
    rechecks = prune.sweep.mode == RECHECK
    if not ops.compiled and not rechecks:
        return labels
    return xp.where(rechecks, ops.pick(prune.kept.numbers, labels * rechecks), labels)


def sums_of(ops: Ops, prune: Prune, numbers: Array) -> Array:
    """Eq. 8: the candidates [G, Q, W] with those `numbers` [G, Q]."""
    if prune.second.rows.shape[1] == 1:
        return ops.pick(prune.first.rows, numbers)
    count = prune.second.count[:, None]
    return ops.pick(prune.first.rows, numbers // count) + ops.pick(prune.second.rows, numbers % count)


def candidates_of(ops: Ops, prune: Prune, labels: Array) -> Array:
    return sums_of(ops, prune, numbers_of(ops, prune, labels))


def counted(ops: Ops, prune: Prune, counter: int, amounts: Array) -> Prune:
    return prune._replace(sums=prune.sums + amounts.sum() * (ops.xp.arange(COUNTERS) == counter))
