"""The T, O and R statements of a `.POMDP` file, as rules."""

import math
from typing import Any

import numpy as np

from jaxprune.arrays import Floats, Ints, Mask, spread
from jaxprune.errors import InputError
from jaxprune.formats import sizes
from jaxprune.formats.models.axes import NO_OBSERVATIONS, UNKNOWN, Axis
from jaxprune.formats.models.forbidden import RewardNotation
from jaxprune.formats.models.pomdp.tokens import Statements, Tokens
from jaxprune.formats.models.rules import ANY, Rules
from jaxprune.formats.numbers import not_a_number, parse_numbers
from jaxprune.model.names import quote, unknown

# The words that can stand for a statement's numbers, and the forms that allow each: (keyword, fields).
_SHORTHANDS = {
    "uniform": {("T", 1), ("T", 2), ("O", 1), ("O", 2)},
    "identity": {("T", 1), ("O", 1)},
    "reset": {("T", 1), ("T", 2)},
}
_UNIFORM, _IDENTITY, _RESET = range(3)
_NUMBERS = -1  # no shorthand
_BATCH = 1 << 20  # numbers

_Part = tuple[Ints, Ints, Floats]  # of some rules: statements [n], patterns [axes, n] and values [n]


class Entries:
    """All statements with one keyword. Each has fields that pick cells, and then values for the axes that are left."""

    def __init__(
        self,
        keyword: str,
        tokens: Tokens,
        statements: Statements,
        axes: list[Axis],
        start: Floats,
        rewards: RewardNotation | None = None,
    ) -> None:
        self._keyword, self._tokens, self._axes = keyword, tokens, axes
        self._rewards = rewards
        sizes.reserve(150 * len(statements.heads), f"{len(statements.heads):,} '{keyword}:' statements")
        self._heads, self._ends = statements.heads, statements.ends
        self._shape = [axis.count for axis in axes]
        self._needed = np.array([math.prod(self._shape[fields:]) for fields in range(len(axes) + 1)])  # by fields
        self._fields, self._firsts, self._patterns = self._read_fields(statements.colons)
        shorthands = self._read_shorthands()
        parts = [
            *map(self._numbers, self._batches(np.flatnonzero(shorthands == _NUMBERS))),
            *self._expand(shorthands, start),
        ]
        owners, patterns, values = parts[0]
        if len(parts) > 1:
            count = sum(len(part[0]) for part in parts)
            sizes.reserve(100 * count, f"{count:,} entries")
            owners, patterns, values = (np.concatenate(column, axis=-1) for column in zip(*parts, strict=True))
            order = np.argsort(owners, kind="stable")
            owners, patterns, values = owners[order], patterns[:, order], values[order]
        self._owners = owners
        self.rules = Rules(self._shape, patterns, values)

    def position(self, row: tuple[int, ...]) -> int | None:
        """Where the file last sets anything in the row (action, state)."""
        if (rule := self.rules.last_rule(row)) is None:
            return None
        statement = self._owners[rule]
        first = self._firsts[statement]
        is_matrix = self._fields[statement] == 1 and self._ends[statement] - first > 1
        return int(first + row[1] * self._shape[2] if is_matrix else first)

    def _read_fields(self, colons: Ints) -> tuple[Ints, Ints, Ints]:
        """Each statement's number of fields [n], the position of its values [n], and its pattern [axes, n]."""
        most, least = len(self._axes), len(self._axes) - 2 - (NO_OBSERVATIONS in self._axes)
        self._fields = fields = np.minimum(colons, most)
        self._refuse(colons > most + 1, f"has too many colons; it takes at most {most} fields")
        patterns = np.full((most, len(colons)), ANY)
        for number, axis in enumerate(self._axes):
            having = np.flatnonzero(fields > number)
            positions = self._heads[having] + 2 + 2 * number
            places = self._tokens.interpret(positions, axis.resolve)
            if (places == UNKNOWN).any():
                # After a last colon comes a value, if the word is no name and the rest is then just right.
                rest = self._ends[having] - positions
                fits = (rest == self._needed[number]) & ~np.isnan(self._values(positions))
                fits |= (rest == 1) & (self._tokens.interpret(positions, _shorthands_of) != _NUMBERS)
                is_value = (places == UNKNOWN) & fits & (colons[having] == number + 1) & (number >= least)
                fields[having[is_value]] -= 1
                places[is_value] = ANY
                if (places == UNKNOWN).any():
                    position = positions[places.argmin()]
                    raise self._tokens.error(position, axis.unknown(self._tokens.word(position)))
            patterns[number, having] = places
        self._refuse(fields < least, "needs a state after its action")
        return fields, self._heads + 2 * fields + 1 + (colons > fields), patterns

    def _read_shorthands(self) -> Ints:
        """The shorthand [n] that each statement has for its numbers."""
        shorthands = np.full(len(self._heads), _NUMBERS)
        single = np.flatnonzero(self._ends - self._firsts == 1)
        shorthands[single] = self._tokens.interpret(self._firsts[single], _shorthands_of)
        for number, (word, forms) in enumerate(_SHORTHANDS.items()):
            allowed = np.array([(self._keyword, fields) in forms for fields in range(len(self._needed))])
            self._refuse((shorthands == number) & ~allowed[self._fields], f"cannot be followed by '{word}'")
        if self._shape[1] != self._shape[2]:
            self._refuse(shorthands == _IDENTITY, "cannot be 'identity' without as many observations as states")
        return shorthands

    def _values(self, positions: Ints) -> Floats:
        """The numbers at `positions`, with NaN for other words."""
        return self._tokens.interpret(positions, self._rewards.parse if self._rewards else parse_numbers, np.float64)

    def _batches(self, statements: Ints) -> list[Ints]:
        """Runs of statements that are read together, so that the zeros of a large file are never all held."""
        batches = np.cumsum((self._ends - self._firsts)[statements]) // _BATCH
        return np.split(statements, np.flatnonzero(np.diff(batches)) + 1)

    def _numbers(self, statements: Ints) -> _Part:
        """One rule for each number that the statements spell out."""
        firsts, fields = self._firsts[statements], self._fields[statements]
        count = int((self._ends[statements] - firsts).sum())
        sizes.reserve(64 * count, f"{count:,} numbers")
        runs, offsets = spread(self._ends[statements] - firsts)
        positions = firsts[runs] + offsets
        values = self._values(positions)
        if np.isnan(values).any():
            kept = self._join_signs(statements[runs], positions, values)
            runs, positions, values = runs[kept], positions[kept], values[kept]
        counts = np.bincount(runs, minlength=len(statements))
        if (wrong := counts != self._needed[fields]).any():
            raise self._miscounted(statements[wrong.argmax()], counts[wrong.argmax()])
        if self._keyword != "R" and (values < 0).any():
            at = (values < 0).argmax()
            found = f"'{self._opening(statements[runs[at]])}' has {values[at]:.10g}"
            raise self._tokens.error(positions[at], f"a probability cannot be negative, but {found}")
        if self._rewards and (wrong := values == -self._rewards.forbidding).any():
            opening = self._opening(statements[runs[wrong.argmax()]])
            raise self._tokens.error(positions[wrong.argmax()], f"after '{opening}', {self._rewards.wrong_infinity}")
        sizes.reserve(100 * int(np.count_nonzero(values)), f"{count:,} numbers")

        # A row or matrix first clears its cells, so that its zeros need no rules.
        offsets = spread(counts)[1]
        clears = (offsets == 0) & (fields < len(self._axes))[runs]
        picked = np.repeat(np.arange(len(runs)), clears.astype(np.int8) + ((values != 0) | (counts == 1)[runs]))
        clears = clears[picked] & (np.diff(picked, prepend=-1) != 0)
        runs, offsets = runs[picked], offsets[picked]
        patterns = self._patterns[:, statements[runs]]
        for axis in range(1, len(self._axes) - (NO_OBSERVATIONS in self._axes)):
            stepped = np.flatnonzero((fields[runs] <= axis) & ~clears)
            patterns[axis, stepped] = offsets[stepped] // self._needed[axis + 1] % self._shape[axis]
        return statements[runs], patterns, np.where(clears, 0.0, values[picked])

    def _join_signs(self, owners: Ints, positions: Ints, values: Floats) -> Mask:
        """Apply signs that stand apart, as in `- 3`, and refuse any other word. Returns where the numbers are."""
        signs = self._tokens.interpret(positions, lambda words: [{"-": -1, "+": 1}.get(word, 0) for word in words])
        unsigned = self._tokens.interpret(positions, lambda words: [word[0] not in "+-" for word in words], bool)
        signs[:-1] *= (owners[1:] == owners[:-1]) & unsigned[1:]
        signs[-1] = 0
        if (bad := np.isnan(values) & (signs == 0)).any():
            statement, position = owners[bad.argmax()], positions[bad.argmax()]
            word = self._tokens.word(position)
            message = not_a_number(word)
            if self._keyword != "R" and word.isalpha() and self._ends[statement] - self._firsts[statement] == 1:
                message = f"{unknown(word, list(_SHORTHANDS), 'word')}, or numbers"
            raise self._tokens.error(position, f"after '{self._opening(statement)}', {message}")
        values[1:][signs[:-1] < 0] *= -1
        return signs == 0

    def _expand(self, shorthands: Ints, start: Floats) -> list[_Part]:
        """The rules of the statements that use a shorthand."""
        using = np.flatnonzero(shorthands != _NUMBERS)
        if not len(using):
            return []
        fill = np.where(shorthands[using] == _UNIFORM, 1 / self._shape[2], 0.0)
        parts = [(using, self._patterns[:, using], fill)]
        for shorthand, row in [(_IDENTITY, np.ones(self._shape[1])), (_RESET, start)]:
            statements, columns = np.flatnonzero(shorthands == shorthand), np.flatnonzero(row)
            sizes.check_size(
                len(statements) * len(columns), sizes.TABLE_CELLS, "cells set by 'identity' or 'reset'", 56
            )
            owners, columns = np.repeat(statements, len(columns)), np.tile(columns, len(statements))
            patterns = self._patterns[:, owners]
            patterns[1 if shorthand == _IDENTITY else 2 :] = columns
            parts.append((owners, patterns, row[columns]))
        return parts

    def _miscounted(self, statement: int, found: int) -> InputError:
        left = [axis for axis in self._axes[self._fields[statement] :] if axis is not NO_OBSERVATIONS]
        needed = self._needed[self._fields[statement]]
        layout = " x ".join(f"{axis.count} {axis.kind}s" for axis in left)
        expected = f"{needed} numbers ({layout})" if left else "1 number"
        message = f"'{self._opening(statement)}' needs {expected}, but has {found}"
        return self._tokens.error(self._heads[statement], message)

    def _refuse(self, statements: Mask, reason: str) -> None:
        if statements.any():
            statement = statements.argmax()
            raise self._tokens.error(self._heads[statement], f"'{self._opening(statement)}' {reason}")

    def _opening(self, statement: Any) -> str:
        """A statement up to its values, such as `T: run : worn`."""
        first = self._heads[statement] + 2
        fields = self._tokens.words(first, first + 2 * self._fields[statement] - 1)
        return f"{self._keyword}: {' '.join(quote(word)[1:-1] for word in fields)}"


def _shorthands_of(words: list[str]) -> list[int]:
    numbers = {word: number for number, word in enumerate(_SHORTHANDS)}
    return [numbers.get(word.lower(), _NUMBERS) for word in words]
