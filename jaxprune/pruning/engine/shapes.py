"""Which tasks share a batch, and the sizes of its arrays.

NumPy takes any size. Compiled sizes come in coarse steps, and loops stop at the live count, so padding costs no time.
"""

from collections.abc import Iterator, Sequence

from jaxprune.kernels.prune.state import LEAST_REUSED, NARROW, Shape
from jaxprune.pruning.tasks import Task
from jaxprune.runtime.backend import Backend, capacity

_SMALL_ROWS, _SMALL_SECOND = 512, 64  # a compiled task within these can share its launches
_FEW_SETS = 8  # on a CPU, fewer do not repay compiling a shape for groups
_HOST_CELLS = 1 << 16  # on NumPy, a task this large fills its calls by itself
_PADDING_CELLS = 1 << 15  # padding that is cheaper than a batch of its own
_HINT_TERMS = 23
_POOL = 512
_USUAL_BYTES = 1 << 30  # of a device that does not say
_MOST_PAIRS = 1 << 26


def groups(tasks: Sequence[Task], backend: Backend, width: int) -> Iterator[list[int]]:
    """Task numbers, the largest first, in groups that can be padded to one shape without much waste."""
    order = sorted(range(len(tasks)), key=lambda which: -tasks[which].size)
    if backend.compiled:
        small = [which for which in order if _is_small(tasks[which], backend, width)]
        small = small if len(small) >= (_FEW_SETS if backend.platform == "cpu" else 2) else []
        together = set(small)
        yield from ([which] for which in order if which not in together)
        if small:  # in equal groups, which then have one shape
            count = -(-len(small) // _sets(len(small), backend, width))
            yield from (small[len(small) * at // count : len(small) * (at + 1) // count] for at in range(count))
        return
    group: list[int] = []
    cells = 0
    for which in order:
        own = tasks[which].size * width
        padded = (len(group) + 1) * tasks[group[0]].size * width if group else 0
        if group and (
            padded > 2 * (cells + own) + _PADDING_CELLS or padded > 1 << 21 or cells > _HOST_CELLS * len(group)
        ):
            yield group
            group, cells = [], 0
        group.append(which)
        cells += own
    if group:
        yield group


def sets_for(tasks: Sequence[Task], backend: Backend, width: int) -> int:
    """The number of sets in the batch of a group, of which the last may be empty."""
    return _sets(len(tasks), backend, width) if backend.compiled and len(tasks) > 1 else len(tasks)


def shape_for(
    tasks: Sequence[Task], backend: Backend, width: int, columns: int, is_high_dimensional: bool, halvings: int
) -> Shape:
    """For tasks in a store of that `width`, of which their frames use `columns`."""
    first, second = (max(len(getattr(task, side)) for task in tasks) for side in ("first", "second"))
    size, hints = max(task.size for task in tasks), columns + 1 + max(sum(map(len, task.hints)) for task in tasks)
    sets, terms, pool = sets_for(tasks, backend, width), min(width, _HINT_TERMS), _POOL * is_high_dimensional
    if not backend.compiled:
        return _host_shape(sets, first, second, size, columns, hints, terms, pool)
    if sets == 1 and width <= 4 * NARROW and columns <= NARROW:
        width = min(width, 16 if columns <= 16 and width <= 2 * NARROW else NARROW)
    elif width > 512 and 8 * (narrower := capacity(columns, NARROW, 4)) <= width:
        width = narrower
    if sets > 1:
        tile, lanes, chunk = 64, 16, 8
        first = _SMALL_ROWS if backend.platform == "cpu" else 4 * _SMALL_ROWS
        second, kept = _SMALL_SECOND, _SMALL_ROWS + tile
    else:
        kept = max(512, min(16384, capacity((1 << 22) // width, 1)))
        first, second = _room(first, kept, width), _room(second, 512 if second <= 512 else 2048, width)
        tile, lanes, chunk = (256, 256, 64) if pool else (256, 128, 32)
    if backend.platform != "cpu" and sets == 1:
        lanes = _gpu_lanes(size, width, backend.room)
        tile, chunk, kept = min(first, 2048), lanes // 2, max(kept, 4 * lanes)
    lanes, chunk = max(16, lanes >> halvings), max(8, chunk >> halvings)
    return Shape(
        sets=sets,
        first=first,
        second=second,
        kept=max(kept, 2 * pool, tile),
        width=width,
        tile=tile,
        lanes=lanes,
        chunk=chunk,
        rivals=32 if width > NARROW else 24 if width > 16 else 16,
        states=min(width, NARROW),
        added=8,
        hints=2 * first + width,
        hint_terms=terms,
        pairs=first + 1 if sets > 1 else min(first * second // 2, _MOST_PAIRS),
        queue=8 * lanes if sets > 1 else 32 * lanes,
        pool=pool,
    )


def with_room_for(shape: Shape, kept: int, backend: Backend) -> Shape:
    """A shape whose kept set can hold that many rows."""
    needed = kept + shape.lanes + shape.chunk + shape.rivals + 2
    if not backend.compiled:
        return shape._replace(kept=max(shape.kept, needed + needed // 2))
    room = _room(needed, shape.kept, shape.width)
    return shape._replace(kept=room)


def bytes_of(shape: Shape, compiled: bool = True) -> int:
    """About all that a prune of this shape holds."""
    tables = (shape.first + shape.second) * (16 if compiled else 8) + shape.kept * (32 if compiled else 16)
    lanes = 8 * shape.lanes * (6 * shape.width + 6 * shape.pool + 3 * shape.rivals * shape.states + 4 * shape.lanes)
    return shape.sets * (
        tables * shape.width + 16 * shape.hints * shape.hint_terms + 300 * shape.kept + shape.pairs + lanes
    )


def _host_shape(sets: int, first: int, second: int, size: int, width: int, hints: int, terms: int, pool: int) -> Shape:
    tile, reuses = 1 + (1 << 17) // (sets * width), second >= LEAST_REUSED and size < _MOST_PAIRS

    lanes = min(max(16, min(384, 4096 // sets, (1 << 18) // (sets * width))), max(size, hints, 8))
    chunk, rivals = lanes if size <= lanes else lanes // 2, min(16 if width <= 24 else 32, max(size, 4))
    first, second = (rows if rows <= tile else -(-rows // tile) * tile for rows in (first, second))
    return Shape(
        sets=sets,
        first=first,
        second=second,
        kept=min(size, 1024) + lanes + chunk + rivals + pool + 2,
        width=width,
        tile=tile,
        lanes=lanes,
        chunk=chunk,
        rivals=rivals,
        states=width if width <= 24 else 24,
        added=min(8, rivals // 2),
        hints=hints,
        hint_terms=terms,
        pairs=size + 1 if reuses else 1,
        queue=8 * lanes,
        pool=pool,
    )


def _is_small(task: Task, backend: Backend, width: int) -> bool:
    rows = _SMALL_ROWS if backend.platform == "cpu" else 4 * _SMALL_ROWS
    return task.size <= rows and len(task.second) <= _SMALL_SECOND and width <= 512


def _sets(count: int, backend: Backend, width: int) -> int:
    if backend.platform != "cpu":
        affordable = (backend.room or _USUAL_BYTES) // 4 // (128 * _SMALL_ROWS * (width + 32))
        return min(capacity(count, 4, 8), max(4, capacity(affordable, 1) // 2))
    return 8 if width > NARROW else 32 if count <= 32 else 64


def _room(rows: int, least: int, width: int) -> int:
    """Steps of four while a table is small, and then of two."""
    while least < rows:
        least *= 4 if least * width <= 1 << 21 else 2
    return least


def _gpu_lanes(size: int, width: int, free_bytes: int | None) -> int:
    """As many as the candidates fill and a quarter of the free memory holds."""
    affordable = (free_bytes or _USUAL_BYTES) // 4 // (8 * (6 * width + 3 * NARROW**2 + 4 * 2048))
    return max(32, min(2048, capacity(size // 4, 128, 4), capacity(affordable, 1) // 2))
