"""The exact totals of a policy graph: by a forward pass for some steps, and by its equations for ever.

Each function gives bounds [2, R], which differ only if a limit stops it. Axis letters are those of `Tables`.
"""

import numpy as np

from jaxprune.arrays import Floats
from jaxprune.bellman.chain import equations_everywhere
from jaxprune.bellman.forward import observed
from jaxprune.bellman.graph import Graph
from jaxprune.errors import Stopped
from jaxprune.model.pomdp import POMDP
from jaxprune.model.sparse import SparseMatrix
from jaxprune.policy.controller import start_chain
from jaxprune.policy.evaluation.tables import Tables
from jaxprune.policy.running.forms import forbidden_in
from jaxprune.policy.running.limits import RememberedLimits
from jaxprune.policy.running.plan import Plan
from jaxprune.policy.vectors import best_at_start, start_pairs

_TRACE = 1e-250  # the least mass of anything that can happen, so that underflow hides no forbidden action
_FIRST_CELLS, _MOST_CELLS = 1e6, 6.4e7  # of a chain
_CELL_BYTES = 80


def over_steps(plan: Plan, tables: Tables, steps: int, limits: RememberedLimits) -> Floats:
    first, weight, totals = plan.models[0], 1.0, np.zeros(tables.count)
    mass = start_pairs(first, best_at_start(first, plan.at(0))[0], len(plan.at(0).actions))
    for step in range(steps):
        model, graph = plan.model_at(step), plan.drawn or plan.at(step).graph
        if limits.is_over or (weight < 1e-30 and plan.terminal is None and _allows_all(plan)):
            bounds = totals + weight * tables.enclose(step, mass)
            bounds[0, 0] = bounds[0, 0] if _allows_all(plan) else -np.inf
            return bounds  # type: ignore[no-any-return]
        owners, choices = graph.choices.cells_in(mass.rows)
        actions, states = graph.choices.columns[choices], mass.columns[owners]
        chances, allowed = mass.values[owners] * graph.choices.values[choices], model.allowed[actions, states]
        totals += weight * (tables.at(step)[:, actions, states] @ chances)
        if not allowed.all() and totals[0] > -np.inf:
            totals[0], tables.forbidden = -np.inf, forbidden_in(model, actions[~allowed][0], states[~allowed][0])
        if not model.discount or (step + 1 == steps and plan.terminal is None):
            return np.array([totals, totals])
        shape = len(graph.targets), model.num_states
        chosen = SparseMatrix.from_cells(shape, choices[allowed], states[allowed], chances[allowed])
        following = plan.at(step + 1) if step + 1 < steps else plan.terminal
        assert following is not None
        is_linked = step + 1 < steps or len(following.actions) > 1  # a single terminal vector needs no links
        mass, weight = _follow(model, graph, chosen, len(following.actions), is_linked), weight * model.discount
    if plan.terminal is not None:
        totals[0] += max(weight, _TRACE) * (plan.terminal.vectors[mass.rows, mass.columns] @ mass.values)
    return np.array([totals, totals])


def for_ever(plan: Plan, tables: Tables, limits: RememberedLimits) -> Floats:
    """Ever more of the chain is explored, so that a limit finds bounds from the last part that was solved."""
    model, graph, stage = plan.models[0], plan.drawn or plan.at(0).graph, plan.at(0)
    nodes, rewards = best_at_start(model, stage)[0], tables.at(0)
    rewards[0], start = model.signed_rewards, start_pairs(model, nodes, graph.size)
    per_choice = [
        len(o.values) * graph.targets.shape[2] + len(t.values) / 10
        for o, t in zip(model.likelihoods, model.transitions, strict=True)
    ]
    everywhere, most, bounds = np.take(per_choice, graph.choices.columns).sum(), _FIRST_CELLS, None
    try:
        while most <= _MOST_CELLS:
            limits.reserve(int(_CELL_BYTES * most) if bounds is not None else 0)
            if bounds is not None and everywhere <= min(4 * most, _MOST_CELLS) and model.allowed.all():
                equations = equations_everywhere(model, graph, limits.check)
                sides = np.array(equations.bounds(np.array([graph.rewards(table).ravel() for table in rewards])))
                return sides[:, :, start.rows * model.num_states + start.columns] @ start.values  # type: ignore[no-any-return]
            chain, _ = start_chain(model, graph, nodes, most, limits.check)
            earned, equations = np.array([chain.rewards(table) for table in rewards]), chain.equations()
            if not len(chain.unexplored):
                bounds = np.array(equations.bounds(earned))[:, :, chain.first] @ start.values
                if len(barred := np.flatnonzero(np.isneginf(earned[0]))) and bounds[1, 0] == -np.inf:
                    actions = graph.choices.columns[graph.choices.cells_in(chain.nodes[barred[:1]])[1]]
                    state = chain.states[barred[0]]
                    tables.forbidden = forbidden_in(model, actions[~model.allowed[actions, state]][0], state)
                return bounds  # type: ignore[no-any-return]
            ends = np.array([earned, earned])
            ends[:, :, chain.unexplored] = _remaining(plan, tables)[:, :, chain.states[chain.unexplored]]
            bounds = np.array([equations.bounds(ends[side])[side][:, chain.first] @ start.values for side in (0, 1)])
            most *= 8
    except Stopped:
        pass
    return _remaining(plan, tables)[:, :, start.columns] @ start.values if bounds is None else bounds  # type: ignore[no-any-return]


def _follow(model: POMDP, graph: Graph, chosen: SparseMatrix, nodes: int, is_linked: bool) -> SparseMatrix:
    """The mass [N', S] one step after the mass [C, S] of each choice."""
    shape = nodes, model.num_states
    keys, values = [np.zeros(0, np.int64)], [np.zeros(0)]
    for choices, states, chances, observations in observed(model, graph.choices.columns, chosen):
        if not is_linked:
            targets = np.zeros_like(states)
        elif graph.targets.shape[2] == 1:
            targets = graph.targets[choices, observations, 0]
        else:
            owners, targets, links = graph.follow(choices, observations)
            states, chances = states[owners], chances[owners] * links
        if nodes * model.num_states <= 8 * len(chances):  # quicker than sorting
            sums = np.bincount(targets * shape[1] + states, chances, nodes * shape[1]).astype(float, copy=False)
            block = SparseMatrix.from_dense(sums.reshape(shape))
        else:
            block = SparseMatrix.from_cells(shape, targets, states, chances)
        keys.append(block.rows * shape[1] + block.columns)
        values.append(np.maximum(block.values, _TRACE))
    return SparseMatrix.from_cells(shape, *np.divmod(np.concatenate(keys), shape[1]), np.concatenate(values))


def _remaining(plan: Plan, tables: Tables) -> Floats:
    """[2, R, S] for a part of the graph that was not followed, which may take a forbidden action."""
    remaining = tables.remaining(0)
    remaining[0, 0] = remaining[0, 0] if _allows_all(plan) else -np.inf
    return remaining


def _allows_all(plan: Plan) -> bool:
    return all(model.allowed.all() for model in set(plan.models))
