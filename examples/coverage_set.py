"""The convex coverage set of a multi-objective MDP, by value iteration on sets of vectors.

A reservoir's operator wants power, water for the fields and no floods, and has not yet decided how to weigh them.
The coverage set holds an optimal policy's value for every weighting.
"""

from functools import reduce

import numpy as np

import jaxprune

OBJECTIVES = ("power", "irrigation", "flood safety")


def reservoir(levels=5):
    """Transitions [A, S, S'] and rewards [A, S, objective]. The action is how much water to release."""
    transitions, rewards = np.zeros((3, levels, levels)), np.zeros((3, levels, 3))
    for wanted, level in np.ndindex(3, levels):
        released = min(wanted, level)
        for rain, chance in enumerate([0.4, 0.6]):
            transitions[wanted, level, min(level - released + 2 * rain, levels - 1)] += chance
        rewards[wanted, level] = released * level / 4, min(released, 1), -(max(level - released - 1, 0) ** 2) / 4
    return transitions, rewards


def coverage_sets(transitions, rewards, discount, horizon, epsilon=0.0):
    """For each state, the value vectors [K, objective] that are the best for some weights."""

    def add(first, second):
        return jaxprune.cross_sum(first, second, epsilon=epsilon).vectors

    def outcomes(action, state, values):
        chances = transitions[action, state]
        futures = [discount * chances[after] * values[after] for after in np.flatnonzero(chances)]
        return rewards[action, state] + reduce(add, futures)

    actions, states, objectives = rewards.shape
    values = [np.zeros((1, objectives))] * states
    for _ in range(horizon):
        unions = [np.vstack([outcomes(action, state, values) for action in range(actions)]) for state in range(states)]
        values = [result.vectors for result in jaxprune.prune_many(unions, epsilon=epsilon)]
    return values


def main():
    half_full = coverage_sets(*reservoir(), discount=0.95, horizon=6)[2]
    print(f"From half full, {len(half_full)} policies cover every weighting of {', '.join(OBJECTIVES)}.")
    for weights in [(0.8, 0.1, 0.1), (0.1, 0.8, 0.1), (0.1, 0.1, 0.8)]:
        print(f"  weights {weights}: {half_full[(half_full @ weights).argmax()].round(2)}")


if __name__ == "__main__":
    main()
