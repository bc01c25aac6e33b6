"""The loop that repeats a stage's round on the device, and the rounds that need no lanes.

Axis letters: G sets, Q tests of a chunk, W columns, M terms.
"""

from collections.abc import Callable
from typing import Any

from jaxprune.kernels.ops import Array, Ops
from jaxprune.kernels.prune import admission, generation, marks, oracles, proofs, regret
from jaxprune.kernels.prune.state import (
    FREE,
    Counters,
    Prune,
    Sets,
    Shape,
    Sweep,
    candidates_of,
    excluded,
    rows_of,
    threshold,
)
from jaxprune.kernels.prune.tolerances import AIMS_UP_TO

_PEAKS = 8


def run_stage(
    ops: Ops, state: tuple[Prune, Any], orders: Array, walks: Array, *, stage: str, shape: Shape
) -> tuple[tuple[Prune, Any], Array]:
    """Repeat the stage's round until the sweep ends, a table fills, or the host wants to look at its limits.

    `orders` is a `Sweep`, and `walks` [3, G] each set's cursor, end and stride. Beside the state comes all that the
    host reads when it wakes: the `Counters`, the tests under way, and each set's cursor and kept rows.
    """
    xp, (prune, lanes) = ops.xp, state

    def running(lanes: Any) -> Array:
        return xp.zeros((), xp.int64) if lanes is None else (lanes.labels != FREE).sum()

    def goes_on(state: tuple[Prune, Any]) -> Array:
        (prune, lanes), sets = state, state[0].sets
        counters, sweep, under_way = prune.counters, prune.sweep, running(lanes) > 0
        has_room = (sets.kept.count + shape.lanes <= sets.room).all() & (counters.logged < shape.log)
        has_time = (counters.work < sweep.most_work) & (counters.left < sweep.most_left)
        return has_room & ((has_time & (under_way | (sets.cursor < sets.end).any())) | (under_way & ops.native))

    def one_round(state: tuple[Prune, Any]) -> tuple[Prune, Any]:
        return ROUNDS[stage](ops, state[0].counting(rounds=xp.ones((), xp.int64)), state[1], shape)

    def sweep_sets(state: tuple[Prune, Any], sets: Sets) -> tuple[tuple[Prune, Any], Sets]:
        lanes = IDLE_LANES[stage](ops, shape) if ops.native and stage in IDLE_LANES else state[1]
        begun = state[0]._replace(sets=sets), lanes
        prune, lanes = ops.while_loop(goes_on, one_round, begun)
        if ops.native:  # its one lane is not carried over, so a test that ran out of room begins again
            prune, lanes = prune.with_sets(cursor=prune.sets.cursor - running(lanes)), None
        return (prune.without("sets"), lanes), prune.sets

    prune = _ordered(ops, prune, orders).with_sets(cursor=walks[0] + 0, end=walks[1], stride=walks[2])
    (prune, lanes), sets = ops.set_by_set(prune.sweep.sets, sweep_sets, (prune.without("sets"), lanes), prune.sets)
    report = xp.concatenate([xp.stack([*prune.counters, running(lanes)]), sets.cursor, sets.kept.count])
    return (prune._replace(sets=sets).without("sweep", "counters"), lanes), report


def check_answers(
    ops: Ops, prune: Prune, orders: Array, labels: Array, mixtures: proofs.Mixtures, beliefs: Array, *, shape: Shape
) -> tuple[Prune, tuple[Array, ...]]:
    """Check what HiGHS proposes for tests [G, Q], where zero weights propose nothing.

    Says which are covered and with what gap, which have a true witness, and which that has decided.
    """
    xp = ops.xp

    def check(prune: Prune, own: tuple, labels: Array, mixtures: proofs.Mixtures, beliefs: Array) -> tuple:
        prune, covered, excess = proofs.check_mixtures(ops, prune._replace(sets=own[0]), labels, mixtures)
        checked = proofs.checked_beliefs(ops, None, beliefs, shape.width)
        prune, claims = admission.use_beliefs(ops, prune, xp.where(covered, FREE, labels), checked)
        return prune.without("sets"), (prune.sets, (covered, ops.highest(excess), claims.wins, claims.decided))

    prune, no = _ordered(ops, prune, orders), xp.zeros(labels.shape, bool)
    own, given = (prune.sets, (no, xp.zeros(labels.shape), no, no)), (labels, mixtures, beliefs)
    prune, (sets, answers) = ops.set_by_set(prune.sweep.sets, check, prune.without("sets"), own, *given)
    return prune._replace(sets=sets).without("sweep", "counters"), (*answers, sets.kept.count + 0)


def _ordered(ops: Ops, prune: Prune, orders: Array) -> Prune:
    zero = ops.xp.zeros((), ops.xp.int64)[()]
    return prune._replace(sweep=Sweep._make(orders), counters=Counters._make([zero] * len(Counters._fields)))


def _hints_round(ops: Ops, prune: Prune, _: None, shape: Shape) -> tuple[Prune, None]:
    """The corner test and bootstrapping: likely witnesses find most of the kept set, with no LP."""
    xp, sets, sweep = ops.xp, prune.sets, prune.sweep
    size = shape.lanes if ops.compiled else min(shape.lanes, int((sets.end - sets.cursor).max()))
    turns = sets.cursor[:, None] + xp.arange(size)
    live = turns < sets.end[:, None]
    states, weights = (
        rows_of(ops, table, sets.hints, (sweep.worker + turns * sweep.workers) * live) for table in prune.hints
    )
    beliefs = proofs.checked_beliefs(ops, states, weights * live[..., None], shape.width)
    prune = prune.with_sets(cursor=sets.cursor + live.sum(1)).counting(work=live)
    return admission.try_beliefs(ops, prune, beliefs, ops.total(beliefs.weights) > 0.5), None


def _peaks_round(ops: Ops, prune: Prune, _: None, shape: Shape) -> tuple[Prune, None]:
    """In many dimensions, most needed vectors win where they are highest."""

    def peaks(labels: Array) -> oracles.Beliefs:
        states = ops.leaders(candidates_of(ops, prune, labels), _PEAKS)
        return proofs.checked_beliefs(ops, states, ops.xp.ones(states.shape), shape.width)

    def claim(prune: Prune, live: Array, labels: Array) -> tuple[Prune, tuple]:
        prune, claims = admission.use_beliefs(ops, prune, ops.xp.where(live, labels, FREE), peaks(labels), search=True)
        return prune, (claims.decided,)

    prune, labels = _next(ops, prune, shape.lanes)
    hopeful = labels != FREE if ops.compiled else proofs.check_beliefs(ops, prune, labels, peaks(labels)).wins
    prune, (decided,) = ops.for_chosen(hopeful, shape.chunk, claim, prune, (labels,), (labels < FREE,))
    return marks.left_open(ops, prune, labels, (labels != FREE) & ~decided).counting(decided=decided), None


def _pointwise_round(ops: Ops, prune: Prune, _: None, shape: Shape) -> tuple[Prune, None]:
    """Line 4 of Algorithm 1, in front of the published methods."""
    prune, labels = _next(ops, prune, shape.chunk)
    lowered = candidates_of(ops, prune, labels) - threshold(prune, AIMS_UP_TO)[..., None]
    rows = oracles.dominators(ops, prune, lowered, excluded(ops, prune, labels))[..., None]
    prune, covered, _ = proofs.check_mixtures(ops, prune, labels, proofs.Mixtures(rows, ops.xp.ones(rows.shape)))
    return marks.left_open(ops, prune, labels, (labels != FREE) & ~covered).counting(filtered=covered), None


def _witnesses_round(ops: Ops, prune: Prune, _: None, shape: Shape) -> tuple[Prune, None]:
    """Leave open only those kept rows whose own witnesses no longer hold."""
    sets = prune.sets
    prune, labels = _next(ops, prune, shape.lanes if ops.compiled else min(shape.lanes, int(sets.end.max())))
    witnesses = rows_of(ops, prune.kept.witnesses, sets.kept, ops.xp.maximum(labels, 0))
    wins = proofs.check_beliefs(ops, prune, labels, proofs.checked_beliefs(ops, None, witnesses, shape.width)).wins
    return marks.left_open(
        ops, marks.marked(ops, prune, labels, wins, marks.WON), labels, (labels != FREE) & ~wins
    ), None


def _next(ops: Ops, prune: Prune, size: int) -> tuple[Prune, Array]:
    prune, labels = marks.next_labels(ops, prune, size, ops.xp.full_like(prune.sets.end, size))
    return prune.counting(work=labels != FREE), labels


ROUNDS: dict[str, Callable[[Ops, Prune, Any, Shape], tuple[Prune, Any]]] = {
    "hints": _hints_round,
    "peaks": _peaks_round,
    "pursuit": generation.pursuit_round,
    "regret matching": regret.one_round,
    "screen": generation.one_round,
    "pointwise": _pointwise_round,
    "witnesses": _witnesses_round,
}
IDLE_LANES: dict[str, Callable[[Ops, Shape], Any]] = {
    "pursuit": generation.idle_lanes,
    "screen": generation.idle_lanes,
    "regret matching": regret.idle_lanes,
}
