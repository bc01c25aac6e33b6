"""Sets of vectors, wherever they are held. Axis letters: K vectors, S states."""

import numpy as np

from jaxprune.arrays import Floats
from jaxprune.kernels import store as kernels
from jaxprune.pruning.tasks import Held
from jaxprune.runtime.limits import Limits
from jaxprune.runtime.store import Store

_SUMS = 1 << 14  # in one launch


def written_out(groups: list[list[tuple[Held, Floats]]], stores: list[Store | None], limits: Limits) -> list[Held]:
    """For each group of sets [K, S] with shifts [n, S], every set under each of its shifts, end to end.

    A group's result is in its store, or on the host if that is None. Those in one store share launches.
    """
    results: dict[int, Held] = {}
    for store in dict.fromkeys(stores):
        own = {at: group for at, group in enumerate(groups) if stores[at] is store}
        counts = [sum(len(rows) * len(shifts) for rows, shifts in group) for group in own.values()]
        widths = [group[0][1].shape[1] for group in own.values()]
        if store is None:
            limits.reserve(16 * int(np.dot(counts, widths)))
            for at, group in own.items():
                results[at] = np.concatenate([np.asarray(rows) + shift for rows, shifts in group for shift in shifts])
            continue
        held = store.hold([rows for group in own.values() for pair in group for rows in pair])
        places = [rows.start + np.arange(len(rows)) for rows in held]
        terms = np.hstack([np.reshape(np.meshgrid(*places[at : at + 2]), (2, -1)) for at in range(0, len(held), 2)])
        whole = store.allocate(sum(counts), store.width)
        for start in range(0, len(whole), _SUMS):
            part = terms[:, start : start + _SUMS]
            padded = np.pad(part, [(0, 0), (0, _SUMS - part.shape[1])])
            store.update(kernels.add_rows, padded, part.shape[1], whole.start + start, block=store.block)
        results |= zip(own, whole.split(counts, widths), strict=True)
    return [results[at] for at in range(len(groups))]
