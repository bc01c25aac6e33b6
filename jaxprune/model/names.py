"""The names of states, actions and observations."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

from jaxprune.errors import InputError

_LISTED = 10  # names in a message
_COMPARED = 20_000  # names searched for a misspelling


def as_names(names: Any, count: int | None, kind: str) -> tuple[str, ...]:
    """Different names, `count` of them unless that is None; the indices as text when there are none."""
    if names is None:
        return tuple(map(str, range(count or 0)))
    try:
        if isinstance(names, str | bytes | set | frozenset):
            raise TypeError
        result = tuple(map(str, names))
    except TypeError:
        raise InputError(f"{kind}_names must be a list of names, but is a {type(names).__name__}") from None
    if count not in (None, len(result)):
        raise InputError(f"{kind}_names has {len(result)} names, but the model has {count} {kind}s")
    if (repeat := first_repeat(result)) is not None:
        raise InputError(f"{kind}_names holds {quote(result[repeat])} twice")
    return result


def first_repeat(names: Sequence[str]) -> int | None:
    """The position of the first name that came before."""
    if len(set(names)) == len(names):
        return None
    firsts: dict[str, int] = {}
    return next(position for position, name in enumerate(names) if firsts.setdefault(name, position) != position)


def index_of(key: Any, names: Sequence[str], kind: str) -> int:
    """The index that a name or an index stands for."""
    key = key.item() if getattr(key, "shape", None) == () else key
    if isinstance(key, str):
        if key in names:
            return names.index(key)
        raise InputError(unknown(key, names, kind))
    if isinstance(key, bool) or not isinstance(key, Integral):
        raise InputError(f"the {kind} must be a name or an index, but is {key!r}")
    if not 0 <= int(key) < len(names):
        raise InputError(f"there is no {kind} {key}: the {kind}s are numbered 0 to {len(names) - 1}")
    return int(key)


def unknown(word: str, names: Sequence[str], kind: str) -> str:
    """Say that `word` is none of `names`, and which of them was probably meant."""
    from difflib import get_close_matches

    folded = {name.casefold()[:80]: name for name in names[:_COMPARED]}
    nearest = [] if word.isdigit() else get_close_matches(word.casefold()[:80], folded, n=1, cutoff=0.5)
    hint = f"did you mean {quote(folded[nearest[0]])}? Expected" if nearest else "expected"
    return f"unknown {kind} {quote(word)}; {hint} one of {listing(names)}"


def listing(names: Sequence[str]) -> str:
    """The names, with the middle of a long list left out."""
    shown = names if len(names) <= _LISTED else [*names[:3], "...", names[-1]]
    return ", ".join(quote(name)[1:-1] for name in shown)


def quote(word: str) -> str:
    """Text from the user, short and printable enough for a message."""
    return repr(word if len(word) <= 60 else word[:57] + "...")
