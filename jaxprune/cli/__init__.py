"""The commands. Nothing here imports NumPy or JAX until the arguments have been parsed."""
