"""Small master LPs, each in a dense tableau: the special-purpose solver of the paper's section 5.3.

A master is Eq. 13 on D states and C rivals: find the mixture of the rivals that minimises d, the most by which the
candidate exceeds it at any of the states. The reduced costs of the states' slacks are the belief of Eq. 4.
Each is solved afresh, so no rounding is carried over. What comes out is only a proposal. Axis letters: n masters.
"""

from typing import NamedTuple

from jaxprune.kernels.ops import Array, Ops

_OPTIMAL = 1e-13  # entries lie in [-1, 1], and the rounding floor is 1e-11
_LEEWAY = 5e-13  # this much infeasibility is traded for a larger, safer pivot


class Tableau(NamedTuple):
    """basic variables = values - body @ non-basic ones. Variables below C are rivals, and the others slacks."""

    body: Array  # [n, D, C]; spoilt once a master has ended
    values: Array  # [n, D]
    costs: Array  # [n, C]
    excess: Array  # [n] d
    basic: Array  # [n, D]
    non_basic: Array  # [n, C]
    enough: Array  # [n]
    running: Array  # [n]


def solve_masters(ops: Ops, leads: Array, enough: Array, live: Array) -> tuple[Array, Array, Array]:
    """From the candidates' `leads` [n, D, C] over their rivals: mixtures [n, C], beliefs [n, D] and d [n].

    A master stops early, without a belief, once d is down to `enough` [n].
    """
    xp, (count, states, rivals) = ops.xp, leads.shape
    last = ops.until_done(lambda tableau: _pivot(ops, tableau), _first(ops, leads, enough, live), 2 * (states + rivals))
    starts = xp.arange(0, count * (rivals + states), rivals + states)[:, None]
    places = xp.concatenate([last.basic, last.non_basic], axis=1) + starts
    found = xp.concatenate([last.values * (last.basic < rivals), last.costs * (last.non_basic >= rivals)], axis=1)
    solution = ops.put(xp.zeros(places.size), places.ravel(), xp.where(found > 0, found, 0.0).ravel()).reshape(
        count, -1
    )
    return solution[:, :rivals], solution[:, rivals:], last.excess


def _first(ops: Ops, leads: Array, enough: Array, live: Array) -> Tableau:
    """The basis of the first rival and the state where it falls shortest."""
    xp, (_, states, rivals) = ops.xp, leads.shape
    base = ops.once(leads[:, :, 0])
    state = ops.peak(base)
    excess = ops.entry(base, state)
    is_rival, is_state = xp.arange(rivals) == 0, xp.arange(states) == state[:, None]
    costs = xp.where(is_rival, 1.0, ops.entry(leads, state) - excess[:, None])
    # The row of that state is zero so far, but for the slack's own column. It becomes the sum of the mixture.
    down, costs = ops.once((base - is_state, costs))
    body = leads - down[:, :, None] - costs[:, None]
    return Tableau(
        body,
        xp.where(is_state, 1.0, excess[:, None] - base),
        costs,
        excess,
        xp.where(is_state, 0, rivals + xp.arange(states)),
        xp.where(is_rival, rivals + state[:, None], xp.arange(rivals)),
        enough + 0.0,
        live & (excess > enough),
    )


def _pivot(ops: Ops, tableau: Tableau) -> Tableau:
    xp, (body, values, costs, excess, basic, non_basic, enough, running) = ops.xp, tableau
    (_, states, rivals), room = body.shape, xp.maximum(values, 0.0)

    # The column that lowers d most enters. That takes half the pivots of the steepest one.
    urgency = ops.once(1 / (room + _LEEWAY))
    entering = ops.peak(xp.where(costs < -_OPTIMAL, -costs / xp.maximum(ops.column_maxima(body, urgency), 1e-30), 0.0))
    cost, column = ops.entry(costs, entering), ops.once(ops.column(body, entering))
    leaving = ops.peak(column * urgency)
    pivot = ops.entry(column, leaving)
    moves = running & (cost < -_OPTIMAL) & (pivot > 1e-15)

    enters = xp.arange(rivals) == xp.where(moves, entering, -1)[:, None]
    leaves = xp.arange(states) == xp.where(moves, leaving, -1)[:, None]
    inverse = xp.where(moves, 1 / pivot, 0.0)
    row = xp.where(enters, 1.0, ops.entry(body, leaving)) * inverse[:, None]
    step, column = ops.entry(room, leaving) * inverse, xp.where(leaves, -1.0, column)
    excess, (row, column) = excess + cost * step, ops.once((row, column))
    return Tableau(
        ops.eliminated(body, leaving, entering, column, row),
        values * ~leaves - column * step[:, None],
        costs * ~enters - cost[:, None] * row,
        excess,
        xp.where(leaves, ops.entry(non_basic, entering)[:, None], basic),
        xp.where(enters, ops.entry(basic, leaving)[:, None], non_basic),
        enough,
        moves & (excess > enough),
    )
