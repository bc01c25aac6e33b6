"""Two inputs whose columns have names, as pandas objects do, are matched by name."""

from typing import Any

from jaxprune.errors import InputError


def in_order_of(leader: Any, leader_name: str, follower: Any, follower_name: str) -> Any:
    """`follower` with its columns in the order of `leader`'s. It is unchanged unless both have names."""
    wanted, given = _names(leader), _names(follower)
    if wanted is None or given is None or wanted == given:
        return follower
    places = {name: place for place, name in enumerate(given)}
    if sorted(wanted) == sorted(given) and len(places) == len(given):
        return follower.take([places[name] for name in wanted], axis=follower.ndim - 1)
    if _are_positions(wanted) or _are_positions(given):
        return follower
    if lone := sorted(set(wanted) ^ set(given)):
        owner, other = (follower_name, leader_name) if lone[0] in places else (leader_name, follower_name)
        cause = f"{owner} has the column {lone[0]!r} and {other} does not"
    else:
        cause = "a name is used twice"
    raise InputError(
        f"the columns of {leader_name} and {follower_name} do not match: {cause}. "
        "To pair them by position, pass .to_numpy()"
    )


def _names(value: Any) -> list[str] | None:
    return list(map(str, value.axes[-1])) if hasattr(value, "iloc") and hasattr(value, "axes") else None


def _are_positions(names: list[str]) -> bool:
    """Whether these are the names that pandas gives to columns that have none."""
    return names == list(map(str, range(len(names))))
