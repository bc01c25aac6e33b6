"""Array functions that run unchanged on NumPy and under `jax.jit`."""
