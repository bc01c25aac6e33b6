"""The header and the row names of a table: matching them to a model, and writing them again."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

from jaxprune.arrays import Floats
from jaxprune.errors import InputError
from jaxprune.formats.files import at_line
from jaxprune.formats.vectors.cells import SPACES, Row, is_number
from jaxprune.model.labels import is_numbered, order_of


@dataclass(frozen=True)
class Labels:
    """What a table holds beside its vectors [N, S]."""

    states: Row | None = None  # [S] the headings above the vectors
    headings: Row | None = None  # [L] those above the columns of labels
    rows: Sequence[Row] = ()  # [N, L], or empty when there are no such columns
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
    header = labels.states or []
    if labels.is_comment and 2 * len(set(header) & set(names)) <= len(header):  # only a remark
        header = []
    if not is_numbered(names) and set(header) != set(names):
        for column in zip(*labels.rows, strict=True):
            if len(column) == len(names) and set(column) == set(names):  # a row for each state, as a Series is saved
                vectors, header = vectors.T, list(column)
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


def table_blocks(vectors: Floats, labels: Labels, separator: str) -> Iterator[bytes]:
    """A table whose numbers and labels read back as they are."""

    def line(cells: Row, beside: Row) -> bytes:
        quoted = [_quoted(label, separator) for label in beside]
        return separator.join([*quoted[: labels.left], *cells, *quoted[labels.left :]]).encode() + b"\n"

    if labels.states is not None:
        # Without quotes, a number that heads a column would be read as part of a vector.
        states = [f'"{name}"' if is_number(name) else _quoted(name, separator) for name in labels.states]
        if labels.left and labels.headings == [""] and is_numbered(labels.states):
            states = labels.states  # as pandas writes them
        yield b"# " * labels.is_comment + line(states, labels.headings or [])
    for number, row in enumerate(vectors):
        yield line(list(map(repr, row.tolist())), labels.rows[number] if labels.rows else [])


def _quoted(text: str, separator: str) -> str:
    """Unlike `csv.writer`, this also guards what would be taken for a comment or for another separator."""
    is_guarded = set(text) & set(',;|"#\t\n') or text.startswith(("//", "% "))
    is_one_word = text.split() == [text]
    return '"' + text.replace('"', '""') + '"' if is_guarded or (separator == SPACES and not is_one_word) else text
