"""The improvement step: each node's LP, by the paper's methods, and the float64 check of what it proposes.

    lark  all states and all variables at once
    ws    all states; adds variables until none would raise the LP's value (Hansen, 2008)
    iws   all states; stops as soon as the duals prove that the node cannot gain
    new   adds states too
    auto  as `new`, and adds states several at a time

All find the same gain. Axis letters: N nodes, S states.
"""

from typing import NamedTuple

import numpy as np

from jaxprune.arrays import Floats, Ints
from jaxprune.bellman.chain import absorbing_states
from jaxprune.bellman.graph import Graph
from jaxprune.pruning.penalties.values import FLOOR
from jaxprune.solvers.bpi.problem import Plans, Problem
from jaxprune.solvers.bpi.program import NodeProgram

_LANES = 64
_LANE_CELLS = 1 << 22  # of the variables by states that the running LPs begin with
_STATES_AT_ONCE = 12
_MOST_LPS = 1000  # for one node


class Change(NamedTuple):
    node: int
    form: Graph  # of that one node
    gain: float  # the least over the states, as checked


def propose(
    problem: Problem, graph: Graph, vectors: Floats, clipped_vectors: Floats, nodes: Ints, least: float
) -> list[Change]:
    """The changes to `nodes` that gain more than `least` in every state, given the exact `vectors` [N, S].

    A state does not count where the node is worth -inf, or where all policies are worth the same.
    """
    model, context = problem.model, problem.context
    counted = ~absorbing_states(model) & np.isfinite(vectors)
    nodes = nodes[counted[nodes].any(1)]
    cells = sum(map(len, model.possible_observations)) * (graph.size if context.method == "lark" else 4)
    cells *= model.num_states + (sum(map(len, model.possible_observations)) if context.method == "lark" else 0)
    lanes = int(np.clip(_LANE_CELLS // cells, 1, _LANES))
    changes: list[Change] = []
    for first in range(0, len(nodes), lanes):
        context.limits.reserve(80 * lanes * cells)
        programs = [NodeProgram(problem, clipped_vectors, node, counted[node]) for node in nodes[first : first + lanes]]
        with context.tally.timing("node LPs"):
            solved = _generate(problem, graph, clipped_vectors, programs, least)
        for program in solved:
            node, form = program.node, program.as_node()
            after = problem.checked_values(form, vectors)
            if (gain := float((after[counted[node]] - vectors[node, counted[node]]).min())) > least:
                changes.append(Change(node, form, gain))
        _count(problem, solved, len(programs))
    return changes


def _generate(
    problem: Problem, graph: Graph, vectors: Floats, running: list[NodeProgram], least: float
) -> list[NodeProgram]:
    """Solve the LPs in step, so that one kernel call prices them all. Returns those that HiGHS did not fail on."""
    context, floor = problem.context, FLOOR * problem.value_scale
    solved: list[NodeProgram] = []
    for program in running:
        _begin(problem, graph, vectors, program)
    for _ in range(_MOST_LPS):
        context.advance()
        with context.tally.timing("HiGHS"):
            answers = context.on_threads(lambda program: program.solve(lambda: context.closing), running)
        running = [program for program, answered in zip(running, answers, strict=True) if answered]
        if context.method == "lark" or not running:
            return solved + running
        plans = problem.best_plans(vectors, np.array([program.belief for program in running]))
        growing: list[NodeProgram] = []
        for program, values, successors in zip(running, *plans, strict=True):
            bounds = values - program.belief @ vectors[program.node]  # by duality, no mixture gains more than the best
            is_hopeless = context.method != "ws" and bounds.max() <= least
            grew = not is_hopeless and _grow(problem, program, Plans(bounds, successors), floor)
            (growing if grew else solved).append(program)
        if not (running := growing):
            break
    return solved


def _begin(problem: Problem, graph: Graph, vectors: Floats, program: NodeProgram) -> None:
    model, method = problem.model, problem.context.method
    if method == "lark":
        actions, observations = _links(problem, np.arange(model.num_actions))
        successors = np.tile(np.arange(graph.size), len(actions))
        program.add_links(actions.repeat(graph.size), observations.repeat(graph.size), successors)
    else:  # the node as it is
        choices = np.arange(*graph.choices.starts[program.node : program.node + 2])
        actions, observations = _links(problem, graph.choices.columns[choices])
        choices = choices[np.searchsorted(graph.choices.columns[choices], actions)]
        owners, successors, _ = graph.follow(choices, observations)
        program.add_links(actions[owners], observations[owners], successors)
    states = np.flatnonzero(program.counted)
    if method in ("new", "auto"):  # where the node is nearest to the best of all, it is hardest to improve
        shortfalls = vectors[:, states].max(0) - vectors[program.node, states]
        states = states[np.argsort(shortfalls, kind="stable")[: _STATES_AT_ONCE if method == "auto" else 1]]
    program.add_states(states)


def _grow(problem: Problem, program: NodeProgram, plans: Plans, floor: float) -> bool:
    """Add the states that the solution violates most, and the plans [A] that beat it at its belief. Whether any."""
    gains = program.gains()
    gains[program.states] = np.inf
    worst = np.argsort(gains, kind="stable")[: _STATES_AT_ONCE if problem.context.method == "auto" else 1]
    if len(worst := worst[gains[worst] < program.margin - floor]):
        program.add_states(worst)
    promising = plans.values > program.margin + floor
    # One new action at a time, since each brings a row for every observation.
    promising &= np.isin(np.arange(len(promising)), [*program.variables[:, 0], plans.values.argmax()])
    actions, observations = _links(problem, np.flatnonzero(promising))
    added = len(actions) and program.add_links(actions, observations, plans.successors[actions, observations])
    return bool(len(worst) or added)


def _links(problem: Problem, actions: Ints) -> tuple[Ints, Ints]:
    """Each of `actions` with each observation that it can produce."""
    possible = [problem.model.possible_observations[action] for action in actions.tolist()]
    return actions.repeat(list(map(len, possible))), np.concatenate([actions[:0], *possible])


def _count(problem: Problem, solved: list[NodeProgram], started: int) -> None:
    tally = problem.context.tally
    tally.count_settled("HiGHS", len(solved))
    tally.count_settled("undecided", started - len(solved))
    tally.observe([program.lps for program in solved], "lps")
    tally.observe([len(program.variables) for program in solved], "variables")
    tally.observe([len(program.states) for program in solved], "constraints")
    tally.observe([np.count_nonzero(program.weights) for program in solved], "nonzero_variables")
    tally.observe([np.count_nonzero(program.belief) for program in solved], "nonzero_constraints")
