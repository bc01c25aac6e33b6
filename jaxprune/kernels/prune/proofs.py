"""The two float64 checks that every verdict passes, whatever proposed it.

Neither believes its input: weights are made into probabilities, and Eq. 20 or Eq. 19 is recomputed over all columns
and all kept vectors. Axis letters: G sets, Q tests, M terms of a mixture, W columns.
"""

from typing import NamedTuple

from jaxprune.kernels.ops import Array, Ops
from jaxprune.kernels.prune import oracles
from jaxprune.kernels.prune.oracles import Beliefs
from jaxprune.kernels.prune.queues import appended
from jaxprune.kernels.prune.state import Log, Prune, candidates_of, excluded, threshold
from jaxprune.kernels.prune.tolerances import COVERS_UP_TO, WINS_ABOVE


class Mixtures(NamedTuple):
    rows: Array  # [G, Q, M] kept rows; or [G, 1, M] for long mixtures of the same rows
    weights: Array  # [G, Q, M], or [G, 1, M] for the same mixture


class Margins(NamedTuple):
    wins: Array  # [G, Q]
    margins: Array  # [G, Q] the candidate's lead over the best rival
    rivals: Array  # [G, Q] that rival
    rival_values: Array  # [G, Q]


def check_mixtures(ops: Ops, prune: Prune, labels: Array, mixtures: Mixtures) -> tuple[Prune, Array, Array]:
    """Eq. 20. Says which tests [G, Q] their mixtures cover, and gives each candidate's excess [G, Q, W]."""
    xp, table, rows = ops.xp, prune.kept.table, mixtures.rows
    exists = (rows >= 0) & (rows < table.count[:, None, None])
    barred, live = rows == excluded(ops, prune, labels)[..., None], labels >= 0
    # One mixture may serve all the tests, but not those whose own row is in it.
    allowed = exists if mixtures.weights.shape[1] < labels.shape[1] else exists & ~barred & live[..., None]
    rows, (weights, usable) = rows * exists, oracles.distribution(ops, xp.where(allowed, mixtures.weights, 0.0))
    usable = usable & live & (ops.total(barred * weights) == 0)
    if rows.shape[1] == labels.shape[1]:
        mixed = oracles.mixed(ops, table, rows, weights)
    else:
        mixed = weights @ ops.pick(table.rows, rows[:, 0])
    excess = candidates_of(ops, prune, labels) - mixed
    gaps = ops.highest(excess)
    covered = usable & (gaps <= threshold(prune, COVERS_UP_TO))

    def record(log: Log) -> Log:
        spare = [(0, 0), (0, 0), (0, log.rows.shape[2] - rows.shape[2])]
        terms = (xp.pad(xp.broadcast_to(array, barred.shape), spare) for array in (rows, weights))
        buffers, count = appended(ops, log[:4], log.count, covered, (labels, *terms, gaps))
        return Log._make((*buffers, count))

    log = prune.log
    if rows.shape[2] <= log.rows.shape[2]:  # longer ones come from the host, which keeps them itself
        log = ops.when(prune.sweep.recording & covered.any(), record, log)
    return prune._replace(gap=xp.maximum(prune.gap, xp.where(covered, gaps, 0.0).max(1)), log=log), covered, excess


def reuse_mixtures(ops: Ops, prune: Prune, labels: Array, excess: Array, tile: int) -> Prune:
    """Eq. 20 for every sum that has the first row of one of the covered `labels` [G, Q], with that one's mixture.

    `excess` [G, Q, W] is from `check_mixtures`. The sums that pass are spared a test of their own.
    """
    xp, (rows, by_state, count) = ops.xp, prune.second
    tile, own = min(tile, rows.shape[1]), xp.maximum(labels, 0) % count[:, None]
    rest, firsts, spare = excess - ops.pick(rows, own), labels - own, prune.spared.shape[1] - 1

    def one_tile(turn: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        (spared, gap), second = state, turn * tile + xp.arange(tile)
        columns = ops.block(rows, turn * tile, tile, 1).swapaxes(1, 2) if by_state is None else by_state[:, turn]
        gaps = ops.highest_sums(rest, columns)
        covered = (gaps <= threshold(prune, COVERS_UP_TO)[..., None]) & (labels >= 0)[..., None]
        covered = covered & (second < count[:, None, None])
        places = xp.arange(len(labels))[:, None, None], xp.where(covered, firsts[..., None] + second, spare)
        return ops.put(spared, places, True), xp.maximum(gap, xp.where(covered, gaps, 0.0).max((1, 2)))

    spared, gap = ops.fori_loop(0, -(-count.max() // tile), one_tile, (prune.spared, prune.gap))
    return prune._replace(spared=spared, gap=gap)


def checked_beliefs(ops: Ops, states: Array | None, weights: Array, width: int) -> Beliefs:
    """Any `weights` on `states` [G, Q, B], or on all columns, as probabilities. Useless ones become zero."""
    weights, _ = oracles.distribution(ops, weights)
    return Beliefs(weights) if states is None else oracles.beliefs_from(ops, states, weights, width)


def check_beliefs(ops: Ops, prune: Prune, labels: Array, beliefs: Beliefs) -> Margins:
    """Eq. 19, at `checked_beliefs`."""
    rivals, rival_values = oracles.best_rows(ops, prune.kept.table, beliefs, excluded(ops, prune, labels))
    margins = ops.total(beliefs.dense * candidates_of(ops, prune, labels)) - rival_values
    wins = (labels >= 0) & (margins > threshold(prune, WINS_ABOVE)) & (ops.total(beliefs.dense) > 0.5)
    return Margins(wins, margins, rivals, rival_values)
