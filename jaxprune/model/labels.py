"""Data with labels (pandas objects, dicts, a table's header), put in the order of a model's names.

Labels that are just the numbers 0 to n - 1 are indices, not names. pandas is never imported.
"""

from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np

from jaxprune.arrays import Ints
from jaxprune.errors import InputError
from jaxprune.model.names import first_repeat, index_of, listing, quote, unknown

NamedAxis = tuple[str, Sequence[str]] | None  # a kind, such as "state", and the model's names; None goes by position


def order_of(labels: Iterable[Any], names: Sequence[str], kind: str, what: str) -> Ints | None:
    """Where each of `names` is among `labels`, or None when the data can be read by position."""
    given = [str(label) for label in labels]
    if given == list(names):
        return None
    places = {label: place for place, label in enumerate(given)}
    if (repeat := first_repeat(given)) is not None and not is_numbered(names):
        raise InputError(f"{what} names the {kind} {quote(given[repeat])} twice")
    if len(given) == len(names) and all(name in places for name in names):
        return np.array([places[name] for name in names])
    if are_indices(given):
        return np.array([places[str(index)] for index in range(len(given))], np.int64)
    if is_numbered(names):
        return None
    known = set(names)
    if strangers := [label for label in given if label not in known]:
        raise InputError(f"{what} does not match the model: {unknown(strangers[0], names, kind)}")
    raise InputError(f"{what} has nothing for the {kind} {listing([name for name in names if name not in places])}")


def by_name(value: Any, what: str, *axes: NamedAxis, partial: bool = True) -> Any:
    """`value` with whatever has labels put in the model's order. Its last axes are `axes`.

    With `partial`, a dict may leave out names, which then get 0.
    """
    if not axes or not isinstance(value, Mapping | list | tuple):
        return _from_pandas(value, what, axes) if is_pandas(value) else value
    if (rank := depth(value)) > len(axes):
        return value  # for the caller to refuse
    axis, *inner = axes[-rank:]
    if not isinstance(value, Mapping):
        return [by_name(item, what, *inner, partial=partial) for item in value] if inner else value
    if axis is None:
        return [by_name(item, what, *inner, partial=partial) for item in value.values()]
    blank = np.zeros([len(other[1]) for other in inner if other]) if inner else 0.0
    items = in_order(value, axis[1], axis[0], what, blank if partial else None)
    return [by_name(item, what, *inner, partial=partial) for item in items] if inner else items


def in_order(items: Mapping[Any, Any], names: Sequence[str], kind: str, what: str, blank: Any = None) -> list[Any]:
    """One item for each name, from a dict by name or index. A missing one is `blank`, or is refused if that is None."""
    places = {name: place for place, name in enumerate(names)}
    found = {}
    for key, item in items.items():
        if (place := places.get(str(key))) is None:
            try:
                place = index_of(key if isinstance(key, Integral) else str(key), names, kind)
            except InputError as error:
                hint = f"; give the model its {kind}_names" if is_numbered(names) and isinstance(key, str) else ""
                raise InputError(f"{what} does not match the model: {error}{hint}") from None
        if place in found:
            raise InputError(f"{what} names the {kind} {quote(names[place])} twice")
        found[place] = item
    if blank is None and len(found) < len(names):
        missing = [name for place, name in enumerate(names) if place not in found]
        raise InputError(f"{what} has nothing for the {kind} {listing(missing)}")
    return [found.get(place, blank) for place in range(len(names))]


def labels_on(value: Any, axis: int) -> list[str]:
    """The labels that `value` has on an axis, in the order in which they first come."""
    if is_pandas(value):
        return [str(label) for label in value.axes[axis]] if axis < value.ndim else []
    if axis == 0:
        return [str(key) for key in value] if isinstance(value, Mapping) else []
    items = value.values() if isinstance(value, Mapping) else value if isinstance(value, list | tuple) else ()
    found = [labels for item in {id(item): item for item in items}.values() if (labels := labels_on(item, axis - 1))]
    named = [labels for labels in found if not are_indices(labels)]
    return list(dict.fromkeys(label for labels in named or found for label in labels))


def depth(value: Any) -> int:
    """The number of axes, judging a list by its first item and a dict by its deepest."""
    if isinstance(value, Mapping):
        return 1 + max(map(depth, value.values()), default=0)
    if isinstance(value, list | tuple):
        return 1 + (depth(value[0]) if len(value) else 0)
    if isinstance(value, np.ndarray) and value.dtype == object and value.ndim == 1 and len(value):
        return 1 + depth(value[0])
    return len(value.shape) if hasattr(value, "shape") else 0 if np.isscalar(value) else np.ndim(value)


def is_pandas(value: Any) -> bool:
    return hasattr(value, "iloc") and hasattr(value, "axes")


def is_numbered(names: Sequence[str]) -> bool:
    """Whether these are the names of things that were given none."""
    return all(name == str(index) for index, name in enumerate(names))


def are_indices(labels: Sequence[str]) -> bool:
    """Whether the labels are 0 to n - 1 in any order."""
    return set(labels) == set(map(str, range(len(labels))))


def _from_pandas(table: Any, what: str, axes: Sequence[NamedAxis]) -> Any:
    if table.ndim > len(axes):
        return table
    axes = axes[-table.ndim :]
    if table.ndim == 2 and _fits(table, axes[::-1]) > _fits(table, axes):
        table = table.T
    array = table.to_numpy()
    for number, (labels, axis) in enumerate(zip(table.axes, axes, strict=True)):
        if axis is None or (order := order_of(labels, axis[1], axis[0], what)) is None:
            continue
        if axes.count(axis) == 2 and are_indices(labels_on(table, 0)) != are_indices(labels_on(table, 1)):
            raise InputError(
                f"{what} names the {axis[0]}s on one axis only, and not in the model's order, so the order of the "
                "other axis is in doubt; label both"
            )
        array = array.take(order, axis=number)
    return array


def _fits(table: Any, axes: Sequence[NamedAxis]) -> int:
    """How many axes of a DataFrame hold exactly the names that they should."""
    pairs = [(set(map(str, labels)), axis[1]) for labels, axis in zip(table.axes, axes, strict=True) if axis]
    return sum(labels == set(names) and not are_indices(names) for labels, names in pairs)
