"""The header and the row names of a table, and matching them to a model."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from jaxprune.arrays import Floats
from jaxprune.errors import InputError
from jaxprune.formats.files import at_line
from jaxprune.model.labels import is_numbered, order_of


@dataclass(frozen=True)
class Labels:
    """What a table holds beside its vectors [N, S]."""

    states: list[str] | None = None  # [S] the headings above the vectors
    headings: list[str] | None = None  # [L] those above the columns of labels
    rows: Sequence[list[str]] = ()  # [N, L], or empty when there are no such columns
    left: int = 0  # how many of those columns come before the vector
    line: int = 0  # of the header
    is_comment: bool = False  # the header is a comment, as `np.savetxt` writes it

    @property
    def description(self) -> str:
        """What would be lost with them, in words. Empty when nothing would."""
        parts = ["the header"] * (self.states is not None and not self.is_comment) + ["the row names"] * bool(self.rows)
        return " and ".join(parts)

    def of_rows(self, indices: Sequence[int]) -> "Labels":
        return replace(self, rows=[self.rows[index] for index in indices] if self.rows else ())


def action_labels(actions: Iterable[int | str], states: int) -> Labels:
    """The labels with which a policy is a table."""
    return Labels([f"s{state}" for state in range(states)], ["action"], [[str(action)] for action in actions], left=1)


def in_state_order(vectors: Floats, labels: Labels, names: Sequence[str]) -> tuple[Floats, Labels]:
    """The vectors [N, S] with their entries in the order of the model's `names`, where the table has names too."""
    header = _as_declared(labels.states or [], names)
    if labels.is_comment and 2 * len(set(header) & set(names)) <= len(header):  # only a remark
        header = []
    if not is_numbered(names) and set(header) != set(names):
        for column in zip(*labels.rows, strict=True):
            # A row for each state, as a pandas Series is saved.
            if len(column) == len(names) and set(spelt := _as_declared(column, names)) == set(names):
                vectors, header = vectors.T, spelt
                labels = Labels(header)
                break
    try:
        order = order_of(header, names, "state", "the header") if header else None
    except InputError as error:
        advice = "use the model's names, or remove the header to read the columns in the model's order"
        raise at_line(labels.line, f"{error}; {advice}") from None
    if vectors.shape[1] != len(names):
        raise InputError(f"the vectors have {vectors.shape[1]} entries, but the model has {len(names)} states")
    if order is None:
        return vectors, labels
    return vectors[:, order], replace(labels, states=[header[column] for column in order])


def _as_declared(headings: Sequence[str], names: Sequence[str]) -> list[str]:
    """The headings, with the model's spelling for each that differs from just one name in case alone."""
    known, folded = set(names), Counter(name.casefold() for name in names)
    spelling = {name.casefold(): name for name in names if folded[name.casefold()] == 1}
    return [heading if heading in known else spelling.get(heading.casefold(), heading) for heading in headings]
