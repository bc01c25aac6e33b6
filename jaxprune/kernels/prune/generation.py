"""The round that settles most tests: Algorithm 6, with several variables and constraints generated at a time.

Each lane holds the states and the rivals of one master LP. Those that its last solution used come first, and what
the oracles offer takes the places of those that have gone unused the longest.
Axis letters: G sets, L lanes, Q lanes of a chunk, C rivals and D states of a master, W columns.
"""

from typing import NamedTuple

from jaxprune.kernels.ops import NO_SCORE, Array, Ops
from jaxprune.kernels.prune import admission, oracles, proofs, queues, simplex
from jaxprune.kernels.prune.state import (
    FILTERED,
    FREE,
    LPS,
    SETTLED,
    SPARED,
    TERMS,
    Prune,
    Shape,
    candidates_of,
    counted,
    excluded,
    threshold,
)
from jaxprune.kernels.prune.tolerances import AIMS_ABOVE, AIMS_UP_TO

_MOST_MASTERS = 40  # since the test's last true witness
_MOST_PURSUITS = 3
_NEIGHBOURS = 12  # the first states are those where the candidate most exceeds the mean of so many
_MOST_REFILLS = 64


class Lanes(NamedTuple):
    labels: Array  # [G, L]
    solved: Array  # [G, L] masters so far
    tries: Array  # [G, L] masters since the last true witness, or pursuits
    rows: Array  # [G, L, C]
    states: Array  # [G, L, D]


class Masters(NamedTuple):
    """The lanes after their masters, and after the check of their mixtures."""

    rows: Array  # [G, L, C]
    states: Array  # [G, L, D]
    mixtures: Array  # [G, L, C]
    beliefs: Array  # [G, L, D]
    margins: Array  # [G, L] d
    covered: Array  # [G, L]
    worst: Array  # [G, L, n] states where the mixture falls short
    shortfalls: Array  # [G, L, n] by how much more than d and epsilon


def idle_lanes(ops: Ops, shape: Shape) -> Lanes:
    def zeros(*axes: int) -> Array:
        return ops.xp.zeros((shape.sets, shape.lanes, *axes), ops.xp.int64)

    return Lanes(zeros() + FREE, zeros(), zeros(), zeros(shape.rivals), zeros(shape.states))


def one_round(ops: Ops, prune: Prune, lanes: Lanes, shape: Shape, pursues: bool = False) -> tuple[Prune, Lanes]:
    """Refill, solve the masters, check their mixtures, price their beliefs, admit, and set stuck tests aside."""
    xp = ops.xp

    def start(prune: Prune, labels: Array) -> tuple[Prune, tuple]:
        return _start(ops, prune, labels, shape)

    prune, filled = queues.refilled(ops, prune, lanes, shape.chunk, _MOST_REFILLS, start)
    lanes = Lanes._make(filled)
    is_kept, is_spared = queues.needless(ops, prune, lanes.labels)  # through other lanes' work
    prune, lanes = (
        counted(ops, prune, SPARED, is_spared),
        lanes._replace(labels=xp.where(is_kept | is_spared, FREE, lanes.labels)),
    )
    prune, masters = _solve(ops, prune, lanes, shape)
    running = (lanes.labels != FREE) & ~masters.covered
    promising = running & (masters.margins > threshold(prune, AIMS_UP_TO))  # case (a) of Theorem 1

    rows, more_rows = (_pursue if pursues else _price)(ops, prune, lanes.labels, masters, promising, shape)
    wins = settled = xp.zeros_like(running)
    if not pursues:
        claims = promising & (~more_rows | admission.tries_every_belief(ops, prune))
        prune, (wins, settled, rows, found) = _claim(ops, prune, lanes.labels, masters, claims, rows, shape)
        more_rows = more_rows | found
    states, more_states = masters.states, False
    if shape.states < shape.width:
        states, more_states = _renewed(ops, masters.states, masters.beliefs, masters.worst, masters.shortfalls)

    settled, solved = settled | masters.covered, lanes.solved + 1
    tries = xp.where(wins, 0, lanes.tries + (promising if pursues else 1))
    exhausted = (tries > _MOST_PURSUITS) | (solved > _MOST_MASTERS // 2) if pursues else tries > _MOST_MASTERS
    stuck = running & ~settled & (exhausted | ~(more_rows | more_states | wins))
    prune = _tallied(ops, queues.set_aside(ops, prune, lanes.labels, stuck), settled, solved, masters)
    return prune, Lanes(xp.where(settled | stuck, FREE, lanes.labels), solved, tries, rows, states)


def pursuit_round(ops: Ops, prune: Prune, lanes: Lanes, shape: Shape) -> tuple[Prune, Lanes]:
    """The round for candidates that lie under mixtures of a few unrelated vectors. It finds no witnesses."""
    return one_round(ops, prune, lanes, shape, pursues=True)


def _start(ops: Ops, prune: Prune, labels: Array, shape: Shape) -> tuple[Prune, Lanes]:
    """A test begins with the nearest kept vectors. The very nearest often covers it alone."""
    xp, candidates = ops.xp, candidates_of(ops, prune, labels)
    points = oracles.located(ops, prune, candidates)
    rows = oracles.nearest_rows(ops, prune, points, excluded(ops, prune, labels), shape.rivals)
    nearest = proofs.Mixtures(rows[..., :1], xp.ones((*labels.shape, 1)))
    prune, covered, _ = proofs.check_mixtures(ops, prune, labels, nearest)
    if shape.states == shape.width:
        states = xp.broadcast_to(xp.arange(shape.width), candidates.shape)
    else:
        near = rows[..., :_NEIGHBOURS]
        excess = candidates - oracles.mixed(ops, prune.kept.table, near, xp.full(near.shape, 1 / near.shape[2]))
        states = ops.leaders(excess, shape.states)
        states = ops.pick(states, ops.order(-ops.pick(excess, states)))
    lanes = Lanes(xp.where(covered, FREE, labels), 0 * labels, 0 * labels, rows, states)
    return counted(ops, prune, FILTERED, covered), lanes


def _solve(ops: Ops, prune: Prune, lanes: Lanes, shape: Shape) -> tuple[Prune, Masters]:
    xp, every_state = ops.xp, shape.states == shape.width

    def step(prune: Prune, live: Array, labels: Array, rows: Array, states: Array) -> tuple[Prune, tuple]:
        labels, (sets, chunk) = xp.where(live, labels, FREE), live.shape
        table, aim = prune.kept.table.rows, xp.broadcast_to(threshold(prune, AIMS_UP_TO), live.shape)
        candidates, places = candidates_of(ops, prune, labels), xp.arange(sets)[:, None, None] * table.shape[1] + rows
        if every_state:
            leads = (candidates[:, :, None] - ops.take(table.reshape(-1, shape.width), places)).swapaxes(2, 3).copy()
        else:
            entries = ops.take(table.ravel(), (places * shape.width)[:, :, None] + states[..., None])
            leads = ops.pick(candidates, states)[..., None] - entries
        # A mixture that does better than it must is likelier to cover the other states, and other candidates.
        enough = xp.where(every_state & ~prune.sweep.reusing, aim.ravel(), -2.0)
        solved = simplex.solve_masters(ops, leads.reshape(-1, *leads.shape[2:]), enough, live.ravel())
        mixtures, beliefs, margins = (array.reshape(sets, chunk, *array.shape[1:]) for array in solved)
        rows, mixtures = _used_first(ops, rows, mixtures, shape.added)
        prune, covered, excess = proofs.check_mixtures(ops, prune, labels, proofs.Mixtures(rows, mixtures))
        if ops.compiled or prune.sweep.reusing:
            prune = _reused(ops, prune, labels, covered, excess, shape)
        if every_state:
            return prune, (rows, states, mixtures, beliefs, margins, covered, states[..., :1], 0 * beliefs[..., :1])
        states, beliefs = _used_first(ops, states, beliefs, shape.added)
        worst = ops.leaders(excess, shape.added)
        shortfalls = ops.pick(excess, worst) - xp.maximum(margins, aim)[..., None]
        return prune, (rows, states, mixtures, beliefs, margins, covered, worst, shortfalls)

    worst = xp.zeros((shape.sets, shape.lanes, 1 if every_state else shape.added), xp.int64)
    labels, rows, states = lanes.labels, lanes.rows, lanes.states
    idle = rows, states, 0.0 * rows, 0.0 * states, 0.0 * labels, xp.zeros(labels.shape, bool), worst, 0.0 * worst
    # Tests of like age need about as many pivots, and a chunk waits for its slowest.
    prune, fields = ops.for_chosen(
        (labels != FREE) * (1 + lanes.solved), shape.chunk, step, prune, (labels, rows, states), idle
    )
    return prune, Masters._make(fields)


def _reused(ops: Ops, prune: Prune, labels: Array, covered: Array, excess: Array, shape: Shape) -> Prune:
    def step(prune: Prune, live: Array, labels: Array, excess: Array) -> tuple[Prune, tuple]:
        return proofs.reuse_mixtures(ops, prune, ops.xp.where(live, labels, FREE), excess, shape.tile), ()

    return ops.for_chosen(covered & prune.sweep.reusing, shape.chunk // 8, step, prune, (labels, excess), ())[0]


def _price(ops: Ops, prune: Prune, labels: Array, masters: Masters, asking: Array, shape: Shape) -> tuple:
    """The lanes' rivals [G, L, C] with some that keep their beliefs from being witnesses, and whether any does."""

    def step(_: None, live: Array, labels: Array, rows: Array, mixtures: Array, states: Array, weights: Array) -> tuple:
        beliefs = _beliefs(ops, states, weights * live[..., None], shape)
        candidates, barred = candidates_of(ops, prune, labels), excluded(ops, prune, labels)
        bars = ops.total(beliefs.dense * candidates) - threshold(prune, AIMS_ABOVE)
        offers = oracles.strong_rivals(ops, prune.kept, beliefs, bars, barred, shape.added)
        return None, _renewed(ops, rows, mixtures, *offers)

    inputs, unchanged = (
        (labels, masters.rows, masters.mixtures, masters.states, masters.beliefs),
        (masters.rows, asking & False),
    )
    return ops.for_chosen(asking * (1 + ops.total(masters.beliefs > 0)), shape.chunk, step, None, inputs, unchanged)[1]


def _pursue(ops: Ops, prune: Prune, labels: Array, masters: Masters, asking: Array, shape: Shape) -> tuple:
    """The same with rivals that correlate with what the mixture leaves unexplained (matching pursuit).

    At a belief on a few states, hundreds of rivals look as good as those that the proof needs. Over all states
    those stand out.
    """

    def step(_: None, live: Array, labels: Array, rows: Array, mixtures: Array) -> tuple:
        left = oracles.excesses(ops, prune, labels, rows, mixtures * live[..., None])
        score = oracles.products(ops, oracles.located(ops, prune, left, with_norms=False), prune.kept.sketches)
        offered, scores = ops.top_rows(score, prune.kept.table.count, excluded(ops, prune, labels), shape.added)
        is_new = (scores > NO_SCORE) & (offered[..., None] != rows[:, :, None]).all(-1)
        return None, _renewed(ops, rows, mixtures, offered, ops.xp.where(is_new, 4 + scores, 0.0))

    inputs, unchanged = (labels, masters.rows, masters.mixtures), (masters.rows, asking & False)
    return ops.for_chosen(asking, shape.chunk, step, None, inputs, unchanged)[1]


def _claim(
    ops: Ops, prune: Prune, labels: Array, masters: Masters, claims: Array, rows: Array, shape: Shape
) -> tuple[Prune, tuple]:
    """Put the beliefs that no rival seems to beat to the check.

    Gives which lanes had a true witness and which are settled, `rows` with each belief's best rival, and if new.
    """
    xp = ops.xp

    def step(
        prune: Prune, live: Array, labels: Array, rows: Array, mixtures: Array, states: Array, weights: Array
    ) -> tuple:
        beliefs = _beliefs(ops, states, weights * live[..., None], shape)
        prune, wins, settled, best = admission.use_beliefs(ops, prune, xp.where(live, labels, FREE), beliefs)
        return prune, (wins, settled, *_renewed(ops, rows, mixtures, best[..., None], xp.ones((*best.shape, 1))))

    inputs, no = (labels, rows, masters.mixtures, masters.states, masters.beliefs), claims & False
    ranks, chunk = claims * (1 + ops.total(masters.beliefs > 0)), max(8, shape.chunk // 2)
    return ops.for_chosen(ranks, chunk, step, prune, inputs, (no, no, rows, no))


def _beliefs(ops: Ops, states: Array, weights: Array, shape: Shape) -> oracles.Beliefs:
    return proofs.checked_beliefs(ops, None if shape.states == shape.width else states, weights, shape.width)


def _used_first(ops: Ops, members: Array, weights: Array, added: int) -> tuple[Array, Array]:
    """The newest come next. One that only rules out a tie has no weight, and if it left the tie would return."""
    size = members.shape[2]
    order = ops.order((weights <= 0) * (2 - (ops.xp.arange(size) >= size - added)).astype(ops.xp.int8))
    return ops.pick(members, order), ops.pick(weights, order)


def _renewed(ops: Ops, members: Array, weights: Array, offered: Array, scores: Array) -> tuple[Array, Array]:
    """`members` [G, L, M] with the last unused ones replaced by new offers [G, L, n] of positive score, and if any."""
    xp, count = ops.xp, offered.shape[2]
    if count > 1:
        order = ops.order(scores)
        offered, scores = ops.pick(offered, order), ops.pick(scores, order)
    # A master's solution cannot fail against its own members, unless rounding has spoilt it.
    scores = scores * (ops.total(offered[..., -1:] == members) == 0)[..., None]
    enters = (scores > 0) & (weights[..., -count:] <= 0)
    tail = xp.where(enters, offered, members[..., -count:])
    return xp.concatenate([members[..., :-count], tail], axis=-1), ops.total(enters) > 0


def _tallied(ops: Ops, prune: Prune, settled: Array, solved: Array, masters: Masters) -> Prune:
    lps, terms = settled * solved, settled * ops.total(masters.mixtures > 0).astype(solved.dtype)
    for counter, amounts in ((SETTLED, settled), (LPS, lps), (TERMS, terms)):
        prune = counted(ops, prune, counter, amounts)
    return prune._replace(highest=ops.xp.maximum(prune.highest, ops.xp.stack([lps.max(), terms.max()])))
