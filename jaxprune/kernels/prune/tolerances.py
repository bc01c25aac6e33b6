"""The rounding floor, and the thresholds of the two proofs in floors above epsilon."""

FLOOR = 1e-11  # of the widest column's range
OFFSET_FLOOR = 1e-13  # of the largest entry: below this, differences are rounding in the input
ROUNDING = 4 * 2.0**-52

# The two checks overlap by half a floor, so a candidate right at the threshold passes one of them.
WINS_ABOVE, COVERS_UP_TO = 0.5, 1.0
# Whatever proposes an answer aims inside those, to allow for its own rounding.
AIMS_ABOVE, AIMS_UP_TO = 0.7, 0.8
NEEDLESS = 0.2  # the floor of an exact prune's last pass, in which a vector that wins by less may go
