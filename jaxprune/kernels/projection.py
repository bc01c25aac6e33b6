"""The products of a backup, as XLA runs them. Axis letters: L vectors or beliefs, I states before, J states after."""

import jax.numpy as jnp
from jax import lax

from jaxprune.kernels.primitives import FULL
from jaxprune.kernels.simplex import Array


def project_dense(operator: Array, vectors: Array) -> Array:
    """Eq. 9 [L, I] of `vectors` [L, J] under `operator` [I, J]."""
    return jnp.dot(vectors, operator.T, precision=FULL)


def project_sparse(operator: tuple[Array, Array, Array], vectors: Array) -> Array:
    """The same for the first `depth` layers of `columns` and `weights` [D, I]: layer d holds each row's cell d."""
    columns, weights, depth = operator
    start = jnp.zeros((len(vectors), columns.shape[1]))
    return lax.fori_loop(0, depth, lambda layer, total: total + weights[layer] * vectors[:, columns[layer]], start)


def best_vectors(vectors: Array, beliefs: Array) -> tuple[Array, Array]:
    """Eq. 3: the best of `vectors` [K, J] at each belief [L, J], and its value."""
    values = jnp.dot(beliefs, vectors.T, precision=FULL)
    return values.argmax(1), values.max(1)
