"""The part of a policy graph that is reachable from the start, ranked by how much it is used."""

import heapq
from dataclasses import dataclass

import numpy as np

from jaxprune.arrays import Floats, Ints
from jaxprune.policy.occupancy import Flow, cells, reachable, start_node
from jaxprune.policy.solution import Solution
from jaxprune.policy.vectors import Policy

Key = tuple[int, int]  # a stage and a vector in it

_MOST_STEPS = 2000
_MOST_CELLS = 1e8  # a large controller is followed for its first steps only, which understates the shares
_TRACE = 1e-100  # the least mass of anything that can happen, so that rare links are not lost to underflow


@dataclass(frozen=True)
class Link:
    target: Key
    observations: tuple[int, ...]
    traffic: float  # the share of all decisions after which it is taken


@dataclass(frozen=True)
class Node:
    key: Key
    action: int
    share: float  # of all decisions, which are discounted when there is no horizon
    links: tuple[Link, ...]


@dataclass(frozen=True)
class Graph:
    nodes: tuple[Node, ...]  # the start first, and each of the others linked from an earlier one
    reachable: int  # how many there are in all


def busiest_nodes(solution: Solution, most: int) -> Graph:
    """Grow the graph from the start node, always by the busiest node that it links to."""
    if solution.horizon is not None and solution.iterations == 0:
        return Graph((), 0)
    traffic = _endless_traffic(solution) if solution.horizon is None else _staged_traffic(solution)
    total = 1 / (1 - solution.model.discount) if solution.horizon is None else len(traffic)
    start = len(traffic) - 1, start_node(solution.model, solution.policy)
    nodes: list[Node] = []
    queue, queued = [(0.0, start)], {start}
    while queue and len(nodes) < most:
        _, (stage, number) = heapq.heappop(queue)
        nodes.append(_node(solution, (stage, number), traffic[stage][number] / total))
        for target in {link.target for link in nodes[-1].links} - queued:
            queued.add(target)
            # Of nodes that are as busy as each other, earlier steps come first.
            busy = round(traffic[target[0]][target[1]].sum(), 9) * 0.9 ** (start[0] - target[0])
            heapq.heappush(queue, (-busy, target))
    return Graph(tuple(nodes), sum(int(stage.any(1).sum()) for stage in traffic))


def _node(solution: Solution, key: Key, traffic: Floats) -> Node:
    stage, number = key
    policy, following = solution.stages[stage], stage if solution.horizon is None else stage - 1
    by_target: dict[int, list[int]] = {}
    if following >= 0 and policy.successors is not None:
        for observation in np.flatnonzero(traffic).tolist():
            by_target.setdefault(int(policy.successors[number, observation]), []).append(observation)
    links = [Link((following, target), tuple(seen), traffic[seen].sum()) for target, seen in by_target.items()]
    links.sort(key=lambda link: -link.traffic)
    return Node(key, int(policy.actions[number]), traffic.sum(), tuple(links))


def _endless_traffic(solution: Solution) -> list[Floats]:
    model, policy, flow = solution.model, solution.policy, Flow(solution.model)
    possible = reachable(model, policy)
    traffic, _ = _step(flow, policy, np.where(possible, _TRACE, 0.0), len(possible))
    mass = _start_mass(solution)
    for _ in range(int(np.clip(_MOST_CELLS / (possible.any(1).sum() * flow.cells + mass.size), 10, _MOST_STEPS))):
        used, mass = _step(flow, policy, mass, len(mass))
        traffic += used
        mass *= model.discount
        if mass.sum() < 1e-4:
            break
    return [traffic]


def _staged_traffic(solution: Solution) -> list[Floats]:
    flow, mass, traffic = Flow(solution.model), _start_mass(solution), []
    for stage in reversed(range(len(solution.stages))):
        targets = len(solution.stages[stage - 1].vectors) if stage else 0
        used, mass = _step(flow, solution.stages[stage], np.maximum(mass, _TRACE * (mass > 0)), targets)
        traffic.append(used)
    return traffic[::-1]


def _start_mass(solution: Solution) -> Floats:
    mass = np.zeros(solution.vectors.shape)
    mass[start_node(solution.model, solution.policy)] = solution.model.start
    return mass


def _step(flow: Flow, policy: Policy, mass: Floats, targets: int) -> tuple[Floats, Floats]:
    """What passes along each link [K, Z] in one step from mass [K, S], and the mass [targets, S] that arrives."""
    nodes: Ints = np.flatnonzero(mass.any(1))
    traffic, arrived = np.zeros((len(mass), flow.model.num_observations)), np.zeros((targets, mass.shape[1]))
    for sources, observation, states, moved in flow.forward(policy, nodes, mass[nodes]):
        traffic[sources, observation] = moved.sum(1)
        if targets and policy.successors is not None:
            np.add.at(arrived, cells(policy.successors[sources, observation], states), moved)
    return traffic, arrived
