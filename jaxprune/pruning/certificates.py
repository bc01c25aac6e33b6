"""Turns a batch's proofs into one sparse matrix for each set, in terms of the vectors finally kept."""

from typing import Any

import numpy as np

from jaxprune.arrays import Floats, Ints
from jaxprune.pruning.batch import Batch
from jaxprune.pruning.ledger import Proof


def certificate_matrices(batch: Batch, drops: list[Proof], removals: list[Proof], places: list[Ints]) -> list[Any]:
    """For each set, [candidates, K]: row i is the mixture of the kept vectors at `places` that covers candidate i."""
    from scipy.sparse import csr_array, diags_array

    capacity = batch.witnesses.shape[1]
    slots = len(batch.sizes) * capacity

    def entries(proof: Proof, owners: Ints) -> tuple[Ints, Ints, Floats]:
        test, slot = np.nonzero(proof.weights)
        return owners[test], proof.tests.sets[test] * capacity + proof.rows[test, slot], proof.weights[test, slot]

    # A vector that was ever kept starts as its own proof, even if it was also found covered.
    sets, kept = batch.kept_places()
    parts = [(batch.numbers(sets, batch.kept_pairs[sets, kept]), sets * capacity + kept, np.ones(len(sets)))]
    for proof in drops:
        weights = proof.weights * ~np.isin(batch.numbers(*proof.tests[:2]), parts[0][0])[:, None]
        parts.append(entries(proof._replace(weights=weights), batch.numbers(*proof.tests[:2])))
    rows, columns, weights = map(np.concatenate, zip(*parts, strict=True))
    matrix = csr_array((weights, (rows, columns)), shape=(int(batch.sizes.sum()), slots))

    # Where a removed vector is cited, its own mixture takes its place.
    for proof in removals:
        gone = proof.tests.sets * capacity + proof.tests.excluded
        rows, columns, weights = entries(proof, gone)
        stays = diags_array(1.0 - np.isin(np.arange(slots), gone))
        matrix = matrix @ (stays + csr_array((weights, (rows, columns)), shape=(slots, slots)))
    ends = np.cumsum(batch.sizes)
    return [
        csr_array(matrix[end - size : end][:, which * capacity + kept])
        for which, (end, size, kept) in enumerate(zip(ends, batch.sizes, places, strict=True))
    ]
