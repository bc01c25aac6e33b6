"""The two float64 checks that every verdict passes, whatever proposed it.

Neither believes its input: weights are made into probabilities, and Eq. 20 or Eq. 19 is recomputed over all columns
and all kept vectors. Axis letters: G sets, Q tests, M terms of a mixture, W columns, D states of a master.
"""

from typing import NamedTuple

from jaxprune.kernels.ops import Array, Ops
from jaxprune.kernels.prune import oracles
from jaxprune.kernels.prune.marks import DONE, LEFT, SPARED, marked, marks_of
from jaxprune.kernels.prune.oracles import Beliefs
from jaxprune.kernels.prune.state import Log, Prune, candidates_of, excluded, rows_of, scanning, threshold
from jaxprune.kernels.prune.tolerances import COVERS_UP_TO, WINS_ABOVE


class Mixtures(NamedTuple):
    rows: Array  # [G, Q, M] kept rows; or [G, 1, M] for long mixtures of the same rows
    weights: Array  # [G, Q, M], or [G, 1, M] for the same mixture


class Margins(NamedTuple):
    wins: Array  # [G, Q]
    margins: Array  # [G, Q] the candidate's lead over the best rival
    best: Array  # [G, Q] that rival's value
    rivals: Array  # [G, Q, n] strong rivals, the best among them
    values: Array  # [G, Q, n]


def check_mixtures(ops: Ops, prune: Prune, labels: Array, mixtures: Mixtures) -> tuple[Prune, Array, Array]:
    """Eq. 20. Says which tests [G, Q] their mixtures cover, and gives each candidate's excess [G, Q, W]."""
    xp, kept, rows = ops.xp, prune.sets.kept, mixtures.rows
    exists = (rows >= 0) & (rows < kept.count[:, None, None])
    barred, live = rows == excluded(ops, prune, labels)[..., None], labels >= 0
    # One mixture may serve all the tests, but not those whose own row is in it.
    is_shared = mixtures.weights.shape[1] < labels.shape[1]
    allowed = exists if is_shared else exists & ~barred & live[..., None]
    rows, (weights, usable) = rows * exists, oracles.distribution(ops, xp.where(allowed, mixtures.weights, 0.0))
    if is_shared:
        usable = usable & live & (ops.total(barred * weights) == 0)
    if rows.shape[1] == labels.shape[1]:
        mixed = oracles.mixed(ops, prune, rows, weights)
    else:
        mixed = weights @ rows_of(ops, prune.kept.vectors.rows, kept, rows[:, 0])
    excess = candidates_of(ops, prune, labels) - mixed
    excess = ops.once(excess)
    gaps = ops.highest(excess)
    covered = usable & (gaps <= threshold(prune, COVERS_UP_TO))

    def record(prune: Prune) -> Prune:
        log, chosen = prune.log, (covered & (prune.sweep.recording > 0)).ravel()
        places = xp.where(chosen, prune.counters.logged + ops.ranks(chosen), len(log.gaps) - 1).reshape(labels.shape)
        spare = [(0, 0), (0, 0), (0, log.rows.shape[1] - rows.shape[2])]
        terms = (xp.pad(xp.broadcast_to(array, barred.shape), spare) for array in (rows, weights))
        entries = prune.sets.marks.start[:, None] + labels, *terms, gaps
        written = (ops.put(table, places, new) for table, new in zip(log, entries, strict=True))
        return prune._replace(log=Log._make(written)).counting(logged=chosen)

    if rows.shape[2] <= prune.log.rows.shape[1]:  # longer ones come from the host, which keeps them itself
        prune = ops.if_needed((prune.sweep.recording > 0) & covered.any(), record, prune)
    return _with_covered(ops, prune, labels, covered, gaps, DONE), covered, excess


def reuse_mixtures(ops: Ops, prune: Prune, labels: Array, excess: Array, states: Array, tile: int) -> Prune:
    """Eq. 20 for every sum that has the first row of one of the covered `labels` [G, Q], with that one's mixture.

    `excess` [G, Q, W] is from `check_mixtures`. The sums that pass are spared a test of their own.
    """
    xp, rows, second = ops.xp, prune.second.rows, prune.sets.second
    tiles: Array = prune.second.tiles
    own = ops.divmod(xp.maximum(labels, 0), second.count[:, None])[1]
    rest, firsts = ops.once(excess - rows_of(ops, rows, second, own)), labels - own
    tile = min(tile, len(rows) // len(labels)) if tiles is None else tiles.shape[2]

    def spare(prune: Prune, others: Array, gaps: Array, exists: Array) -> Prune:
        covered = exists & (gaps <= threshold(prune, COVERS_UP_TO))
        if not ops.compiled:  # few pass
            some = covered.any(0) | (xp.arange(covered.shape[1]) == 0)
            others, gaps, covered = others[:, some], gaps[:, some], covered[:, some]
        covered = covered & (marks_of(ops, prune, others * covered) <= LEFT)
        return _with_covered(ops, prune, others, covered, gaps, SPARED)

    def all_at_once(turn: Array, prune: Prune) -> Prune:
        places, flat = turn * tile + xp.arange(tile), (len(labels), -1)
        if tiles is None:
            columns = ops.block(rows.reshape(len(labels), -1, rows.shape[1]), turn * tile, tile, 1).swapaxes(1, 2)
        else:
            columns = ops.take(tiles, second.start // tile + turn)
        exists = (labels >= 0)[..., None] & (places < second.count[:, None, None])
        gaps = ops.highest_sums(rest, columns)
        return spare(prune, (firsts[..., None] + places).reshape(flat), gaps.reshape(flat), exists.reshape(flat))

    def one_by_one(turn: Array, prune: Prune) -> Prune:
        """Most sums already fail at the `states` [G, Q, D] of the master."""
        lines = (ops.divmod(second.start, tile)[0] + turn) * rows.shape[1] + states[0]
        gaps, place = ops.highest_sums_at(ops.pick(rest, states)[0], tiles.reshape(-1, tile), lines), xp.arange(tile)
        passes = (gaps <= threshold(prune, COVERS_UP_TO)) & (place < second.count - turn * tile)

        def after(last: Array) -> Array:
            return xp.where(passes & (place > last), place, tile).min(1, keepdims=True)

        def check(state: tuple[Array, Prune]) -> tuple[Array, Prune]:
            other = turn * tile + state[0]
            gap = ops.highest(rest + rows_of(ops, rows, second, other))
            return after(state[0]), spare(state[1], firsts + other, gap, True)

        return ops.while_loop(lambda state: state[0][0, 0] < tile, check, (after(-1), prune))[1]

    turns, prune = ops.divmod(second.count.max() + tile - 1, tile)[0], scanning(ops, prune, second.count)
    return ops.fori_loop(0, turns * prune.sweep.reusing, one_by_one if ops.native else all_at_once, prune)


def checked_beliefs(ops: Ops, states: Array | None, weights: Array, width: int) -> Beliefs:
    """Any `weights` on `states` [G, Q, B], or on all columns, as probabilities. Useless ones become zero."""
    if states is None and ops.native:
        states, weights = (terms[None] for terms in ops.support(weights[0], width, 0.0))
    weights, _ = oracles.distribution(ops, weights)
    return Beliefs(weights) if states is None else oracles.beliefs_from(ops, states, weights, width)


def check_beliefs(ops: Ops, prune: Prune, labels: Array, beliefs: Beliefs, offers: int = 1) -> Margins:
    """Eq. 19, at `checked_beliefs`."""
    barred = excluded(ops, prune, labels)
    rivals, values = oracles.best_rows(ops, prune.kept.vectors, prune.sets.kept, beliefs, barred, offers)
    best = ops.highest(values)
    margins = beliefs.value_of(ops, candidates_of(ops, prune, labels)) - best
    wins = (labels >= 0) & (margins > threshold(prune, WINS_ABOVE)) & (ops.total(beliefs.dense) > 0.5)
    return Margins(wins, margins, best, rivals, values)


def _with_covered(ops: Ops, prune: Prune, labels: Array, covered: Array, gaps: Array, mark: int) -> Prune:
    gap = ops.xp.maximum(prune.sets.gap, ops.xp.where(covered, gaps, 0.0).max(1))
    return marked(ops, prune, labels, covered, mark).with_sets(gap=gap)
