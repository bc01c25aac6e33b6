"""The linear equations of a controller, by BiCGSTAB (van der Vorst, 1992) or by plain sweeps.

Axis letters: N nodes, S states, A actions, E cells. A pair is node * S + state; an arrival has an action too.
"""

from typing import NamedTuple

from jaxprune.kernels.ops import Array, Ops

BLOCK = 4096  # cells; padding beyond the last live block costs nothing


class Cells(NamedTuple):
    """A sparse matrix. Compiled, E is a multiple of `BLOCK`, and zeros pad it."""

    rows: Array  # [E]
    columns: Array  # [E]
    values: Array  # [E]
    count: Array  # that are live


class DenseMoves(NamedTuple):
    """Arrivals are (action * N + node) * S + next state."""

    chances: Array  # [A, N] of each action in each node
    transitions: Array  # [A, S, S']


class Step(NamedTuple):
    """One discounted step is `moves @ links`."""

    moves: Cells | DenseMoves  # from pairs to arrivals
    links: Cells  # from arrivals to pairs


def solve(
    ops: Ops, step: Step, source: Array, guess: Array, tolerance: Array, turns: Array, *, arrivals: int, forward: bool
) -> tuple[Array, Array]:
    """An x [N * S] for x = source + step @ x, or `forward` for x = source + x @ step, and its residual.

    It ends after `turns`, or when the residual's length is `tolerance` times that of `source`.
    """
    xp = ops.xp

    def apply(x: Array) -> Array:
        return x - _future(ops, step, x, arrivals, forward)

    def ratio(above: Array, below: Array) -> Array:
        return xp.where(below == 0, 0.0, above / xp.where(below == 0, 1.0, below))

    first, enough = source - apply(guess), tolerance**2 * (source @ source)
    # The usual shadow, the first residual, can be orthogonal to all later ones on a chain or a cycle.
    shadow = first + xp.sqrt(first @ first / len(first)) * xp.cos(xp.arange(len(first)) ** 1.5)

    def turn(state: tuple[Array, ...]) -> tuple[Array, ...]:
        count, x, residual, direction, rho = state
        pushed = apply(direction)
        alpha = ratio(rho, shadow @ pushed)
        half = residual - alpha * pushed
        pulled = apply(half)
        omega = ratio(pulled @ half, pulled @ pulled)
        x, residual = x + alpha * direction + omega * half, half - omega * pulled
        following = shadow @ residual
        direction = residual + ratio(following * alpha, rho * omega) * (direction - omega * pushed)
        return count + 1, x, residual, direction, following

    state = xp.zeros((), int), guess, first, first, shadow @ first
    x = ops.while_loop(lambda state: (state[0] < turns) & (state[2] @ state[2] > enough), turn, state)[1]
    return x, source - apply(x)


def sweep(
    ops: Ops, step: Step, source: Array, guess: Array, turns: Array, *, arrivals: int, forward: bool
) -> tuple[Array, Array]:
    """The same by `turns` substitutions, which are slow but never break down."""
    x = ops.fori_loop(0, turns, lambda _, x: source + _future(ops, step, x, arrivals, forward), guess)
    return x, source + _future(ops, step, x, arrivals, forward) - x


def _future(ops: Ops, step: Step, x: Array, arrivals: int, forward: bool) -> Array:
    moves, links = step
    if not forward:
        following = _product(ops, links, x, arrivals)
        if isinstance(moves, Cells):
            return _product(ops, moves, following, len(x))
        expected = following.reshape(*moves.chances.shape, -1) @ moves.transitions.swapaxes(1, 2)
        return (moves.chances[:, :, None] * expected).sum(0).ravel()
    if isinstance(moves, Cells):
        moved = _product(ops, _flipped(moves), x, arrivals)
    else:
        moved = ((moves.chances[:, :, None] * x.reshape(1, moves.chances.shape[1], -1)) @ moves.transitions).ravel()
    return _product(ops, _flipped(links), moved, len(x))


def _flipped(cells: Cells) -> Cells:
    return cells._replace(rows=cells.columns, columns=cells.rows)


def _product(ops: Ops, cells: Cells, x: Array, size: int) -> Array:
    width = BLOCK if ops.compiled else max(1, len(cells.values))

    def add(block: Array, total: Array) -> Array:
        rows, columns, values = (ops.block(part, block * width, width) for part in cells[:3])
        return ops.add_at(total, rows, values * ops.take(x, columns))

    return ops.fori_loop(0, (cells.count + width - 1) // width, add, ops.xp.zeros(size))
