"""How vectors enter the kept set: lines 6 and 13 of Algorithm 1.

Axis letters: G sets, Q beliefs, W columns, n offers or rows.
"""

from typing import NamedTuple

from jaxprune.kernels.ops import Array, Ops
from jaxprune.kernels.prune import oracles, proofs
from jaxprune.kernels.prune.marks import WON, marked, marks_of
from jaxprune.kernels.prune.oracles import Beliefs
from jaxprune.kernels.prune.state import BOUND, COVER, FREE, PADDING, Kept, Prune, Vectors, scanning, sums_of, threshold
from jaxprune.kernels.prune.tolerances import AIMS_ABOVE, WINS_ABOVE

NUDGE = 1e-6  # the most weight that goes to the tie-breaking column
EXCESS_SLACK = 1e-4  # in mode BOUND, the final epsilon is within this share of the largest margin
_CONFLICT_TURNS = 4  # what still waits after these comes back in the next round


class Claims(NamedTuple):
    """What became of the beliefs that tests proposed."""

    wins: Array  # [G, Q] it is a true witness, and in mode COVER the kept set has grown
    decided: Array  # [G, Q] and that ends the test
    rivals: Array  # [G, Q, n] strong rivals there afterwards
    leads: Array  # [G, Q, n] positive for those that keep it from being a witness


def use_beliefs(
    ops: Ops, prune: Prune, labels: Array, beliefs: Beliefs, offers: int = 1, search: Array = None
) -> tuple:
    """Check the `proofs.checked_beliefs` that tests propose, and act on the true witnesses as the sweep's mode says.

    If `search` is false a candidate is kept itself, which suits only an exact prune, whose last pass makes it minimal.
    """
    xp, mode, offset = ops.xp, prune.sweep.mode, prune.sweep.offset
    wins, margins, best, rivals, values = proofs.check_beliefs(ops, prune, labels, beliefs, offers)
    leads = values - (best + margins - threshold(prune, AIMS_ABOVE))[..., None]
    tried = wins & (mode == COVER)
    if search is None and tries_every_belief(ops, prune):
        tried = (labels != FREE) & (ops.total(beliefs.dense) > 0.5)

    def admit_best(state: tuple[Prune, Array, Array]) -> tuple[Prune, Array, Array]:
        # Entries lie in [-1, 0], so this nudge costs less than the margin has to spare.
        nudges = xp.where(wins, xp.minimum(NUDGE, (margins - threshold(prune, WINS_ABOVE)) / 3), NUDGE / 10)
        moved, own = nudged(ops, beliefs, nudges), xp.maximum(labels, 0) + offset
        numbers = ops.when(True if search is None else search, lambda _: best_candidates(ops, state[0], moved), own)
        grown, chosen, places, values = admit(ops, _searched(ops, state[0]), numbers, moved, (1 - nudges) * best, tried)
        is_kept = (chosen[:, None] & (numbers[:, None] == own[..., None])).any(-1) & (labels != FREE)
        values = xp.where(chosen[:, None], values, PADDING)
        newcomers = ops.pick(places, ops.peak(values.reshape(-1, values.shape[2])).reshape(labels.shape))
        return grown, state[1] | is_kept, xp.where(values.max(-1) > best, newcomers, FREE)

    def store(prune: Prune) -> Prune:
        kept, sets, widest = prune.kept, prune.sets, xp.where(wins, margins, 0.0).max(1)
        stored = decided | (wins & (mode == BOUND) & (margins == widest[:, None]))
        places = xp.where(stored, sets.kept.start[:, None] + labels * (mode != BOUND), len(kept.numbers) - 1)
        prune = prune._replace(kept=kept._replace(witnesses=ops.put(kept.witnesses, places, beliefs.dense)))
        epsilon = xp.maximum(sets.epsilon, (mode == BOUND) * widest * (1 + EXCESS_SLACK))
        return marked(ops, prune, labels, decided, WON).with_sets(epsilon=epsilon)

    decided = wins & (mode != COVER) & (mode != BOUND)
    grown, ended, newcomers = ops.if_needed(tried.any(), admit_best, (prune, decided, xp.full_like(labels, FREE)))
    weakest = ops.peak(-leads.reshape(-1, offers)).reshape(*labels.shape, 1)
    enters = (newcomers != FREE)[..., None] & (xp.arange(offers) == weakest)
    # A win within rounding may admit nothing. Its test would then come back to the same belief for ever.
    helps = ((mode != COVER) | (grown.sets.kept.count > prune.sets.kept.count))[:, None]
    claims = Claims(wins & helps, ended, xp.where(enters, newcomers[..., None], rivals), xp.where(enters, 8.0, leads))
    return ops.if_needed(wins.any() & (mode != COVER), store, grown), claims


def tries_every_belief(ops: Ops, prune: Prune) -> bool:
    """In an exact prune, a belief that is no witness for its own test often is for another candidate.

    Looking saves rounds, which are what NumPy's time goes to. It would bloat an epsilon-covering.
    """
    return not ops.compiled and prune.sweep.mode == COVER and not prune.sets.epsilon.any()


def try_beliefs(ops: Ops, prune: Prune, beliefs: Beliefs, live: Array) -> Prune:
    """Keep the best candidate at each `live` [G, Q] belief, if it is needed there."""
    numbers = best_candidates(ops, prune, beliefs)
    labels, has_mark = _labels_of(prune, numbers)
    live = live & ~(has_mark & (marks_of(ops, prune, labels * has_mark) == WON))

    def compete(prune: Prune) -> Prune:
        _, best = oracles.best_rows(ops, prune.kept.vectors, prune.sets.kept, beliefs, ops.xp.full(live.shape, FREE))
        return admit(ops, prune, numbers, beliefs, best[..., 0], live)[0]

    return ops.if_needed(live.any(), compete, _searched(ops, prune))


def nudged(ops: Ops, beliefs: Beliefs, nudges: Array) -> Beliefs:
    """Moved by `nudges` [G, Q] towards column 0, where the best candidate is best alone."""
    xp, nudges = ops.xp, nudges[..., None]
    dense = beliefs.dense * (1 - nudges) + nudges * (xp.arange(beliefs.dense.shape[2]) == 0)
    if beliefs.states is None or not ops.compiled:
        return Beliefs(dense)
    states = xp.concatenate([xp.zeros_like(beliefs.states[..., :1]), beliefs.states], axis=-1)
    return Beliefs(dense, states, xp.concatenate([nudges, beliefs.weights * (1 - nudges)], axis=-1))


def best_candidates(ops: Ops, prune: Prune, beliefs: Beliefs) -> Array:
    """The number [G, Q] of the best sum at each belief, which is that of the best row of each factor."""
    anywhere, sets = ops.xp.full(beliefs.dense.shape[:2], FREE), prune.sets

    def best_second(_: Array) -> Array:
        return oracles.best_rows(ops, prune.second, sets.second, beliefs, anywhere)[0][..., 0]

    first = oracles.best_rows(ops, prune.first, sets.first, beliefs, anywhere)[0][..., 0]
    if prune.is_plain:
        return first
    return first * sets.second.count[:, None] + ops.if_needed(sets.second.count.max() > 1, best_second, 0 * anywhere)


def _searched(ops: Ops, prune: Prune) -> Prune:
    """After `best_candidates`."""
    return scanning(ops, prune, prune.sets.first.count + prune.sets.second.count)


def admit(
    ops: Ops, prune: Prune, numbers: Array, beliefs: Beliefs, rival_values: Array, live: Array
) -> tuple[Prune, Array, Array, Array]:
    """Keep each candidate [G, Q] that beats the kept set at its belief, and those kept just before it.

    Returns which were kept, their places, and the values [G, Q, Q] of all the candidates at each belief.
    """
    vectors = sums_of(ops, prune, numbers)
    own = beliefs.value_of(ops, vectors)
    bars = own - threshold(prune, WINS_ABOVE)  # a rival that reaches this makes it needless
    chosen, values = live & (rival_values < bars), own[..., None]
    if live.shape[1] > 1:
        values = beliefs.dense @ vectors.swapaxes(1, 2)
        # The widest margins go first, since they make the smallest covering. The best on average goes before all.
        margins = bars - rival_values + (beliefs.dense[..., 0] > 1 - NUDGE)
        chosen = _in_turn(ops, chosen, margins, values >= bars[..., None])
    places = prune.sets.kept.count[:, None] + ops.ranks(chosen)
    return _keep(ops, prune, numbers, beliefs.dense, chosen), chosen, places, values


def put_kept(ops: Ops, prune: Prune, entries: Array, witnesses: Array, counts: Array) -> Prune:
    """Write n kept rows that the host has chosen, after which the sets have `counts` [G].

    `entries` [7, n] is each one's row in `first` and `second`, its place, its number, the place of its mark, its set's
    width, and whether it is discarded instead. Then it loses everywhere, but keeps its place, which proofs refer to.
    """
    xp, (first, second, places, numbers, marks, widths, discarded) = ops.xp, entries
    rows, gone = ops.take(prune.first.rows, first) + ops.take(prune.second.rows, second), discarded[:, None] > 0
    sketches = oracles.sketched(ops, rows, widths, prune.kept.sketches.shape[1])
    far = -1e6 * (xp.arange(sketches.shape[1]) == 0)
    kept = _written(
        ops, prune.kept, places, xp.where(gone, PADDING, rows), xp.where(gone, far, sketches), numbers, witnesses
    )
    prune = prune._replace(kept=kept, marks=ops.put(prune.marks, marks, WON))
    return prune.with_sets(kept=prune.sets.kept._replace(count=counts))


def _in_turn(ops: Ops, waiting: Array, margins: Array, refutes: Array) -> Array:
    """Which `waiting` [G, Q] enter, by falling margin, unless one that entered sooner `refutes` [G, Q, Q] them."""
    xp = ops.xp
    turns = ops.order(ops.order(-margins)).astype(xp.int32)
    blocks = ((turns[:, None] < turns[..., None]) & refutes).astype(xp.float32)

    def is_blocked_by(others: Array) -> Array:
        return (blocks @ others.astype(xp.float32)[..., None])[..., 0] > 0

    def decide(state: tuple[Array, Array]) -> tuple[Array, Array]:
        chosen, waiting = state
        ready = waiting & ~is_blocked_by(waiting)
        return chosen | ready, waiting & ~ready & ~is_blocked_by(ready)

    return ops.repeat(lambda state: state[1].any(), decide, (xp.zeros_like(waiting), waiting), _CONFLICT_TURNS)[0]


def _keep(ops: Ops, prune: Prune, numbers: Array, witnesses: Array, chosen: Array) -> Prune:
    """Add the `chosen` [G, Q] candidates to the kept set. The last row of its tables takes the other writes."""

    def write(prune: Prune, live: Array, numbers: Array, witnesses: Array) -> tuple[Prune, tuple]:
        kept, (start, count), rows = prune.kept, prune.sets.kept, sums_of(ops, prune, numbers)
        places = ops.xp.where(live, (start + count)[:, None] + ops.ranks(live), len(kept.numbers) - 1)
        kept = _written(
            ops,
            kept,
            places,
            rows,
            oracles.sketched(ops, rows, prune.sets.width[:, None], kept.sketches.shape[1]),
            numbers,
            witnesses,
        )
        labels, has_mark = _labels_of(prune, numbers)
        prune = marked(ops, prune._replace(kept=kept), labels, live & has_mark, WON)
        return prune.with_sets(kept=prune.sets.kept._replace(count=count + live.sum(1))), ()

    chunk = min(8, chosen.shape[1])  # on a CPU, writing columns is slow
    return ops.for_chosen(chosen, chunk, write, prune, (numbers, witnesses), ())[0]


def _labels_of(prune: Prune, numbers: Array) -> tuple[Array, Array]:
    """The labels [G, Q] of those candidates, and which of them this sweep has."""
    labels = numbers - prune.sweep.offset
    return labels, (labels >= 0) & (labels < prune.sets.marks.count[:, None])


def _written(
    ops: Ops, kept: Kept, places: Array, rows: Array, sketches: Array, numbers: Array, witnesses: Array
) -> Kept:
    def write(table: Array | None, entries: Array) -> Array:
        if table is None:
            return None
        return ops.put_columns(table, places, entries) if table.ndim == 3 else ops.put(table, places, entries)

    return Kept(
        Vectors(write(kept.vectors.rows, rows), write(kept.vectors.tiles, rows)),
        write(kept.singles, rows),
        write(kept.sketches, sketches),
        write(kept.numbers, numbers),
        write(kept.witnesses, witnesses),
    )
