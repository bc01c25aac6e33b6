"""How a model file refers to a state, an action, an observation or the value of a variable."""

from functools import cached_property

from jaxprune.formats.models.rules import ANY
from jaxprune.formats.numbers import parse_index
from jaxprune.model.names import quote, unknown

UNKNOWN = -2  # neither a name, an index nor the wildcard


class Axis:
    """`count` things of one kind. `names` is None when the file gives only their number."""

    def __init__(self, kind: str, count: int, names: list[str] | None, hint: str = "") -> None:
        self.kind, self.count, self.names = kind, count, names
        self.hint = hint  # for the message about an unknown name

    @cached_property
    def declared(self) -> dict[str, int]:
        return {name: index for index, name in enumerate(self.names or ())}

    def resolve(self, words: list[str]) -> list[int]:
        try:
            return list(map(self.declared.__getitem__, words))
        except KeyError:
            return list(map(self.place, words))

    def place(self, word: str) -> int:
        """The index, `ANY` or `UNKNOWN`. A declared name beats an index."""
        if word in self.declared:
            return self.declared[word]
        index = ANY if word == "*" else parse_index(word)
        return index if index is not None and index < self.count else UNKNOWN

    def unknown(self, word: str) -> str:
        if self.names is None:
            return f"unknown {self.kind} {quote(word)}; expected a number from 0 to {self.count - 1}"
        return unknown(word, self.names, self.kind) + self.hint


class _NoObservations(Axis):
    """The observations of an MDP, for which only the wildcard may stand."""

    def place(self, word: str) -> int:
        return ANY if word == "*" else UNKNOWN

    def unknown(self, word: str) -> str:
        return f"found the observation {quote(word)}, but there is no 'observations:' statement"


NO_OBSERVATIONS = _NoObservations("observation", 1, None)
