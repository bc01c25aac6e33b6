"""Turns a batch's proofs into one sparse matrix for each set, in terms of the vectors finally kept."""

from typing import Any

import numpy as np

from jaxprune.arrays import Floats, Ints
from jaxprune.pruning.engine.batch import Batch, Proofs
from jaxprune.pruning.engine.tables import Labels


def certificate_matrices(
    batch: Batch, numbers: Labels, drops: list[Proofs], removals: list[Proofs], places: Labels
) -> list[Any]:
    """For each set, [candidates, K]: row i is the mixture of the kept vectors at `places` that covers candidate i.

    `numbers` has the candidate in each place of each kept set.
    """
    from scipy.sparse import csr_array, diags_array

    counts, sizes = batch.kept[: len(numbers)], batch.sizes[: len(numbers)]
    capacity, ends = int(counts.max()), np.cumsum(sizes)
    starts, slots = ends - sizes, len(numbers) * capacity

    def entries(proofs: Proofs, owners: Ints) -> tuple[Ints, Ints, Floats]:
        test, term = np.nonzero(proofs.weights)
        return owners[test], proofs.sets[test] * capacity + proofs.rows[test, term], proofs.weights[test, term]

    # A vector that was ever kept starts as its own proof, even if it was also found covered.
    sets, kept = np.nonzero(np.arange(capacity) < counts[:, None])
    own, first = np.unique(starts[sets] + np.concatenate(numbers), return_index=True)
    parts, is_kept = [(own, (sets * capacity + kept)[first], np.ones(len(own)))], np.zeros(ends[-1], bool)
    is_kept[own] = True
    for proofs in drops:
        proofs = proofs.select(~is_kept[starts[proofs.sets] + proofs.labels])
        parts.append(entries(proofs, starts[proofs.sets] + proofs.labels))
    rows, columns, weights = map(np.concatenate, zip(*parts, strict=True))
    matrix = csr_array((weights, (rows, columns)), shape=(ends[-1], slots))

    # Where a removed vector is cited, its own mixture takes its place.
    for proofs in removals:
        gone = proofs.sets * capacity + proofs.labels
        rows, columns, weights = entries(proofs, gone)
        stays = diags_array(1.0 - np.isin(np.arange(slots), gone))
        matrix = matrix @ (stays + csr_array((weights, (rows, columns)), shape=(slots, slots)))
    return [
        csr_array(matrix[start:end][:, which * capacity + kept])
        for which, (start, end, kept) in enumerate(zip(starts, ends, places, strict=True))
    ]
