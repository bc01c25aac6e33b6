"""How each test stands, and how open tests enter the lanes. Axis letters: G sets, L lanes, Q lanes of a chunk."""

from collections.abc import Callable

from jaxprune.kernels.ops import Array, Ops
from jaxprune.kernels.prune.state import FREE, Prune, rows_of

OPEN = 0
LEFT = 1  # a stage could not decide it, so it is open to the next
DONE = 2  # covered, or another worker's
WON = 3  # kept, or shown to have a witness
SPARED = 4  # covered by the mixture of another test

_REACH = 4  # times the labels wanted, that the cursor may pass over to find them
_MOST_REFILLS = 64

Begin = Callable[[Prune, Array], tuple[Prune, tuple]]  # from labels [G, Q], the fields of their lanes


def marks_of(ops: Ops, prune: Prune, labels: Array) -> Array:
    # A read that XLA repeats after a write would make it copy the whole table.
    return ops.once(rows_of(ops, prune.marks, prune.sets.marks, ops.xp.maximum(labels, 0)))


def marked(ops: Ops, prune: Prune, labels: Array, chosen: Array, mark: int) -> Prune:
    """The last mark takes the writes that are not `chosen` [G, Q]."""
    places = ops.xp.where(chosen, prune.sets.marks.start[:, None] + labels, len(prune.marks) - 1)
    return prune._replace(marks=ops.put(prune.marks, places, mark))


def left_open(ops: Ops, prune: Prune, labels: Array, chosen: Array) -> Prune:
    return marked(ops, prune, labels, chosen, LEFT).counting(left=chosen)


def next_labels(ops: Ops, prune: Prune, size: int, wanted: Array) -> tuple[Prune, Array]:
    """Up to `wanted` [G] open labels [G, size] of each set, and then FREE."""
    xp, sets = ops.xp, prune.sets
    turns = sets.cursor[:, None] + xp.arange(1 if ops.native else size * _REACH)
    labels = ops.divmod(turns * sets.stride[:, None], xp.maximum(sets.end, 1)[:, None])[1]
    exists, marks = turns < sets.end[:, None], marks_of(ops, prune, labels)
    is_open = exists & (marks <= LEFT)
    ranks = ops.ranks(is_open)
    passed = exists & (ranks < wanted[:, None])
    prune = prune.with_sets(cursor=sets.cursor + passed.sum(1)).counting(spared=passed & (marks == SPARED))
    if ops.native:
        return prune, xp.where(is_open & passed, labels, FREE)
    places = xp.arange(len(labels))[:, None], xp.where(is_open & passed, ranks, size)
    return prune, ops.put(xp.full((len(labels), size + 1), FREE), places, labels)[:, :size]


def refilled(ops: Ops, prune: Prune, lanes: tuple, chunk: int, most_logged: int, begin: Begin) -> tuple[Prune, tuple]:
    """Give free lanes the next candidates. `lanes[0]` is the labels; `begin` may decide a test, and leave it FREE."""
    xp = ops.xp

    def goes_on(state: tuple[Array, Prune, tuple]) -> Array:
        turn, prune, lanes = state
        has_room = ((lanes[0] == FREE).sum(1) >= chunk) & (prune.sets.cursor < prune.sets.end)
        return (turn < _MOST_REFILLS) & has_room.any() & (prune.counters.logged < most_logged)

    def take(state: tuple[Array, Prune, tuple]) -> tuple[Array, Prune, tuple]:
        turn, prune, lanes = state
        is_free = lanes[0] == FREE
        prune, labels = next_labels(ops, prune, chunk, xp.minimum(is_free.sum(1), chunk))

        def enter(state: tuple[Prune, tuple]) -> tuple[Prune, tuple]:
            prune, fresh = begin(state[0].counting(work=labels != FREE), labels)
            if not ops.native:
                place = ops.ranks(is_free)
                takes, place = is_free & (place < chunk), xp.minimum(place, chunk - 1)
                fresh = tuple(
                    xp.where(takes.reshape(takes.shape + (1,) * (old.ndim - 2)), ops.pick(new, place), old)
                    for old, new in zip(lanes, fresh, strict=True)
                )
            return prune, tuple(fresh)

        return turn + 1, *ops.if_needed((labels != FREE).any(), enter, (prune, lanes))

    return ops.repeat(goes_on, take, (0, prune, tuple(lanes)), 1)[1:]
