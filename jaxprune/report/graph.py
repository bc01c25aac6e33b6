"""The part of a policy graph that is reachable from the start, ranked by how much it is used."""

import heapq
from dataclasses import dataclass

import numpy as np

from jaxprune.policy.occupancy import Occupancy, endless_occupancy, staged_occupancy
from jaxprune.policy.stochastic import Controller
from jaxprune.policy.vectors import best_at_start
from jaxprune.report.style import Result, policy_of

Key = tuple[int, int]  # a stage and a vector in it

_TYPICAL_STATES = 3


@dataclass(frozen=True)
class Link:
    target: Key
    observations: tuple[int, ...]
    occupancy: float  # the share of all decisions after which it is taken
    action: int  # that it follows
    chance: float  # given that action and one of the observations


@dataclass(frozen=True)
class Node:
    key: Key
    actions: tuple[tuple[int, float], ...]  # with their probabilities, the likeliest first
    share: float  # of all decisions, which are discounted when there is no horizon
    links: tuple[Link, ...]
    states: tuple[tuple[int, float], ...]  # the likeliest ones of its average belief, with their probabilities
    is_start: bool


@dataclass(frozen=True)
class Excerpt:
    nodes: tuple[Node, ...]  # the starts first, and each of the others linked from an earlier one
    reachable: int  # how many there are in all
    is_whole: bool = True  # or else there may be more


def busiest_nodes(result: Result, most: int) -> Excerpt:
    """Grow the graph from the start, always by the busiest node that it links to."""
    first = policy_of(result)
    if isinstance(result, Controller):
        occupancy, step = [endless_occupancy(result.model, first, result.graph)], 0
    elif result.horizon is None:
        occupancy, step = [endless_occupancy(result.model, first)], 0
    elif result.iterations == 0:
        return Excerpt((), 0)
    else:
        models = [result.model_at(steps) for steps in range(result.iterations, 0, -1)]
        occupancy, step = list(staged_occupancy(models, result.stages[::-1]))[::-1], 1
    top, shares = len(occupancy) - 1, [stage.visits.row_sums() for stage in occupancy]
    starts = dict.fromkeys((top, node) for node in best_at_start(result.model, first)[0].tolist())
    # Of many starts only a few come first, to leave room for what follows them.
    queue = [(rank - 5.0 if rank < 3 else -shares[top][key[1]], key) for rank, key in enumerate(starts)]
    heapq.heapify(queue)
    nodes: list[Node] = []
    queued = set(starts)
    while queue and len(nodes) < most:
        _, key = heapq.heappop(queue)
        links = _links(occupancy[key[0]], key[1], key[0] - step)
        nodes.append(_node(occupancy[key[0]], key, links, key in starts))
        for target in {link.target for link in links} - queued:
            queued.add(target)
            # Of nodes that are as busy as each other, earlier steps come first.
            heapq.heappush(queue, (-round(shares[target[0]][target[1]], 9) * 0.9 ** (top - target[0]), target))
    return Excerpt(tuple(nodes), sum(map(np.count_nonzero, shares)), all(stage.is_whole for stage in occupancy))


def _node(occupancy: Occupancy, key: Key, links: tuple[Link, ...], is_start: bool) -> Node:
    choices, visits = occupancy.graph.choices, occupancy.visits
    own, cells = slice(*choices.starts[key[1] : key[1] + 2]), slice(*visits.starts[key[1] : key[1] + 2])
    actions = sorted(zip(choices.columns[own].tolist(), choices.values[own].tolist(), strict=True), key=lambda a: -a[1])
    mass, share = visits.values[cells], float(visits.values[cells].sum())
    likeliest = np.argsort(-mass, kind="stable")[:_TYPICAL_STATES]
    states = zip(visits.columns[cells][likeliest].tolist(), (mass[likeliest] / share).tolist(), strict=True)
    return Node(key, tuple(actions), share, links, tuple(states), is_start)


def _links(occupancy: Occupancy, node: int, following: int) -> tuple[Link, ...]:
    graph, used = occupancy.graph, occupancy.links
    cells = slice(*used.starts[graph.choices.starts[node : node + 2]])
    if following < 0:
        return ()
    choices, (targets, observations) = used.rows[cells], np.divmod(used.columns[cells], graph.targets.shape[1])
    chances = (graph.chances[choices, observations] * (graph.targets[choices, observations] == targets[:, None])).sum(1)
    alike: dict[tuple[int, int, float], list[int]] = {}
    for at, kind in enumerate(zip(targets.tolist(), choices.tolist(), chances.round(6).tolist(), strict=True)):
        alike.setdefault(kind, []).append(at)
    links = [
        Link(
            (following, target),
            tuple(observations[places].tolist()),
            float(used.values[cells][places].sum()),
            int(graph.choices.columns[choice]),
            chance,
        )
        for (target, choice, chance), places in alike.items()
    ]
    return tuple(sorted(links, key=lambda link: -link.occupancy))
