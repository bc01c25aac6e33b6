"""A model as a POMDPX file that SARSOP accepts, with one fully observed variable at most and one hidden one."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from jaxprune.arrays import Floats
from jaxprune.formats.models.forbidden import Completed
from jaxprune.formats.models.naming import Spelling
from jaxprune.formats.models.pomdpx.elements import SUM_TOLERANCE, Declared, conditional, declaration, function
from jaxprune.formats.models.pomdpx.variables import flat_names
from jaxprune.model.beliefs import block_length
from jaxprune.model.pomdp import POMDP
from jaxprune.model.sparse import SparseMatrix

_MARKUP = str.maketrans({"&": "&amp;", "<": "&lt;", ">": "&gt;"})
_NOT_IN_A_NAME = r"[\s\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]+"


class _Writer:
    """States are (seen, hidden) and observations (seen, sensed), the last varying fastest."""

    def __init__(self, model: POMDP) -> None:
        self.model, self.tables = model, Completed.of(model)
        self.comments, self.changes = self.tables.notes(model, sign=1.0)
        self.length, self.width = _layout(model)
        seen = model.visible_names if self.length < model.num_states else ()
        self.action = self._variable("action", model.action_names)
        self.seen = [self._variable("seen", seen)] if seen else []
        hidden = _last_names(model.state_names, seen, self.length)
        self.hidden = [self._variable("hidden" if seen else "state", hidden)] if self.length > 1 or not seen else []
        sensed = _last_names(model.observation_names, seen, self.width)
        self.sensed = [self._variable("observation", sensed)] if self.width > 1 or self.hidden else []
        self.before, self.after = ([variable.at(step) for variable in self.seen + self.hidden] for step in (0, 1))
        self._note_changes()

    def text(self) -> Iterator[str]:
        model = self.model
        yield '<?xml version="1.0" encoding="UTF-8"?>\n<pomdpx version="1.0">\n'
        yield from (f"<!-- {comment} -->\n" for comment in self.comments)
        yield f"<Discount>{model.discount!r}</Discount>\n<Variable>\n"
        for variable in self.seen + self.hidden:
            names = f'vnamePrev="{variable.name}_0" vnameCurr="{variable.name}_1"'
            yield declaration("StateVar", f'{names} fullyObs="{str(variable in self.seen).lower()}"', variable)
        yield from (declaration("ObsVar", f'vname="{variable.name}"', variable) for variable in self.sensed)
        yield declaration("ActionVar", 'vname="action"', self.action)
        yield '<RewardVar vname="reward"/>\n'
        yield '<TerminalStateRewardVar vname="terminal"/>\n' * (model.terminal_rewards is not None)
        yield "</Variable>\n<InitialStateBelief>\n"
        yield from self._states(SparseMatrix.from_dense(model.start[None]), [], self.before)
        yield "</InitialStateBelief>\n<StateTransitionFunction>\n"
        yield from self._states(SparseMatrix.stacked(self.tables.transitions), [self.action, *self.before], self.after)
        yield "</StateTransitionFunction>\n"
        for variable in self.sensed:
            yield "<ObsFunction>\n"
            table = SparseMatrix.stacked(self.tables.likelihoods)
            table = SparseMatrix((len(table), self.width), table.rows, table.columns % self.width, table.values)
            yield from conditional(variable, [self.action, *self.after], table)
            yield "</ObsFunction>\n"
        rewards = np.where(model.allowed, model.signed_rewards, self.tables.penalty)
        yield from function("RewardFunction", "reward", [self.action, *self.before], rewards)
        if model.terminal_rewards is not None:
            yield from function("TerminalStateRewardFunction", "terminal", self.before, model.terminal_rewards)
        yield "</pomdpx>\n"

    def _states(self, table: SparseMatrix, parents: list[Declared], decided: list[Declared]) -> Iterator[str]:
        """The factors for a distribution over the flat states in each row."""
        if len(decided) == 1:
            yield from conditional(decided[0], parents, table)
            return
        count, (seen, hidden) = len(decided[0].values), np.divmod(table.columns, self.length)
        first = SparseMatrix.from_cells((len(table), count), table.rows, seen, table.values)
        second = SparseMatrix.from_cells((len(table), self.length), table.rows, hidden, table.values)
        yield from conditional(decided[0], parents, first)
        second = replace(second, values=second.values / table.row_sums()[second.rows])
        marginal = _cells_at(first, table.rows, seen)
        independent = np.allclose(marginal * _cells_at(second, table.rows, hidden), table.values, rtol=1e-12, atol=0)
        if independent and np.diff(first.starts) @ np.diff(second.starts) == len(marginal):
            yield from conditional(decided[1], parents, second)
        else:  # SARSOP is slower when the hidden variable depends on the new value of the other
            given = table.values / marginal
            second = SparseMatrix((len(table) * count, self.length), table.rows * count + seen, hidden, given)
            yield from conditional(decided[1], [*parents, decided[0]], second)

    def _variable(self, kind: str, names: Sequence[str]) -> Declared:
        spelling = Spelling.of(names, kind, "POMDPX", _is_legal, lambda name: re.sub(_NOT_IN_A_NAME, "_", name))
        self.changes += spelling.changes
        return Declared(kind, [name.translate(_MARKUP) for name in spelling.written])

    def _note_changes(self) -> None:
        model = self.model
        if model.cost:
            self.changes.append("POMDPX has no costs, so they are written as negative rewards")
        if len(model.starts) > 1 and not self.seen:
            self.changes.append(
                "the states are not in blocks by what is visible, so the file does not tell it at the start"
            )
        sums = [matrix.row_sums() for matrix in {*self.tables.transitions, *self.tables.likelihoods}]
        if (worst := np.abs(np.concatenate([*sums, [model.start.sum()]]) - 1).max()) > SUM_TOLERANCE:
            self.changes.append(f"SARSOP does not accept rows that miss 1 by {worst:.2g}, so those are rescaled")


def pomdpx_blocks(model: POMDP) -> tuple[Iterator[bytes], list[str]]:
    """The file, and what had to change for the format or for SARSOP."""
    writer = _Writer(model)
    return (piece.encode() for piece in writer.text()), writer.changes


def _layout(model: POMDP) -> tuple[int, int]:
    """How many states and observations go with each visible value; all of them unless both come in equal blocks."""
    length, count = block_length(model.visible, model.num_states), max(1, len(model.visible_names))
    width, left = divmod(model.num_observations, count)
    in_blocks = length < model.num_states and not left
    if in_blocks and all((matrix.columns // width == matrix.rows // length).all() for matrix in set(model.likelihoods)):
        return length, width
    return model.num_states, model.num_observations


def _last_names(names: Sequence[str], seen: Sequence[str], count: int) -> Sequence[str]:
    """The `count` names that, joined to the `seen` ones, give the flat `names`; else numbers."""
    if not seen:
        return names
    last = [name[len(seen[0]) + 1 :] for name in names[:count]]
    return last if flat_names([list(seen), last]) == list(names) else list(map(str, range(count)))


def _is_legal(name: str) -> bool:
    return name not in ("", "*", "-") and not re.search(_NOT_IN_A_NAME, name)


def _cells_at(matrix: SparseMatrix, rows: np.ndarray, columns: np.ndarray) -> Floats:
    width = matrix.shape[1]
    return matrix.values[np.searchsorted(matrix.rows * width + matrix.columns, rows * width + columns)]
