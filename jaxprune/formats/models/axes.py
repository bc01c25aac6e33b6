"""How a model file refers to a state, an action, an observation or the value of a variable."""

from functools import cached_property

from jaxprune.formats.models.rules import ANY
from jaxprune.formats.numbers import parse_index
from jaxprune.model.names import quote, unknown

UNKNOWN = -2  # neither a name, an index nor the wildcard


class Axis:
    """`count` things of one kind. `names` is None when the file gives only their number."""

    def __init__(self, kind: str, count: int, names: list[str] | None) -> None:
        self.kind, self.count, self.names = kind, count, names

    @cached_property
    def declared(self) -> dict[str, int]:
        return {name: index for index, name in enumerate(self.names or ())}

    def resolve(self, words: list[str]) -> list[int]:
        """The index, `ANY` or `UNKNOWN` for each word. A declared name beats an index."""
        return [self.declared[word] if word in self.declared else self._undeclared(word) for word in words]

    def unknown(self, word: str) -> str:
        if self.names is None:
            return f"unknown {self.kind} {quote(word)}; expected a number from 0 to {self.count - 1}"
        return unknown(word, self.names, self.kind)

    def _undeclared(self, word: str) -> int:
        index = ANY if word == "*" else parse_index(word)
        return index if index is not None and index < self.count else UNKNOWN
