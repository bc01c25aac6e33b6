"""The `<Parameter>` of a POMDPX factor, as rules."""

import math

import numpy as np

from jaxprune.arrays import spread
from jaxprune.formats import sizes
from jaxprune.formats.markup import Element
from jaxprune.formats.models.axes import UNKNOWN
from jaxprune.formats.models.forbidden import RewardNotation
from jaxprune.formats.models.pomdpx.variables import Variable
from jaxprune.formats.models.rules import ANY, Rules
from jaxprune.formats.numbers import not_a_number, parse_numbers
from jaxprune.model.names import listing, quote

# A run of rules: their pattern, how many numbers pass before each axis steps (0 if it never does), and the numbers.
_Run = tuple[list[int], list[int], list[str]]


def read_rules(parameter: Element, variables: list[Variable], rewards: RewardNotation | None = None) -> Rules:
    """The table over `variables`: the parents, and then, unless it holds `rewards`, the variable that they decide."""
    probabilities = rewards is None
    if (kind := parameter.attribute("type", "TBL")).upper() != "TBL":
        raise parameter.error(f"only parameters of type TBL are supported, but this one has type {quote(kind)}")
    shape = [variable.values.count for variable in variables]
    entries, patterns, steps, counts, words = [], [], [], [], []
    for entry in parameter.only("Entry").children:
        for pattern, step, numbers in _runs(entry, variables, probabilities):
            entries.append(entry)
            patterns.append(pattern)
            steps.append(step)
            counts.append(len(numbers))
            words += numbers
        sizes.check_size(len(words) * len(shape), 3 * sizes.TABLE_CELLS, "indices in one table")

    sizes.reserve(len(words) * (64 + 16 * len(shape)), f"a table of {len(words):,} numbers")
    runs, offsets = spread(np.array(counts, np.int64))
    values = parse_numbers(words) if rewards is None else rewards.parse(words)
    if rewards is not None and (wrong := values == -rewards.forbidding).any():
        raise _table(entries[runs[wrong.argmax()]]).error(rewards.wrong_infinity)
    if (bad := np.isnan(values) | (probabilities & (values < 0))).any():
        word, entry = words[bad.argmax()], entries[runs[bad.argmax()]]
        negative = f"a probability cannot be negative, but found {quote(word)}"
        raise _table(entry).error(not_a_number(word) if np.isnan(values[bad.argmax()]) else negative)
    cells = np.array(patterns, np.int64).reshape(len(counts), len(shape)).T[:, runs]
    for axis, periods in enumerate(np.array(steps, np.int64).reshape(len(counts), len(shape)).T):
        stepping = np.flatnonzero(periods[runs])
        cells[axis, stepping] = offsets[stepping] // periods[runs[stepping]] % shape[axis]
    return Rules(shape, cells, values)


def _runs(entry: Element, variables: list[Variable], probabilities: bool) -> list[_Run]:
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
    return [(pattern, steps, words)]


def _table(entry: Element) -> Element:
    return entry.one("ProbTable", "ValueTable")
