"""How tests enter and leave the lanes. Axis letters: G sets, L lanes, Q lanes of a chunk."""

from collections.abc import Callable

from jaxprune.kernels.ops import Array, Ops
from jaxprune.kernels.prune.state import COVER, FREE, Aside, Prune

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


def next_labels(ops: Ops, prune: Prune, size: int, room: Array) -> tuple[Prune, Array]:
    """Move the cursor over `size` labels [G, size] in each set with `room` [G]. Kept candidates come as FREE."""
    xp, sweep, step = ops.xp, prune.sweep, ops.xp.arange(size)
    taken = xp.where(room, xp.minimum(size, sweep.end - sweep.cursor), 0)
    total = xp.maximum(sweep.total, 1)
    listed = ops.pick(sweep.queue, xp.minimum(sweep.cursor[:, None] + step, sweep.queue.shape[1] - 1))
    labels = xp.where(sweep.listed, listed, (sweep.next_label[:, None] + step * sweep.stride[:, None]) % total[:, None])
    recent = prune.kept.recent
    is_kept = (sweep.mode == COVER) & (ops.pick(recent, labels % (recent.shape[1] - 1)) == labels)
    sweep = sweep._replace(cursor=sweep.cursor + taken, next_label=(sweep.next_label + taken * sweep.stride) % total)
    return prune._replace(sweep=sweep), xp.where((step < taken[:, None]) & ~is_kept, labels, FREE)


def refilled(ops: Ops, prune: Prune, lanes: tuple, chunk: int, turns: int, start: Start) -> tuple[Prune, tuple]:
    """Give free lanes the next candidates. `lanes[0]` is the labels; `start` may settle a test, and leave it FREE."""
    xp = ops.xp

    def room(prune: Prune, lanes: tuple) -> Array:
        return ((lanes[0] == FREE).sum(1) >= chunk) & (prune.sweep.cursor < prune.sweep.end)

    def take(state: tuple[Array, Prune, tuple]) -> tuple[Array, Prune, tuple]:
        turn, prune, lanes = state
        has_room = room(prune, lanes)
        prune, fresh = start(*next_labels(ops, prune, chunk, has_room))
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
