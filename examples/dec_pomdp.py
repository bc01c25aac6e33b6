"""Dynamic programming for a two-agent Dec-POMDP, with dominated policies eliminated at each step.

Two radios share a channel and cannot coordinate. Each holds at most one message, which gets through only when that
radio alone sends. A policy is a tree: an action, and a subtree for each observation.
"""

from itertools import product

import numpy as np

import jaxprune


def shared_channel(arrivals=(0.8, 0.3), accuracy=0.9):
    """Transitions [A, A, S, S'], observations [A, A, S', Z, Z] and rewards [A, A, S].

    Action 1 sends. The state says which radios hold a message, and each radio has a noisy view of its own buffer.
    """
    transitions, observations, rewards = np.zeros((2, 2, 4, 4)), np.zeros((2, 2, 4, 2, 2)), np.zeros((2, 2, 4))
    for sends, (state, holds) in product(np.ndindex(2, 2), enumerate(np.ndindex(2, 2))):
        on_air = np.logical_and(sends, holds)
        delivered = on_air & (on_air.sum() == 1)
        full = np.where(np.logical_and(holds, ~delivered), 1.0, arrivals)
        hears_full = np.where(holds, accuracy, 1 - accuracy)
        transitions[*sends, state] = np.outer([1 - full[0], full[0]], [1 - full[1], full[1]]).ravel()
        observations[*sends, state] = np.outer([1 - hears_full[0], hears_full[0]], [1 - hears_full[1], hears_full[1]])
        rewards[*sends, state] = delivered.sum()
    return transitions, observations, rewards


def extend(values, transitions, observations, rewards):
    """From the values [P, Q, S] of all pairs of trees, those of all pairs of trees that are one step deeper."""
    first, second = (
        np.array(
            list(product(range(rewards.shape[agent]), *[range(values.shape[agent])] * observations.shape[3 + agent]))
        )
        for agent in (0, 1)
    )  # a row is a tree: its action, then its subtree for each observation
    actions = np.ix_(first[:, 0], second[:, 0])
    future = sum(
        observations[..., y, z][actions] * values[np.ix_(first[:, 1 + y], second[:, 1 + z])]
        for y, z in np.ndindex(observations.shape[3:])
    )
    return rewards[actions] + np.einsum("pqst,pqt->pqs", transitions[actions], future)


def undominated(values):
    """The trees of the first agent that are worth keeping, given values [P, Q, S].

    A tree can go when a mixture of the others does as well in every state, whatever tree the partner follows.
    """
    vectors = values.reshape(len(values), -1)
    kept = list(range(len(vectors)))
    for tree in range(len(vectors)):
        rivals = [other for other in kept if other != tree]
        if rivals and jaxprune.dominance(vectors[tree], vectors[rivals]).dominated:
            kept = rivals
    return kept


def eliminate(values):
    """Take turns, because a tree that one agent gives up may have been the only reason for one of the other's."""
    while True:
        before = values.shape
        values = values[undominated(values)]
        values = values[:, undominated(values.swapaxes(0, 1))]
        if values.shape == before:
            return values


def main():
    problem, values = shared_channel(), np.zeros((1, 1, 4))
    for horizon in (1, 2, 3):
        candidates = extend(values, *problem)
        values = eliminate(candidates)
        print(
            f"horizon {horizon}: {candidates.shape[:2]} trees, {values.shape[:2]} undominated; "
            f"{values[..., 3].max():.4f} messages delivered when both radios start with one"
        )


if __name__ == "__main__":
    main()
