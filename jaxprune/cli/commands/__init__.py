"""What each command of `jaxprune` does, in a file of its name. Only the one that runs is imported."""
