"""A model as a DRN file, with the property under which Storm finds its value.

Storm gives each state one observation and has one initial state, no discount and one set of actions for each
observation. So a state of the file is a pair of a state and an observation, a first step draws the start, and the
discount is a chance of going on.
"""

import re
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from jaxprune.arrays import Floats, Ints
from jaxprune.bellman.chain import absorbing_states
from jaxprune.formats import sizes
from jaxprune.formats.models.forbidden import Completed
from jaxprune.formats.models.naming import Spelling
from jaxprune.formats.models.storm.loops import Choices
from jaxprune.formats.models.storm.reader import PROPERTY_NOTE
from jaxprune.model.pomdp import POMDP
from jaxprune.model.sparse import SparseMatrix

_ROUNDING = 1e-12
_GOAL, _FAILED, _FIRST_PAIR = 1, 2, 3  # the file's states, after the initial one; each has an observation of its own


def drn_blocks(model: POMDP) -> tuple[Iterator[bytes], list[str]]:
    """The file, and what had to change."""
    file = _File(model)
    return file.blocks(), file.changes


class _File:
    def __init__(self, model: POMDP) -> None:
        self.model, self.ended = model, absorbing_states(model) & (model.rewards[0] == 0)
        self.live = model.allowed & ~self.ended
        self.live &= Choices(model.transitions).reached(model.start > 0, self.live)
        self.width = model.num_observations + max(1, len(model.visible_names))  # with what is seen at the start
        self.starts = np.flatnonzero(model.start * ~self.ended)
        seen = model.num_observations + (0 if model.visible is None else model.visible[self.starts])
        self.start_keys = self.starts * self.width + seen
        self.outcomes, stopping = zip(*map(self._outcomes, range(model.num_actions)), strict=True)
        self.stopping = np.array(stopping)  # [A, S]
        self.keys = np.unique(np.concatenate([self.start_keys, *(matrix.columns for matrix in self.outcomes)]))
        self.states, self.observations = np.divmod(self.keys, self.width)  # [P] of each pair
        sizes.check_size(len(self.keys) + _FIRST_PAIR, sizes.STATES, "pairs of a state and an observation")
        self.offered = np.zeros((model.num_actions, self.width), bool)
        for offered, allowed in zip(self.offered, model.allowed, strict=True):
            offered[self.observations[allowed[self.states]]] = True

        self.actions = Spelling.of(model.action_names, "action", "Storm", _is_legal, _mend)
        self.changes = list(self.actions.changes)
        self.comments: list[str] = []
        self.rewards = np.where(model.allowed, model.rewards, 0.0)
        offers_forbidden = (self.offered[:, self.observations] & ~model.allowed[:, self.states]).any()
        could_be_chances = (self.rewards >= 0) & (self.rewards <= self.stopping * (1 + _ROUNDING))
        self.is_probability = model.discount == 1 and not offers_forbidden and could_be_chances[self.live].all()
        self.property = self._property()
        self.stopping[~model.allowed] = 1
        self.failing = ~model.allowed & self.property.startswith("Rmin=? [F")  # to miss the goal costs infinitely much
        if offers_forbidden and not self.failing.any():
            tables = Completed.of(model)
            self.comments, warnings = tables.notes(model, model.sign)
            self.rewards[~model.allowed] = model.sign * tables.penalty
            self.changes += warnings
        if model.terminal_rewards is not None:
            self.changes.append("a DRN file has no terminal rewards, so they are left out")

    def _outcomes(self, action: int) -> tuple[SparseMatrix, Floats]:
        """The chance [S, S' x width] of going on to each pair, and that [S] of stopping."""
        model = self.model
        moves, likelihoods = model.transitions[action].keeping_rows(self.live[action]), model.likelihoods[action]
        count = int(np.diff(likelihoods.starts)[moves.columns].sum())
        sizes.check_size(count, sizes.TABLE_CELLS, "transitions between pairs of a state and an observation")
        owners, cells = likelihoods.cells_in(moves.columns)
        rows, after = moves.rows[owners], moves.columns[owners]
        chances = moves.values[owners] * likelihoods.values[cells]
        chances /= np.bincount(rows, chances, model.num_states)[rows]
        going_on = model.discount * ~self.ended[after]
        shape, pairs = (
            (model.num_states, model.num_states * self.width),
            after * self.width + likelihoods.columns[cells],
        )
        stopping = np.bincount(rows, chances * (1 - going_on), model.num_states).astype(np.float64)
        return SparseMatrix.from_cells(shape, rows, pairs, chances * going_on), stopping

    def _property(self) -> str:
        model = self.model
        direction = "min" if model.cost else "max"
        if self.is_probability:
            return f'P{direction}=? [F "goal"]'
        endless = self.live & (self.stopping == 0) & (self.rewards <= 0 if model.cost else True)
        if Choices(model.transitions).on_a_loop(endless) is None:
            return f'R{direction}=? [F "goal"]'
        self.changes.append(
            f"a run need not end, so the value is the total reward R{direction}=? [C], which Storm checks only for MDPs"
        )
        return f"R{direction}=? [C]"

    def blocks(self) -> Iterator[bytes]:
        model, count = self.model, int(self.offered.sum(axis=0)[self.observations].sum())
        used, numbers = np.unique(self.observations, return_inverse=True)  # Storm wants no gaps
        names = [*model.observation_names, *(f"{name} at the start" for name in model.visible_names or ["nothing"])]
        header = [f"{PROPERTY_NOTE} {self.property}", *(f"// {comment}" for comment in self.comments)]
        header += [f"// action {new} is {old!a}" for old, new in self.actions.renamed]
        header += [f"// observation {number} is {names[z]!a}" for number, z in enumerate(used, _FIRST_PAIR)]
        header += ["@type: POMDP", "@parameters", "", "@reward_models", "cost" if model.cost else "reward"]
        header += ["@nr_states", str(len(self.keys) + _FIRST_PAIR), "@nr_choices", str(count + _FIRST_PAIR), "@model"]
        start = model.start / model.start.sum()
        first = self._successors(self.start_keys, start[self.starts], float(start[self.ended].sum()), 0.0)
        header += ["state 0 {0} [0] init\n//[start]\n\taction start [0]", first.rstrip("\n")]
        for state, label in [(_GOAL, "goal"), (_FAILED, "failed")]:
            header += [f"state {state} {{{state}}} [0] {label}\n//[{label}]\n\taction stay [0]\n\t\t{state} : 1"]
        yield "\n".join([*header, ""]).encode()

        for first_pair, end in pairwise([*np.flatnonzero(np.diff(self.states, prepend=-1)), len(self.keys)]):
            state = int(self.states[first_pair])
            actions = np.flatnonzero(self.offered[:, self.observations[first_pair:end]].any(axis=1))
            choices = {action: self._choice(action, state) for action in actions.tolist()}
            for pair in range(first_pair, end):
                z = self.observations[pair]
                name = re.sub(r"\s", " ", f"{model.state_names[state]} seeing {names[z]}")
                lines = [f"state {pair + _FIRST_PAIR} {{{numbers[pair] + _FIRST_PAIR}}} [0]\n//[{name}]\n"]
                yield "".join(lines + [text for action, text in choices.items() if self.offered[action, z]]).encode()

    def _choice(self, action: int, state: int) -> str:
        outcomes, reward = self.outcomes[action], float(self.rewards[action, state])
        cells = slice(*outcomes.starts[state : state + 2])
        lines = self._successors(outcomes.columns[cells], outcomes.values[cells], self.stopping[action, state], reward)
        lines = f"\t\t{_FAILED} : 1\n" if self.failing[action, state] else lines
        return f"\taction {self.actions.written[action]} [{reward + 0.0!r}]\n{lines}"

    def _successors(self, keys: Ints, chances: Floats, stopping: float, reward: float) -> str:
        """Where the reward is a probability, it is the share of `stopping` that goes to the goal."""
        won = reward if self.is_probability and reward < stopping * (1 - _ROUNDING) else stopping
        targets = [_GOAL, _FAILED, *(np.searchsorted(self.keys, keys) + _FIRST_PAIR).tolist()]
        pairs = zip(targets, [float(won), float(stopping - won), *chances.tolist()], strict=True)
        return "".join(f"\t\t{target} : {chance!r}\n" for target, chance in pairs if chance)


def _mend(name: str) -> str:
    return re.sub(r'[\s\[\]"/]+', "_", name)


def _is_legal(name: str) -> bool:
    return bool(name) and name == _mend(name)
