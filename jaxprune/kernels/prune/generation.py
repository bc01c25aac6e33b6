"""The test that decides most candidates: Algorithm 6, with several variables and constraints generated at a time.

`one_round` takes every lane through the steps: begin, pivot, check, price, admit. A CPU has one lane, which keeps its
test until that ends. A lane holds the states and the rivals of one master LP. Those that its last solution used come
first, and what the oracles offer takes the places of those that have gone unused the longest.
Axis letters: G sets, L lanes, Q lanes of a chunk, C rivals and D states of a master, W columns.
"""

from functools import partial
from typing import NamedTuple

from jaxprune.kernels.ops import NO_SCORE, Array, Ops
from jaxprune.kernels.prune import admission, marks, oracles, proofs, simplex
from jaxprune.kernels.prune.state import FREE, PADDING, Prune, Shape, candidates_of, excluded, threshold
from jaxprune.kernels.prune.tolerances import AIMS_ABOVE, AIMS_UP_TO

_MOST_MASTERS = 40  # since the test's last true witness
_MOST_PURSUITS = 3
_NEIGHBOURS = 12  # the first states are those where the candidate most exceeds the mean of so many
_LEAST_GUESSED = 1e-5  # a smaller margin is lost in float32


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
        return ops.xp.zeros((shape.slots, shape.lanes, *axes), ops.xp.int64)

    return Lanes(zeros() + FREE, zeros(), zeros(), zeros(shape.rivals), zeros(shape.states))


def one_round(ops: Ops, prune: Prune, lanes: Lanes, shape: Shape, pursues: bool = False) -> tuple[Prune, Lanes]:
    xp = ops.xp
    prune, filled = marks.refilled(ops, prune, lanes, shape.chunk, shape.log, partial(_begin, ops, shape=shape))
    lanes = Lanes._make(filled)
    if shape.lanes > 1:  # another lane's work may have ended a test
        stands = xp.where(lanes.labels == FREE, marks.OPEN, marks.marks_of(ops, prune, lanes.labels))
        prune = prune.counting(spared=stands == marks.SPARED)
        lanes = lanes._replace(labels=xp.where(stands > marks.LEFT, FREE, lanes.labels))
    prune, masters = _pivot_and_check(ops, prune, lanes, shape)
    running = (lanes.labels != FREE) & ~masters.covered

    # Case (a) of Theorem 1: the belief is a witness, unless some rival outside the master refutes it.
    promising = running & (masters.margins > threshold(prune, AIMS_UP_TO))
    wins = decided = xp.zeros_like(running)
    rows, more_rows = (_pursue if pursues else _price)(ops, prune, lanes.labels, masters, promising, shape)
    if not pursues:
        prune, (wins, decided, rows, found) = _admit(
            ops, prune, lanes.labels, masters, promising & ~more_rows, rows, shape
        )
        more_rows = more_rows | found

    # Case (b): the mixture is a proof, unless it falls short at some state outside the master.
    states, more_states = masters.states, False
    if shape.states < shape.width:
        states, more_states = _renewed(ops, masters.states, masters.beliefs, masters.worst, masters.shortfalls)

    decided, solved = decided | masters.covered, lanes.solved + 1
    tries = xp.where(wins, 0, lanes.tries + (promising if pursues else 1))
    exhausted = (tries > _MOST_PURSUITS) | (solved > _MOST_MASTERS // 2) if pursues else tries > _MOST_MASTERS
    stuck = running & ~decided & (exhausted | ~(more_rows | more_states | wins))
    prune = _tallied(ops, marks.left_open(ops, prune, lanes.labels, stuck), decided, solved, masters)
    return prune, Lanes(xp.where(decided | stuck, FREE, lanes.labels), solved, tries, rows, states)


def pursuit_round(ops: Ops, prune: Prune, lanes: Lanes, shape: Shape) -> tuple[Prune, Lanes]:
    """The round for candidates that lie under mixtures of a few unrelated vectors. It finds no witnesses."""
    return one_round(ops, prune, lanes, shape, pursues=True)


def _begin(ops: Ops, prune: Prune, labels: Array, shape: Shape) -> tuple[Prune, Lanes]:
    """Lines 2 to 7 of Algorithm 6, with the nearest kept vectors. The very nearest often covers the candidate alone."""
    xp, candidates = ops.xp, candidates_of(ops, prune, labels)
    rows = oracles.nearest_rows(ops, prune, candidates, excluded(ops, prune, labels), shape.rivals)
    nearest = proofs.Mixtures(rows[..., :1], xp.ones((*labels.shape, 1)))
    prune, covered, _ = proofs.check_mixtures(ops, prune, labels, nearest)

    def worst_states(states: Array) -> Array:
        near = rows[..., :_NEIGHBOURS]
        excess = candidates - oracles.mixed(ops, prune, near, xp.full(near.shape, 1 / near.shape[2]))
        excess = xp.where(xp.arange(shape.width) < prune.sets.width[:, None, None], excess, PADDING)
        states = ops.leaders(excess, shape.states)
        return ops.pick(states, ops.order(-ops.pick(excess, states)))

    states = xp.broadcast_to(xp.arange(shape.states), (*labels.shape, shape.states))
    if shape.states < shape.width:
        states = ops.if_needed((~covered).any() & (prune.sets.width.max() > shape.states), worst_states, states)
    lanes = Lanes(xp.where(covered, FREE, labels), 0 * labels, 0 * labels, rows, states)
    return prune.counting(filtered=covered), lanes


def _pivot_and_check(ops: Ops, prune: Prune, lanes: Lanes, shape: Shape) -> tuple[Prune, Masters]:
    """Solve each master (Eq. 13), and put its mixture to the check (Eq. 20)."""
    xp = ops.xp

    def step(prune: Prune, live: Array, labels: Array, rows: Array, states: Array) -> tuple[Prune, tuple]:
        labels, table = xp.where(live, labels, FREE), prune.kept.vectors.rows
        aim = xp.broadcast_to(threshold(prune, AIMS_UP_TO), live.shape)
        candidates, places = candidates_of(ops, prune, labels), prune.sets.kept.start[:, None, None] + rows
        if shape.every_state:
            leads = (candidates[:, :, None] - ops.take(table, places)).swapaxes(2, 3).copy()
        else:
            leads = ops.pick(candidates, states)[..., None] - ops.cells(table, places, states)
        # A mixture that does better than it must is likelier to cover the other states, and other candidates.
        enough = xp.where((prune.sets.width <= shape.states)[:, None] & (prune.sweep.reusing == 0), aim, -2.0)
        solved = simplex.solve_masters(ops, leads.reshape(-1, *leads.shape[2:]), enough.ravel(), live.ravel())
        mixtures, beliefs, margins = (array.reshape(*live.shape, *array.shape[1:]) for array in solved)
        rows, mixtures = _used_first(ops, rows, mixtures, shape.added)
        prune, covered, excess = proofs.check_mixtures(ops, prune, labels, proofs.Mixtures(rows, mixtures))
        prune = _reused(ops, prune.counting(work=live), labels, covered, excess, states, shape)
        if shape.every_state:
            return prune, (rows, states, mixtures, beliefs, margins, covered, states[..., :1], 0 * beliefs[..., :1])
        states, beliefs = _used_first(ops, states, beliefs, shape.added)
        worst = ops.leaders(excess, shape.added)
        shortfalls = ops.pick(excess, worst) - xp.maximum(margins, aim)[..., None]
        return prune, (rows, states, mixtures, beliefs, margins, covered, worst, shortfalls)

    labels, rows, states = lanes.labels, lanes.rows, lanes.states
    worst = xp.zeros((*labels.shape, 1 if shape.every_state else shape.added), xp.int64)
    unsolved = (xp.zeros(array.shape) for array in (rows, states, labels))
    idle = rows, states, *unsolved, xp.zeros(labels.shape, bool), worst, xp.zeros(worst.shape)
    # Tests of like age need about as many pivots, and a chunk waits for its slowest.
    ranks = (labels != FREE) * (1 + lanes.solved)
    prune, fields = ops.for_chosen(ranks, shape.chunk, step, prune, (labels, rows, states), idle)
    return prune, Masters._make(fields)


def _reused(ops: Ops, prune: Prune, labels: Array, covered: Array, excess: Array, states: Array, shape: Shape) -> Prune:
    def step(prune: Prune, live: Array, labels: Array, excess: Array, states: Array) -> tuple[Prune, tuple]:
        return proofs.reuse_mixtures(ops, prune, ops.xp.where(live, labels, FREE), excess, states, shape.tile), ()

    if shape.pool or prune.is_plain or not (ops.compiled or prune.sweep.reusing):
        return prune
    return ops.for_chosen(covered * prune.sweep.reusing, shape.chunk, step, prune, (labels, excess, states), ())[0]


def _price(ops: Ops, prune: Prune, labels: Array, masters: Masters, asking: Array, shape: Shape) -> tuple:
    """The lanes' rivals [G, L, C] with some that seem to refute their beliefs (Eq. 10), and whether any does."""

    def step(_: None, live: Array, labels: Array, rows: Array, mixtures: Array, states: Array, weights: Array) -> tuple:
        beliefs = _beliefs(ops, states, weights * live[..., None], shape)
        bars = beliefs.value_of(ops, candidates_of(ops, prune, labels)) - threshold(prune, AIMS_ABOVE)
        offers = oracles.strong_rivals(ops, prune, beliefs, bars, excluded(ops, prune, labels), shape.added)
        return None, _renewed(ops, rows, mixtures, *offers)

    unchanged = masters.rows, asking & False
    if prune.kept.singles is None:
        return unchanged
    asking = asking & (masters.margins > prune.sets.epsilon[:, None] + _LEAST_GUESSED)
    inputs = labels, masters.rows, masters.mixtures, masters.states, masters.beliefs
    return ops.for_chosen(asking, shape.chunk, step, None, inputs, unchanged)[1]


def _pursue(ops: Ops, prune: Prune, labels: Array, masters: Masters, asking: Array, shape: Shape) -> tuple:
    """The same with rivals that correlate with what the mixture leaves unexplained (matching pursuit).

    At a belief on a few states, hundreds of rivals look as good as those that the proof needs. Over all states
    those stand out.
    """

    def step(_: None, live: Array, labels: Array, rows: Array, mixtures: Array) -> tuple:
        left = candidates_of(ops, prune, labels) - oracles.mixed(ops, prune, rows, mixtures * live[..., None])
        score = oracles.located(ops, prune, left, by_distance=False)
        offered, scores = ops.top_rows(score, prune.sets.kept.count, excluded(ops, prune, labels), shape.added)
        is_new = (scores > NO_SCORE) & (offered[..., None] != rows[:, :, None]).all(-1)
        return None, _renewed(ops, rows, mixtures, offered, ops.xp.where(is_new, 4 + scores, 0.0))

    inputs, unchanged = (labels, masters.rows, masters.mixtures), (masters.rows, asking & False)
    return ops.for_chosen(asking, shape.chunk, step, None, inputs, unchanged)[1]


def _admit(
    ops: Ops, prune: Prune, labels: Array, masters: Masters, claiming: Array, rows: Array, shape: Shape
) -> tuple[Prune, tuple]:
    """Put the beliefs that no rival seems to refute to the check (Eq. 19), and keep the best candidate at a witness.

    Gives which lanes had a witness and which are decided, `rows` with each belief's strong rivals, and if any is new.
    """

    def step(
        prune: Prune, live: Array, labels: Array, rows: Array, mixtures: Array, states: Array, weights: Array
    ) -> tuple:
        beliefs = _beliefs(ops, states, weights * live[..., None], shape)
        prune, claims = admission.use_beliefs(ops, prune, ops.xp.where(live, labels, FREE), beliefs, shape.added)
        return prune, (claims.wins, claims.decided, *_renewed(ops, rows, mixtures, claims.rivals, claims.leads))

    inputs, no = (labels, rows, masters.mixtures, masters.states, masters.beliefs), claiming & False
    return ops.for_chosen(claiming, shape.chunk, step, prune, inputs, (no, no, rows, no))


def _beliefs(ops: Ops, states: Array, weights: Array, shape: Shape) -> oracles.Beliefs:
    return proofs.checked_beliefs(ops, None if shape.every_state else states, weights, shape.width)


def _used_first(ops: Ops, members: Array, weights: Array, added: int) -> tuple[Array, Array]:
    """The newest come next. One that only rules out a tie has no weight, and if it left the tie would return."""
    order = ops.chosen_first(weights > 0, added)
    return ops.pick(members, order), ops.pick(weights, order)


def _renewed(ops: Ops, members: Array, weights: Array, offered: Array, scores: Array) -> tuple[Array, Array]:
    """`members` [G, L, M] with the last unused ones replaced by new offers [G, L, n] of positive score, and if any."""
    xp, count, order = ops.xp, offered.shape[2], ops.order(scores)
    offered, scores = ops.pick(offered, order), ops.pick(scores, order)
    # A master's solution cannot fail against its own members, unless rounding has spoilt it.
    is_new = ops.total(offered[..., -1:] == members) == 0
    enters = (scores > 0) & (weights[..., -count:] <= 0) & is_new[..., None]
    tail = xp.where(enters, offered, members[..., -count:])
    return xp.concatenate([members[..., :-count], tail], axis=-1), ops.total(enters) > 0


def _tallied(ops: Ops, prune: Prune, decided: Array, solved: Array, masters: Masters) -> Prune:
    lps, terms = decided * solved, decided * ops.total(masters.mixtures > 0).astype(solved.dtype)
    counters = prune.counting(decided=decided, lps=lps, terms=terms).counters
    most_lps, most_terms = (
        ops.xp.maximum(counters.most_lps, lps.max()),
        ops.xp.maximum(counters.most_terms, terms.max()),
    )
    return prune._replace(counters=counters._replace(most_lps=most_lps, most_terms=most_terms))
