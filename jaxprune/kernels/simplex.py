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
from typing import Any, NamedTuple

Array = Any  # a NumPy array or a JAX tracer

RUNNING, COVERED, WITNESS, STUCK = range(4)
EMPTY = -1
# Entries lie in [-1, 0]. This much infeasibility is traded for a larger, safer pivot.
_SLACK = 5e-13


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


def belief_weights(xp: Any, lanes: Lanes) -> Array:
    """The belief [L, M] on `lanes.states`, before negative weights are clipped."""
    return xp.where(lanes.states != EMPTY, lanes.inverse[:, 0, 1:], 0.0)


def mixture_weights(xp: Any, lanes: Lanes) -> Array:
    """The mixture [L, M] of `lanes.rows`."""
    return xp.where(lanes.rows != EMPTY, lanes.inverse[:, 1:, 0], 0.0)


def first_basis(xp: Any, lanes: Lanes, rival: Array, excess: Array) -> Lanes:
    """Start each lane from one rival [L], tight where the candidate's `excess` [L, W] over it is largest."""
    state = excess.argmax(1)
    gap = excess[xp.arange(len(state)), state]
    one, zero = xp.ones_like(gap), xp.zeros_like(gap)
    return lanes._replace(
        status=xp.where(gap <= lanes.limits[:, 1], COVERED, RUNNING),
        states=state[:, None],
        rows=rival[:, None],
        inverse=xp.stack([gap, one, one, zero], axis=1).reshape(-1, 2, 2),
    )


def pivot(
    xp: Any,
    lanes: Lanes,
    candidates: Array,  # [L, W]
    kept: Array,  # [G, K, W]
    best_rival: Callable[[Array, Array], Array],  # Eq. 10: states [L, M], weights [L, M] -> kept row [L]
    mix: Callable[[Array, Array], Array],  # rows [L, M], weights [L, 2, M] -> two mixtures [L, 2, W]
) -> Lanes:
    """One pivot in every running lane."""
    lane = xp.arange(len(lanes.sets))
    slot = xp.arange(lanes.rows.shape[1])
    has_state, has_row = lanes.states != EMPTY, lanes.rows != EMPTY
    states, rows = xp.maximum(lanes.states, 0), xp.maximum(lanes.rows, 0)
    inverse, excess = lanes.inverse, lanes.inverse[:, 0, 0]

    # What enters: the best rival at the belief, or the slack of a state whose weight is negative.
    weights = belief_weights(xp, lanes)
    belief = xp.maximum(weights, 0.0)
    rival = best_rival(states, belief)
    rival_vector = kept[lanes.sets, rival]
    at_states = candidates[lane[:, None], states]
    column = xp.where(has_state, rival_vector[lane[:, None], states] - at_states, 0.0)
    wins = _dot(xp, belief, column + lanes.limits[:, :1]) < 0
    loosest = weights.argmin(1)
    loosens = weights[lane, loosest] < -_SLACK
    loosened = loosens[:, None] & (slot == loosest[:, None])
    entering = _prepend(xp, 1.0 - loosens, xp.where(loosens[:, None], -1.0 * loosened, column))
    direction = xp.einsum("lij,lj->li", inverse, entering)

    # What leaves: the vector whose weight reaches zero first, or the slack of the state that becomes tight first.
    mixture, mixture_rate = mixture_weights(xp, lanes), xp.where(has_row, direction[:, 1:], 0.0)
    mixed = mix(rows, xp.stack([mixture, mixture_rate], axis=1))
    slack = xp.maximum(mixed[:, 0] - candidates + excess[:, None], 0.0)
    slack_rate = mixed[:, 1] + direction[:, :1] - entering[:, :1] * rival_vector
    state_urgency = slack_rate / (slack + _SLACK)
    row_urgency = mixture_rate / (xp.maximum(mixture, 0.0) + _SLACK)
    state, row_slot = state_urgency.argmax(1), row_urgency.argmax(1)
    tightens = state_urgency[lane, state] > row_urgency[lane, row_slot]

    # A state that becomes tight borders the basis with a row of its own.
    free_state, free_row = has_state.argmin(1), has_row.argmin(1)
    tightened = tightens[:, None] & (slot == free_state[:, None])
    at_state = candidates[lane, state]
    border = xp.where(has_row, kept[lanes.sets[:, None], rows, state[:, None]] - at_state[:, None], 0.0)
    target = slot == xp.where(tightens, free_row, row_slot)[:, None]
    selector = _prepend(xp, 1.0 * tightens, xp.where(tightens[:, None], border, 1.0 * target))
    pivot_row = xp.einsum("li,lij->lj", selector, inverse) - _prepend(xp, 0.0 * excess, 1.0 * tightened)
    pivot_value = xp.where(tightens, slack_rate[lane, state], mixture_rate[lane, row_slot])

    running = lanes.status == RUNNING
    broken = ~(pivot_value > 0) | (tightens & (lanes.states == state[:, None]).any(1))
    cramped = tightens & has_state[lane, free_state]  # the lane waits for the host to give it more slots
    moves = running & ~wins & ~broken & ~cramped
    scaled_row = xp.where(moves[:, None], pivot_row / xp.where(moves, pivot_value, 1.0)[:, None], 0.0)
    update = direction - _prepend(xp, 0.0 * excess, entering[:, :1] * target)
    inverse = inverse - xp.einsum("li,lj->lij", update, scaled_row)
    covered = inverse[:, 0, 0] <= lanes.limits[:, 1]
    status = xp.where(wins, WITNESS, xp.where(broken, STUCK, xp.where(covered, COVERED, RUNNING)))
    moved = moves[:, None]
    return lanes._replace(
        status=xp.where(running, status, lanes.status),
        pivots=lanes.pivots + moves,
        states=xp.where(moved & tightened, state[:, None], xp.where(moved & loosened, EMPTY, lanes.states)),
        rows=xp.where(moved & target, xp.where(loosens, EMPTY, rival)[:, None], lanes.rows),
        inverse=inverse,
    )


def _dot(xp: Any, left: Array, right: Array) -> Array:
    return xp.einsum("lm,lm->l", left, right)


def _prepend(xp: Any, head: Array, tail: Array) -> Array:
    return xp.concatenate([head[:, None], tail], axis=1)
