"""Policies as other solvers store them."""
