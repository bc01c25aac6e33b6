"""How vectors enter the kept set: lines 6 and 13 of Algorithm 1, for many beliefs at once.

Axis letters: G sets, Q beliefs, K kept rows, W columns.
"""

from jaxprune.kernels.ops import Array, Ops
from jaxprune.kernels.prune import oracles, proofs
from jaxprune.kernels.prune.oracles import Beliefs
from jaxprune.kernels.prune.state import BOUND, COVER, FREE, PADDING, Kept, Prune, Table, sums_of, threshold
from jaxprune.kernels.prune.tolerances import WINS_ABOVE

NUDGE = 1e-6  # the most weight that goes to the tie-breaking column
EXCESS_SLACK = 1e-4  # in mode BOUND, the final epsilon is within this share of the largest margin


def use_beliefs(
    ops: Ops, prune: Prune, labels: Array, beliefs: Beliefs, search: Array = True
) -> tuple[Prune, Array, Array, Array]:
    """Check the `proofs.checked_beliefs` that tests propose, and act on the true witnesses as the sweep's mode says.

    Returns which [G, Q] were true, which tests are thereby settled, and the best rival at each belief afterwards.
    Without `search` a candidate is kept itself, which suits only an exact prune, whose last pass makes it minimal.
    """
    xp, mode = ops.xp, prune.sweep.mode
    wins, margins, rivals, rival_values = proofs.check_beliefs(ops, prune, labels, beliefs)
    tried = wins | ((labels != FREE) & (ops.total(beliefs.dense) > 0.5) & tries_every_belief(ops, prune) & search)

    def admit_best(state: tuple[Prune, Array, Array]) -> tuple[Prune, Array, Array]:
        # Entries lie in [-1, 0], so this nudge costs less than the margin has to spare.
        nudges = xp.where(wins, xp.minimum(NUDGE, (margins - threshold(prune, WINS_ABOVE)) / 3), NUDGE / 10)
        moved = nudged(ops, beliefs, nudges)
        numbers = ops.when(search, lambda _: best_candidates(ops, prune, moved), xp.maximum(labels, 0))
        grown, chosen, places, values = admit(ops, state[0], numbers, moved.dense, (1 - nudges) * rival_values, tried)
        is_kept = (chosen[:, None] & (numbers[:, None] == labels[..., None])).any(-1)
        values = xp.where(chosen[:, None], values, PADDING)
        newcomers = ops.pick(places, ops.peak(values.reshape(-1, values.shape[2])).reshape(labels.shape))
        return grown, is_kept, xp.where(values.max(-1) > rival_values, newcomers, rivals)

    def store(prune: Prune) -> Prune:
        widest = xp.where(wins, margins, 0.0).max(1)
        stored, kept = wins & ((mode != BOUND) | (margins == widest[:, None])), prune.kept
        places = xp.arange(len(labels))[:, None], xp.where(stored, labels * (mode != BOUND), kept.numbers.shape[1] - 1)
        witnesses, recent = ops.put(kept.witnesses, places, beliefs.dense), ops.put(kept.recent, places, places[1])
        return prune._replace(
            kept=kept._replace(witnesses=witnesses, recent=recent),
            epsilon=xp.maximum(prune.epsilon, (mode == BOUND) * widest * (1 + EXCESS_SLACK)),
        )

    settled = wins & (mode != COVER) & (mode != BOUND)
    grown, settled, best = ops.when(tried.any() & (mode == COVER), admit_best, (prune, settled, rivals))
    return ops.when(wins.any() & (mode != COVER), store, grown), wins, settled, best


def tries_every_belief(ops: Ops, prune: Prune) -> Array:
    """In an exact prune, a belief that is no witness for its own test often is for another candidate.

    Looking saves rounds, which are what NumPy's time goes to. It would bloat an epsilon-covering.
    """
    return not ops.compiled and prune.sweep.mode == COVER and not prune.epsilon.any()


def try_beliefs(ops: Ops, prune: Prune, beliefs: Beliefs, live: Array) -> Prune:
    """Keep the best candidate at each `live` [G, Q] belief, if it is needed there."""
    _, rival_values = oracles.best_rows(ops, prune.kept.table, beliefs, ops.xp.full(live.shape, FREE))
    return admit(ops, prune, best_candidates(ops, prune, beliefs), beliefs.dense, rival_values, live)[0]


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
    anywhere = ops.xp.full(beliefs.dense.shape[:2], FREE)

    def best(table: Table) -> Array:
        return oracles.best_rows(ops, table, beliefs, anywhere)[0]

    count = prune.second.count[:, None]
    return best(prune.first) * count + ops.when(count.max() > 1, lambda _: best(prune.second), 0 * anywhere)


def admit(
    ops: Ops, prune: Prune, numbers: Array, beliefs: Array, rival_values: Array, live: Array
) -> tuple[Prune, Array, Array, Array]:
    """Keep each candidate [G, Q] that beats the kept set at its belief [G, Q, W], and those kept just before it.

    Returns which were kept, their places, and the values [G, Q, Q] of all the candidates at each belief.
    """
    xp, vectors = ops.xp, sums_of(ops, prune, numbers)
    values = beliefs @ vectors.swapaxes(1, 2)
    bars = (beliefs * vectors).sum(-1) - threshold(prune, WINS_ABOVE)  # a rival that reaches this makes it needless
    # The widest margins go first, since they make the smallest covering. The best on average goes before all.
    margins = bars - rival_values + (beliefs[..., 0] > 1 - NUDGE)
    turns = ops.order(ops.order(-margins)).astype(xp.int32)
    sooner = turns[:, None] < turns[..., None]
    blocks = (sooner & (values >= bars[..., None])).astype(xp.float32)

    def is_blocked_by(others: Array) -> Array:
        return (blocks @ others.astype(xp.float32)[..., None])[..., 0] > 0

    def decide(state: tuple[Array, Array]) -> tuple[Array, Array]:
        chosen, waiting = state
        ready = waiting & ~is_blocked_by(waiting)
        return chosen | ready, waiting & ~ready & ~is_blocked_by(ready)

    waiting = live & (rival_values < bars)
    chosen, _ = ops.while_loop(lambda state: state[1].any(), decide, (xp.zeros_like(waiting), waiting))
    places = prune.kept.table.count[:, None] + xp.cumsum(chosen, axis=1) - 1
    return keep(ops, prune, numbers, beliefs, chosen), chosen, places, values


def keep(ops: Ops, prune: Prune, numbers: Array, witnesses: Array, chosen: Array) -> Prune:
    """Add the `chosen` [G, Q] candidates to the kept set, with no test."""
    xp, count = ops.xp, prune.kept.table.count
    sets = xp.arange(len(count))[:, None]

    def write(kept: Kept, live: Array, numbers: Array, witnesses: Array) -> tuple[Kept, tuple]:
        places = kept.table.count[:, None] + xp.arange(live.shape[1])
        rows = sums_of(ops, prune, numbers)
        kept = _written(ops, kept, places, rows, oracles.sketched(ops, prune, rows))
        spare = kept.recent.shape[1] - 1
        return kept._replace(
            table=kept.table._replace(count=kept.table.count + live.sum(1)),
            numbers=ops.put(kept.numbers, (sets, places), numbers),
            recent=ops.put(kept.recent, (sets, xp.where(live, numbers % spare, spare)), numbers),
            witnesses=ops.put(kept.witnesses, (sets, places), witnesses),
        ), ()

    chunk = 8 if len(count) == 1 and chosen.shape[1] <= 64 else chosen.shape[1]  # on a CPU, writing columns is slow
    return prune._replace(kept=ops.for_chosen(chosen, chunk, write, prune.kept, (numbers, witnesses), ())[0])


def discard(ops: Ops, prune: Prune, places: Array) -> Prune:
    """Make the kept rows at `places` [G, Q] lose everywhere. The places stay taken, since proofs refer to them."""
    xp, kept = ops.xp, prune.kept
    size = kept.sketches.shape[2]
    far = xp.broadcast_to(-1e6 * (xp.arange(size) == size - 2), (*places.shape, size))
    rows = xp.full((*places.shape, kept.witnesses.shape[2]), PADDING)
    return prune._replace(kept=_written(ops, kept, places, rows, far))


def _written(ops: Ops, kept: Kept, places: Array, rows: Array, sketches: Array) -> Kept:
    sets = ops.xp.arange(len(places))[:, None]

    def write(table: Array | None, entries: Array) -> Array:
        if table is None or table.ndim == 3:
            return table if table is None else ops.put(table, (sets, places), entries)
        return ops.put(table, (sets, places // table.shape[3], slice(None), places % table.shape[3]), entries)

    table = Table(write(kept.table.rows, rows), write(kept.table.by_state, rows), kept.table.count)
    return kept._replace(table=table, rough=write(kept.rough, rows), sketches=write(kept.sketches, sketches))
