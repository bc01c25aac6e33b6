"""A simplex method for many dominance tests at once: the special-purpose solver of the paper's section 5.3.

Each lane solves Eq. 13 for one candidate w: find the mixture c of kept vectors that minimises d, the most by which
w exceeds the mixture at any state. The basis holds equally many vectors and tight states, so its size follows the
support of the answer and never the problem. Its matrix has the columns (d, c) and the rows (sum of c, tight states),
which puts (d, c) in the first column of the inverse and (d, belief) in the first row.

d never rises and a basis stays feasible when the kept set grows, so a lane resumes where it paused.
What a lane concludes is only a proposal; the scheduler checks it.

Axis letters: L lanes, M slots of a basis, G sets, W columns.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

Array = Any  # a NumPy array or a JAX tracer

RUNNING, COVERED, WITNESS, CRAMPED, STUCK = range(5)  # a cramped lane waits for more slots
EMPTY = -1
# Entries lie in [-1, 0]. This much infeasibility, and this share of epsilon, is traded for a larger, safer pivot.
_SLACK = 5e-13
_EPSILON_SLACK = 1e-5


class Lanes(NamedTuple):
    """The state of L tests."""

    sets: Array  # [L] the set that each candidate belongs to
    pairs: Array  # [L, 2] the candidate is first[pairs[0]] + second[pairs[1]]
    excluded: Array  # [L] a kept row that may not be a rival, or EMPTY
    limits: Array  # [L, 2] a belief wins above the first; a mixture covers up to the second
    status: Array  # [L]
    pivots: Array  # [L]
    states: Array  # [L, M] tight states, or EMPTY
    rows: Array  # [L, M] kept vectors in the mixture, or EMPTY
    inverse: Array  # [L, M + 1, M + 1]


# From `states` and `weights` [L, M] and `bars` [L]: a kept row [L] whose value there is above the bar, if any is.
# The fourth argument [L] marks the lanes that need an answer.
# Eq. 10 takes the highest. Dividing each lead by the squared distance from the candidate halves the pivots.
Pricing = Callable[[Array, Array, Array, Array], Array]


class KeptSet(Protocol):
    """The kept vectors as some lanes see them. These are the steps whose cost grows with the problem."""

    def entries(self, rows: Array, states: Array) -> Array:
        """Single entries; `rows` and `states` broadcast to [L, n]."""

    def mix(self, rows: Array, first: Array, second: Array) -> tuple[Array, Array]:
        """The sums [L, W] of `rows` [L, M] under two lots of weights [L, M]."""

    def most_urgent(self, slack: Array, rate: Array, more_slack: Array, more_rate: Array, leeway: Array) -> Array:
        """The column [L] with the highest (rate + more_rate) / (slack + more_slack + leeway), and that ratio."""


def belief_weights(xp: Any, lanes: Lanes) -> Array:
    """The belief [L, M] on `lanes.states`, before negative weights are clipped."""
    return xp.where(lanes.states != EMPTY, lanes.inverse[:, 0, 1:], 0.0)


def mixture_weights(xp: Any, lanes: Lanes) -> Array:
    """The mixture [L, M] of `lanes.rows`."""
    return xp.where(lanes.rows != EMPTY, lanes.inverse[:, 1:, 0], 0.0)


def first_basis(xp: Any, lanes: Lanes, rival: Array, state: Array, gap: Array) -> Lanes:
    """Start the lanes without a basis from one `rival` [L], exceeded most at `state` [L], by `gap` [L]."""
    fresh, slot = (lanes.rows == EMPTY).all(1), xp.arange(lanes.inverse.shape[1])
    distance = slot[:, None] + slot
    inverse = xp.where(distance == 0, gap[:, None, None], 1.0 * (distance == 1))
    first = fresh[:, None] & (slot[1:] == 1)
    return lanes._replace(
        status=xp.where(fresh & (gap <= lanes.limits[:, 1]), COVERED, lanes.status),
        states=xp.where(first, state[:, None], lanes.states),
        rows=xp.where(first, rival[:, None], lanes.rows),
        inverse=xp.where(fresh[:, None, None], inverse, lanes.inverse),
    )


def pivot(xp: Any, lanes: Lanes, candidates: Array, kept: KeptSet, best_rival: Pricing) -> Lanes:
    """One pivot in every running lane, whose candidates are [L, W]."""
    lane, slot = xp.arange(len(lanes.sets)), xp.arange(lanes.rows.shape[1])
    has_state, has_row = lanes.states != EMPTY, lanes.rows != EMPTY
    states, rows = xp.maximum(lanes.states, 0), xp.maximum(lanes.rows, 0)
    inverse, excess = lanes.inverse, lanes.inverse[:, 0, 0]

    # What enters: the slack of a state whose weight is negative, or else a rival that beats the candidate.
    weights = belief_weights(xp, lanes)
    loosest = weights.argmin(1)
    loosens = weights[lane, loosest] < -_SLACK
    loosened = loosens[:, None] & (slot == loosest[:, None])
    belief, own = xp.maximum(weights, 0.0), candidates[lane[:, None], states]
    running = lanes.status == RUNNING
    rival = best_rival(states, belief, _dot(xp, belief, own - lanes.limits[:, :1]), running & ~loosens)
    column = xp.where(has_state, kept.entries(rival[:, None], states) - own, 0.0)
    wins = ~loosens & (_dot(xp, belief, column + lanes.limits[:, :1]) < 0)
    enters = 1.0 - loosens  # how much of the rival does
    direction = _apply(xp, inverse, _prepend(xp, enters, xp.where(loosens[:, None], -1.0 * loosened, column)))

    # What leaves: the vector whose weight reaches zero first, or the slack of the state that becomes tight first.
    mixture, mixture_rate = mixture_weights(xp, lanes), xp.where(has_row, direction[:, 1:], 0.0)
    leeway = _SLACK + _EPSILON_SLACK * lanes.limits[:, 1:]
    mixed, mixed_rate = kept.mix(
        _prepend(xp, rival, rows), _prepend(xp, 0.0 * enters, mixture), _prepend(xp, -enters, mixture_rate)
    )
    state, state_urgency = kept.most_urgent(mixed - candidates, mixed_rate, excess[:, None], direction[:, :1], leeway)
    row_urgency = mixture_rate / (xp.maximum(mixture, 0.0) + leeway)
    row_slot = row_urgency.argmax(1)
    tightens = state_urgency > row_urgency[lane, row_slot]

    # A state that becomes tight borders the basis with a row of its own.
    free_state, free_row = has_state.argmin(1), has_row.argmin(1)
    tightened = tightens[:, None] & (slot == free_state[:, None])
    at_state = kept.entries(_prepend(xp, rival, rows), state[:, None]) - candidates[lane, state][:, None]
    target = slot == xp.where(tightens, free_row, row_slot)[:, None]
    selector = _prepend(xp, 1.0 * tightens, xp.where(tightens[:, None], has_row * at_state[:, 1:], 1.0 * target))
    pivot_row = _apply(xp, inverse.swapaxes(1, 2), selector) - _prepend(xp, 0.0 * enters, 1.0 * tightened)
    pivot_value = _dot(xp, selector, direction) - tightens * enters * at_state[:, 0]

    broken = ~(pivot_value > 0) | (tightens & (lanes.states == state[:, None]).any(1))
    cramped = tightens & has_state[lane, free_state]
    moves = running & ~wins & ~broken & ~cramped
    moved = moves[:, None]
    scaled_row = xp.where(moved, pivot_row / xp.where(moves, pivot_value, 1.0)[:, None], 0.0)
    update = direction - _prepend(xp, 0.0 * enters, enters[:, None] * target)
    inverse = inverse - update[:, :, None] * scaled_row[:, None, :]
    status = xp.where(inverse[:, 0, 0] <= lanes.limits[:, 1], COVERED, xp.where(cramped, CRAMPED, RUNNING))
    return lanes._replace(
        status=xp.where(running, xp.where(wins, WITNESS, xp.where(broken, STUCK, status)), lanes.status),
        pivots=lanes.pivots + moves,
        states=xp.where(moved & tightened, state[:, None], xp.where(moved & loosened, EMPTY, lanes.states)),
        rows=xp.where(moved & target, xp.where(loosens, EMPTY, rival)[:, None], lanes.rows),
        inverse=inverse,
    )


def _apply(xp: Any, matrices: Array, vectors: Array) -> Array:
    return xp.einsum("lij,lj->li", matrices, vectors)


def _dot(xp: Any, left: Array, right: Array) -> Array:
    return xp.einsum("lm,lm->l", left, right)


def _prepend(xp: Any, head: Array, tail: Array) -> Array:
    return xp.concatenate([head[:, None], tail], axis=1)
