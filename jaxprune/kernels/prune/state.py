"""The pytree that is a prune.

The sets of a batch lie end to end in a few tables. A candidate is the sum of a row of `first` and a row of `second`,
and its number is i * len(second) + j. A plain set is a cross-sum with one zero row. A label names one test of a sweep.

Axis letters: G sets, N rows of a table, W columns, T rows of a tile, L lanes, Q lanes of a chunk,
C rivals and D states of a master LP, B terms of a sparse belief, R sketch columns.
"""

from typing import NamedTuple

from jaxprune.kernels.ops import NATIVE, Array, Ops

FREE = -1  # the label of a lane without a test, and a row that excludes nothing
NARROW = 32  # up to this width a master holds every state, and a dense product is the quickest pricing
PADDING = -4.0  # covers no candidate: a frame's entries lie in [-1, 0], and epsilon with the floor is at most 2.5
_ROWS_OF_A_STEP = 1024  # one lane scans about so many rows in the time of its quickest round

# What a checked witness leads to.
COVER = 0  # the best candidate there is kept
RECHECK = 1  # labels are kept rows, each tested against the others; the row gets that witness
DECIDE = 2  # the test ends, and the unused place with its label gets that witness
BOUND = 3  # epsilon rises to the margin and the test goes on; row 0 gets that witness


class Shape(NamedTuple):
    """All that a compiled stage depends on."""

    form: str | None  # of the operations, or None on NumPy
    sets: int  # G
    first: int  # room in each table: for each set, or for all together in the native form
    second: int
    kept: int
    hints: int
    marks: int
    width: int  # W
    tile: int  # T
    lanes: int  # L, for each set
    chunk: int  # Q
    rivals: int  # C
    states: int  # D
    added: int  # rivals or states that one call of an oracle offers
    hint_terms: int  # B
    sketch: int  # R
    pool: int  # rows that regret matching mixes, or 0 unless the set is high-dimensional

    @property
    def slots(self) -> int:
        """The equal parts of each table."""
        return 1 if self.form == NATIVE else self.sets

    @property
    def every_state(self) -> bool:
        """Whether masters and their beliefs are over all columns."""
        return self.states == self.width and self.form != NATIVE

    @property
    def log(self) -> int:
        """The proofs after which the host collects them."""
        return max(self.slots * self.lanes, 1024 if self.form == NATIVE else 0)


class Extent(NamedTuple):
    """Each set's part of a table."""

    start: Array  # [G]
    count: Array  # [G]


class Sets(NamedTuple):
    """All that differs from set to set. Each array is [G]."""

    first: Extent
    second: Extent
    kept: Extent
    hints: Extent
    marks: Extent
    room: Array  # for kept rows
    width: Array  # the columns in use
    epsilon: Array  # in the frame's units, as are the next two
    floor: Array  # the rounding floor
    gap: Array  # the most by which an accepted mixture fell short
    cursor: Array  # labels that the sweep has taken
    end: Array  # where the cursor stops
    stride: Array  # from one label to the next


class Vectors(NamedTuple):
    """Rows outside every extent may hold anything."""

    rows: Array  # [N, W]
    tiles: Array | None  # [N / T, W, T] the same numbers, for compiled products

    @property
    def for_products(self) -> Array:
        return self.rows if self.tiles is None else self.tiles


class Kept(NamedTuple):
    vectors: Vectors
    singles: Array | None  # `vectors.tiles` in float32, for guesses on a wide set
    sketches: Array  # [N, R], or in tiles: short rows that tell roughly how far each is from a candidate
    numbers: Array  # [N] the candidate that each is
    witnesses: Array  # [N, W]


class Hints(NamedTuple):
    """Beliefs that are likely to be witnesses."""

    states: Array  # [N, B]
    weights: Array  # [N, B]


class Sweep(NamedTuple):
    """The host's orders for one pass over the open labels."""

    mode: Array  # COVER, RECHECK, DECIDE or BOUND
    recording: Array  # whether accepted mixtures go to the log
    reusing: Array  # whether a mixture is also tried on the sums that share a row with its candidate
    offset: Array  # the number of the candidate with label 0
    worker: Array  # workers take the hints in turn
    workers: Array
    sets: Array  # in use
    most_work: Array  # before the host looks at its limits
    most_left: Array  # tests that the stage could not decide, before the host takes them


class Log(NamedTuple):
    """Accepted mixtures, until the host collects them."""

    marks: Array  # [n] the place of the test's mark, which tells its set and its label
    rows: Array  # [n, M]
    weights: Array  # [n, M]
    gaps: Array  # [n]


class Counters(NamedTuple):
    """Of one launch."""

    rounds: Array
    work: Array  # tests begun, lanes that took a round, and `scanning`
    filtered: Array
    spared: Array
    decided: Array
    left: Array
    logged: Array
    lps: Array
    most_lps: Array
    terms: Array
    most_terms: Array


class Prune(NamedTuple):
    sets: Sets  # None while the sets are taken one by one
    first: Vectors
    second: Vectors
    kept: Kept
    hints: Hints
    marks: Array  # [N] bytes: how each label's test stands
    log: Log
    sweep: Sweep  # None between launches, as are the counters
    counters: Counters

    @property
    def is_plain(self) -> bool:
        """Whether there is room for only one row in each second factor."""
        rows, tiles = self.second
        return len(rows) == len(self.sets.room) if tiles is None else tiles.shape[2] == 1

    def with_sets(self, **fields: Array) -> "Prune":
        return self._replace(sets=self.sets._replace(**fields))

    def without(self, *names: str) -> "Prune":
        return self._replace(**dict.fromkeys(names))  # type: ignore[arg-type]

    def counting(self, **amounts: Array) -> "Prune":
        added = {name: getattr(self.counters, name) + amount.sum() for name, amount in amounts.items()}
        return self._replace(counters=self.counters._replace(**added))


def threshold(prune: Prune, floors: float) -> Array:
    """Epsilon and that many floors [G, 1]."""
    return (prune.sets.epsilon + floors * prune.sets.floor)[:, None]


def scanning(ops: Ops, prune: Prune, rows: Array) -> Prune:
    """Count a pass over `rows` [G] of the factors as work, or a long factor would keep the host from its limits.

    Many lanes share one pass in a round, so only a single lane needs this.
    """
    return prune.counting(work=ops.divmod(rows, _ROWS_OF_A_STEP)[0]) if ops.native else prune


def rows_of(ops: Ops, table: Array, extent: Extent, places: Array) -> Array:
    """Each set's own rows `places` [G, Q] of `table`."""
    return ops.take(table, extent.start[:, None] + places)


def excluded(ops: Ops, prune: Prune, labels: Array) -> Array:
    """The kept row [G, Q] that may not be a rival in each test, or FREE."""
    return ops.xp.where(prune.sweep.mode == RECHECK, labels, FREE)


def numbers_of(ops: Ops, prune: Prune, labels: Array) -> Array:
    """The candidate [G, Q] of each test; that of a free lane is any."""
    xp, labels = ops.xp, ops.xp.maximum(labels, 0)
    rechecks, numbers = prune.sweep.mode == RECHECK, labels + prune.sweep.offset
    if not ops.compiled and not rechecks:
        return numbers
    return xp.where(rechecks, rows_of(ops, prune.kept.numbers, prune.sets.kept, labels * rechecks), numbers)


def sums_of(ops: Ops, prune: Prune, numbers: Array) -> Array:
    """Eq. 8: the candidates [G, Q, W] with those `numbers` [G, Q]."""
    sets = prune.sets
    if prune.is_plain:  # a single row lies at zero in its frame
        return rows_of(ops, prune.first.rows, sets.first, numbers)
    first, second = ops.divmod(numbers, sets.second.count[:, None])
    return rows_of(ops, prune.first.rows, sets.first, first) + rows_of(ops, prune.second.rows, sets.second, second)


def candidates_of(ops: Ops, prune: Prune, labels: Array) -> Array:
    return sums_of(ops, prune, numbers_of(ops, prune, labels))
