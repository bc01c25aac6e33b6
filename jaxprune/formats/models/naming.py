"""Names as a format allows them to be written."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from jaxprune.model.names import listing


class Spelling(NamedTuple):
    written: list[str]
    renamed: list[tuple[str, str]]  # the old and the new name, where they differ
    changes: list[str]  # for the user

    @classmethod
    def of(
        cls, names: Sequence[str], kind: str, reader: str, is_legal: Callable[[str], bool], mend: Callable[[str], str]
    ) -> "Spelling":
        """Legal names stay, and the others get the nearest legal name that is free."""
        taken, written, renamed = set(names), list(names), []
        for index, name in enumerate(names):
            if not is_legal(name):
                legal = mend(name)
                legal = legal if is_legal(legal) else f"{kind[0]}_{legal}"
                while legal in taken:
                    legal += f"_{index}"
                taken.add(legal)
                written[index] = legal
                renamed.append((name, legal))
        if not renamed:
            return cls(written, [], [])
        old, new = map(listing, zip(*renamed, strict=True))
        return cls(written, renamed, [f"{reader} does not accept the {kind} names {old}; they are written {new}"])
