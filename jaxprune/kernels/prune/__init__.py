"""A prune as one pytree, and the rounds of Algorithm 1 on it."""
