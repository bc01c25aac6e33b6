"""A value function with the decisions behind it."""

from dataclasses import dataclass

from jaxprune.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Policy:
    """Vectors in reward sign: the best one at a belief has the largest dot product, for cost models too."""

    vectors: Floats  # [K, S]
    actions: Ints  # [K]
    successors: Ints | None = None  # [K, Z] the node that follows each observation
