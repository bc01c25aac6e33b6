"""Forbidden actions in model files.

People write an infinite reward. pomdp-solve and SARSOP accept neither that nor a row of zeros, so we write a large
penalty and full rows, with a comment from which our readers learn what the penalty stands for.
"""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxprune.arrays import Floats
from jaxprune.formats.numbers import infinity, parse_number, parse_numbers
from jaxprune.model.pomdp import POMDP
from jaxprune.model.sparse import SparseMatrix

_NOTE = "jaxprune reads this value as a forbidden action:"
_PENALTY_OVER_VALUES = 1e6


class RewardNotation(NamedTuple):
    """How a file spells its rewards or costs."""

    cost: bool
    stand_in: float  # the finite number that means "forbidden", or NaN

    @classmethod
    def of(cls, text: str, cost: bool) -> "RewardNotation":
        note = re.search(rf"(?m)^(?:#|<!--|//) {_NOTE} (\S+)", text) if _NOTE in text else None
        return cls(cost, parse_number(note[1]) if note else math.nan)

    def parse(self, words: Sequence[str]) -> Floats:
        """One float per word: an infinity of either sign where it is spelt out, and NaN for what is no number."""
        values = parse_numbers(words)
        values[values == self.stand_in] = self.forbidding
        others = np.flatnonzero(np.isnan(values))
        values[others] = [infinity(words[index]) for index in others.tolist()]
        return values

    @property
    def forbidding(self) -> float:
        return math.inf if self.cost else -math.inf

    @property
    def wrong_infinity(self) -> str:
        kind = "cost" if self.cost else "reward"
        return f"a {kind} must be a finite number, or {self.forbidding} to forbid the action, but is {-self.forbidding}"


class Completed(NamedTuple):
    """A model's tables as other programs accept them."""

    transitions: list[SparseMatrix]
    likelihoods: list[SparseMatrix]
    penalty: float  # in reward sign, for the actions that are not allowed

    @classmethod
    def of(cls, model: POMDP) -> "Completed":
        states = np.arange(model.num_states)
        steps = 1 / max(1 - model.discount, 1e-4)
        size = _PENALTY_OVER_VALUES * steps * (float(np.abs(model.finite_rewards).max()) or 1.0)
        likelihoods = [_filled(matrix, _own_observations(model)) for matrix in model.likelihoods]
        penalty = -float(f"1e{math.ceil(math.log10(min(size, 1e307)))}")
        return cls([_filled(moves, states) for moves in model.transitions], likelihoods, penalty)

    def notes(self, model: POMDP, sign: float) -> tuple[list[str], list[str]]:
        """The comment for the file and the warning for the user, if any action is forbidden."""
        if model.allowed.all():
            return [], []
        warning = f"other programs cannot forbid an action, so they will see a value of {sign * self.penalty:g} there"
        return [f"{_NOTE} {sign * self.penalty!r}"], [warning]


def _own_observations(model: POMDP) -> np.ndarray:
    """For each state, an observation that agrees with what is visible of it."""
    if model.visible is None:
        return np.zeros(model.num_states, np.int64)
    return model.visible * max(1, model.num_observations // len(model.visible_names)) % model.num_observations


def _filled(matrix: SparseMatrix, columns: np.ndarray) -> SparseMatrix:
    """With a 1 in each empty row, at its place in `columns`."""
    empty = np.flatnonzero(np.diff(matrix.starts) == 0)
    return matrix.with_cells(empty, columns[empty]) if len(empty) else matrix
