"""What JAX does not tell of the machine and the process that it runs in."""
