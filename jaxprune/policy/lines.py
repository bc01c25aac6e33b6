"""A policy along the line between two beliefs. A place on it is the share of the second."""

from numbers import Integral
from typing import Any

import numpy as np

from jaxprune.arrays import Floats, Ints
from jaxprune.errors import InputError
from jaxprune.model.pomdp import POMDP
from jaxprune.policy.vectors import Policy, as_beliefs
from jaxprune.pruning.penalties.values import values_at


def line_ends(model: POMDP, between: Any) -> Floats:
    """The beliefs [2, S] of a pair of states or beliefs."""
    if isinstance(between, str | dict | set) or not hasattr(between, "__len__") or len(between) != 2:
        raise InputError(f"between must be a pair of states or beliefs, but is {between!r}")
    ends = [as_beliefs(model, {end: 1.0} if isinstance(end, Integral) else end) for end in between]
    if not all(single for _, single in ends):
        raise InputError("each end of `between` must be one state or one belief")
    return np.concatenate([beliefs for beliefs, _ in ends])


def lines_between(policy: Policy, ends: Floats) -> tuple[Floats, Ints]:
    """The values [K, 2] at both ends, and the actions [K], of the vectors that are allowed between them."""
    states = np.flatnonzero(ends.any(0))
    values = values_at(ends[:, states], policy.columns(states)).T
    is_allowed = np.isfinite(values).all(1)
    return values[is_allowed], policy.actions[is_allowed]


def action_changes(policy: Policy, ends: Floats) -> tuple[Floats, Ints]:
    """The places [n] from which each action [n] is best, the first being 0. None if no vector is allowed."""
    values, actions = lines_between(policy, ends)
    if not len(actions):
        return np.zeros(0), actions
    lines, breaks = envelope(values)
    changes = np.flatnonzero(np.diff(actions[lines], prepend=-1))
    return np.where(changes > 0, breaks[changes], 0.0), actions[lines][changes]


def envelope(ends: Floats) -> tuple[Ints, Floats]:
    """For lines with the values ends [K, 2] at 0 and 1: those on top from left to right [P], and the breaks [P + 1]."""
    heights, slopes = ends[:, 0], ends[:, 1] - ends[:, 0]
    lines, breaks = [int(heights.argmax())], [0.0]
    while len(steeper := np.flatnonzero(slopes > slopes[lines[-1]])):
        crossings = (heights[lines[-1]] - heights[steeper]) / (slopes[steeper] - slopes[lines[-1]])
        if crossings.min() >= 1:
            break
        lines.append(int(steeper[crossings.argmin()]))
        breaks.append(max(breaks[-1], crossings.min()))
    wide = np.diff([*breaks, 1.0]) > 1e-12
    return np.array(lines)[wide], np.append(np.array(breaks)[wide], 1.0)
