"""Which tasks share a batch, and the sizes of its tables.

NumPy takes any size. On a CPU the tables are large, and take memory only where they are written, so one shape serves
all sets of a width. A GPU works on all of each table, whose sizes therefore follow the work in coarse steps.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from jaxprune.arrays import Ints
from jaxprune.kernels.ops import FLAT, NATIVE
from jaxprune.kernels.prune.state import NARROW, Shape
from jaxprune.pruning.engine import costs
from jaxprune.pruning.tasks import Task
from jaxprune.runtime.backend import Backend, capacity
from jaxprune.runtime.context import Context

MOST_MARKS = 1 << 24  # a larger cross-sum is swept in parts
_HOST_CELLS = 1 << 16  # on NumPy, a task this large fills its calls by itself
_PADDING_CELLS = 1 << 15  # padding that is cheaper than a batch of its own
_GROUP_CELLS = 1 << 21
_NATIVE_CELLS, _NATIVE_TILE = 1 << 25, 128  # of one table
_FLAT_ROWS, _FLAT_LANES = 512, 1 << 15  # the least room, and the most lanes of all sets together
_USUAL_BYTES = 1 << 30  # of a device that does not say
_HINT_TERMS, _SKETCH, _POOL = 31, 24, 512


def form_for(context: Context, backend: Backend) -> str | None:
    """The published methods put their questions in batches, so they have no use for one lane."""
    if not backend.compiled:
        return None
    return NATIVE if backend.platform == "cpu" and context.method == "auto" else FLAT


def groups(
    tasks: Sequence[Task], form: str | None, width: int, room: int | None, parts: int = 1
) -> Iterator[list[int]]:
    """Task numbers, the largest first, in groups that each fit a batch and one of `parts` shares of the work."""
    seconds = list(map(costs.typical_seconds, tasks))
    share = 1.01 * sum(seconds) / parts
    group: list[int] = []
    cells, spent, most_sets = 0, 0.0, 0
    for which in sorted(range(len(tasks)), key=lambda which: -tasks[which].size):
        task, own = tasks[which], tasks[which].size * width
        if form and task.size > _FLAT_ROWS and costs.is_high_dimensional(task):
            yield [which]
            continue
        padded = (len(group) + 1) * tasks[group[0]].size * width if group else 0
        if form is None:
            fits = padded <= min(2 * (cells + own) + _PADDING_CELLS, _GROUP_CELLS) and cells <= _HOST_CELLS * len(group)
        elif form == NATIVE:
            own += (_NATIVE_TILE + sum(map(len, task.hints)) // 2) * width
            fits = len(group) < _native_sets(width) and cells + own <= _GROUP_CELLS
        else:
            fits = len(group) < most_sets and padded <= 16 * (cells + own) + _FLAT_ROWS * width * len(group)
        if group and not (fits and spent + seconds[which] <= share):
            yield group
            group, cells, spent = [], 0, 0.0
        if form == FLAT and not group:
            most_sets = _affordable(room) // (200 * _flat_rows(task.size) * (width + NARROW))
            most_sets = min(capacity(most_sets + 1, 1, 8) // 8, _FLAT_LANES // 64)
        group.append(which)
        cells, spent = cells + own, spent + seconds[which]
    if group:
        yield group


def shape_for(
    tasks: Sequence[Task], form: str | None, width: int, columns: int, room: int | None, is_dense: bool, halvings: int
) -> Shape:
    """For tasks in a store of that `width`, of which their frames use `columns`."""
    first, second = (max(len(getattr(task, side)) for task in tasks) for side in ("first", "second"))
    size, hints = max(task.size for task in tasks), max(sum(map(len, task.hints)) for task in tasks)
    terms, pool = min(width - 1, _HINT_TERMS), _POOL * is_dense
    if form is None:
        return _host_shape(len(tasks), first, second, size, columns, hints, terms, pool)
    if width > 512 and 8 * (narrower := capacity(columns, NARROW, 4)) <= width:
        width = narrower
    if form == NATIVE:
        sets, (tile, lanes, chunk) = (1, (256, 256, 64)) if is_dense else (_native_sets(width), (_NATIVE_TILE, 1, 1))
        usual = 16384 if is_dense else min(1 << 20, capacity(_NATIVE_CELLS // width + 1, 1) // 2)
        kept = max(8 * tile, usual >> 2 * halvings)
        needed = _native_sizes(tasks, tile, width).sum(0)
        first, second, hints = (capacity(int(needed[table]), max(kept, 4096 * (table == 3)), 4) for table in (0, 1, 3))
        kept = capacity(int(needed[2]) + 1, kept, 4) if len(tasks) > 1 else kept
        marks = max(MOST_MARKS, first, second)
    else:
        sets, first = capacity(len(tasks), 1, 8), _flat_rows(first)
        second, tile = 64 if second <= 64 else _flat_rows(second), min(first, 2048)
        affordable = _affordable(room) // (8 * sets * (6 * width + 3 * NARROW**2 + 4 * tile))
        lanes = min(2048, _FLAT_LANES // sets, capacity(size // 4, 128, 4), capacity(affordable + 1, 1) // 2)
        lanes = chunk = max(16, lanes >> halvings)
        kept, hints = -(-max(min(first, 4096) + lanes + 1, 2 * pool) // tile) * tile, width + 2 * first
        marks = max(min(capacity(size, first, 16), MOST_MARKS), first, second)
    rivals, states = 32 if width > NARROW else 24 if width > 16 else 16, min(width, NARROW)
    sketch = width if is_dense else min(width, _SKETCH)
    sizes = first, second, kept, hints, marks, width, tile, max(1, lanes), chunk, rivals, states
    return Shape(form, sets, *sizes, added=8, hint_terms=terms, sketch=sketch, pool=pool)


def layout_for(tasks: Sequence[Task], shape: Shape) -> Ints:
    """[G, 6]: each set's `loading.Layout`, and its room for kept rows. The last kept row is spare."""
    if shape.form != NATIVE:
        slots = np.arange(shape.sets)[:, None] * [shape.first, shape.second, shape.kept, shape.hints, shape.marks]
        return np.column_stack([slots, np.full(shape.sets, shape.kept - (1 if shape.form else shape.rivals))])
    sizes = np.zeros((shape.sets, 5), np.int64)
    sizes[: len(tasks)] = _native_sizes(tasks, shape.tile, shape.width)
    starts = np.cumsum(sizes, axis=0) - sizes
    sizes[len(tasks) - 1, 2] = shape.kept - 1 - starts[len(tasks) - 1, 2]
    return np.column_stack([starts, sizes[:, 2]])


def with_room_for(shape: Shape, kept: int) -> Shape:
    """A shape in which each set can keep that many rows."""
    needed = kept + shape.lanes + shape.rivals + 2
    return shape._replace(kept=capacity(needed, shape.kept, 4) if shape.form else needed + needed // 2)


def bytes_of(shape: Shape, tasks: Sequence[Task]) -> int:
    """About all that a prune of this shape holds. In the native form its kept rows come to that one by one."""
    first, second, kept, hints, marks = shape.first, shape.second, shape.kept, shape.hints, shape.marks
    if shape.form == NATIVE:
        (first, second, _, hints, marks), kept = _native_sizes(tasks, shape.tile, shape.width).sum(0).tolist(), 0
    tables = (first + second) * (16 if shape.form else 8) + kept * (28 if shape.form else 16)
    lanes = 8 * shape.lanes * (6 * shape.width + 6 * shape.pool + 3 * shape.rivals * shape.states + 4 * shape.lanes)
    return shape.slots * (tables * shape.width + 16 * hints * shape.hint_terms + 300 * kept + marks + lanes)


def _host_shape(sets: int, first: int, second: int, size: int, width: int, hints: int, terms: int, pool: int) -> Shape:
    tile = 1 + (1 << 17) // (sets * width)
    lanes = min(max(16, min(384, 4096 // sets, (1 << 18) // (sets * width))), max(size, width + hints, 8))
    chunk, rivals = lanes if size <= lanes else lanes // 2, min(16 if width <= 24 else 32, max(size, 4))
    first, second, hints = (rows if rows <= tile else -(-rows // tile) * tile for rows in (first, second, hints))
    kept, marks = min(size, 1024) + lanes + rivals + pool + 2, max(min(size, MOST_MARKS), first, second)
    sizes = first, second, kept, width + hints, marks, width, tile, lanes, chunk, rivals, min(width, 24)
    sketch = width if pool else min(width, _SKETCH)
    return Shape(None, sets, *sizes, added=min(8, rivals // 2), hint_terms=terms, sketch=sketch, pool=pool)


def _native_sets(width: int) -> int:
    return max(1, min(128, (1 << 14) // width))


def _native_sizes(tasks: Sequence[Task], tile: int, width: int) -> Ints:
    """[G, 5]: the room that each needs in the tables of a `loading.Layout`, in whole tiles."""
    rows = [(len(task.first), len(task.second), task.size + 1, sum(map(len, task.hints)), task.size) for task in tasks]
    return -(-np.array(rows) // tile) * tile + [0, 0, 0, width, 0]


def _flat_rows(rows: int) -> int:
    """Steps of four while a table is small, and then of two."""
    return capacity(rows, capacity(min(rows, 8192), _FLAT_ROWS, 4))


def _affordable(room: int | None) -> int:
    return (room or _USUAL_BYTES) // 4
