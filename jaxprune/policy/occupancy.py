"""How probability moves through a policy graph. Mass [n, S] is the probability of being in a node and a state."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxprune.arrays import Floats, Ints, Mask
from jaxprune.model.pomdp import POMDP
from jaxprune.policy.vectors import Policy, check_links

States = Ints | slice


class Flow:
    """A model's steps, split by observation, each on the states that can show that observation."""

    def __init__(self, model: POMDP) -> None:
        self.model = model
        self.sightings = [list(_sightings(likelihoods)) for likelihoods in model.observations]
        # The entries that one node's step touches, at most.
        self.cells = max(sum(len(likelihood) for *_, likelihood in sightings) for sightings in self.sightings)

    def forward(self, policy: Policy, nodes: Ints, mass: Floats) -> Iterator[tuple[Ints, int, States, Floats]]:
        """For each action and observation: the nodes [m], the observation, and their next mass [m, states]."""
        for action, rows in _by_action(policy.actions[nodes]):
            moved = self.model.transitions[action].advance(mass[rows])
            for observation, states, likelihood in self.sightings[action]:
                yield nodes[rows], observation, states, moved[:, states] * likelihood

    def backward(self, actions: Ints, successors: Ints, values: Floats) -> Floats:
        """The expectation [K, S] of values [K, S] one step later."""
        expected = np.empty_like(values)
        for action, nodes in _by_action(actions):
            following = np.zeros((len(nodes), values.shape[1]))
            for observation, states, likelihood in self.sightings[action]:
                following[:, states] += values[cells(successors[nodes, observation], states)] * likelihood
            expected[nodes] = self.model.transitions[action].expect(following)
        return expected


def cells(nodes: Ints, states: States) -> Any:
    """The index of nodes [m] by states in an array [K, S]."""
    return nodes if isinstance(states, slice) else nodes[:, None], states


def start_node(model: POMDP, policy: Policy) -> int:
    """The best vector at the start belief."""
    return int((policy.vectors @ model.start).argmax())


def reachable(model: POMDP, policy: Policy) -> Mask:
    """The pairs [K, S] of a node and a state that a closed controller can be in, when run from the start belief."""
    successors, flow = check_links(policy, len(policy.vectors)), Flow(model)
    seen, fresh = np.zeros((2, *policy.vectors.shape), bool)
    nodes = np.array([start_node(model, policy)])
    fresh[nodes] = model.start > 0
    while len(nodes):
        frontier = fresh[nodes]
        seen[nodes] |= frontier
        for sources, observation, states, mass in flow.forward(policy, nodes, frontier.astype(float)):
            rows, columns = np.nonzero(mass)
            fresh[successors[sources[rows], observation], np.arange(model.num_states)[states][columns]] = True
        fresh &= ~seen
        nodes = np.flatnonzero(fresh.any(1))
    return seen


def _sightings(likelihoods: Floats) -> Iterator[tuple[int, States, Floats]]:
    for observation, likelihood in enumerate(likelihoods.T):
        support = np.flatnonzero(likelihood)
        if len(support):
            # Whole rows are gathered several times faster than scattered entries.
            states = slice(None) if 4 * len(support) > len(likelihood) else support
            yield observation, states, likelihood[states].copy()


def _by_action(actions: Ints) -> Iterator[tuple[int, Ints]]:
    for action in np.flatnonzero(np.bincount(actions)).tolist():
        yield action, np.flatnonzero(actions == action)
