"""The extreme points of a cloud in 50 dimensions, where listing the hull's facets is out of the question."""

import numpy as np

import jaxprune


def extreme_points(points):
    """The row numbers [K] of the vertices of the hull of points [N, D], and a direction [K, D] that exposes each.

    With one more column, minus the sum of the others, a belief b weighs coordinate i by b[i] - b[-1].
    Those differences point every way, so a row is the best at some belief exactly when it is a vertex.
    """
    # An inner point's proof uses every coordinate, so one whole LP ("lark") beats growing a small one.
    result = jaxprune.prune(np.column_stack([points, -points.sum(axis=1)]), method="lark")
    return result.indices, result.witnesses[:, :-1] - result.witnesses[:, -1:]


def cloud(vertices, inside, dimensions, seed=0):
    """Points on a sphere, shuffled among mixtures of them. Returns the points and the rows of those on the sphere."""
    rng = np.random.default_rng(seed)
    corners = rng.normal(size=(vertices, dimensions))
    corners /= np.linalg.norm(corners, axis=1, keepdims=True)
    mixtures = rng.dirichlet(np.full(vertices, 0.05), inside) @ corners
    order = rng.permutation(vertices + inside)
    return np.vstack([corners, mixtures])[order], np.flatnonzero(order < vertices)


def main():
    points, planted = cloud(vertices=100, inside=400, dimensions=50)
    rows, _ = extreme_points(points)
    print(f"{len(rows)} of {len(points)} points in {points.shape[1]} dimensions are extreme.")
    print(f"They are the planted ones: {np.array_equal(rows, planted)}")


if __name__ == "__main__":
    main()
