"""A policy graph in Graphviz's DOT language: a box for each node, and observations on the arrows."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxprune.atomic import FilePath, atomic_write
from jaxprune.bellman.graph import Graph
from jaxprune.errors import InputError
from jaxprune.model.pomdp import POMDP, check_model
from jaxprune.model.sparse import SparseMatrix
from jaxprune.policy.occupancy import Occupancy, endless_occupancy, staged_occupancy
from jaxprune.policy.solution import Solution
from jaxprune.policy.stochastic import Controller
from jaxprune.policy.vectors import Policy, best_at_start, check_links, checked_policy

_TYPICAL_STATES = 3
_LABEL_WIDTH = 40  # characters, after which a list of observations goes on in a new line
_PIECE = 2000  # characters: Graphviz refuses a quoted string of over 16 kB, but joins several


class _Layer(NamedTuple):
    """One stage. Its links lead to the next layer, or if it is the only one and `is_closed`, to itself."""

    graph: Graph
    occupancy: Occupancy | None


def write_dot(policy: Any, path: FilePath, model: POMDP | None = None) -> None:
    """Write a Solution, a Controller, a Policy with successors, or a list of stages from one step to go upwards.

    With a model it uses names, marks the start, gives each node's typical belief, and leaves out impossible
    observations. Nodes that the start does not reach are grey.
    """
    model = getattr(policy, "model", None) if model is None else model
    if model is not None:
        check_model(model)
    layers, first, is_closed = _layers(policy, model)
    starts = set() if model is None else set(best_at_start(model, first)[0].tolist())
    with atomic_write(path) as file:
        file.write("digraph policy {\n  rankdir=LR;\n  node [shape=box, style=rounded];\n")
        for at, layer in enumerate(layers):
            to_go = None if is_closed else len(layers) - at
            file.writelines(_nodes(layer, model, to_go, set() if at else starts))
            if to_go != 1:
                file.writelines(_arrows(layer, model, to_go))
        file.write("}\n")


def _layers(policy: Any, model: POMDP | None) -> tuple[list[_Layer], Policy, bool]:
    """From the first step to the last; the vectors of the first; and whether the graph runs for ever."""
    if isinstance(policy, Controller):
        assert model is not None
        first = checked_policy(model, policy.likeliest)
        return [_Layer(policy.graph, endless_occupancy(model, first, policy.graph))], first, True
    is_closed = isinstance(policy, Policy) or (isinstance(policy, Solution) and policy.horizon is None)
    stages = [policy] if isinstance(policy, Policy) else getattr(policy, "stages", policy)
    if not (isinstance(stages, Sequence) and stages and all(isinstance(stage, Policy) for stage in stages)):
        kind = type(policy).__name__
        raise InputError(f"a DOT file takes a Solution, a Controller, a Policy or a list of stages, but not a {kind}")
    if isinstance(policy, Solution) and not is_closed and policy.iterations == 0:
        raise InputError("no backup finished, so the solution has no graph")
    stages = [stage if model is None else checked_policy(model, stage) for stage in reversed(stages)]
    for stage, following in zip(stages, stages if is_closed else stages[1:], strict=False):
        check_links(stage, len(following.actions))
    if model is None:
        return [_Layer(stage.graph, None) for stage in stages], stages[0], is_closed
    models = getattr(policy, "stage_models", ())[::-1] or [model] * len(stages)
    occupancy = [endless_occupancy(model, stages[0])] if is_closed else staged_occupancy(models, stages)
    return [_Layer(each.graph, each) for each in occupancy], stages[0], is_closed


def _nodes(layer: _Layer, model: POMDP | None, to_go: int | None, starts: set[int]) -> Iterator[str]:
    beliefs = None if layer.occupancy is None else layer.occupancy.beliefs()
    for node in range(layer.graph.size):
        heading = f"{node}{'' if to_go is None else f', {to_go} to go'}{' (start)' * (node in starts)}"
        actions = _row(layer.graph.choices, node)
        names = [f"action {action}" if model is None else model.action_names[action] for action, _ in actions]
        if len(actions) > 1:
            names = [f"{name} ({chance:.3g})" for name, (_, chance) in zip(names, actions, strict=True)]
        style = ", penwidth=3" * (node in starts)
        if model is not None and beliefs is not None and (states := _row(beliefs, node, _TYPICAL_STATES)):
            names += ["", *(f"P({model.state_names[state]}) = {chance:.2g}" for state, chance in states)]
        elif layer.occupancy is not None and layer.occupancy.is_whole:
            style = ", color=gray, fontcolor=gray"
        yield f"  {_name(node, to_go)} [label={_quoted([heading, *names])}{style}];\n"


def _arrows(layer: _Layer, model: POMDP | None, to_go: int | None) -> Iterator[str]:
    graph, following = layer.graph, to_go and to_go - 1
    mixes = np.diff(graph.choices.starts) > 1
    for choice, (node, action) in enumerate(zip(graph.choices.rows, graph.choices.columns, strict=True)):
        possible = np.arange(graph.targets.shape[1]) if model is None else model.possible_observations[action]
        owners, targets, chances = graph.follow(np.full(len(possible), choice), possible)
        words: dict[int, list[str]] = {}
        for seen, target, chance in zip(possible[owners].tolist(), targets.tolist(), chances.tolist(), strict=True):
            name = str(seen) if model is None else model.observation_names[seen]
            words.setdefault(target, []).append(name if chance == 1 else f"{name} ({chance:.3g})")
        for target, names in words.items():
            heading = [f"after {model.action_names[action]}:"] if model is not None and mixes[node] else []
            yield f"  {_name(node, to_go)} -> {_name(target, following)} [label={_quoted(heading + _lines(names))}];\n"


def _row(matrix: SparseMatrix, row: int, most: int | None = None) -> list[tuple[int, float]]:
    """The columns and values of a row, the largest first."""
    first, end = matrix.starts[row : row + 2]
    cells = first + np.argsort(-matrix.values[first:end], kind="stable")[:most]
    return list(zip(matrix.columns[cells].tolist(), matrix.values[cells].tolist(), strict=True))


def _name(node: int, to_go: int | None) -> str:
    return f"n{node}" if to_go is None else f"n{node}_{to_go}"


def _lines(names: list[str]) -> list[str]:
    lines = names[:1]
    for name in names[1:]:
        lines[-1:] = [f"{lines[-1]}, {name}"] if len(lines[-1]) + len(name) < _LABEL_WIDTH else [f"{lines[-1]},", name]
    return lines


def _quoted(lines: list[str]) -> str:
    """Text that Graphviz shows as it is: it would read backslashes as commands and `&...;` as characters."""
    escapes = {"\\": "\\\\", '"': '\\"', "&": "&amp;", "\n": "\\n"}
    shown = ["".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in line) for line in lines]
    text = "\n".join(shown)
    pieces = [text[at : at + _PIECE] for at in range(0, len(text) or 1, _PIECE)]
    return " + ".join(f'"{piece.translate(str.maketrans(escapes))}"' for piece in pieces)
