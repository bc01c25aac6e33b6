"""The `<Parameter>` of a POMDPX factor, as rules."""

import math
from collections.abc import Iterable, Iterator
from itertools import groupby

import numpy as np

from jaxprune.arrays import Floats, Ints, spread
from jaxprune.formats import sizes
from jaxprune.formats.markup import Element
from jaxprune.formats.models.axes import UNKNOWN
from jaxprune.formats.models.forbidden import RewardNotation
from jaxprune.formats.models.pomdpx.streaming import Run
from jaxprune.formats.models.pomdpx.variables import Variable
from jaxprune.formats.models.rules import ANY, Rules
from jaxprune.formats.numbers import not_a_number, parse_numbers
from jaxprune.model.names import listing, quote

# A series of rules: their pattern, how many numbers pass before each axis steps (0 if it never does), and the numbers.
_Series = tuple[list[int], list[int], list[str]]
_Part = tuple[Ints, Floats]  # of some rules: patterns [variables, n] and values [n]


def read_rules(parameter: Element, variables: list[Variable], rewards: RewardNotation | None = None) -> Rules:
    """The table over those `variables` that vary: the parents, and unless it holds `rewards`, the one they decide."""
    if (kind := parameter.attribute("type", "TBL")).upper() != "TBL":
        raise parameter.error(f"only parameters of type TBL are supported, but this one has type {quote(kind)}")
    axes = [axis for axis, variable in enumerate(variables) if variable.values.count > 1]
    shape = [variables[axis].values.count for axis in axes]
    sizes.check_size(math.prod(shape), 2**62, "combinations of values in one table")
    parts, count = [(np.zeros((len(axes), 0), np.int64), np.zeros(0))], 0
    for patterns, values in _parts(parameter.only("Entry").children, variables, rewards):
        parts.append((patterns[axes], values))
        sizes.check_size(count := count + len(values), sizes.TABLE_CELLS, "numbers in one table", 16 * len(axes))
    patterns, values = (np.concatenate(column, axis=-1) for column in zip(*parts, strict=True))
    del parts
    return Rules(shape, patterns, values)


def _parts(entries: list[Element], variables: list[Variable], rewards: RewardNotation | None) -> Iterator[_Part]:
    for run, group in groupby(entries, lambda entry: entry.attached and entry):
        if run is None:
            yield _of_entries(list(group), variables, rewards)
        else:
            yield _of_cells(run.attached, variables, rewards) or _of_entries(
                run.attached.entries(run.line), variables, rewards
            )


def _of_cells(run: Run, variables: list[Variable], rewards: RewardNotation | None) -> _Part | None:
    """A run as in a flat file, whose entries each give one cell or each one row, with good numbers. Otherwise None."""
    (tokens, words), count, width = run.words(), len(run.lines), len(variables) + 1
    has_rows = bool(variables) and tokens[width - 2 :: width].count("-") == count
    length = variables[-1].values.count if has_rows else 1
    if len(tokens) != count * width or len(words) != count * (length + 1):
        return None
    del words[length :: length + 1]  # an END that is elsewhere is no number, and among the tokens no name
    values = parse_numbers(words) if rewards is None else rewards.parse(words)
    patterns = np.full((len(variables), count), ANY)
    for axis, variable in enumerate(variables[: len(variables) - has_rows]):
        patterns[axis] = variable.values.resolve(tokens[axis::width])
    if not (values >= 0 if rewards is None else values < np.inf).all() or (patterns == UNKNOWN).any():
        return None
    if not has_rows:
        return patterns, values
    rows = np.column_stack([np.zeros(count), values.reshape(count, length)])  # each first clears its cells
    owners, columns = np.nonzero((rows != 0) | (np.arange(length + 1) == 0))
    patterns = patterns[:, owners]
    patterns[-1] = np.where(columns, columns - 1, ANY)
    return patterns, rows[owners, columns]


def _of_entries(given: Iterable[Element], variables: list[Variable], rewards: RewardNotation | None) -> _Part:
    probabilities, shape = rewards is None, [variable.values.count for variable in variables]
    entries, patterns, steps, counts, words = [], [], [], [], []
    for entry in given:
        for pattern, step, numbers in _series(entry, variables, probabilities):
            entries.append(entry)
            patterns.append(pattern)
            steps.append(step)
            counts.append(len(numbers))
            words += numbers
        sizes.check_size(len(words) * len(shape), 3 * sizes.TABLE_CELLS, "indices in one table")

    sizes.reserve(len(words) * (64 + 16 * len(shape)), f"a table of {len(words):,} numbers")
    owners, offsets = spread(np.array(counts, np.int64))
    values = parse_numbers(words) if rewards is None else rewards.parse(words)
    if rewards is not None and (wrong := values == -rewards.forbidding).any():
        raise _table(entries[owners[wrong.argmax()]]).error(rewards.wrong_infinity)
    if (bad := np.isnan(values) | (probabilities & (values < 0))).any():
        word, entry = words[bad.argmax()], entries[owners[bad.argmax()]]
        negative = f"a probability cannot be negative, but found {quote(word)}"
        raise _table(entry).error(not_a_number(word) if np.isnan(values[bad.argmax()]) else negative)
    needed = (values != 0) | (np.array(counts, np.int64) == 1)[owners]  # a longer series has cleared its cells
    owners, offsets = owners[needed], offsets[needed]
    cells = np.array(patterns, np.int64).reshape(len(counts), len(shape)).T[:, owners]
    for axis, periods in enumerate(np.array(steps, np.int64).reshape(len(counts), len(shape)).T):
        stepping = np.flatnonzero(periods[owners])
        cells[axis, stepping] = offsets[stepping] // periods[owners[stepping]] % shape[axis]
    return cells, values[needed]


def _series(entry: Element, variables: list[Variable], probabilities: bool) -> list[_Series]:
    instance, table = entry.one("Instance"), _table(entry)
    tokens, words = instance.words(), table.words()
    if len(tokens) != len(variables):
        names = listing([variable.name for variable in variables])
        raise instance.error(f"<Instance> needs {len(variables)} tokens ({names}), but has {len(tokens)}")
    pattern, steps, lengths = [ANY] * len(tokens), [0] * len(tokens), list[int]()
    for axis in reversed(range(len(tokens))):
        values = variables[axis].values
        if tokens[axis] == "-":
            steps[axis] = math.prod(lengths)
            lengths.append(values.count)
        elif tokens[axis] != "*":
            pattern[axis] = values.place(tokens[axis])
            if pattern[axis] == UNKNOWN:
                raise instance.error(values.unknown(tokens[axis]))

    shorthand = words[0].lower() if probabilities and len(words) == 1 else None
    still = [0] * len(tokens)
    if shorthand == "uniform":
        return [(pattern, still, [repr(1 / variables[-1].values.count)])]
    if shorthand == "identity":
        if len(lengths) != 2 or lengths[0] != lengths[1] or tokens[-1] != "-":
            raise table.error("'identity' needs '-' for the variable and for one parent with as many values")
        return [(pattern, still, ["0"]), (pattern, [min(step, 1) for step in steps], ["1"] * lengths[0])]
    if len(words) != math.prod(lengths):
        opening = f"the table for {quote(' '.join(tokens))}"
        hint = next((variable.values.hint for variable in variables if variable.values.count == 1), "")
        raise table.error(f"{opening} needs {math.prod(lengths)} numbers, but has {len(words)}{hint}")
    return [(pattern, still, ["0"])] * (len(words) > 1) + [(pattern, steps, words)]


def _table(entry: Element) -> Element:
    return entry.one("ProbTable", "ValueTable")
