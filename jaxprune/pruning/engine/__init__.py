"""The host's side of a prune: its shape, its launches, and the stages that a test passes."""
