"""The best successors at given beliefs: Eq. 2 of the paper, and the pricing of a node's LP.

Axis letters: L beliefs, N nodes, S states, A actions, Y observations that one action can produce, J states in which
one observation can be seen, E cells of a transition matrix. Zeros pad Y, J and E.
"""

from typing import NamedTuple

from jaxprune.kernels.ops import Array, Ops


class SparseMoves(NamedTuple):
    rows: Array  # [A, E]
    columns: Array  # [A, E]
    values: Array  # [A, E]


class Tables(NamedTuple):
    moves: Array | SparseMoves  # if dense, [A, S, S']
    states: Array  # [A, Y, J]
    likelihoods: Array  # [A, Y, J] times the discount


def best_successors(ops: Ops, tables: Tables, vectors: Array, beliefs: Array) -> tuple[Array, Array]:
    """For vectors [S, N] and beliefs [S, L]: each action's future value [A, L], and the best nodes [A, Y, L]."""
    xp, (actions, observations, _), count = ops.xp, tables.states.shape, beliefs.shape[1]

    def price(action: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
        if isinstance(tables.moves, SparseMoves):
            rows, columns, values = (part[action] for part in tables.moves)
            moved = ops.add_at(xp.zeros_like(beliefs), columns, values[:, None] * ops.take(beliefs, rows))
        else:
            moved = tables.moves[action].T @ beliefs
        seen = ops.take(moved, tables.states[action]) * tables.likelihoods[action][:, :, None]  # [Y, J, L]
        scores = (seen.swapaxes(1, 2) @ ops.take(vectors, tables.states[action])).reshape(-1, vectors.shape[1])
        future = scores.max(1).reshape(observations, count).sum(0)
        best = ops.peak(scores).reshape(1, observations, count)
        return ops.put_block(found[0], action, future[None]), ops.put_block(found[1], action, best)

    blank = xp.zeros((actions, count)), xp.zeros((actions, observations, count), int)
    return ops.fori_loop(0, actions, price, blank)
