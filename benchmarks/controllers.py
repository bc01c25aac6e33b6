"""Bounded policy iteration: one node's LP against the full one, and small controllers beside SARSOP's policies."""

import re
import tempfile
from argparse import Namespace
from pathlib import Path

import numpy as np
from scipy.optimize import linprog

import jaxprune
from benchmarks.harness import JAXPRUNE, header, model_files, row, run, timed
from jaxprune.bellman.chain import equations_everywhere
from jaxprune.bellman.dynamics import Dynamics
from jaxprune.bellman.graph import Graph
from jaxprune.runtime.context import METHODS, Context
from jaxprune.solvers.bpi.improvement import propose
from jaxprune.solvers.bpi.problem import Problem

_LP_NODES, _TIMED_NODES = 200, 4
_NODES, _SECONDS, _SARSOP_SECONDS = 50, 60, 30
_MODELS = dict.fromkeys(["hallway", "hallway2", "tiger-grid", "TagAvoid"])


def node_lp(options: Namespace) -> None:
    """one node's LP in a random controller of 200 nodes, generated and in full; warm, one LP at a time"""
    header("Model", "Method", "Variables", "Constraints", "LPs", "ms per node", "Speed-up", "Mean gain", "Differs by")
    with model_files(options, {"hallway2": None}, {"tiger": None}) as cases:
        for name, file, _ in cases:
            model, nodes = jaxprune.read_model(file), np.arange(_TIMED_NODES)
            graph, vectors = _random_controller(model, options.seed)
            whole, right = timed(lambda m=model, v=vectors: [_full_lp_gain(m, v, node) for node in range(_TIMED_NODES)])
            row(name, "in full, by SciPy's HiGHS", "-", "-", 1, 1000 * whole / len(nodes), "-", np.mean(right), "-")
            results = {method: _time_lps(model, graph, vectors, nodes, method) for method in METHODS}
            quicker = min(whole, results["lark"][0])  # of the two ways to solve it in full
            for method, (seconds, gains, stats) in results.items():
                sizes, error = (stats.variables.mean, stats.constraints.mean, stats.lps.mean), abs(gains - right).max()
                row(name, method, *sizes, 1000 * seconds / len(nodes), quicker / seconds, gains.mean(), f"{error:.0e}")


def against_sarsop(options: Namespace) -> None:
    """50 nodes in 60 s, whole processes: how far from the best one-action policy to SARSOP's lower bound after 30 s"""
    header("Model", "One action", "Controller", "Nodes", "Seconds", "SARSOP", "Share of the way")
    shares = []
    with model_files(options, _MODELS, {"tiger": None, "rock_sample 3 3": None}) as cases:
        for name, file, _ in cases:
            ours = run([*JAXPRUNE, "controller", file, "--nodes", _NODES, "--time-limit", _SECONDS, "--json"])
            blind, value, compared = _best_one_action(jaxprune.read_model(file)), ours.json["value"], ("-", "-")
            if options.pomdpsol:
                theirs = _sarsop_lower_bound(options.pomdpsol, file)
                shares.append((value - blind) / (theirs - blind))
                compared = f"{theirs:.4f}", f"{shares[-1]:.1%}"
            row(name, f"{blind:.4f}", f"{value:.4f}", ours.json["nodes"], ours.seconds, *compared)
    if shares:
        print(f"\nOn average {np.mean(shares):.1%} of the way.")


def _random_controller(model: jaxprune.POMDP, seed: int) -> tuple[Graph, np.ndarray]:
    """Its nodes can gain, so there is a gain to compare. It comes with its exact values."""
    rng = np.random.default_rng(seed)
    actions = rng.integers(model.num_actions, size=_LP_NODES)
    successors = rng.integers(_LP_NODES, size=(_LP_NODES, model.num_observations))
    graph = Graph.of(actions, successors, model.num_actions)
    return graph, equations_everywhere(model, graph).values(model.signed_rewards[actions].ravel()).reshape(
        _LP_NODES, -1
    )


def _full_lp_gain(model: jaxprune.POMDP, vectors: np.ndarray, node: int) -> float:
    """With every variable and constraint, and HiGHS's own settings."""
    (count, states), actions, observations = vectors.shape, model.num_actions, model.num_observations
    links = np.einsum("ast,atz,mt->sazm", np.asarray(model.transitions), model.observations, vectors, optimize=True)
    worth = np.column_stack([-np.ones(states), model.signed_rewards.T, model.discount * links.reshape(states, -1)])
    sums = np.zeros((1 + actions * observations, worth.shape[1]))
    sums[0, 1 : 1 + actions] = 1
    sums[1:, 1 : 1 + actions] = -np.eye(actions).repeat(observations, 0)
    sums[1:, 1 + actions :] = np.eye(actions * observations).repeat(count, 1)
    costs, bounds = -np.eye(1, worth.shape[1])[0], [(None, None)] + [(0, None)] * (worth.shape[1] - 1)
    return -linprog(costs, -worth, -vectors[node], sums, np.eye(len(sums))[0], bounds).fun


def _time_lps(
    model: jaxprune.POMDP, graph: Graph, vectors: np.ndarray, nodes: np.ndarray, method: str
) -> tuple[float, np.ndarray, jaxprune.Stats]:
    with Context(method) as context:
        problem = Problem(Dynamics(model, context.limits), context)

        def gain(node: int) -> float:
            changes = propose(problem, graph, vectors, vectors, np.array([node]), 0.0)
            return changes[0].gain if changes else 0.0

        gain(nodes[0])
        seconds, gains = timed(lambda: np.array([gain(node) for node in nodes]))
    return seconds, gains, context.tally.stats()


def _best_one_action(model: jaxprune.POMDP) -> float:
    values = [jaxprune.evaluate(model, {"only": (action, {})}).value for action in range(model.num_actions)]
    return min(values) if model.cost else max(values)


def _sarsop_lower_bound(pomdpsol: Path, file: Path) -> float:
    with tempfile.TemporaryDirectory() as folder:
        jaxprune.write_model(jaxprune.read_model(file), clean := Path(folder, "model.pomdp"))
        done = run([pomdpsol, clean, "--timeout", _SARSOP_SECONDS, "--output", Path(folder, "out.policy")])
    # Its columns are the time, the trials, the backups, the two bounds, their distance, the vectors and the beliefs.
    return float(re.findall(r"^ *[\d.]+ +\d+ +\d+ +(\S+)(?: +\S+){4} *$", done.output, re.M)[-1])
