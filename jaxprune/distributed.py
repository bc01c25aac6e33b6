"""Several processes on one problem, over `jax.distributed`."""

from jaxprune.runtime.cluster import Cluster, cluster

__all__ = ["Cluster", "cluster"]
