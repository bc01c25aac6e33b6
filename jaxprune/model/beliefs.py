"""Beliefs as users give them, and what an agent knows of the state without inferring it."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxprune.arrays import Floats, Ints, as_floats, frozen
from jaxprune.errors import InputError
from jaxprune.model.labels import by_name, depth
from jaxprune.model.names import index_of, quote
from jaxprune.model.probabilities import SUM_TOLERANCE
from jaxprune.model.sparse import SparseMatrix

# Beliefs that come from an LP or a subtraction can be this far below zero.
_BELIEF_ROUNDING = 1e-12


class Start(NamedTuple):
    """The start belief of an agent who has seen one value of the fully observed variables."""

    visible: int | None
    probability: float
    states: Ints  # [n] ascending
    weights: Floats  # [n]

    def belief(self, num_states: int) -> Floats:
        """[S]"""
        belief = np.zeros(num_states)
        belief[self.states] = self.weights
        return belief


def is_single(belief: Any) -> bool:
    """Whether `belief` is one belief rather than a batch."""
    return depth(belief) < 2


def as_beliefs(belief: Any, names: Sequence[str]) -> Floats:
    """One belief or a batch, as a batch [n, S] of distributions over the states with these names."""
    single = is_single(belief)
    if isinstance(belief, str | Mapping) and single:
        belief = _from_dict({belief: 1.0} if isinstance(belief, str) else belief, names)
    elif isinstance(belief, list | tuple) and not single:
        belief = [_from_dict(row, names) if isinstance(row, Mapping) else row for row in belief]
    belief = by_name(belief, "the belief", None, ("state", names))
    beliefs = as_floats(belief, "belief", "state" if single else "row state")
    beliefs = np.atleast_2d(beliefs)
    if beliefs.shape[1] != len(names):
        raise InputError(f"a belief must have {len(names)} entries, one per state, but has {beliefs.shape[1]}")
    with np.errstate(over="ignore"):
        sums = beliefs.sum(axis=1)
    bad = (beliefs.min(axis=1) < -_BELIEF_ROUNDING) | (np.abs(sums - 1) > SUM_TOLERANCE)
    if bad.any():
        row = int(bad.argmax())
        which, state = "the belief" if single else f"belief {row}", int(beliefs[row].argmin())
        if (least := beliefs[row, state]) < -_BELIEF_ROUNDING:
            raise InputError(f"{which} is negative in state {quote(names[state])}: {least:.10g}")
        raise InputError(f"{which} must sum to 1, but sums to {sums[row]:.10g}")
    return np.maximum(beliefs, 0.0)


def as_visible(visible: Any, names: Sequence[str]) -> tuple[Ints | None, tuple[str, ...]]:
    """What is seen of each state as a number [S], and the name of each number. Seeing one value is seeing nothing."""
    if visible is None:
        return None, ()
    seen = np.asarray(by_name(visible, "visible", ("state", names), partial=False))
    if seen.shape != (len(names),):
        raise InputError(f"visible must have one entry for each of the {len(names)} states, but has shape {seen.shape}")
    if seen.dtype.kind in "iub":
        values, numbers = np.unique(seen, return_inverse=True)
        labels = list(map(str, values))
    else:
        places: dict[str, int] = {}
        numbers = np.array([places.setdefault(str(value), len(places)) for value in seen.tolist()])
        labels = list(places)
    return (frozen(numbers.astype(np.int64)), tuple(labels)) if len(labels) > 1 else (None, ())


def block_length(visible: Ints | None, num_states: int) -> int:
    """How many states have each visible value, if they lie in equal blocks as SARSOP has them. Otherwise all."""
    if visible is None:
        return num_states
    length, left = divmod(num_states, int(visible.max()) + 1)
    return length if not left and np.array_equal(visible, np.arange(num_states) // length) else num_states


def unrevealing(likelihoods: SparseMatrix, visible: Ints) -> int | None:
    """An observation that can be made under two values of `visible` [S], if there is one."""
    values, meaning = visible[likelihoods.rows], np.zeros(likelihoods.shape[1], np.int64)
    meaning[likelihoods.columns] = values
    mixed = meaning[likelihoods.columns] != values
    return int(likelihoods.columns[mixed.argmax()]) if mixed.any() else None


def split_start(start: Floats, visible: Ints | None) -> tuple[Start, ...]:
    """The start belief [S] given each value of `visible` [S] that it allows, the likeliest first."""
    states = np.flatnonzero(start)
    if visible is None:
        return (Start(None, 1.0, states, start[states]),)
    states = states[np.argsort(visible[states], kind="stable")]
    groups = np.split(states, np.flatnonzero(np.diff(visible[states])) + 1)
    if len(groups) == 1:
        return (Start(int(visible[states[0]]), 1.0, states, start[states]),)
    totals = [float(start[group].sum()) for group in groups]
    parts = (Start(int(visible[g[0]]), total, g, start[g] / total) for g, total in zip(groups, totals, strict=True))
    return tuple(sorted(parts, key=lambda part: -part.probability))


def _from_dict(belief: Mapping[Any, Any], names: Sequence[str]) -> Floats:
    """[S] from probabilities by name or by index."""
    places = {name: place for place, name in enumerate(names)} if len(belief) > 8 else {}
    states = [places[key] if key in places else index_of(key, names, "state") for key in belief]
    weights = as_floats(list(belief.values()), "the belief's probabilities", "state")
    return np.bincount(np.array(states, np.int64), weights, len(names)).astype(np.float64)
