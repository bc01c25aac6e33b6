"""How tests enter and leave the lanes. Axis letters: G sets, L lanes, Q lanes of a chunk."""

from collections.abc import Callable

from jaxprune.kernels.ops import Array, Ops
from jaxprune.kernels.prune.state import COVER, FREE, SPARED, Aside, Prune, Sweep, counted

_REACH = 4

Start = Callable[[Prune, Array], tuple[Prune, tuple]]  # from labels [G, Q], the fields of their lanes


def appended(ops: Ops, buffers: tuple, count: Array, chosen: Array, entries: tuple) -> tuple[tuple, Array]:
    """Add the `chosen` [G, Q] of each of `entries` [G, Q, ...] to `buffers` [G, n, ...], which have Q to spare."""
    order = ops.order(~chosen)
    places = ops.xp.arange(len(count))[:, None], count[:, None] + ops.xp.arange(chosen.shape[1])
    written = (ops.put(buffer, places, ops.pick(new, order)) for buffer, new in zip(buffers, entries, strict=True))
    return tuple(written), count + chosen.sum(1)


def set_aside(ops: Ops, prune: Prune, labels: Array, chosen: Array) -> Prune:
    def write(aside: Aside) -> Aside:
        (written,), count = appended(ops, (aside.labels,), aside.count, chosen, (labels,))
        return Aside(written, count)

    return prune._replace(aside=ops.when(chosen.any(), write, prune.aside))


def needless(ops: Ops, prune: Prune, labels: Array) -> tuple[Array, Array]:
    """Which candidates [G, n] need no test: those that are kept, and those that another's mixture has covered."""
    sweep, recent, real, labels = prune.sweep, prune.kept.recent, labels != FREE, ops.xp.maximum(labels, 0)
    is_kept = real & (sweep.mode == COVER) & (ops.pick(recent, labels % (recent.shape[1] - 1)) == labels)
    return is_kept, real & ~is_kept & sweep.reusing & ops.pick(prune.spared, labels * sweep.reusing)


def own_labels(sweep: Sweep, turns: Array) -> Array:
    """The labels [G, n] that are number `turns` [G, n] in this worker's share."""
    run, worker, workers = (sweep.share[:, at, None] for at in range(3))
    return turns + run * (worker + turns // run * (workers - 1))


def next_labels(ops: Ops, prune: Prune, size: int, room: Array, reach: int = 1) -> tuple[Prune, Array]:
    """The next `size` labels [G, size] in each set with `room` [G], and then FREE.

    Candidates that are kept or spared need no test. The cursor passes over at most `reach` times `size` labels.
    """
    xp, sweep, step = ops.xp, prune.sweep, ops.xp.arange(size * reach)
    end = xp.maximum(sweep.end, 1)
    listed = ops.pick(sweep.queue, xp.minimum(sweep.cursor[:, None] + step, sweep.queue.shape[1] - 1))
    strided = own_labels(sweep, (sweep.position[:, None] + step * sweep.stride[:, None]) % end[:, None])
    labels, exists = xp.where(sweep.listed, listed, strided), step < ((sweep.end - sweep.cursor) * room)[:, None]
    is_kept, is_spared = needless(ops, prune, xp.where(exists, labels, FREE))
    is_open = exists & ~is_kept & ~is_spared
    ranks = xp.cumsum(is_open, axis=1) - is_open
    passed = exists & (ranks < size)
    places = xp.arange(len(labels))[:, None], xp.where(is_open & passed, ranks, size)
    chosen, taken = ops.put(xp.full((len(labels), size + 1), FREE), places, labels)[:, :size], passed.sum(1)
    sweep = sweep._replace(cursor=sweep.cursor + taken, position=(sweep.position + taken * sweep.stride) % end)
    return counted(ops, prune._replace(sweep=sweep), SPARED, passed & is_spared), chosen


def refilled(ops: Ops, prune: Prune, lanes: tuple, chunk: int, turns: int, start: Start) -> tuple[Prune, tuple]:
    """Give free lanes the next candidates. `lanes[0]` is the labels; `start` may settle a test, and leave it FREE."""
    xp = ops.xp

    def room(prune: Prune, lanes: tuple) -> Array:
        return ((lanes[0] == FREE).sum(1) >= chunk) & (prune.sweep.cursor < prune.sweep.end)

    def take(state: tuple[Array, Prune, tuple]) -> tuple[Array, Prune, tuple]:
        turn, prune, lanes = state
        has_room = room(prune, lanes)
        prune, fresh = start(*next_labels(ops, prune, chunk, has_room, _REACH if ops.compiled else 2))
        place = xp.cumsum(lanes[0] == FREE, axis=1) - 1
        takes, place = (lanes[0] == FREE) & (place < chunk) & has_room[:, None], xp.clip(place, 0, chunk - 1)
        merged = (
            xp.where(takes.reshape(takes.shape + (1,) * (old.ndim - 2)), ops.pick(new, place), old)
            for old, new in zip(lanes, fresh, strict=True)
        )
        return turn + 1, prune, tuple(merged)

    def goes_on(state: tuple[Array, Prune, tuple]) -> Array:
        turn, prune, lanes = state
        return (turn < turns) & room(prune, lanes).any() & (prune.log.count.max() <= lanes[0].shape[1])

    return ops.while_loop(goes_on, take, (0, prune, tuple(lanes)))[1:]
