"""Where a kernel runs: NumPy or JAX, capacities, memory and the cluster."""
