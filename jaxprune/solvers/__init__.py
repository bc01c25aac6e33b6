"""The algorithms, one folder for each family."""
