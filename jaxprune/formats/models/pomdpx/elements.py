"""The XML elements of a POMDPX file that is being written."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from jaxprune.arrays import Floats
from jaxprune.model.sparse import SparseMatrix

SUM_TOLERANCE = 1e-6  # SARSOP's
_BLOCK = 1 << 14  # entries that are formatted at once


class Declared(NamedTuple):
    name: str  # a state variable adds _0 before the step and _1 after it
    values: list[str]  # as written

    def at(self, step: int) -> "Declared":
        return self._replace(name=f"{self.name}_{step}")


def declaration(tag: str, attributes: str, variable: Declared) -> str:
    return f"<{tag} {attributes}><ValueEnum>{' '.join(variable.values)}</ValueEnum></{tag}>\n"


def conditional(variable: Declared, parents: list[Declared], table: SparseMatrix) -> Iterator[str]:
    """A `<CondProb>` with a row of `table` for each combination of the parents. An empty row can never be needed."""
    sums, width = table.row_sums(), table.shape[1]
    values = table.values / np.where(np.abs(sums - 1) > SUM_TOLERANCE, sums, 1.0)[table.rows]
    yield f"<CondProb>{_opening(variable.name, parents)}"
    if not parents or (sums.all() and 4 * len(values) > len(table) * width):
        rows = replace(table, values=values)
        yield from _rows("ProbTable", parents, (rows[row] for row in range(len(table))))
    else:
        cells = table.rows * width + table.columns
        if not sums.all():  # the first value fills every row, and is taken back where it does not belong
            yield _entry("ProbTable", ["*"] * len(parents) + [variable.values[0]], "1")
            firsts = np.setdiff1d(np.flatnonzero(sums) * width, cells)
            cells, values = np.append(firsts, cells), np.append(np.zeros(len(firsts)), values)
        axes = [*parents, variable]
        for first in range(0, len(cells), _BLOCK):
            places = np.unravel_index(cells[first : first + _BLOCK], [len(axis.values) for axis in axes])
            names = zip(
                *([axis.values[i] for i in at.tolist()] for axis, at in zip(axes, places, strict=True)), strict=True
            )
            numbers = map(repr, values[first : first + _BLOCK].tolist())
            yield "".join(_entry("ProbTable", *pair) for pair in zip(names, numbers, strict=True))
    yield "</Parameter></CondProb>\n"


def function(section: str, name: str, parents: list[Declared], values: Floats) -> Iterator[str]:
    yield f"<{section}>\n<Func>{_opening(name, parents)}"
    yield from _rows("ValueTable", parents[:-1], values.reshape(-1, len(parents[-1].values)) + 0.0)
    yield f"</Parameter></Func>\n</{section}>\n"


def _rows(tag: str, parents: list[Declared], rows: Iterable[Floats]) -> Iterator[str]:
    for names, row in zip(product(*(parent.values for parent in parents)), rows, strict=True):
        yield _entry(tag, [*names, "-"], " ".join(map(repr, row.tolist())))


def _opening(name: str, parents: list[Declared]) -> str:
    names = " ".join(parent.name for parent in parents) or "null"
    return f'<Var>{name}</Var><Parent>{names}</Parent><Parameter type="TBL">\n'


def _entry(tag: str, instance: Iterable[str], numbers: str) -> str:
    return f"<Entry><Instance>{' '.join(instance)}</Instance><{tag}>{numbers}</{tag}></Entry>\n"
