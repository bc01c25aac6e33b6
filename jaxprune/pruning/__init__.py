"""Pruning of vector sets. Nothing here knows about POMDPs."""
