"""The loop that repeats rounds on the device, and the rounds that need no lanes.

Axis letters: G sets, Q tests of a chunk, W columns, M terms.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from jaxprune.kernels.ops import Array, Ops
from jaxprune.kernels.prune import admission, generation, oracles, proofs, queues, regret
from jaxprune.kernels.prune.state import (
    FILTERED,
    FREE,
    SETTLED,
    Prune,
    Shape,
    candidates_of,
    counted,
    excluded,
    threshold,
)
from jaxprune.kernels.prune.tolerances import AIMS_UP_TO

_PEAKS = 8


class Counters(NamedTuple):
    """All that the host reads when it wakes."""

    kept: Array  # [G]
    taken: Array  # [G] from the cursor
    running: Array  # [G]
    aside: Array  # [G]
    logged: Array  # [G]
    sums: Array
    highest: Array
    rounds: Array


def run_rounds(
    ops: Ops, state: tuple[Prune, Any], most_rounds: Array, most_aside: Array, *, stage: str, shape: Shape
) -> tuple[tuple[Prune, Any], Counters]:
    """Repeat the stage's round until the sweep ends, a buffer fills, or the host wants to look at its limits."""

    def running(lanes: Any) -> Array:
        return ops.xp.zeros(shape.sets, ops.xp.int64) if lanes is None else (lanes.labels != FREE).sum(1)

    def goes_on(carried: tuple[Array, Prune, Any]) -> Array:
        rounds, prune, lanes = carried
        unfinished = ((prune.sweep.cursor < prune.sweep.end) | (running(lanes) > 0)).any()
        has_room = (prune.kept.table.count.max() <= kept_room(shape)) & (prune.log.count.max() <= shape.lanes)
        return unfinished & has_room & (rounds < most_rounds) & (prune.aside.count.max() < most_aside)

    def step(carried: tuple[Array, Prune, Any]) -> tuple[Array, Prune, Any]:
        return carried[0] + 1, *ROUNDS[stage](ops, *carried[1:], shape)

    prune, lanes = state
    prune = prune._replace(sums=0 * prune.sums, highest=0 * prune.highest)
    rounds, prune, lanes = ops.while_loop(goes_on, step, (0, prune, lanes))
    counts = prune.kept.table.count, prune.sweep.cursor, running(lanes), prune.aside.count, prune.log.count
    return (prune, lanes), Counters._make(array + 0 for array in (*counts, prune.sums, prune.highest, rounds))


def kept_room(shape: Shape) -> int:
    """The most kept rows with which another round fits. Rows are written a chunk at a time, and one is spare."""
    return shape.kept - shape.lanes - shape.chunk - 1


def settle(
    ops: Ops, prune: Prune, labels: Array, mixtures: proofs.Mixtures, beliefs: Array, *, shape: Shape
) -> tuple[Prune, tuple[Array, ...]]:
    """Check HiGHS's answers, where zero weights propose nothing.

    Says which tests [G, Q] are covered and with what gap, which have a true witness, and which that has settled.
    """
    prune, covered, excess = proofs.check_mixtures(ops, prune, labels, mixtures)
    checked = proofs.checked_beliefs(ops, None, beliefs, shape.width)
    prune, wins, settled, _ = admission.use_beliefs(ops, prune, ops.xp.where(covered, FREE, labels), checked)
    return prune, (covered, excess.max(-1), wins, settled)


def _hints_round(ops: Ops, prune: Prune, _: None, shape: Shape) -> tuple[Prune, None]:
    """The corner test and bootstrapping: likely witnesses find most of the kept set, with no LP."""
    xp, sweep, hints = ops.xp, prune.sweep, prune.hints
    size = shape.chunk if ops.compiled else min(shape.lanes, int((sweep.end - sweep.cursor).max()))
    places = sweep.cursor[:, None] + xp.arange(size)
    live, places = places < sweep.end[:, None], xp.minimum(queues.own_labels(sweep, places), shape.hints - 1)
    states, weights = ops.pick(hints.states, places), ops.pick(hints.weights, places) * live[..., None]
    beliefs = proofs.checked_beliefs(ops, states, weights, shape.width)
    prune = prune._replace(sweep=sweep._replace(cursor=sweep.cursor + live.sum(1)))
    return admission.try_beliefs(ops, prune, beliefs, (weights > 0).any(-1)), None


def _peaks_round(ops: Ops, prune: Prune, _: None, shape: Shape) -> tuple[Prune, None]:
    """In many dimensions, most needed vectors win where they are highest."""
    xp = ops.xp
    prune, labels = queues.next_labels(ops, prune, shape.lanes, True)
    candidates = candidates_of(ops, prune, labels)
    states = ops.leaders(candidates, _PEAKS)

    def check(_: None, live: Array, labels: Array, states: Array) -> tuple[None, tuple]:
        beliefs = proofs.checked_beliefs(ops, states, xp.ones(states.shape), shape.width)
        return None, (proofs.check_beliefs(ops, prune, labels, beliefs).wins,)

    def use(prune: Prune, live: Array, labels: Array, states: Array) -> tuple[Prune, tuple]:
        beliefs = proofs.checked_beliefs(ops, states, xp.ones(states.shape), shape.width)
        prune, _, settled, _ = admission.use_beliefs(ops, prune, xp.where(live, labels, FREE), beliefs)
        return prune, (settled,)

    no = xp.zeros(labels.shape, bool)
    _, (wins,) = ops.for_chosen(labels != FREE, shape.chunk, check, None, (labels, states), (no,))
    prune, (settled,) = ops.for_chosen(wins, shape.chunk, use, prune, (labels, states), (no,))
    return counted(ops, queues.set_aside(ops, prune, labels, (labels != FREE) & ~settled), SETTLED, settled), None


def _pointwise_round(ops: Ops, prune: Prune, _: None, shape: Shape) -> tuple[Prune, None]:
    """Line 4 of Algorithm 1, in front of the published methods."""
    prune, labels = queues.next_labels(ops, prune, shape.chunk, True)
    lowered = candidates_of(ops, prune, labels) - threshold(prune, AIMS_UP_TO)[..., None]
    rows = oracles.dominators(ops, prune, lowered, excluded(ops, prune, labels))[..., None]
    prune, covered, _ = proofs.check_mixtures(ops, prune, labels, proofs.Mixtures(rows, ops.xp.ones(rows.shape)))
    return counted(ops, queues.set_aside(ops, prune, labels, (labels != FREE) & ~covered), FILTERED, covered), None


def _witnesses_round(ops: Ops, prune: Prune, _: None, shape: Shape) -> tuple[Prune, None]:
    """Set aside the kept rows whose own witnesses no longer hold."""
    sweep = prune.sweep
    size = shape.lanes if ops.compiled else min(shape.lanes, int((sweep.end - sweep.cursor).max()))
    prune, labels = queues.next_labels(ops, prune, size, True)
    beliefs = proofs.checked_beliefs(ops, None, ops.pick(prune.kept.witnesses, ops.xp.maximum(labels, 0)), shape.width)
    wins = proofs.check_beliefs(ops, prune, labels, beliefs).wins
    return queues.set_aside(ops, prune, labels, (labels != FREE) & ~wins), None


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
