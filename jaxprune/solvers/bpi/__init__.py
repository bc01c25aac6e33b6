"""Bounded policy iteration: a stochastic controller of a fixed small size."""
