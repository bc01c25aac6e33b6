"""The kernels of bounded policy iteration: evaluating a controller, and pricing plans."""
