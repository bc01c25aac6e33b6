"""The beliefs of `-method grid`. Axis letters: B beliefs, S states."""

from argparse import Namespace
from collections.abc import Iterator
from itertools import islice

import numpy as np

from jaxprune.arrays import Floats, Ints
from jaxprune.bellman.dynamics import Dynamics
from jaxprune.formats import sizes
from jaxprune.formats.files import at_line, read_bytes, reading
from jaxprune.formats.numbers import check_number_count, parse_row
from jaxprune.formats.text import content_lines, plain_text
from jaxprune.model.pomdp import POMDP
from jaxprune.runtime.context import Context

_SAME_DIGITS = 9  # decimals in which two beliefs must differ
_BLOCK = 1 << 20  # entries of the beliefs that are updated at once
_ROUNDED_SUM = 0.05  # how far from 1 the entries of a belief may sum, once a person has rounded them


def grid_of(dynamics: Dynamics, flags: Namespace, context: Context) -> Floats:
    """The beliefs [B, S] that `-fg_type` asks for."""
    model, count = dynamics.model, max(1, flags.fg_points)
    states = model.num_states
    if flags.fg_type == "file":
        return _read_grid(flags.grid_filename, states)
    if flags.fg_type == "initial":
        return _reached(dynamics, model.start[None], count, context)
    if flags.fg_type == "search":
        return _reached(dynamics, _after_any_observation(model, count), count, context)
    context.limits.reserve(12 * states**3 if flags.fg_type == "pairwise" else 8 * states**2)
    corners = np.eye(states)
    if flags.fg_type == "simplex":
        return corners
    first, second = np.tril_indices(states, -1)
    return np.concatenate([corners, (corners[first] + corners[second]) / 2])


def _reached(dynamics: Dynamics, seeds: Floats, count: int, context: Context) -> Floats:
    """At most `count` different beliefs, breadth first from `seeds` [n, S]."""
    if dynamics.model.discount == 0:  # its branches are discounted away
        dynamics = Dynamics(dynamics.model.with_discount(1.0), context.limits)
    found: dict[bytes, Floats] = {}

    def add(beliefs: Floats) -> None:
        context.limits.reserve(4 * beliefs.nbytes)
        for key, belief in zip(beliefs.round(_SAME_DIGITS), beliefs, strict=True):
            if len(found) < count and key.tobytes() not in found:
                found[key.tobytes()] = belief.copy()

    add(seeds)
    done, branches = 0, sum(map(len, dynamics.branches))
    while done < len(found) < count:
        step = max(1, min(_BLOCK // seeds.shape[1], count) // branches)
        parents = np.array(list(islice(found.values(), done, done + step)))
        owners, children = map(np.concatenate, zip(*_successors(dynamics, parents), strict=True))
        add(children[np.argsort(owners, kind="stable")])
        done += len(parents)
    return np.array(list(found.values()))


def _successors(dynamics: Dynamics, beliefs: Floats) -> Iterator[tuple[Ints, Floats]]:
    """For each action and observation, the rows [n] of `beliefs` that it can follow, and Eq. 1 [n, S] of those."""
    for allowed, branches in zip(dynamics.model.allowed, dynamics.branches, strict=True):
        may_act = ~beliefs[:, ~allowed].any(axis=1)
        for branch in branches:
            joint = branch.advance(beliefs)
            rows = np.flatnonzero(may_act & joint.any(axis=1))
            after = np.zeros((len(rows), beliefs.shape[1]))
            after[:, branch.targets] = joint[rows] / joint[rows].sum(axis=1, keepdims=True)
            yield rows, after


def _after_any_observation(model: POMDP, count: int) -> Floats:
    """The uniform belief, and those that are uniform over the states where an observation can be made."""
    supports = {tuple(range(model.num_states)): None}
    for likelihoods in model.likelihoods:
        by_observation = likelihoods.transposed
        for states in np.split(by_observation.columns, by_observation.starts[1:-1]):
            if len(states) and len(supports) < count:
                supports[tuple(states.tolist())] = None
    beliefs = np.zeros((len(supports), model.num_states))
    for belief, support in zip(beliefs, supports, strict=True):
        belief[list(support)] = 1 / len(support)
    return beliefs


def _read_grid(path: str, states: int) -> Floats:
    beliefs = []
    with reading(path):
        for number, line in content_lines(plain_text(read_bytes(path, sizes.DATA_BYTES, check_number_count))):
            belief = parse_row(line.split(), number)
            if len(belief) != states:
                raise at_line(number, f"this belief has {len(belief)} entries, but the model has {states} states")
            if belief.min() < 0:
                raise at_line(number, f"a belief holds probabilities, but this one holds {belief.min():g}")
            if abs(belief.sum() - 1) > _ROUNDED_SUM:
                raise at_line(number, f"a belief must sum to 1, but this one sums to {belief.sum():g}")
            beliefs.append(belief / belief.sum())
    return np.array(beliefs)
