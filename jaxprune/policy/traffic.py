"""How much each node and link of a policy graph is used, and in which states.

Axis letters: N nodes, C choices, S states, Z observations.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxprune.arrays import Floats
from jaxprune.bellman.chain import Cells, move, observe
from jaxprune.bellman.graph import Graph
from jaxprune.model.pomdp import POMDP
from jaxprune.model.sparse import SparseMatrix
from jaxprune.policy.controller import MOST_CELLS, MOST_PRODUCTS, start_chain
from jaxprune.policy.vectors import Policy, best_at_start, check_links, start_pairs

_TRACE = 1e-100  # the least mass of anything that can happen, so that rare links are not lost to underflow
_SLOWEST_DISCOUNT = 1 - 1e-6


class Traffic(NamedTuple):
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
    return endless_traffic(model, policy, graph).beliefs().toarray()


def endless_traffic(model: POMDP, policy: Policy, graph: Graph | None = None) -> Traffic:
    """For a closed controller that begins in the best of the vectors. `graph` takes the place of its successors."""
    if graph is None:
        check_links(policy, len(policy.actions))
        graph = policy.graph
    chain, start = start_chain(model, graph, best_at_start(model, policy)[0], MOST_CELLS)
    discount = min(model.discount, _SLOWEST_DISCOUNT)
    shares = np.maximum((1 - discount) * chain.equations(discount, MOST_PRODUCTS).visits(start), _TRACE)
    visits = SparseMatrix((graph.size, model.num_states), chain.nodes, chain.states, shares)
    numbered, arrived = chain.links, np.bincount(chain.moves.targets, chain.moves.chances * shares[chain.moves.sources])
    cells = numbered._replace(sources=chain.arrivals[numbered.sources], targets=chain.pairs[numbered.targets])
    passing = arrived[numbered.sources] * cells.chances
    return Traffic(graph, visits, _links(model, graph, cells, passing, graph.size), not len(chain.unexplored))


def staged_traffic(models: Sequence[POMDP], stages: Sequence[Policy]) -> Iterator[Traffic]:
    """For each step of a horizon. `models` and `stages` run from the first step to the last."""
    states, most, is_whole = models[0].num_states, 4 * MOST_CELLS / (len(stages) + 3), True
    visits = start_pairs(models[0], best_at_start(models[0], stages[0])[0], len(stages[0].actions))
    visits = SparseMatrix(visits.shape, visits.rows, visits.columns, visits.values / len(stages))
    for step, (model, stage) in enumerate(zip(models, stages, strict=True)):
        graph, pairs = stage.graph, visits.rows * states + visits.columns
        if step + 1 == len(stages):
            yield Traffic(graph, visits, SparseMatrix.from_dense(np.zeros((graph.size, 1))), is_whole)
            return
        targets = len(stages[step + 1].actions)
        check_links(stage, targets, f"stage {len(stages) - step}")
        moves = move(model, graph, pairs, most)
        arrivals, places = np.unique(moves.targets, return_inverse=True)
        arrived = np.bincount(places, moves.chances * visits.values[np.searchsorted(pairs, moves.sources)])
        cells = observe(model, graph, arrivals, most)
        passing = np.maximum(arrived[np.searchsorted(arrivals, cells.sources)] * cells.chances, _TRACE)
        yield Traffic(graph, visits, _links(model, graph, cells, passing, targets), is_whole)
        following = SparseMatrix.from_cells((targets, states), *np.divmod(cells.targets, states), passing)
        is_whole = is_whole and following.values.sum() > 0.999 * visits.values.sum()
        visits = following


def _links(model: POMDP, graph: Graph, cells: Cells, passing: Floats, targets: int) -> SparseMatrix:
    choices, nodes = cells.sources // model.num_states, cells.targets // model.num_states
    shape = len(graph.targets), targets * model.num_observations
    columns = nodes * model.num_observations + cells.observations
    return SparseMatrix.from_cells(shape, choices, columns, np.maximum(passing, _TRACE))
