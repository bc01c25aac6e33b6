"""The options of each command, in a file of its name. They import no NumPy, so that --help answers at once."""
