"""Proven distances between value functions."""

from jaxprune.arrays import Floats
from jaxprune.pruning.comparison import Excess, excess_over
from jaxprune.runtime.context import Context


def largest_excess(upper: Floats, lower: Floats) -> Excess:
    """The most by which the value of `upper` [K, S] exceeds that of `lower` [L, S] at any belief."""
    with Context() as context:
        return excess_over(upper, lower, context)


def bellman_residual(new: Floats, old: Floats) -> float:
    """The largest difference, either way, between the values of `new` [K, S] and `old` [L, S]."""
    return max(largest_excess(new, old).bound, largest_excess(old, new).bound)
