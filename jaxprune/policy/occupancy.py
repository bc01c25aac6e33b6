"""How much each node and link of a policy graph is used, and in which states.

Axis letters: N nodes, C choices, S states, Z observations.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxprune.arrays import Floats, Ints
from jaxprune.bellman.chain import leading_to
from jaxprune.bellman.forward import observed
from jaxprune.bellman.graph import Graph
from jaxprune.model.pomdp import POMDP
from jaxprune.model.sparse import SparseMatrix
from jaxprune.policy.controller import MOST_CELLS, MOST_PRODUCTS, start_chain
from jaxprune.policy.vectors import Policy, best_at_start, check_links, start_pairs

_TRACE = 1e-100  # the least mass of anything that can happen, so that rare links are not lost to underflow
_SLOWEST_DISCOUNT = 1 - 1e-6


class Occupancy(NamedTuple):
    """Shares of all decisions, which are discounted when there is no horizon."""

    graph: Graph
    visits: SparseMatrix  # [N, S]
    links: SparseMatrix  # [C, N' * Z] by choice, and by target and observation
    is_whole: bool  # a very large graph is followed for its first steps only, which understates the shares

    def beliefs(self) -> SparseMatrix:
        """The average belief [N, S] in each node that is reached."""
        visits = self.visits
        return SparseMatrix(visits.shape, visits.rows, visits.columns, visits.values / visits.row_sums()[visits.rows])


def typical_beliefs(model: POMDP, policy: Policy, graph: Graph | None = None) -> Floats:
    """The average belief [N, S] in each node of a closed controller, or zeros where it is never reached."""
    return endless_occupancy(model, policy, graph).beliefs().toarray()


def endless_occupancy(model: POMDP, policy: Policy, graph: Graph | None = None) -> Occupancy:
    """For a closed controller that begins in the best of the vectors. `graph` takes the place of its successors."""
    if graph is None:
        check_links(policy, len(policy.actions))
        graph = policy.graph
    chain, start = start_chain(model, graph, best_at_start(model, policy)[0], MOST_CELLS)
    discount = min(model.discount, _SLOWEST_DISCOUNT)
    shares = np.maximum((1 - discount) * chain.equations(discount, MOST_PRODUCTS).visits(start), _TRACE)
    if model.discount == 1 and (going := leading_to(model, abs(model.finite_rewards).max(0) > 0)[chain.states]).any():
        shares = np.where(going, shares / shares[going].sum(), _TRACE)  # a run that has ended makes no decisions
    visits = SparseMatrix((graph.size, model.num_states), chain.nodes, chain.states, shares)
    links = chain.links
    passing = np.bincount(chain.moves.targets, chain.moves.chances * shares[chain.moves.sources])[links.sources]
    choices, nodes = chain.arrivals[links.sources] // model.num_states, chain.nodes[links.targets]
    used = _links(graph, choices, nodes, links.observations, passing * links.chances, graph.size)
    return Occupancy(graph, visits, used, not len(chain.unexplored))


def staged_occupancy(models: Sequence[POMDP], stages: Sequence[Policy]) -> Iterator[Occupancy]:
    """For each step of a horizon. `models` and `stages` run from the first step to the last."""
    states, most, is_whole = models[0].num_states, 4 * MOST_CELLS / (len(stages) + 3), True
    visits = start_pairs(models[0], best_at_start(models[0], stages[0])[0], len(stages[0].actions))
    visits = SparseMatrix(visits.shape, visits.rows, visits.columns, visits.values / len(stages))
    for step, (model, stage, following) in enumerate(zip(models, stages, stages[1:], strict=False)):
        successors = check_links(stage, len(following.actions), f"stage {len(stages) - step}")
        blocks, left = [], most
        for cells in observed(model, stage.actions, visits):
            blocks.append(cells)
            if (left := left - len(cells.chances)) < 0:
                break
        nodes, arrived, passing, observations = map(np.concatenate, zip(*blocks, strict=True))
        targets, shape = successors[nodes, observations], (len(following.actions), states)
        links = _links(stage.graph, nodes, targets, observations, passing, shape[0])
        yield Occupancy(stage.graph, visits, links, is_whole)
        before, visits = visits, SparseMatrix.from_cells(shape, targets, arrived, np.maximum(passing, _TRACE))
        is_whole = is_whole and visits.values.sum() > 0.999 * before.values.sum()
    yield Occupancy(stages[-1].graph, visits, SparseMatrix.from_dense(np.zeros((len(visits), 1))), is_whole)


def _links(graph: Graph, choices: Ints, targets: Ints, observations: Ints, passing: Floats, size: int) -> SparseMatrix:
    count, width = graph.targets.shape[:2]
    columns = targets * width + observations
    return SparseMatrix.from_cells((count, size * width), choices, columns, np.maximum(passing, _TRACE))
