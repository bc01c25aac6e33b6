"""Turns a batch's proofs into one sparse matrix for each set, in terms of the vectors finally kept."""

from typing import Any

import numpy as np

from jaxprune.arrays import Floats, Ints
from jaxprune.pruning.engine.batch import Batch, Labels, Proofs


def certificate_matrices(
    batch: Batch, numbers: Ints, drops: list[Proofs], removals: list[Proofs], places: Labels
) -> list[Any]:
    """For each set, [candidates, K]: row i is the mixture of the kept vectors at `places` that covers candidate i.

    `numbers` [G, n] is the candidate in each place of the kept set.
    """
    from scipy.sparse import csr_array, diags_array

    capacity, ends = numbers.shape[1], np.cumsum(batch.sizes)
    starts, slots = ends - batch.sizes, numbers.size

    def entries(proofs: Proofs, owners: Ints) -> tuple[Ints, Ints, Floats]:
        test, term = np.nonzero(proofs.weights)
        return owners[test], proofs.sets[test] * capacity + proofs.rows[test, term], proofs.weights[test, term]

    # A vector that was ever kept starts as its own proof, even if it was also found covered.
    sets, kept = np.nonzero(np.arange(capacity) < batch.kept[:, None])
    own, first = np.unique(starts[sets] + numbers[sets, kept], return_index=True)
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
