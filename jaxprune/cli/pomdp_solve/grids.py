"""The beliefs of `-method grid`. Axis letters: B beliefs, S states."""

from argparse import Namespace

import numpy as np

from jaxprune.arrays import Floats
from jaxprune.formats import sizes
from jaxprune.formats.files import at_line, read_bytes, reading
from jaxprune.formats.numbers import check_number_count, parse_row
from jaxprune.formats.text import content_lines, plain_text
from jaxprune.model.pomdp import POMDP
from jaxprune.runtime.context import Context
from jaxprune.solvers.grid import reachable_beliefs

_ROUNDED_SUM = 0.05  # how far from 1 the entries of a belief may sum, once a person has rounded them


def grid_of(model: POMDP, flags: Namespace, context: Context) -> Floats:
    """The beliefs [B, S] that `-fg_type` asks for."""
    states, count = model.num_states, max(1, flags.fg_points)
    if flags.fg_type == "file":
        return _read_grid(flags.grid_filename, states)
    if flags.fg_type == "initial":
        return reachable_beliefs(model, model.start[None], count, flags.fg_epsilon, context)
    if flags.fg_type == "search":
        return reachable_beliefs(model, _after_any_observation(model, count), count, flags.fg_epsilon, context)
    context.limits.reserve(12 * states**3 if flags.fg_type == "pairwise" else 8 * states**2)
    corners = np.eye(states)
    if flags.fg_type == "simplex":
        return corners
    first, second = np.tril_indices(states, -1)
    return np.concatenate([corners, (corners[first] + corners[second]) / 2])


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
