"""Sets with penalties: entries of -inf, or so far below the others that they must not set the rounding floor.

The engine allows one tolerance in all columns. Here a row's tolerance in a column grows with its own size there, which
costs little, because a row is best only at beliefs that give its huge entries almost no weight.
"""
